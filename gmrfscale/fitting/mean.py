"""The mean of a field: a centre, and regressors for its trend and covariates."""

from dataclasses import dataclass

import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window


@dataclass(frozen=True)
class Mean:
    """The prior mean as a linear regression.

    `centre` plus unknown multiples of the regressors ``(raw - middle) / half``.

    `terms` names them: "constant", "row", "column", or the number of a covariate.
    """

    centre: float
    terms: tuple[str | int, ...] = ()
    middle: tuple[float, ...] = ()
    half: tuple[float, ...] = ()

    @classmethod
    def of(cls, data: ObservedSlice, model: GaussianModel) -> "Mean":
        """Return the terms that the model asks for, less those on which its prior is flat."""
        found, terms = data.statistics, dict[str | int, tuple[float, float]]()
        if (model.trend or data.covariates is not None) and model.flat_degree < 0:
            terms["constant"] = -1.0, 1.0
        if model.trend == "linear" and model.flat_degree < 1:
            rows, cols = data.shape
            terms |= {"row": (0, rows - 1)} if rows > 1 else {}
            terms |= {"column": (0, cols - 1)} if cols > 1 and not data.wrap else {}
        for number, (low, high) in enumerate(zip(found.low[1:], found.high[1:], strict=True)):
            if low == high:
                raise InputError(f"Covariate {number + 1} is {low:g} everywhere. Leave it out.")
            terms[number] = low, high
        free = "constant" in terms or model.flat_degree >= 0
        return cls(
            found.mean if free else model.mean,
            tuple(terms),
            tuple((low + high) / 2 for low, high in terms.values()),
            tuple((high - low) / 2 for low, high in terms.values()),
        )

    def regressors(self, data: ObservedSlice, window: Window) -> np.ndarray:
        """Return (terms, rows, cols), finite everywhere."""
        result = np.empty((len(self.terms), *window.shape))
        rows, cols = window.pixels(data.shape[1])
        raw: dict[str | int, np.ndarray | float] = {
            "constant": 1.0,
            "row": rows[:, None],
            "column": cols,
        }
        if data.covariates is not None:
            raw.update(enumerate(np.nan_to_num(data.covariates.read(window).astype(float))))
        for plane, term, middle, half in zip(
            result, self.terms, self.middle, self.half, strict=True
        ):
            plane[:] = (raw[term] - middle) / half
        return result

    def coefficients(
        self, weights: np.ndarray, covariance: np.ndarray, names: tuple[str, ...]
    ) -> dict[str, list[float]]:
        """Return each term's estimate and standard error, for regressors in their own units."""
        change = np.diag(1 / np.array(self.half))
        shift = np.zeros(len(self.terms))
        if "constant" in self.terms:
            change[0] -= np.array(self.middle) / self.half
            shift[0] = self.centre
        count = len(self.terms)
        estimate = change @ weights[:count] + shift
        variance = (change @ covariance[:count, :count] @ change.T).diagonal()
        return {
            names[term] if isinstance(term, int) else term: [float(value), float(sd)]
            for term, value, sd in zip(self.terms, estimate, np.sqrt(variance.clip(0)), strict=True)
        }

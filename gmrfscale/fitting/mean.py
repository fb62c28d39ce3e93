"""The mean of the field, and the low-rank corrections that it and dense constraints need.

Regressors g are filled like data. What is left of them, R = g - filled g, carries the uncertainty
of their coefficients: by generalised least squares these have covariance C = (g' Sigma^-1 g)^-1,
and add R' C R to the variance. A constraint a'x = t is met by kriging, from the solution of one
more system with a as its right-hand side. Neither makes the precision dense.
"""

from dataclasses import dataclass

import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.linear import Constraints
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.statistics import SliceStatistics
from gmrfscale.windows import Window


@dataclass(frozen=True)
class Mean:
    """`centre` plus unknown multiples of the regressors ``(raw - middle) / half``.

    `terms` names them: "constant", "row", "column", or the number of a covariate.
    """

    centre: float
    terms: tuple[str | int, ...] = ()
    middle: tuple[float, ...] = ()
    half: tuple[float, ...] = ()

    @classmethod
    def of(cls, data: ObservedSlice, model: GaussianModel, found: SliceStatistics) -> "Mean":
        """Return the terms that the model asks for, less those on which its prior is flat."""
        terms: dict[str | int, tuple[float, float]] = {}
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
        for layer, term, middle, half in zip(
            result, self.terms, self.middle, self.half, strict=True
        ):
            layer[:] = (raw[term] - middle) / half
        return result

    def coefficients(
        self, correction: "Correction", names: tuple[str, ...]
    ) -> dict[str, list[float]]:
        """Return each term's estimate and standard error, for regressors in their own units."""
        change = np.diag(1 / np.array(self.half))
        shift = np.zeros(len(self.terms))
        if "constant" in self.terms:
            change[0] -= np.array(self.middle) / self.half
            shift[0] = self.centre
        count = len(self.terms)
        estimate = change @ correction.weights[:count] + shift
        variance = (change @ correction.covariance[:count, :count] @ change.T).diagonal()
        return {
            names[term] if isinstance(term, int) else term: [float(value), float(sd)]
            for term, value, sd in zip(self.terms, estimate, np.sqrt(variance.clip(0)), strict=True)
        }


@dataclass(frozen=True)
class Correction:
    """With B the leftover regressors, then the constraints' solutions, stacked at a pixel:
    the mean gains ``weights @ B`` and the variance ``B @ covariance @ B``.

    `root` is a Cholesky factor of C, `sums` holds each constraint's sum of each R, and `gain`
    turns the amounts by which the constraints are missed into weights.
    """

    weights: np.ndarray
    covariance: np.ndarray
    root: np.ndarray
    sums: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, misfit: np.ndarray, terms: int, constraints: Constraints | None) -> "Correction":
        """`misfit` is the quadratic form between the columns; see `Problem`."""
        values, noise = (constraints.values, constraints.noise) if constraints else ((), ())
        size = terms + len(values)
        misfit = np.broadcast_to(misfit, (1 + size, 1 + size))
        regress, constrain = slice(1, 1 + terms), slice(1 + terms, None)
        spread = _inverse(
            misfit[regress, regress],
            "The observations cannot tell the trend and the covariates apart: there are too few, "
            "or one covariate is a combination of the others. Drop the trend or that covariate.",
        )
        weights, covariance = np.zeros(size), np.zeros((size, size))
        weights[:terms], covariance[:terms, :terms] = spread @ misfit[regress, 0], spread
        sums = misfit[constrain, regress]
        link = np.hstack([sums @ spread, np.eye(len(values))])
        gain = link.T @ _inverse(
            sums @ spread @ sums.T - misfit[constrain, constrain] + np.diag(np.square(noise)),
            "An exact constraint is already settled by the data or by the other constraints. "
            "Leave it out, or give it some noise.",
        )
        weights += gain @ (np.array(values) + misfit[constrain, 0] - sums @ weights[:terms])
        return cls(weights, covariance - gain @ link, np.linalg.cholesky(spread), sums, gain)


def _inverse(matrix: np.ndarray, complaint: str) -> np.ndarray:
    if not np.all(matrix.diagonal() > 0):
        raise InputError(complaint)
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    correlation = (matrix + matrix.T) / (2 * scale)
    if np.linalg.eigvalsh(correlation).min(initial=1) < 1e-10:
        raise InputError(complaint)
    return np.linalg.inv(correlation) / scale

"""The parameters that are integrated over, their priors, and their posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfscale.fitting.design import explore
from gmrfscale.models.field import GaussianModel
from gmrfscale.solvers.cholesky import SingularError

PRIOR_SD = 1.5
_NAMES = ("range", "short_range", "long_range", "sigma")
_SHORT_RANGE = 2.0
_SEARCHED_SDS = 8
_IMPOSSIBLE = -1e12


def with_parameters(model: GaussianModel, values: dict[str, float]) -> GaussianModel:
    """Return the model with these values. A fitted noise travels in its `fit`."""
    changes: dict[str, Any] = {name: value for name, value in values.items() if name != "noise"}
    if "noise" in values:
        changes["fit"] = replace(model.record, noise=values["noise"])
    return replace(model, **changes)


@dataclass(frozen=True)
class Parameters:
    """Log-normal priors with these `medians`, on some parameters of `model`."""

    model: GaussianModel
    medians: dict[str, float]

    @classmethod
    def of(cls, model: GaussianModel, side: int, scale: float, fit_noise: bool) -> "Parameters":
        """`side` is the raster's longer one, and `scale` the likely sd of the field."""
        medians = {"range": side / 4, "long_range": side / 4, "short_range": _SHORT_RANGE}
        medians |= {"sigma": scale, "noise": scale / 10}
        names = [name for name in _NAMES if hasattr(model, name)] + ["noise"] * fit_noise
        return cls(model, {name: medians[name] for name in names})

    def _values(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.medians, map(math.exp, point), strict=True))

    def posterior(self, log_likelihood: Callable[[GaussianModel], float]) -> dict[str, Any]:
        """Return the `mode`, the design's `points` and `weights`, and `parameters` in brief."""
        centre = np.log(list(self.medians.values()))

        def log_density(point: np.ndarray) -> float:
            try:
                fit = log_likelihood(with_parameters(self.model, self._values(point)))
            except SingularError:
                return _IMPOSSIBLE
            return fit - float(((point - centre) ** 2).sum()) / (2 * PRIOR_SD**2)

        given = vars(self.model) | {"noise": self.model.record.noise}
        start = np.log([given[name] or median for name, median in self.medians.items()])
        bounds = centre[:, None] + _SEARCHED_SDS * PRIOR_SD * np.array([-1, 1])
        design = explore(log_density, start, bounds, 2 * PRIOR_SD)
        cloud = np.exp(design.cloud)
        if "short_range" in self.medians:
            cloud[:, :2].sort(axis=1)
        quantiles = np.quantile(
            cloud, [0.5, 0.025, 0.975], axis=0, weights=design.masses, method="inverted_cdf"
        ).T.tolist()
        summary = {
            name: {"median": median, "low": low, "high": high, "prior_median": prior}
            for (name, prior), (median, low, high) in zip(
                self.medians.items(), quantiles, strict=True
            )
        }
        return {
            "mode": self._values(design.mode),
            "points": [self._values(point) for point in design.points],
            "weights": design.weights.tolist(),
            "parameters": summary,
            "complete": design.complete,
        }

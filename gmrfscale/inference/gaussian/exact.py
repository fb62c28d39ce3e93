"""The exact posterior mean and variance of a slice."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.inference.gaussian.posterior import Posterior, condition
from gmrfscale.inference.report import report
from gmrfscale.inference.slices import Estimate, Layer, ResultArray
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.operations.study import ModelChoice
from gmrfscale.windows import Window

Reader = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Lognormal:
    """The mean and variance of exp(x), for a normal x."""

    data: ObservedSlice
    log_mean: Reader
    log_variance: Reader

    def mean(self, window: Window) -> np.ndarray:
        result = np.exp(self.log_mean(window) + self.log_variance(window) / 2)
        return restore_exact(self.data, window, result)

    def variance(self, window: Window) -> np.ndarray:
        variance = self.log_variance(window)
        return np.expm1(variance) * np.exp(2 * self.log_mean(window) + variance)


def restore_exact(data: ObservedSlice, window: Window, values: np.ndarray) -> np.ndarray:
    """Put back exact observations, which exp(log(y)) would round."""
    return np.where(np.isinf(data.read(window).precision), data.values.read(window), values)


def moments(data: ObservedSlice, mean: Reader, variance: Reader) -> dict[str, ResultArray]:
    """Name a field's mean and variance as results, in the data's own units."""
    if data.log:
        lognormal = Lognormal(data, mean, variance)
        mean, variance = lognormal.mean, lognormal.variance
    return {"posterior_mean": ResultArray(mean), "posterior_variance": ResultArray(variance)}


def particulars(posterior: Posterior, choice: ModelChoice) -> dict[str, Any]:
    """Return what a report says of the noise and of the mean's coefficients."""
    data, mean = posterior.problem.data, posterior.problem.mean
    result: dict[str, Any] = {
        "noise": getattr(data.noise, "value", "raster"),
        "log": int(data.log),
    }
    if mean.terms:
        result["coefficients"] = mean.coefficients(posterior.correction, choice.covariate_names)
    return result


@dataclass(frozen=True)
class Exact:
    """The `Estimator` behind `fill`."""

    choice: ModelChoice
    tile: int
    variance: bool

    def choose(self, job: Job, layers: list[Layer]) -> GaussianModel:
        return self.choice.choose(job, layers)

    def solve(self, job: Job, layer: Layer, model: GaussianModel) -> Estimate:
        data, working = self.choice.apply(layer.data, model)
        variance = self.variance or data.log
        posterior = condition(job, data, working, layer.found, self.tile, variance=variance)
        more = particulars(posterior, self.choice)
        fields = moments(data, posterior.mean, posterior.variance)
        if not self.variance:
            del fields["posterior_variance"]
        return Estimate(fields, report(model, [posterior.solution], **more))

"""Fitting a model, and their noise, to points, block averages or a blurred raster."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from gmrfscale.errors import InputError
from gmrfscale.fitting.groups import Regular, Sample, Scattered, sample_groups
from gmrfscale.io.grid import Grid
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import MAX_RATIO, ProductModel, TwoScale
from gmrfscale.observations.given import needs_noise
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice

_MOST_SLICES = 8
_MOST_GROUPS = 16
_LEAST_FREEDOM = 2
_FEW = 20
_LONGEST_RANGE = 8.0
_MOST_STRETCH = math.log(6.0)
# A weak prior, in units of the natural logarithm, keeps what few data leave open off the bounds.
_PRIOR_SD = 2.5
_USUAL_NOISE = -1.5
_DECISIVE = 10.0
_JITTER = 1e-10
_FAILED = 1e6


class Fitted(NamedTuple):
    model: ProductModel
    noise: float
    log_likelihood: float


def sample_of(slices: list[ObservedSlice], number: int, trend: str | None) -> Sample | None:
    """Return groups of the observations of the operator with this number; None if too few."""
    chosen = slices[:: math.ceil(len(slices) / _MOST_SLICES)]
    operators: list[Any] = [data.operators[number] for data in chosen]
    groups = [
        group
        for data, operator in zip(chosen, operators, strict=True)
        for group in sample_groups(data, operator, trend == "linear")
    ]
    groups = groups[:: 1 + (len(groups) - 1) // _MOST_GROUPS] if groups else []
    if not groups:
        return None
    if isinstance(operators[0], PointOperator):
        return Scattered(groups, operators[0])
    return Regular(groups, operators[0])


def freedom(sample: Sample) -> int:
    return sum(group.freedom for group in sample.groups)


def _spread(sample: Sample) -> float:
    return math.sqrt(sum(g.residuals @ g.residuals for g in sample.groups) / freedom(sample))


def _score(sample: Sample, covariances: Any, noise: float) -> tuple[float, float]:
    """Return the log-determinant and the misfit of all the groups."""
    total = np.zeros(2)
    for group, covariance in zip(sample.groups, covariances, strict=True):
        errors = group.known + noise**2 + _JITTER * covariance[0, 0]
        try:
            total += group.score(covariance + np.diag(errors))
        except np.linalg.LinAlgError:
            return _FAILED, 1.0
    return total[0], total[1]


def fit_noise(sample: Sample, model: ProductModel) -> float:
    """Return the most likely noise, given the model."""
    covariances, top = list(sample.covariances(model)), _spread(sample)
    if not top:
        return 0.0
    levels = np.log(top) + np.linspace(-10, 1, 23)

    def cost(level: float) -> float:
        prior = ((level - math.log(top) - _USUAL_NOISE) / _PRIOR_SD) ** 2
        return prior + sum(_score(sample, covariances, math.exp(level)))

    best = min(levels, key=cost)
    return math.exp(minimize_scalar(cost, bounds=(best - 0.5, best + 0.5)).x)


def ground_stretch(grid: Grid) -> float:
    """Return the logarithm of a pixel's height over its width, on the ground."""
    height, width = grid.pixel_size
    if grid.geographic:
        latitude = grid.to_map(grid.shape[0] / 2, grid.shape[1] / 2)[1]
        width *= max(math.cos(math.radians(latitude)), 0.2)
    return math.log(height / width)


@dataclass(frozen=True)
class _Search:
    """The parameters are logarithms: the two ranges, a level, and two parts of the anisotropy.

    The level is the noise over the sd if the noise is fitted. Otherwise it is the sd over the
    data's, unless the data are exact. Where nothing has a known size, the sd has a closed form.
    """

    sample: Sample
    noisy: bool
    stretch: float

    @property
    def scaled(self) -> bool:
        return not any(group.known.any() for group in self.sample.groups)

    def at(self, x: np.ndarray) -> Fitted:
        sample, count = self.sample, freedom(self.sample)
        along, skew = (x[3] + self.stretch, x[4]) if len(x) > 3 else (self.stretch, 0.0)
        model = TwoScale(
            math.exp(x[0]),
            math.exp(x[1]),
            1.0 if self.scaled else _spread(sample) * math.exp(x[2]),
            ratio=min(math.exp(math.hypot(along, skew)), MAX_RATIO),
            angle=math.degrees(math.atan2(skew, along)) / 2 % 180,
        )
        noise = math.exp(x[2]) if self.noisy else 0.0
        log_determinant, misfit = _score(sample, sample.covariances(model), noise)
        scale = misfit / count if self.scaled else 1.0
        deviance = count * math.log(2 * math.pi * scale) + log_determinant + misfit / scale
        model = replace(model, sigma=model.sigma * math.sqrt(scale))
        return Fitted(model, noise * math.sqrt(scale), -deviance / 2)

    def best(self) -> Fitted:
        """Search the isotropic models, and keep anisotropy if it pays by Schwarz's criterion."""
        sample, count = self.sample, freedom(self.sample)
        near, far = math.log(sample.spacing), math.log(sample.extent)
        level = _USUAL_NOISE if self.noisy else 0.0
        centre = np.array([near, max(far - 0.7, near), level, 0.0, 0.0])
        ranges = (0.0, far + math.log(_LONGEST_RANGE))
        bounds = [ranges, ranges, (-9.0, 5.0), *[(-_MOST_STRETCH, _MOST_STRETCH)] * 2]

        def cost(x: np.ndarray) -> float:
            prior = np.sum(((x - centre[: len(x)]) / _PRIOR_SD) ** 2) / 2
            return (prior - self.at(x).log_likelihood) / math.sqrt(count)

        starts = [
            np.array([short, long, level + shift]).clip(*np.transpose(bounds[:3]))
            for short, long in ((near - 1, far), (near + 1, far), (near, near + 1.5))
            for shift in (-2, 0)
        ]
        plain = _descend(cost, min(starts, key=cost), bounds[:3])
        if count < _FEW:
            return self.at(plain)
        stretched = _descend(cost, np.append(plain, [0.0, 0.0]), bounds)
        gain = (cost(plain) - cost(stretched)) * math.sqrt(count)
        return self.at(stretched if gain > math.log(count) else plain)


def _descend(cost: Callable[[np.ndarray], float], start: np.ndarray, bounds: Any) -> np.ndarray:
    options = {"eps": 1e-4, "ftol": 1e-6, "gtol": 2e-3, "maxiter": 60}
    return minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x


def fit_model(sample: Sample | None, noisy: bool, grid: Grid) -> tuple[Fitted, list[str]]:
    """Return the two-scale model and the noise of greatest likelihood, and any warnings."""
    if sample is None or freedom(sample) < _LEAST_FREEDOM:
        raise InputError(
            "There are too few observations to fit a model to: it takes at least three, and one "
            "more for each covariate. Give a model and the noise."
        )
    largest = max(float(np.abs(group.values).max()) for group in sample.groups)
    if _spread(sample) <= 1e-12 * largest:
        model = TwoScale(sample.extent, sample.extent, 1e-6 * (largest or 1.0))
        return Fitted(model, 0.0, 0.0), ["The observations do not vary, so the sd means nothing."]
    messages = []
    if freedom(sample) < _FEW:
        count = sum(group.values.size for group in sample.groups)
        messages.append(
            f"The model is fitted to only {count} observations, so its variances are rough. Give "
            "a model if you know one."
        )
    fitted = _Search(sample, noisy, ground_stretch(grid)).best()
    if isinstance(sample, Scattered) and not noisy:
        # Neighbours that disagree by more than their stated noise would blow up the model's sd.
        free = _Search(sample.without_noise(), True, ground_stretch(grid)).best()
        stated = math.sqrt(np.concatenate([group.known for group in sample.groups]).mean())
        if free.noise > stated and free.log_likelihood > fitted.log_likelihood + _DECISIVE:
            fitted = free
            messages.append(
                f"Neighbouring points differ as if their noise were {free.noise:.3g}, not "
                f"{stated:.3g}, so the map may overshoot between them and its variance be too "
                "small. Let the noise be fitted, or use a finer grid."
            )
    return fitted, messages


def fit_to_sensor(
    slices: list[ObservedSlice], number: int, grid: Grid, trend: str | None
) -> dict[str, Any]:
    """Return, in its JSON form, the model that one operator's observations suggest."""
    sample, noisy = sample_of(slices, number, trend), needs_noise(slices[0].operators[number])
    fitted, messages = fit_model(sample, noisy, grid)
    assert sample is not None
    report = {"warnings": messages, "log": slices[0].log, "log_likelihood": fitted.log_likelihood}
    if noisy:
        report["observation_noise"] = {str(number): fitted.noise}
    mean = float(np.concatenate([group.values for group in sample.groups]).mean())
    return replace(fitted.model, mean=mean, trend=trend or "constant", fit=report).to_dict()


def noise_of_sensor(
    slices: list[ObservedSlice], number: int, grid: Grid, model: GaussianModel
) -> float:
    """Return the noise of one operator's observations under a model that is already chosen."""
    sample = sample_of(slices, number, model.trend)
    if sample is None:
        raise InputError(
            "There are too few points or averages to fit their noise. Give it as a standard "
            "deviation."
        )
    if isinstance(model, ProductModel):
        return fit_noise(sample, model)
    # Other models have no covariance in closed form; the noise hardly depends on the family.
    return fit_model(sample, True, grid)[0].noise

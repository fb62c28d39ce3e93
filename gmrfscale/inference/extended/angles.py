"""Angles, as the direction of a vector whose two components are fields under one model.

The vector of an observation is as long as the period over 2 pi, so that a small step across it is
an angle in the data's units. A model's sigma and the noise are then in those units too.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader
from gmrfscale.inference.extended.solvers import Solver, fold_slices
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.slices import ResultArray
from gmrfscale.models.marginals import Marginal, angle_variance
from gmrfscale.observations.edited import Computed, with_points
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

# Added to the seed of the second component's draws.
_OTHER_SEED = 1 << 40


def _sine(period: float, zero: float, angles: np.ndarray) -> np.ndarray:
    radius = period / (2 * math.pi)
    return radius * np.sin((angles - zero) / radius)


def _of_pixels(data: ObservedSlice, period: float, zero: float, window: Window) -> np.ndarray:
    return _sine(period, zero, data.values.read(window).astype(float))


def _of_points(period: float, zero: float, points: np.ndarray) -> np.ndarray:
    return np.vstack([points[:2], _sine(period, zero, points[2]), points[3:]])


def component(data: ObservedSlice, period: float, zero: float) -> ObservedSlice:
    """Return the slice of the vectors' component across the direction `zero`."""
    values = Computed(partial(_of_pixels, data, period, zero))
    data = replace(data, values=values, packing=None, statistics=data.statistics._replace(mean=0.0))
    return with_points(data, partial(_of_points, period, zero))


def _harmonics(data: ObservedSlice, period: float, window: Window) -> np.ndarray:
    values = data.read(window).values
    found = [values[np.isfinite(values)]]
    found += [each[2] for operator in data.operators for each in data.anchored(operator, window)]
    turns = np.exp(2j * math.pi / period * np.concatenate(found))
    sums = np.array([turns.size, turns.sum(), (turns**2).sum()])
    return np.array([sums.real, sums.imag])


def prevailing(job: Job, slices: list[ObservedSlice], period: float) -> tuple[float, float]:
    """Return the direction across which to fit a model, and the factor for that model's sigma.

    It is the axis that the vectors lie nearest to. A small turn shows in the component across it
    only by the cosine of the vector's angle from it.
    """
    works = [partial(_harmonics, data, period) for data in slices]
    real, imaginary = np.sum(fold_slices(job, "angles", works, slices[0].shape), axis=(0, 1))
    count, _, second = real + 1j * imaginary
    zero = float(np.angle(second)) / (4 * math.pi) * period
    return zero, float((1 + abs(second) / count.real) / 2) ** -0.5


def _direction(
    data: ObservedSlice, marginal: Marginal, sine: Reader, cosine: Reader, window: Window
) -> np.ndarray:
    assert marginal.period
    angles = np.arctan2(sine(window), cosine(window)) * marginal.period / (2 * math.pi)
    values, precision, _ = data.read(window)
    return np.where(np.isinf(precision), values, marginal.wrapped(angles))


def _variance(
    period: float, sine: Reader, cosine: Reader, both: Reader, window: Window
) -> np.ndarray:
    length = np.hypot(sine(window), cosine(window))
    return angle_variance(length, both(window)) * (period / (2 * math.pi)) ** 2


def _components(slices: list[ObservedSlice], period: float) -> list[list[ObservedSlice]]:
    return [[component(data, period, zero) for data in slices] for zero in (0, -period / 4)]


def angle_moments(
    job: Job, solver: Solver, slices: list[ObservedSlice], marginal: Marginal, variance: bool
) -> list[dict[str, ResultArray]]:
    """Return each slice's mean direction, and the mean squared angle from it."""
    period = marginal.period
    assert period
    sines, cosines = _components(slices, period)
    seconds = solver.moments(job.scope("cosine"), cosines, variance=False)
    unconverged = solver.record["unconverged"]
    firsts = solver.moments(job.scope("sine"), sines, variance=variance)
    solver.record["unconverged"] = solver.record["unconverged"] or unconverged
    return [
        {
            "posterior_mean": ResultArray(partial(_direction, data, marginal, sine, cosine)),
            "posterior_variance": ResultArray(partial(_variance, period, sine, cosine, both)),
        }
        for data, (sine, both), (cosine, _) in zip(slices, firsts, seconds, strict=True)
    ]


def _discard(*discards: Callable[[], None]) -> None:
    for discard in discards:
        discard()


def angle_batches(
    job: Job, solver: Solver, slices: list[ObservedSlice], marginal: Marginal, size: int, seed: int
) -> Iterator[list[Batch]]:
    """Yield the directions of draws of the vectors."""
    assert marginal.period
    sines, cosines = _components(slices, marginal.period)
    seconds = solver.batches(job.scope("cosine"), cosines, size, seed + _OTHER_SEED)
    firsts = solver.batches(job.scope("sine"), sines, size, seed)
    for cosine_batches, sine_batches in zip(seconds, firsts, strict=True):
        yield [
            Batch(
                partial(_direction, data, marginal, sine.read, cosine.read),
                sine.count,
                partial(_discard, sine.discard, cosine.discard),
            )
            for data, sine, cosine in zip(slices, sine_batches, cosine_batches, strict=True)
        ]

"""Observations on a limit, by expectation propagation.

Such an observation says only that the Gaussian field is at or beyond the limit. A noisy
pseudo-observation, its site, stands in for it. Each round solves for the posterior, and then
chooses every site so that its pixel has the mean and variance that the true condition would give
it under all the other sites. A censored point is taken to lie at the centre of its pixel.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.inference.extended.solvers import Solver, fold_slices, store_slices
from gmrfscale.models.marginals import censored
from gmrfscale.observations.edited import Computed, with_points
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

# In posterior sds: the largest change of a result between two rounds.
TOLERANCE = 0.01
MAX_ROUNDS = 40
# The share of its step that a site takes, and what cuts that if the changes grow.
_DAMPING, _CUT, _LEAST_DAMPING = 0.8, 0.7, 0.2
# The least and the greatest precision of a site, over that of its pixel under the other sites.
_WEAKEST, _STRONGEST = 1e-6, 1e3
_SIDE, _NOISE, _SD, _OFFSET, _RESULT = range(5)


class Bounds(NamedTuple):
    """The limits of the Gaussian field. A value within `rounding` of one is on it."""

    low: float = -math.inf
    high: float = math.inf
    rounding: float = 0.0

    def side(self, values: np.ndarray) -> np.ndarray:
        """Return -1 on the lower limit, 1 on the upper, and otherwise 0."""
        return 1 * (values >= self.high - self.rounding) - (values <= self.low + self.rounding)

    def at(self, side: np.ndarray) -> np.ndarray:
        return np.where(side > 0, self.high, np.where(side < 0, self.low, 0.0))

    def uncensored(self, data: ObservedSlice) -> ObservedSlice:
        """Return the slice without its observations on a limit."""
        if not self.touched_by(data):
            return data
        pixels = replace(data, values=Computed(partial(self._pixels, data)), log=False)
        return with_points(pixels, self._points)

    def touched_by(self, data: ObservedSlice) -> bool:
        found = data.statistics
        return not found.empty and bool(self.side(np.array([found.low[0], found.high[0]])).any())

    def _pixels(self, data: ObservedSlice, window: Window) -> np.ndarray:
        values = data.read(window).values
        return np.where(self.side(values) == 0, values, np.nan)

    def _points(self, points: np.ndarray) -> np.ndarray:
        return points[:, self.side(points[2]) == 0]


def _sides(
    data: ObservedSlice, bounds: Bounds, window: Window
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each pixel's side and the sd of its noise, and the number of censored observations."""
    values, precision, _ = data.read(window)
    side, free = bounds.side(values), precision == 0
    count = np.count_nonzero(side)
    for operator in data.operators:
        for part, pixels, found, weights in data.anchored(operator, window):
            count += np.count_nonzero(on := bounds.side(found))
            at, inner = np.unravel_index(pixels, part.shape), part.within(window)
            chosen = (on != 0) & free[inner][at]
            at = at[0][chosen], at[1][chosen]
            side[inner][at], precision[inner][at] = on[chosen], weights[chosen]
    return side, np.where(side != 0, precision, np.inf) ** -0.5, int(count)


def _count(data: ObservedSlice, bounds: Bounds, window: Window) -> int:
    return _sides(data, bounds, window)[2]


def censored_share(job: Job, slices: list[ObservedSlice], bounds: Bounds) -> float:
    """Return the share of the observations that lie on a limit."""
    if not (works := [partial(_count, data, bounds) for data in slices if bounds.touched_by(data)]):
        return 0.0
    total = sum(data.statistics.observed + data.statistics.readings for data in slices)
    return float(np.sum(fold_slices(job, "censored", works, slices[0].shape)) / total)


def _start(data: ObservedSlice, bounds: Bounds, sd: float, window: Window) -> tuple:
    side, noise, count = _sides(data, bounds, window)
    return np.array([side, noise, np.full(side.shape, sd), side * sd, 0 * side]), count


def _pseudo(data: ObservedSlice, bounds: Bounds, sites: Source, noise: bool, window: Window) -> Any:
    planes = sites.read(window)
    if noise:
        return np.where(planes[_SIDE] != 0, planes[_SD], data.noise.read(window))
    values = bounds.at(planes[_SIDE]) + planes[_OFFSET]
    return np.where(planes[_SIDE] != 0, values, data.read(window).values)


def _with_sites(data: ObservedSlice, bounds: Bounds, sites: Source) -> ObservedSlice:
    if not bounds.touched_by(data):
        return data
    values, noise = (Computed(partial(_pseudo, data, bounds, sites, n)) for n in (False, True))
    return replace(bounds.uncensored(data), values=values, noise=noise)


def _update(
    bounds: Bounds, damping: float, sites: Source, moments: tuple[Reader, Reader], window: Window
) -> tuple:
    """Return the next sites, and the largest change in a result since the last round."""
    planes, (mean, variance) = sites.read(window).astype(float), (m(window) for m in moments)
    # A pixel on a pole may be known exactly from the rest of its row.
    on = (planes[_SIDE] != 0) & (variance > 0)
    side, noise, sd, offset = planes[:_RESULT, on]
    precision, marginal, centre = sd**-2.0, variance[on], mean[on] - bounds.at(side)
    cavity = marginal / (1 - marginal * precision).clip(1 / _STRONGEST)
    beyond = centre + cavity * precision * (centre - offset)
    spread = np.sqrt(cavity + noise**2)
    score = (side * beyond / spread).clip(-(_STRONGEST**0.5), 20)
    hazard = math.sqrt(2 / math.pi) / erfcx(-score / math.sqrt(2))
    shrink = hazard * (hazard + score) / spread**2
    wanted = np.maximum(shrink / (1 - cavity * shrink), _WEAKEST / cavity)
    target = beyond + side * spread / (hazard + score)
    mixed = damping * wanted + (1 - damping) * precision
    planes[_SD][on] = mixed**-0.5
    planes[_OFFSET][on] = offset + damping * wanted / mixed * (target - offset)

    # Far beyond a limit the field may drift on, while the result is the limit all the same.
    origin = bounds.low if math.isfinite(bounds.low) else bounds.high
    result = censored(bounds[:2], False).moments(mean, variance)[0] - origin
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = (np.abs(result - planes[_RESULT]) - 1e-6 * np.abs(result)) / np.sqrt(variance)
    planes[_RESULT] = result
    return planes, float(changes[variance > 0].max(initial=0))


class Propagated(NamedTuple):
    """Gaussian slices whose posterior approximates the censored one, and that posterior."""

    slices: list[ObservedSlice]
    moments: list[tuple[Reader, Reader]] | None
    record: dict[str, Any]


def propagate(job: Job, solver: Solver, slices: list[ObservedSlice], bounds: Bounds) -> Propagated:
    """Iterate until the results settle. With nothing on a limit, nothing is solved."""
    if not any(map(bounds.touched_by, slices)):
        return Propagated(slices, None, {})
    shape, sigma = slices[0].shape, getattr(solver.model, "sigma", 1.0)
    spans = (data.statistics.high[0] - data.statistics.low[0] for data in slices)
    sds = [min(sigma, span / 4) if span > 0 else sigma for span in spans]
    works = [partial(_start, data, bounds, sd) for data, sd in zip(slices, sds, strict=True)]
    sites, counts = store_slices(job, "sites-0", works, shape, 5)
    damping, change = _DAMPING, math.inf
    for number in range(1, MAX_ROUNDS + 1):
        gaussian = [_with_sites(d, bounds, own) for d, own in zip(slices, sites, strict=True)]
        moments = solver.moments(job.scope(f"round-{number}"), gaussian)
        works = [
            partial(_update, bounds, damping, *pair) for pair in zip(sites, moments, strict=True)
        ]
        sites, changes = store_slices(job, f"sites-{number}", works, shape, 5)
        before, change = change, float(np.max(changes)) if number > 1 else math.inf
        damping = max(damping * _CUT, _LEAST_DAMPING) if change > before else damping
        if change <= TOLERANCE or number == MAX_ROUNDS:
            job.discard(f"sites-{number}")
            break
        job.discard(f"round-{number}")
        job.discard(f"sites-{number - 1}")
    message = (
        f"After {number} rounds on the censored observations the result still moves by "
        f"{change:.2g} posterior sd. Give the noise, or a model with a shorter range."
    )
    record = {"iterations": number, "censored": [int(sum(each)) for each in counts]}
    return Propagated(gaussian, moments, record | {"unconverged": [message] * (change > TOLERANCE)})

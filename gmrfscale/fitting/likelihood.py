"""Maximum likelihood and pseudo-likelihood, on the whole of a small raster or on windows."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from gmrfscale.engine.job import Job
from gmrfscale.fitting.families import Space
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.statistics import SliceStatistics
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.solvers.likelihood import BOUNDARY, Evidence, PatchLikelihood
from gmrfscale.solvers.patch import Candidate, Patch
from gmrfscale.windows import Window

QUICK_CELLS = 96 * 96
THOROUGH_CELLS = 200 * 200
MOST_SLICES = 4
_SIDE = 48
# Sparser observations are as well described on a coarser lattice, which holds more of them.
_LEAST_DENSITY = 0.03
# A lattice model of coarse cells is wrong for neighbouring cells, but not this far apart.
_SPACING = 3
_NUDGE = 1e-4


def likelihood_sample(
    job: Job, slices: list[ObservedSlice], surveys: list[SliceStatistics], model: GaussianModel
) -> list[Patch]:
    """Return a bounded sample of the slices, as patches whose evidence adds up."""
    pyramids = build_pyramids(job, slices, surveys, model)
    return [patch for each in pyramids for patch in patches(each, QUICK_CELLS // len(pyramids))]


def build_pyramids(
    job: Job,
    slices: list[ObservedSlice],
    surveys: list[SliceStatistics],
    model: GaussianModel | None,
) -> list[Pyramid]:
    """Return pyramids of a few slices, spread evenly over the observations of all."""
    totals = np.cumsum([found.observed for found in surveys])
    marks = (np.arange(MOST_SLICES) + 0.5) / MOST_SLICES * totals[-1]
    pyramids = []
    for number in np.unique(np.searchsorted(totals, marks)):
        data, found = slices[number], surveys[number]
        mean = Mean.of(data, model, found) if model else Mean(found.mean)
        pyramids.append(Pyramid(job.scope(f"sample-{number}"), data, mean))
    return pyramids


def patches(pyramid: Pyramid, cells: int, *, coarse: bool = True) -> list[Patch]:
    """Return about this many cells: the whole slice, or fine windows and a few coarse ones."""
    step = 1
    while coarse and math.prod(pyramid.shape(step)) > cells and _sparse(pyramid, step):
        step *= 2
    rows, cols = pyramid.shape(step)
    if rows * cols <= cells:
        return [_pixels(pyramid.windows(step, [Window(0, rows, 0, cols)])[0])]
    count, shape = max(2, cells * 3 // 4 // _SIDE**2), pyramid.window_shape(step, _SIDE)
    result = list(map(_pixels, pyramid.sample(step, shape, count, pyramid.level(step).counts)))
    side = _SIDE if cells <= QUICK_CELLS else 2 * _SIDE
    while coarse and max(pyramid.shape(step)) > side:
        step *= min(8, 1 << (-(-max(pyramid.shape(step)) // side) - 1).bit_length())
        shape = pyramid.window_shape(step, side)
        result += map(_spaced, pyramid.sample(step, shape, 1, pyramid.level(step).counts))
    return [patch for patch in result if (patch.observed & ~patch.boundary(BOUNDARY)).any()]


def _sparse(pyramid: Pyramid, step: int) -> bool:
    """Whether few cells are observed, even in the windows around observations."""
    whole, shape = pyramid.level(step), pyramid.window_shape(step, _SIDE)
    if whole.step == step:
        density = ndimage.uniform_filter(whole.observed.astype(float), shape)[whole.observed]
    else:
        density = [patch.observed.mean() for patch in pyramid.sample(step, shape, 4, whole.counts)]
    return bool(np.mean(density) < _LEAST_DENSITY)


def _pixels(patch: Patch) -> Patch:
    """Keep one pixel of each cell."""
    assert patch.probes is not None
    if patch.step == 1:
        return patch
    return replace(patch, data=patch.probes, counts=patch.counts.clip(0, 1), holds="anywhere")


def _spaced(patch: Patch) -> Patch:
    """Keep the middle pixels of cells that are well apart."""
    assert patch.probes is not None
    keep = np.zeros(patch.domain.shape, bool)
    rows, cols = patch.domain.shape
    keep[min(1, rows - 1) :: _SPACING, min(1, cols - 1) :: _SPACING] = True
    counts = (keep & patch.observed).astype(int)
    if 4 * counts.sum() < keep.sum():
        return _pixels(patch)
    return replace(patch, data=patch.probes, counts=counts, holds="middle")


class Maximum(NamedTuple):
    space: Space
    x: np.ndarray
    log_likelihood: float
    pixels: int
    converged: bool


def _evidence(candidates: list[Candidate], likelihood: PatchLikelihood) -> list[list | None]:
    results: list[list | None] = []
    for candidate in candidates:
        try:
            results.append(list(likelihood.evidence(candidate)))
        except SingularError:
            results.append(None)
    return results


class Maximiser:
    """Maximises over the patches of some slices, each of which has its own coefficients."""

    def __init__(self, job: Job, layers: list[list[PatchLikelihood]], tolerance: float) -> None:
        self.job, self.layers, self.tolerance = job, [each for each in layers if each], tolerance
        self.parts = [part for layer in layers for part in layer]
        # With no known noise, the best amplitude has a closed form.
        self.scale_free = not any(part.patch.noise.any() for part in self.parts)

    def at(self, space: Space, points: list[np.ndarray]) -> list[Maximum]:
        """Return the likelihood of each vector, at its best amplitude if that comes free."""
        task = partial(_evidence, [space.candidate(x) for x in points])
        found = self.job.map("evidence", task, self.parts)
        return [self._total(space, x, [each[n] for each in found]) for n, x in enumerate(points)]

    def _total(self, space: Space, x: np.ndarray, parts: list) -> Maximum:
        if any(part is None for part in parts):
            return Maximum(space, x, -math.inf, 0, False)
        each = iter(parts)
        totals = [Evidence.total([next(each) for _ in layer]) for layer in self.layers]
        count, scale = sum(total.count for total in totals), 1.0
        if count <= 0:
            return Maximum(space, x, -math.inf, 0, False)
        if self.scale_free:
            # A perfect fit leaves rounding error, which may be negative.
            floor = 1e-12 * sum(total.misfit[0, 0] for total in totals)
            scale = max(sum(total.regression()[2] for total in totals), floor, 1e-200) / count
        x = np.append(x[0] + math.log(scale) / 2, x[1:])
        return Maximum(space, x, sum(t.log_likelihood(scale) for t in totals), count, True)

    def maximise(self, start: Maximum) -> Maximum:
        space, first, seen = start.space, int(self.scale_free), [start]
        if start.x.size == first or not math.isfinite(start.log_likelihood):
            return start
        # Counted from the start, the objective and its tolerance do not depend on the data's units.
        size = max(start.pixels / 4, 1)

        def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
            x = np.concatenate([start.x[:first], free])
            found = self.at(space, [x, *(x + _NUDGE * np.eye(x.size))[first:]])
            values = np.array([start.log_likelihood - each.log_likelihood for each in found]) / size
            if not np.isfinite(values).all():
                return 1e3, np.zeros(free.size)
            seen.append(found[0])
            return values[0], (values[1:] - values[0]) / _NUDGE

        options = {"ftol": self.tolerance / size, "gtol": self.tolerance / size, "maxfun": 60}
        bounds = space.bounds.T[first:]
        result = minimize(
            objective, start.x[first:], jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        best = max(seen, key=lambda each: each.log_likelihood)
        return best._replace(converged=result.status != 1)

"""The bounded sample of a raster on which a likelihood is evaluated."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gmrfscale.engine.job import Job
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.likelihood import BOUNDARY
from gmrfscale.solvers.patch import Patch
from gmrfscale.windows import Window

QUICK_CELLS = 96 * 96
THOROUGH_CELLS = 200 * 200
MOST_SLICES = 4
_SIDE = 48
# Sparser observations are as well described on a coarser lattice, which holds more of them.
_LEAST_DENSITY = 0.03
# A lattice model of coarse cells is wrong for neighbouring cells, but not this far apart.
_SPACING = 3


def likelihood_sample(job: Job, slices: list[ObservedSlice], model: GaussianModel) -> list[Patch]:
    """Return a bounded sample of the slices, as patches whose evidence adds up."""
    pyramids = build_pyramids(job, slices, model)
    return [patch for each in pyramids for patch in patches(each, QUICK_CELLS // len(pyramids))]


def build_pyramids(
    job: Job, slices: list[ObservedSlice], model: GaussianModel | None
) -> list[Pyramid]:
    """Return pyramids of a few slices, spread evenly over the observations of all."""
    totals = np.cumsum([data.statistics.observed for data in slices])
    marks = (np.arange(MOST_SLICES) + 0.5) / MOST_SLICES * totals[-1]
    pyramids = []
    for number in np.unique(np.searchsorted(totals, marks)):
        data = slices[number]
        mean = Mean.of(data, model) if model else Mean(data.statistics.mean)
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

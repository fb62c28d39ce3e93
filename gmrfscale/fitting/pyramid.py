"""A slice at every resolution, and the bounded sample of its windows that a fit reads."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from gmrfscale.engine.job import Job
from gmrfscale.fitting.mean import Mean
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.likelihood import BOUNDARY
from gmrfscale.solvers.patch import Patch
from gmrfscale.windows import BLOCK, Shape, Tiling, Window, block_windows

_OVERVIEW_CELLS = 160_000
_ARRAYS = ("data", "counts", "noise", "domain", "probes", "area")
QUICK_CELLS = 96 * 96
THOROUGH_CELLS = 200 * 200
MOST_SLICES = 4
_SIDE = 48
# Sparser observations are as well described on a coarser lattice, which holds more of them.
_LEAST_DENSITY = 0.03
# A lattice model of coarse cells is wrong for neighbouring cells, but not this far apart.
_SPACING = 3


class Pyramid:
    """A slice averaged into cells of several sizes.

    Keeps an `overview` of the whole slice, and reads windows of finer cells on request.

    Steps are powers of two. Nothing here depends on the tile size or on the chunks.
    """

    def __init__(self, job: Job, data: ObservedSlice, mean: Mean) -> None:
        self.job, self.data, self.mean = job, data, mean
        step, most = 1, _OVERVIEW_CELLS / max(1, len(mean.terms) / 4)
        while math.prod(self.shape(step)) > most:
            step *= 2
        tiling = Tiling(data.shape, max(2 * BLOCK, step))
        windows = block_windows(data.shape, tiling.size)
        blocks = job.map("overview", partial(_read, data, mean, step), windows, batch=2)
        self.overview = Patch(**_join(blocks, tiling), step=step)
        self._levels = {step: self.overview}

    def shape(self, step: int) -> Shape:
        return Tiling(self.data.shape, step).counts

    def level(self, step: int) -> Patch:
        """Return the whole slice in cells of this step, or the overview if that is coarser."""
        step = max(step, self.overview.step)
        if step not in self._levels:
            merged = _merge(_arrays(self.overview), step // self.overview.step)
            self._levels[step] = Patch(**merged, step=step)
        return self._levels[step]

    def window_shape(self, step: int, side: int) -> Shape:
        """Return a shape of about `side` squared cells that fits in the slice."""
        rows, cols = self.shape(step)
        height = min(rows, max(side, side**2 // cols))
        return height, min(cols, side**2 // height)

    def sample(self, step: int, shape: Shape, count: int, weights: np.ndarray) -> list[Patch]:
        """Return windows spread evenly over `weights`, which are on the cells of `level`."""
        level, (rows, cols) = self.level(step), self.shape(step)
        centres = (spread_cells(weights, count) + 0.5) * level.step / step
        corners = (centres - np.divide(shape, 2)).clip(0, (rows - shape[0], cols - shape[1]))
        windows = [
            Window(t, t + shape[0], c, c + shape[1]) for t, c in corners.astype(int).tolist()
        ]
        return self.windows(step, windows)

    def windows(self, step: int, windows: Sequence[Window]) -> list[Patch]:
        """Return patches for windows that are counted in cells."""
        if step >= self.overview.step:
            whole, cuts = _arrays(self.level(step)), [(..., *w.slices) for w in windows]
            parts = [{k: a[cut] for k, a in whole.items()} for cut in cuts]
        else:
            inside = Window(0, self.data.shape[0], 0, self.data.shape[1])
            pixels = [Window(*(step * edge for edge in w)).overlap(inside) for w in windows]
            read = partial(_read, self.data, self.mean, step)
            parts = self.job.map("windows", read, pixels, batch=max(1, 16 // step))
        rows, cols = self.shape(step)
        return [
            Patch(
                **part,
                cuts=(w.top > 0, w.bottom < rows, w.left > 0, w.right < cols),
                step=step,
                cells=self.data.geometry.blocks(w, step),
            )
            for part, w in zip(parts, windows, strict=True)
        ]


def spread_cells(weights: np.ndarray, count: int) -> np.ndarray:
    """Return (count, 2) cells drawn in proportion to `weights` from a Fibonacci lattice."""
    by_row = np.cumsum(weights.sum(axis=1, dtype=float))
    if not by_row[-1]:
        return np.empty((0, 2), int)
    numbers = np.arange(count)
    rows = np.searchsorted(by_row, (numbers + 0.5) / count * by_row[-1])
    along = np.cumsum(weights[rows], axis=1, dtype=float)
    fractions = (0.5 + numbers * (math.sqrt(5) - 1) / 2) % 1
    return np.column_stack([rows, (along < fractions[:, None] * along[:, -1:]).sum(axis=1)])


def _arrays(patch: Patch) -> dict[str, Any]:
    return {name: getattr(patch, name) for name in _ARRAYS}


def _join(blocks: list[dict[str, Any]], tiling: Tiling) -> dict[str, Any]:
    return {name: tiling.join([block[name] for block in blocks]) for name in _ARRAYS}


def _read(data: ObservedSlice, mean: Mean, step: int, window: Window) -> dict[str, Any]:
    tiling = Tiling(window.shape, max(BLOCK, step))
    blocks = [_merge(_pixels(data, mean, part), step) for part in window.parts(tiling.size)]
    return _join(blocks, tiling)


def _pixels(data: ObservedSlice, mean: Mean, window: Window) -> dict[str, Any]:
    values, precision, domain = data.read(window)
    observed = precision > 0
    planes = np.zeros((1 + len(mean.terms), *window.shape))
    np.subtract(values, mean.centre, out=planes[0], where=observed)
    if mean.terms:
        planes[1:] = mean.regressors(data, window)
    noise = np.divide(1, precision, out=np.zeros(window.shape), where=observed)
    counts, area = observed.astype(np.int32), domain.astype(np.int32)
    return dict(zip(_ARRAYS, (planes, counts, noise, domain, planes, area), strict=True))


def _merge(cells: dict[str, Any], factor: int) -> dict[str, Any]:
    """Return the cells that are `factor` of these wide."""
    if factor == 1:
        return cells
    rows, cols = Tiling(cells["domain"].shape, factor).counts

    def blocks(array: np.ndarray) -> np.ndarray:
        height, width = (min(factor, length) for length in array.shape[-2:])
        padding = (0, rows * height - array.shape[-2]), (0, cols * width - array.shape[-1])
        array = np.pad(array, [(0, 0)] * (array.ndim - 2) + list(padding))
        array = array.reshape(*array.shape[:-2], rows, height, cols, width).swapaxes(-3, -2)
        return array.reshape(*array.shape[:-2], -1)

    counts, area = blocks(cells["counts"]), blocks(cells["area"]).sum(axis=-1)
    total = counts.sum(axis=-1)
    # Regressors keep their values in cells with no observation, which spares the solver rounding.
    weights = np.where(total[..., None] > 0, counts, blocks(cells["area"]))
    data = np.einsum("kijb,ijb->kij", blocks(cells["data"]), weights) / weights.sum(-1).clip(1)
    noise = np.einsum("ijb,ijb->ij", blocks(cells["noise"]), counts) / total.clip(1)
    down, across = (np.arange(min(factor, n)) - factor // 2 for n in cells["domain"].shape)
    nearness = 1 / (1 + np.hypot(down[:, None], across).ravel())
    chosen = ((counts > 0) * nearness.astype(np.float32)).argmax(axis=-1)
    probes = np.take_along_axis(blocks(cells["probes"]), chosen[None, ..., None], -1)[..., 0]
    return dict(zip(_ARRAYS, (data, total, noise, area > 0, probes, area), strict=True))


def likelihood_sample(job: Job, slices: list[ObservedSlice], model: GaussianModel) -> list[Patch]:
    """Return a bounded sample of the slices, as patches whose evidence adds up."""
    pyramids = build_pyramids(job, slices, model)
    return [
        patch for each in pyramids for patch in sample_patches(each, QUICK_CELLS // len(pyramids))
    ]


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


def sample_patches(pyramid: Pyramid, cells: int, *, coarse: bool = True) -> list[Patch]:
    """Return about this many cells: the whole slice, or fine windows and a few coarse ones."""
    step = 1
    while coarse and math.prod(pyramid.shape(step)) > cells and _sparse(pyramid, step):
        step *= 2
    rows, cols = pyramid.shape(step)
    if rows * cols <= cells:
        return [_one_pixel(pyramid.windows(step, [Window(0, rows, 0, cols)])[0])]
    count, shape = max(2, cells * 3 // 4 // _SIDE**2), pyramid.window_shape(step, _SIDE)
    result = list(map(_one_pixel, pyramid.sample(step, shape, count, pyramid.level(step).counts)))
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


def _one_pixel(patch: Patch) -> Patch:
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
        return _one_pixel(patch)
    return replace(patch, data=patch.probes, counts=counts, holds="middle")

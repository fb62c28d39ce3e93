"""Fitting the latent Matérn field of counts, by the approximate marginal likelihood of a sample.

Counts add, so a large raster has an overview in which a cell holds the sums over a block. Where
those cells are too wide for the field's range, the sample is a few windows of narrower ones.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.fitting.families import Space, ground_stretch, pixel_stretch
from gmrfscale.fitting.likelihood import Maximiser
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.selection import FitSettings
from gmrfscale.io.grid import Grid
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.models.record import FitRecord
from gmrfscale.observations.counts import binned_counts, counts_of, totals, uniform
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.laplace import Cells, CountEvidence
from gmrfscale.windows import BLOCK, Tiling, Window

MAX_CELLS = 40_000
_WINDOWS = 4
_CELLS_A_POINT, _FEWEST_CELLS = 16, 2500
_CELLS_A_RANGE = 12
_GOLDEN = (math.sqrt(5) - 1) / 2
# The planes of a window's sums. Each regressor follows, weighted by the sizes.
_COUNTS, _SIZES, _DOMAIN, _OBSERVED, _REGRESSORS = range(5)
_SIGMAS = 0.01, 30.0
# The evidence is only as exact as Newton's method leaves it.
_TOLERANCE, _NUDGE = 0.005, 2e-3


class CountSampler:
    """The bounded sample of counts that a fit uses, as sums over cells.

    Reads the overview of some slices, and then any finer sample. `total` is over them all.
    """

    def __init__(self, job: Job, slices: list[ObservedSlice], model: GaussianModel) -> None:
        data = slices[0]
        self.likelihood = counts_of(data).likelihood
        self.total = np.sum([totals(job, each) for each in slices], axis=0)
        found = data.statistics._replace(mean=self.likelihood.level(*self.total))
        self._job, self._mean = job, Mean.of(replace(data, statistics=found), model)
        richest = sorted(slices, key=lambda each: -each.statistics.observed)
        rows, cols = data.shape
        count = max(_WINDOWS, MAX_CELLS // (rows * cols))
        self._slices = richest[:count]
        budget = MAX_CELLS // len(self._slices)
        if data.indirect:
            budget = min(budget, max(_CELLS_A_POINT * data.statistics.readings, _FEWEST_CELLS))
        self._few = data.indirect and data.statistics.readings < budget
        self.widest = max(1, math.isqrt(rows * cols // budget))
        while -(-rows // self.widest) * -(-cols // self.widest) > budget:
            self.widest += 1
        whole = Window(0, rows, 0, cols)
        self._overview = [self._sums(each, whole, self.widest) for each in self._slices]

    def step_for(self, length: float) -> int:
        """Return the width of the cells that suit a field of this range."""
        observed = np.array([sums[_OBSERVED] for sums in self._overview])
        # Scattered observations lose little in wide cells, and windows would drop most of them.
        if self._few or observed.sum() < 2 * np.count_nonzero(observed):
            return self.widest
        return int(np.clip(length // _CELLS_A_RANGE, 1, self.widest))

    def cells(self, step: int) -> Cells:
        """Return the sample with cells of this width, its parts side by side and unconnected."""
        parts = self._overview
        if step < self.widest:
            parts = [self._sums(data, window, step) for data, window in self._windows(step)]
        rows = max(part.shape[1] for part in parts)
        sums = np.concatenate(
            [np.pad(part, ((0, 0), (0, rows - part.shape[1]), (0, 2))) for part in parts], axis=2
        )
        sizes = sums[_SIZES]
        regressors = sums[_REGRESSORS:] / np.where(sizes > 0, sizes, 1)
        return Cells(sums[_COUNTS], sizes, sums[_DOMAIN] > 0, regressors, self._mean.centre, step)

    def _windows(self, step: int) -> list[tuple[ObservedSlice, Window]]:
        """Choose well-observed windows, far apart, without looking at their counts."""
        shape = self._slices[0].shape
        across = min(math.isqrt(MAX_CELLS // _WINDOWS), -(-min(shape) // step))
        tiling, found = Tiling(shape, step * (MAX_CELLS // _WINDOWS // across)), []
        for data, sums in zip(self._slices, self._overview, strict=True):
            cells = np.array(np.nonzero(sums[_OBSERVED]))
            centres = np.minimum(cells * self.widest + self.widest // 2, np.c_[list(shape)] - 1)
            places, inverse = np.unique(centres // tiling.size, axis=1, return_inverse=True)
            observed = np.bincount(inverse.ravel(), sums[_OBSERVED][tuple(cells)])
            windows = [tiling.window((int(row), int(col))) for row, col in places.T]
            found += [(n, data, window) for n, window in zip(observed, windows, strict=True)]
        enough = max(n for n, _, _ in found) / 2
        order = sorted(
            range(len(found)), key=lambda k: (-min(found[k][0], enough), (k + 1) * _GOLDEN % 1)
        )
        return [found[k][1:] for k in order[:_WINDOWS]]

    def _sums(self, data: ObservedSlice, window: Window, step: int) -> np.ndarray:
        side = step * -(-BLOCK // step)
        task = partial(_block_sums, data, self._mean, step)
        return Tiling(window.shape, side).join(self._job.map("cells", task, window.parts(side)))


def _block_sums(data: ObservedSlice, mean: Mean, step: int, window: Window) -> np.ndarray:
    counts, sizes = binned_counts(data, window)
    planes = [counts, sizes, data.domain.read(window), sizes > 0]
    sums = np.concatenate([planes, mean.regressors(data, window) * sizes])
    for axis, length in enumerate(window.shape, 1):
        sums = np.add.reduceat(sums, np.arange(0, length, step), axis=axis)
    return sums


def fit_counts(
    job: Job, slices: list[ObservedSlice], grid: Grid, settings: FitSettings
) -> GaussianModel:
    """Fit the overview, and then narrower cells for as long as the range calls for them."""
    sampler = CountSampler(job, slices, Matern(1, trend=settings.trend or "constant"))
    likelihood, extent = sampler.likelihood, max(grid.shape)
    if fault := uniform(likelihood, *sampler.total):
        raise InputError(
            f"{fault} in the data or in one of their slices, so no model can be fitted. Give a "
            "model with a known mean, or fit one to all the slices with shared_model."
        )
    limits = math.log(_SIGMAS[0]), math.log(_SIGMAS[1])
    points = slices[0].indirect
    stretch = ground_stretch(grid) if points else pixel_stretch(grid)
    space = Space("matern", extent // 4, block=0, stretch=stretch, amplitudes=limits)
    step, start = sampler.widest, space.vector(extent / 8)
    while True:
        cells = sampler.cells(step)
        # Windows may miss every one of some rare events, which the overview holds.
        if step < sampler.widest and uniform(likelihood, cells.counts.sum(), cells.sizes.sum()):
            break
        search = partial(_search, likelihood, space, start, settings.anisotropy)
        model = cast(Matern, load_model(job.map("search", search, [cells])[0]))
        start = np.log([model.sigma, model.range])
        if (step := sampler.step_for(model.range)) > 2 * cells.step / 3:
            break
    return replace(model, trend=settings.trend or ("constant" if points else None))


def _search(
    likelihood: CountLikelihood, space: Space, start: np.ndarray, anisotropy: bool, cells: Cells
) -> dict[str, Any]:
    marginal = CountEvidence(cells, likelihood)
    maximiser = Maximiser(Job(), [[marginal]], _TOLERANCE, nudge=_NUDGE)
    best = maximiser.maximise(maximiser.at(space, [start.clip(*space.bounds)])[0])
    best = maximiser.with_anisotropy(best, screen=True) if anisotropy else best
    model = cast(Matern, best.space.candidate(best.x).model)
    messages = [] if best.converged else ["The search for the range and sigma stopped short."]
    if model.sigma > 0.9 * _SIGMAS[1]:
        messages.append(
            f"sigma reached its limit of {_SIGMAS[1]:g}: the data are all but free of chance, and "
            "the model is only a rough guide to them."
        )
    if model.sigma < 2 * _SIGMAS[0]:
        messages.append("The counts vary no more than by chance, so the range means nothing.")
    record = FitRecord(
        likelihood.name,
        log_likelihood=marginal(model),
        cells=best.count,
        cell_size=cells.step,
        warnings=messages,
    )
    return replace(model, mean=cells.centre + marginal.coefficients[0], fit=record).to_dict()

"""Fitting the latent Matérn field of counts, by the approximate marginal likelihood."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.fitting.count_cells import CountSampler
from gmrfscale.fitting.families import Space, pixel_stretch
from gmrfscale.fitting.likelihood import Maximiser
from gmrfscale.fitting.selection import FitSettings
from gmrfscale.io.grid import Grid
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.models.record import FitRecord
from gmrfscale.observations.counts import uniform
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.laplace import Cells, CountEvidence

_SIGMAS = 0.01, 30.0
# The evidence is only as exact as Newton's method leaves it.
_TOLERANCE, _NUDGE = 0.005, 2e-3


def fit_counts(
    job: Job, slices: list[ObservedSlice], grid: Grid, settings: FitSettings
) -> GaussianModel:
    """Fit the overview, and then narrower cells for as long as the range calls for them."""
    sampler = CountSampler(job, slices, Matern(1, trend=settings.trend or "constant"))
    likelihood, extent = sampler.likelihood, max(grid.shape)
    if fault := uniform(likelihood, *sampler.total):
        raise InputError(
            f"{fault} in the raster or in one of its slices, so no model can be fitted. Give a "
            "model with a known mean, or fit one to all the slices with shared_model."
        )
    limits = math.log(_SIGMAS[0]), math.log(_SIGMAS[1])
    space = Space("matern", extent // 4, block=0, stretch=pixel_stretch(grid), amplitudes=limits)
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
    return replace(model, trend=settings.trend)


def _search(
    likelihood: CountLikelihood, space: Space, start: np.ndarray, anisotropy: bool, cells: Cells
) -> dict[str, Any]:
    marginal = CountEvidence(cells, likelihood)
    maximiser = Maximiser(Job(), [[marginal]], _TOLERANCE, nudge=_NUDGE)
    best = maximiser.maximise(maximiser.at(space, [start.clip(*space.bounds)])[0])
    best = maximiser.with_anisotropy(best) if anisotropy else best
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

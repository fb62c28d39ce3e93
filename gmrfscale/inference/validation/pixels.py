"""Scoring a fill against a reference, or on pixels hidden under copies of the raster's gaps."""

from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.inference.methods import Answer, plan_moments
from gmrfscale.inference.request import Request
from gmrfscale.inference.validation.moments import second_moments
from gmrfscale.inference.validation.tally import Comparison, total_scores
from gmrfscale.models.base import load_model
from gmrfscale.models.marginals import Marginal
from gmrfscale.observations.hiding import hide
from gmrfscale.observations.linear import staged_slices


def _date_numbers(request: Request) -> np.ndarray:
    """Return a number for each slice, which differs between the dates that are hidden differently.

    Clouds move, and a pixel that is hidden on every date would not test a joint model.
    """
    raster, dates = request.data.raster, request.data.raster.dates
    if not dates or (request.stack is None and request.method.joint is None):
        return np.zeros(request.data.count, int)
    return np.indices(raster.slice_shape)[raster.slice_dims.index(dates.dim)].ravel()


def score_pixels(request: Request, reference: Any) -> tuple[Answer, xr.Dataset]:
    """Return the fill and its scores. `reference` is None, or the truth on the raster's grid."""
    planned, estimator = plan_moments(request)
    job, hidden, seed = planned.job, reference is None, request.method.seed
    slices = request.stage(job)
    if hidden:
        truths = [data.values for data in slices]
        seeds = seed + _date_numbers(request)
        slices = [hide(job.scope(f"hide-{d.number}"), d, int(seeds[d.number])) for d in slices]
    else:
        truths = staged_slices(job, "reference", reference, len(slices))
    form = None
    answer, comparisons, models = planned.run(estimator, slices), [], []
    for data, estimate, truth in zip(answer.slices, answer.estimates, truths, strict=True):
        if estimate:
            if estimate.report["model"] is not form:
                form = estimate.report["model"]
                fitted: Any = request.prior.model or load_model(form)
            data, model = request.prior.apply(data, getattr(fitted, "spatial", fitted))
            marginal = Marginal.of(estimate.report)
            mean, variance = (
                estimate.fields[f"{marginal.field}_{n}"].read for n in ("mean", "variance")
            )
            everywhere = not hidden and not estimate.report["gap_pixels"]
            comparisons.append(
                Comparison(data, mean, variance, truth, hidden, everywhere, seed, marginal)
            )
            models += [] if data.statistics.empty else [(data, model)]
    scores = total_scores(job, comparisons)
    if not (request.likelihood or request.extensions.period):
        scores = scores.merge(second_moments(job.scope("moments"), *models[0]))
    return answer, scores

"""Scoring a fill of a raster, on hidden pixels or against a reference."""

from typing import Any, cast

import xarray as xr

from gmrfscale.inference.methods import Answer, plan_moments
from gmrfscale.inference.request import Request
from gmrfscale.inference.validation.hiding import hide
from gmrfscale.inference.validation.moments import second_moments
from gmrfscale.inference.validation.tally import Comparison, total_scores
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.linear import staged_slices


def score_pixels(request: Request, reference: Any) -> tuple[Answer, xr.Dataset]:
    """Return the fill and its scores. `reference` is None, or the truth on the raster's grid."""
    planned, estimator = plan_moments(request)
    job, hidden = planned.job, reference is None
    slices = request.stage(job)
    if hidden:
        truths = [data.values for data in slices]
        slices = [hide(job.scope(f"hide-{d.number}"), d, request.method.seed) for d in slices]
    else:
        truths = staged_slices(job, "reference", reference, len(slices))
    answer, comparisons, models = planned.run(estimator, slices), [], []
    for data, estimate, truth in zip(answer.slices, answer.estimates, truths, strict=True):
        if estimate:
            fitted = request.prior.model or cast(
                GaussianModel, load_model(estimate.report["model"])
            )
            data, model = request.prior.apply(data, fitted)
            mean, variance = (estimate.fields[f"posterior_{n}"].read for n in ("mean", "variance"))
            everywhere = not hidden and not estimate.report["gap_pixels"]
            comparisons.append(Comparison(data, mean, variance, truth, hidden, everywhere))
            models.append(model)
    scores = total_scores(job, comparisons)
    return answer, scores.merge(
        second_moments(job.scope("moments"), comparisons[0].data, models[0])
    )

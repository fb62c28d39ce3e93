"""Scoring predictions on held-out pixels or points, or against a reference."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from gmrfscale.aliases import (
    Covariates,
    CrsLike,
    LimitsLike,
    MaskLike,
    ModelLike,
    NumberOrRaster,
    RasterLike,
)
from gmrfscale.inference.methods import start_solves
from gmrfscale.inference.slices import with_statistics
from gmrfscale.inference.validation.moments import second_moments
from gmrfscale.inference.validation.pixels import score_pixels
from gmrfscale.inference.validation.points import score_points
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.given import DataLike
from gmrfscale.observations.linear import aligned_slices
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import attributes


def validate(
    raster: DataLike,
    model: ModelLike | None = None,
    *,
    reference: RasterLike | None = None,
    folds: int | str | None = None,
    noise: NumberOrRaster = NO_NOISE,
    domain: MaskLike | None = None,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    likelihood: str | None = None,
    exposure: NumberOrRaster | None = None,
    trials: NumberOrRaster | None = None,
    joint: bool | None = None,
    shared_model: bool = False,
    seed: int = 0,
    value: str | None = None,
    like: RasterLike | None = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike | None = None,
    interpolation: str | None = None,
    local: bool | None = None,
    limits: LimitsLike | None = None,
    period: float | None = None,
    robust: bool = False,
    tile: int | None = None,
) -> xr.Dataset:
    """Score the predictions of `fill` or `grid`, on held-out data or against a reference.

    Parameters
    ----------
    raster, model
        As for `fill`. With no model, one is fitted that never sees the scored pixels.
    reference
        A raster of true values, against which the gaps are scored (or every pixel, if noisy data
        have no gap). By default, 10% to 30% of the observed pixels are hidden under shifted copies
        of the raster's own gaps, or under blobs if it has none, and are scored with their noise.
    folds
        For points. "leave-one-out", the default, predicts each from all the others, under one
        model fitted to them all. A number of folds holds out that many compact groups in turn, and
        with no model fits one for each. By default, points on tracks are held out in sections,
        and with `limits`, `period` or `robust` a random tenth is held out at a time.
    joint
        As for `fill`. A joint model is scored on other pixels on each date. False hides those
        pixels too, with any model, so that the scores compare.
    noise, domain, trend, covariates, log, shared_model, tile
        As for `fill`.
    likelihood, exposure, trials
        As for `fill`. The scores are then those of the predictive distribution of the count.
    seed
        Fixes which pixels are hidden, the folds, and the draws that score counts.
    local, limits, period, robust
        As for `fill`.
    value, like, resolution, bounds, x, y, crs, interpolation
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    xarray.Dataset
        `mae`, `rmse`, `crps`, the `interval_score` and `coverage` of 95% intervals, the
        `predicted_rmse` that the variances imply, and the number of `pixels`, over all slices; each
        again with the suffix ``_by_distance``, in classes of distance from the nearest observation;
        each with ``_by_roughness``, in fifths by the truth's squared gradient over about 8 pixels;
        the `calibration` of intervals of other levels; and the first slice's `covariance`,
        `semivariance` and `spectrum`, each beside the model's, with the prefix ``model_``.
        Binomial data add the `brier` score. Counts and points have no second moments; points have
        their `x`, `y`, `fold`, `observed`, `predicted` and `sd`, and `pixels` counts them.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> gappy, truth = np.array([[1.0, np.nan, 3.0]]), np.array([[1.0, 2.5, 3.0]])
    >>> scores = gs.validate(gappy, gs.Intrinsic(order=1), reference=truth)
    >>> round(float(scores.rmse), 6), float(scores.coverage)
    (0.5, 1.0)
    """
    request = make_request("validate", Options.of(locals()))
    source = request.data.raster
    if request.data.blank:
        scores, attrs = score_points(
            request, folds if folds is None or isinstance(folds, str) else int(folds)
        )
    else:
        truth = None if reference is None else aligned_slices(reference, source, "The reference")
        answer, scores = score_pixels(request, truth)
        attrs = attributes(answer) | {
            "scored_on": "hidden pixels" if truth is None else "reference"
        }
    return scores.assign_attrs(attrs, units=str(source.attrs.get("units", "")))


def compare_moments(
    raster: RasterLike, model: GaussianModel, tile: int | None, **field: Any
) -> xr.Dataset:
    """Return the second moments alone, for the picture of a fit."""
    request = make_request(
        "moments", Options(raster=raster, model=model, joint=False, tile=tile, **field)
    )
    _, job, tile = start_solves(request)
    data = next(d for d in with_statistics(job, request.stage(job), tile) if not d.statistics.empty)
    return second_moments(job, *request.prior.apply(data, request.prior.model or model))

"""Scoring a model on hidden pixels or against a reference."""

from typing import Any

import xarray as xr

from gmrfscale.aliases import Covariates, MaskLike, ModelLike, NumberOrRaster, RasterLike
from gmrfscale.errors import InputError
from gmrfscale.inference.methods import start_solves
from gmrfscale.inference.slices import with_statistics
from gmrfscale.inference.validation.moments import second_moments
from gmrfscale.inference.validation.pixels import score_pixels
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.linear import aligned_slices
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import attributes


def validate(
    raster: RasterLike,
    model: ModelLike | None = None,
    *,
    reference: RasterLike | None = None,
    noise: NumberOrRaster = NO_NOISE,
    domain: MaskLike | None = None,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    shared_model: bool = False,
    seed: int = 0,
    tile: int | None = None,
) -> xr.Dataset:
    """Score the means and variances of `fill`, on hidden pixels or against a reference.

    Parameters
    ----------
    raster, model
        As for `fill`. With no model, one is fitted that never sees the scored pixels.
    reference
        A raster of true values, against which the gaps are scored (or every pixel, if noisy data
        have no gap). By default, 10% to 30% of the observed pixels are hidden under shifted copies
        of the raster's own gaps, or under blobs if it has none, and are scored with their noise.
    noise, domain, trend, covariates, log, shared_model, tile
        As for `fill`.
    seed
        Fixes which pixels are hidden.

    Returns
    -------
    xarray.Dataset
        `mae`, `rmse`, `crps`, the `interval_score` and `coverage` of 95% intervals, the
        `predicted_rmse` that the variances imply, and the number of `pixels`, over all slices; each
        again with the suffix ``_by_distance``, in classes of distance from the nearest observation;
        the `calibration` of intervals of other levels; and the first slice's `covariance`,
        `semivariance` and `spectrum`, each beside the model's, with the prefix ``model_``.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> gappy, truth = np.array([[1.0, np.nan, 3.0]]), np.array([[1.0, 2.5, 3.0]])
    >>> scores = gs.validate(gappy, gs.Intrinsic(order=1), reference=truth)
    >>> round(float(scores.rmse), 6), float(scores.coverage)
    (0.5, 1.0)
    """
    request = make_request("validate", Options.of(locals()))
    if request.edges or request.likelihood:
        raise InputError("validate scores Gaussian measurements, not edges or poisson counts.")
    source = request.data.raster
    truth = None if reference is None else aligned_slices(reference, source, "The reference")
    answer, scores = score_pixels(request, truth)
    scored_on = "hidden pixels" if reference is None else "reference"
    units = str(source.attrs.get("units", ""))
    return scores.assign_attrs(attributes(answer), scored_on=scored_on, units=units)


def compare_moments(
    raster: RasterLike, model: GaussianModel, tile: int | None, **field: Any
) -> xr.Dataset:
    """Return the second moments alone, for the picture of a fit."""
    request = make_request("moments", Options(raster=raster, model=model, tile=tile, **field))
    _, job, tile = start_solves(request)
    data = next(d for d in with_statistics(job, request.stage(job), tile) if not d.statistics.empty)
    return second_moments(job, *request.prior.apply(data, model))

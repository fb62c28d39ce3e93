"""The posterior probability of exceeding a threshold."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from gmrfscale.aliases import (
    Covariates,
    CrsLike,
    LimitsLike,
    MaskLike,
    MatrixLike,
    ModelLike,
    NumberOrRaster,
    RasterLike,
    TableLike,
    Times,
)
from gmrfscale.errors import InputError, check_count, check_number
from gmrfscale.inference.draws import exceeding
from gmrfscale.inference.methods import plan_draws
from gmrfscale.observations.given import DataLike, Observation
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import attributes, stack

MAX_THRESHOLDS = 64


def exceedance(
    raster: DataLike,
    model: ModelLike | None = None,
    *,
    threshold: float | Sequence[float],
    size: int = 200,
    seed: int = 0,
    noise: NumberOrRaster = NO_NOISE,
    domain: MaskLike | None = None,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    observations: Sequence[Observation] | Observation | None = None,
    psf: MatrixLike | None = None,
    likelihood: str | None = None,
    exposure: NumberOrRaster | None = None,
    trials: NumberOrRaster | None = None,
    joint: bool | None = None,
    times: Times | None = None,
    shared_model: bool = False,
    method: str | None = None,
    sweeps: int | None = None,
    value: str | None = None,
    like: RasterLike | None = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike | None = None,
    interpolation: str | None = None,
    time: str | Sequence[str] | None = None,
    stations: TableLike | None = None,
    local: bool | None = None,
    limits: LimitsLike | None = None,
    period: float | None = None,
    robust: bool = False,
    tile: int | None = None,
) -> xr.DataArray:
    """Return the posterior probability that each pixel is above a threshold.

    It is the share of `size` draws that are, with a standard error of at most 0.5 / sqrt(size).

    Parameters
    ----------
    threshold
        A number, or several, in the data's units.
    raster, model, size, seed, noise, domain, trend, covariates, log, observations, psf
        As for `sample`.
    likelihood, exposure, trials, joint, times, shared_model, method, sweeps, tile
        As for `sample`.
    local, limits, period, robust
        As for `fill`.
    value, like, resolution, bounds, x, y, crs, interpolation, time, stations
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    xarray.DataArray
        The raster's dimensions, after one called `threshold` if there are several.
    """
    if np.ndim(threshold) > 1:
        raise InputError(
            "threshold is a number or a list. For one that varies by pixel, compare the draws of "
            "sample with it."
        )
    levels = tuple(check_number("threshold", level) for level in np.ravel(threshold).tolist())
    check_count("The number of thresholds", len(levels), most=MAX_THRESHOLDS)
    request = make_request("exceedance", Options.of(locals(), size=check_count("size", size)))
    planned, summarising = plan_draws(request)
    source = request.layout
    # In the raster's own type, a pixel that was observed at the threshold is not above it.
    with np.errstate(over="ignore"):
        rounded = tuple(np.array(levels, source.values.dtype).tolist())
    answer = planned.run(summarising(partial(exceeding, rounded, size)))
    values = stack(answer, [each and each.fields["exceedance"] for each in answer.estimates])
    about = {"long_name": "probability of exceeding the threshold", "units": "1"}
    leading = {"threshold": np.array(levels)}
    result = source.wrap(
        values, name="exceedance", attrs=attributes(answer) | about, leading=leading
    )
    return result if np.ndim(threshold) else result.isel(threshold=0)

"""Kriging scattered points, or the cells of a coarser raster, onto a grid."""

from collections.abc import Sequence

import xarray as xr

from gmrfscale.aliases import (
    Covariates,
    CrsLike,
    LimitsLike,
    MaskLike,
    ModelLike,
    RasterLike,
    TableLike,
    Times,
)
from gmrfscale.inference.methods import plan_moments
from gmrfscale.observations.given import Averages, Observation, Points
from gmrfscale.operations.options import Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import as_dataset


def grid(
    points: TableLike | Points | Averages,
    model: ModelLike | None = None,
    *,
    value: str | None = None,
    like: RasterLike | None = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    noise: float | str | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike | None = None,
    interpolation: str | None = None,
    time: str | Sequence[str] | None = None,
    stations: TableLike | None = None,
    times: Times | None = None,
    domain: MaskLike | None = None,
    variance: bool = True,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    likelihood: str | None = None,
    exposure: float | str | None = None,
    trials: float | str | None = None,
    integrate: bool = False,
    max_distance: float | None = None,
    observations: Sequence[Observation] | Observation | None = None,
    local: bool | None = None,
    limits: LimitsLike | None = None,
    quantiles: float | Sequence[float] | None = None,
    period: float | None = None,
    robust: bool = False,
    tile: int | None = None,
) -> xr.Dataset:
    """Krige scattered points onto a grid, with a variance for every pixel.

    Parameters
    ----------
    points
        A DataFrame, a GeoDataFrame, or a CSV, Parquet or vector file. `Averages` in its place
        downscales a coarser raster.
    model
        As for `fill`, but by default a `TwoScale` with an unknown constant mean is fitted to the
        points. With `time` it is a `StationModel`, or the field of the anomalies alone.
    value, x, y, crs, interpolation
        As for `Points`.
    time, stations
        As for `Points`. With `time` the result has a map for each date, under one `StationModel`.
        A covariate may then be a column's name: the maps are for its value 0, and `slope` holds
        its effect on each date.
    times
        With `time`, the dates of the result, observed or not: a list, or a frequency such as "MS".
    like
        A raster whose grid the result takes. Its values are not used.
    resolution, bounds
        Without `like`: the pixel size and (west, south, east, north), in the CRS of the points.
        The default is their extent with a margin of 5%, in 200 to 500 pixels along its longer side,
        or fewer over many dates.
    noise
        Standard deviation of the measurements' errors: a number, a column, or by default "fit".
    likelihood, exposure, trials
        For counts or presence, as for `fill`. The exposure and the trials are a number or a column.
    local, limits, quantiles, period, robust
        As for `fill`. With `robust`, the attribute `outlier_points` lists the rows found wrong.
    domain, variance, trend, covariates, log, integrate, max_distance, observations, tile
        As for `fill`.

    Returns
    -------
    xarray.Dataset
        `posterior_mean` and `posterior_variance` of the field without noise, and `observed`, the
        pixels that hold a point. It is Dask-backed if `like` is or if it is large. The attributes
        are those of `fill`, with `points_used`, `points_outside` and `points_without_value`.
        With `time`, `station_mean` and `station_variance` complete each station's record, and
        `station_offset` is its lasting departure from the field.

    See Also
    --------
    predict : The result at other places, with intervals for a measurement there.

    Examples
    --------
    >>> import pandas as pd, gmrfscale as gs
    >>> wells = pd.DataFrame({"x": [5, 45], "y": [5, 5], "depth": [1.0, 3.0]})
    >>> result = gs.grid(
    ...     wells, gs.Intrinsic(), value="depth", noise=0, resolution=10, bounds=(0, 0, 50, 10)
    ... )
    >>> result.posterior_mean.values.round(3)
    array([[1. , 1.5, 2. , 2.5, 3. ]])
    """
    planned, estimator = plan_moments(make_request("grid", Options.of(locals(), raster=points)))
    return as_dataset(planned.run(estimator))

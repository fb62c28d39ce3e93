"""Means and totals over zones, with their joint uncertainty."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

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
from gmrfscale.errors import InputError, check_count, check_switches
from gmrfscale.inference.methods import plan_draws
from gmrfscale.inference.zones import Zones, zone_totals
from gmrfscale.observations.given import DataLike, Observation
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import attributes


def zonal(
    raster: DataLike,
    model: ModelLike | None = None,
    *,
    zones: MaskLike,
    zone_column: str | None = None,
    fractional: bool = False,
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
    robust: bool = False,
    tile: int | None = None,
) -> pd.DataFrame:
    """Return the mean and the total of each zone, with their posterior standard deviations.

    The pixels of a zone err together, so its sd cannot be had from their variances. It is taken
    over `size` draws, with a relative standard error of 1 / sqrt(2 size).

    Parameters
    ----------
    zones
        A raster of whole numbers, missing outside the zones; or polygons, which may overlap and
        hold the pixels whose centres they cover. A zone that holds none counts as one pixel, with
        the mean of those under it.
    zone_column
        The polygons' column that names the zones. Polygons of one name make one zone.
    fractional
        Weight each pixel by the fraction of it that the polygon covers.
    raster, model, size, seed, noise, domain, trend, covariates, log, observations, psf
        As for `sample`.
    likelihood, exposure, trials, joint, times, shared_model, method, sweeps, tile
        As for `sample`.
    local, limits, robust
        As for `fill`.
    value, like, resolution, bounds, x, y, crs, interpolation, time, stations
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    pandas.DataFrame
        A row for each zone in each slice: `zone`, `pixels`, `mean`, `mean_sd`, `total` (the sum
        over its pixels) and `total_sd`. A zone outside the domain has 0 pixels and NaN. Where the
        cells differ in size, as in longitude and latitude, the mean is weighted by their areas,
        and `area_m2` is the zone's.
    """
    request = make_request("zonal", Options.of(locals(), size=check_count("size", size, least=2)))
    source = request.layout
    check_switches(fractional=fractional)
    parts = Zones.of(zones, zone_column, source.grid, bool(fractional))
    planned, summarising = plan_draws(request)
    weights, codes = parts.stage(planned.job)
    answer = planned.run(summarising(partial(zone_totals, weights, size)))
    found = [estimate.report.pop("table") if estimate else None for estimate in answer.estimates]
    codes = np.concatenate([codes, *(np.floor(each[0]) for each in found if each is not None)])
    frames = [
        pd.DataFrame(source.slice_labels(number) | dict(parts.table(codes, totals)))
        for number, totals in enumerate(found)
    ]
    table = pd.concat(frames, ignore_index=True)
    if not table["pixels"].any():
        raise InputError("No zone holds a pixel of the domain. Check the zones' place and CRS.")
    table.attrs = attributes(answer)
    return table

"""Means and totals over zones, with their joint uncertainty."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from gmrfscale.aliases import (
    Covariates,
    CrsLike,
    MaskLike,
    MatrixLike,
    ModelLike,
    NumberOrRaster,
    RasterLike,
)
from gmrfscale.errors import InputError, check_count
from gmrfscale.inference.draws import zone_codes, zone_totals
from gmrfscale.inference.methods import plan_draws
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
    tile: int | None = None,
) -> pd.DataFrame:
    """Return the mean and the total of each zone, with their posterior standard deviations.

    The pixels of a zone err together, so its sd cannot be had from their variances. It is taken
    over `size` draws, with a relative standard error of 1 / sqrt(2 size).

    Parameters
    ----------
    zones
        A raster of whole numbers, missing outside the zones; or polygons, which may overlap and
        hold the pixels whose centres they cover.
    zone_column
        The polygons' column that names the zones. Polygons of one name make one zone.
    raster, model, size, seed, noise, domain, trend, covariates, log, observations, psf
        As for `sample`.
    likelihood, exposure, trials, shared_model, method, sweeps, tile
        As for `sample`.
    value, like, resolution, bounds, x, y, crs, interpolation
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    pandas.DataFrame
        A row for each zone in each slice: `zone`, `pixels`, `mean`, `mean_sd`, `total` (the sum
        over its pixels) and `total_sd`.
    """
    request = make_request("zonal", Options.of(locals(), size=check_count("size", size, least=2)))
    source = request.data.raster
    sheets, names = zone_codes(zones, zone_column, source.grid)
    planned, summarising = plan_draws(request)
    totals = partial(zone_totals, planned.job.stage("zones", sheets), size)
    answer, frames = planned.run(summarising(totals)), []
    for number, estimate in enumerate(answer.estimates):
        if estimate:
            codes, pixels, total, sd = estimate.report.pop("table")
            zone = codes.astype(int) if names is None else names[codes.astype(int)]
            columns = {"zone": zone, "pixels": pixels.astype(int), "mean": total / pixels}
            columns |= {"mean_sd": sd / pixels, "total": total, "total_sd": sd}
            frames.append(pd.DataFrame(source.slice_labels(number) | columns))
    table = pd.concat(frames, ignore_index=True)
    if table.empty:
        raise InputError("No zone holds a pixel of the domain. Check the zones' place and CRS.")
    table.attrs = attributes(answer)
    return table

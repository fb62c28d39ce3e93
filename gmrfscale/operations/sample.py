"""Draws from the posterior."""

from collections.abc import Sequence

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
from gmrfscale.errors import check_count
from gmrfscale.inference.draws import keep_draws
from gmrfscale.inference.methods import plan_draws
from gmrfscale.observations.given import DataLike, Observation
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import attributes, stack


def sample(
    raster: DataLike,
    model: ModelLike | None = None,
    *,
    size: int = 1,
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
    """Draw whole rasters from the posterior that `fill` summarises.

    Each draw solves the posterior's system with a random right-hand side whose covariance is the
    posterior precision, so the draws are exact, independent and seamless. With a `likelihood`
    they are of the rate or the probability, under the Laplace approximation. With a `GemanMcClure`
    model each ends a Metropolis-Hastings chain, and the attributes hold the `acceptance_rate`.

    Parameters
    ----------
    size
        The number of draws.
    seed
        Fixes the draws, whatever the tiling and the number of workers. A larger `size` begins
        with the same draws.
    method
        "gibbs" or "block-gibbs" makes each draw of a Gaussian posterior the end of a Markov chain.
    sweeps
        The length of each chain: by default 2000 or 200 for those, and 400 for `GemanMcClure`.
    raster, model, noise, domain, trend, covariates, log, observations, psf
        As for `fill`.
    likelihood, exposure, trials, joint, times, shared_model, tile
        As for `fill`.
    local, limits, period, robust
        As for `fill`.
    value, like, resolution, bounds, x, y, crs, interpolation, time, stations
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    xarray.DataArray
        The raster's dimensions, after a first one called `draw`.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> gs.sample(np.array([[1.0, np.nan, 3.0]]), gs.Intrinsic(), size=4).shape
    (4, 1, 3)
    """
    request = make_request("sample", Options.of(locals(), size=check_count("size", size)))
    planned, summarising = plan_draws(request)
    answer, source = planned.run(summarising(keep_draws)), request.layout
    attrs = {**({} if request.likelihood else source.attrs), **attributes(answer)}
    names = next(each for each in answer.estimates if each).fields
    batches = [stack(answer, [e and e.fields[name] for e in answer.estimates]) for name in names]
    values = batches[0] if len(batches) == 1 else np.concatenate(batches)
    return source.wrap(values, name="sample", attrs=attrs, leading={"draw": np.arange(size)})

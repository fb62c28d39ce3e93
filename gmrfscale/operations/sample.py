"""Draws from the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.inference.gaussian.drawing import Drawer
from gmrfscale.inference.report import announce
from gmrfscale.inference.slices import Estimate, Layer, ResultArray, estimate_layers, stack
from gmrfscale.operations.inquiry import Inquiry


@dataclass(frozen=True)
class _Keep:
    """The `Estimator` that keeps every batch of draws."""

    drawing: Drawer

    def choose(self, job: Job, layers: list[Layer]) -> Any:
        return self.drawing.choice.choose(job, layers)

    def solve(self, job: Job, layer: Layer, model: Any) -> Estimate:
        record: dict[str, Any] = {}
        batches = enumerate(self.drawing.batches(job, layer, model, record))
        return Estimate(
            {str(n): ResultArray(batch.read, (batch.count,)) for n, batch in batches}, record
        )


def sample(
    raster: Any,
    model: Any = None,
    *,
    size: int = 1,
    seed: int = 0,
    noise: Any = 0,
    domain: Any = None,
    trend: str | None = None,
    covariates: Any = None,
    log: bool | None = None,
    observations: Any = None,
    psf: Any = None,
    likelihood: str | None = None,
    exposure: Any = None,
    trials: Any = None,
    shared_model: bool = False,
    method: str | None = None,
    sweeps: int | None = None,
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
    likelihood, exposure, trials, shared_model, tile
        As for `fill`.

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
    field = {"noise": noise, "domain": domain, "trend": trend, "covariates": covariates, "log": log}
    counts = {"likelihood": likelihood, "exposure": exposure, "trials": trials}
    inquiry = Inquiry.of(raster, model, observations=observations, psf=psf, **field, **counts)
    job, drawing = inquiry.drawer("sample", size, seed, tile, method, sweeps)
    estimates = estimate_layers(
        job, inquiry.slices(job), _Keep(drawing), shared=shared_model, tile=drawing.tile
    )
    attrs = announce("sample", estimates, fitted=model is None)
    source = inquiry.study.raster
    batches = [
        stack(job, source, [each.fields[name] if each else None for each in estimates])
        for name in next(each for each in estimates if each).fields
    ]
    values = batches[0] if len(batches) == 1 else np.concatenate(batches)
    attrs = {**({} if inquiry.counting else source.attrs), **attrs, "tile": drawing.tile}
    return source.wrap(values, name="sample", attrs=attrs, leading={"draw": np.arange(size)})

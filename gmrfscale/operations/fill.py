"""Filling gaps and removing noise."""

from collections.abc import Sequence

import xarray as xr

from gmrfscale.aliases import (
    Covariates,
    LimitsLike,
    MaskLike,
    MatrixLike,
    ModelLike,
    NumberOrRaster,
    RasterLike,
    Times,
)
from gmrfscale.inference.methods import plan_moments
from gmrfscale.observations.given import Observation
from gmrfscale.operations.halo import fill_by_halos
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request
from gmrfscale.operations.results import as_dataset


def fill(
    raster: RasterLike,
    model: ModelLike | None = None,
    *,
    noise: NumberOrRaster = NO_NOISE,
    domain: MaskLike | None = None,
    variance: bool = True,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    observations: Sequence[Observation] | Observation | None = None,
    psf: MatrixLike | None = None,
    likelihood: str | None = None,
    exposure: NumberOrRaster | None = None,
    trials: NumberOrRaster | None = None,
    integrate: bool = False,
    max_distance: float | None = None,
    joint: bool | None = None,
    times: Times | None = None,
    shared_model: bool = False,
    method: str | None = None,
    halo: int | None = None,
    sweeps: int | None = None,
    chains: int | None = None,
    size: int | None = None,
    seed: int = 0,
    local: bool | None = None,
    limits: LimitsLike | None = None,
    quantiles: float | Sequence[float] | None = None,
    period: float | None = None,
    robust: bool = False,
    tile: int | None = None,
) -> xr.Dataset:
    """Fill the gaps of a raster, and remove its noise, with a variance for every pixel.

    The result is the posterior of one random field over the whole raster. The work is done
    when this is called, on the current Dask client if there is one.

    Parameters
    ----------
    raster
        A DataArray, an array, a Dataset of bands, or one or more paths.
    model
        `Matern`, `TwoScale`, `Intrinsic`, `Stencil`, `SpaceTime`, `GemanMcClure` or a JSON file. By
        default one is fitted. `GemanMcClure` keeps sharp edges: `posterior_mean` is then a
        posterior mode, and the variance is conditional on the `edges` found.
    noise
        Standard deviation of the observations' errors: a number, a raster, or "fit". At 0 the
        observed pixels come back unchanged, with variance 0.
    domain
        The pixels that belong to the field: a boolean raster, polygons, or "footprint" for all but
        a slice's collar. The others are neither used nor filled.
    variance
        Whether to compute `posterior_variance`, which is nearly half of the work.
    trend
        "constant" or "linear": estimate the mean too, by generalised least squares.
    covariates
        A raster, or a list, dictionary or Dataset of them, on which the mean depends linearly.
    log
        Model the logarithm of a positive quantity; `noise` is then that of the logarithm. Results
        are in the data's units. The default is what the model was fitted with, or False.
    observations
        A list of `Points`, `Averages` and `Constraint` objects that observe the same field.
    psf
        A blur to undo: the sd in pixels of a Gaussian, or the image of a point source (odd sides,
        at most 13). It needs `noise`.
    likelihood
        "poisson" for counts, or "binomial" for presence or successes, by the Laplace approximation.
        The model is then that of the log rate or the log odds. The posterior is of the rate or the
        probability, and `latent_mean` and `latent_variance` come too. The default is what the model
        was fitted with, or "gaussian".
    exposure, trials
        What each Poisson count was gathered over, or how many trials each binomial count is out
        of: a number or a raster, 1 by default.
    integrate
        Average over the uncertainty of the model's ranges and sigma, and of a fitted noise, as INLA
        does. It takes 5 to 40 fills. The attribute `parameters` holds their 95% intervals.
    max_distance
        Leave pixels NaN that are more than this many pixels from any observation.
    joint
        Whether one `SpaceTime` model covers all the dates and bands, so that each informs the
        others. By default it does, unless the model or an option is for one slice at a time, or
        the slices turn out to have nothing in common.
    times
        The dates of the result, observed or not: a list, or a frequency such as "10D".
    shared_model
        Fill each slice alone, under one model that is fitted to them all.
    method
        "gibbs" or "block-gibbs" estimates a Gaussian posterior from Markov chains, in place of the
        direct solver, and adds `rhat` and `effective_sample_size`. "halo" solves overlapping
        tiles one by one and blends them, which suits stripes, speckle and small clouds. It returns
        a Dask graph of which nothing has run but any fit, and adds `seam_error`: an estimate of
        each pixel's distance from the exact mean in posterior sds, 0 where its tile is exact.
    halo
        How many pixels each tile sees beyond its edges. By default three times the model's range,
        from 16 to 48 (24 to 72 for a third-order or fitted model, and 24 at most for a stack).
    sweeps, chains, seed
        For Markov chains: the length of each chain (2000 or 200), their number (4) and their seed.
    size
        How many draws a joint model's variances rest on in part. By default a small stack needs
        none, and a larger one gets from 1024 down to 8. `seed` fixes them.
    local
        Let the standard deviation follow the roughness around each gap, by the factor that is
        returned as `local_scale`. The Gaussian field's mean stays as it is. By default a fitted
        model has one if that scores better on hidden pixels. True fits one for a given model too.
    limits
        The physical range, with None for an open end. The field reads as a limit wherever it is
        beyond it, so observations on a limit are censored. `latent_mean` and `latent_variance` are
        the Gaussian field's. The default is the model's, or the file's `valid_range` unless that
        is the data type's; ``(None, None)`` is no limit.
    quantiles
        Probabilities, for which `posterior_quantile` is added.
    period
        The values are angles: 360 for degrees. The variance is then the mean squared angle from
        the mean direction. The default is the model's, or what CF metadata imply; 0 is no period.
    robust
        Down-weight wrong pixels and points. `outlier` is the chance that an observation is one.
    tile
        Pixels a side of one task. It changes the speed and the memory, and only with halos the
        answer. Their tiles default to the raster's chunks, from 32 to about 256 pixels.

    Returns
    -------
    xarray.Dataset
        `posterior_mean`, `posterior_variance` and `observed`, Dask-backed if the raster is. The
        attributes hold the `model` as JSON, the `rounds` and the `remaining_error`, a bound on the
        mean's error in posterior standard deviations.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> result = gs.fill(np.array([[1.0, np.nan, 3.0]]), gs.Intrinsic(order=1))
    >>> result.posterior_mean.values.round(6), result.posterior_variance.values.round(6)
    (array([[1., 2., 3.]]), array([[0. , 0.5, 0. ]]))
    """
    request = make_request("fill", Options.of(locals()))
    if method == "halo":
        return fill_by_halos(request)
    planned, estimator = plan_moments(request)
    return as_dataset(planned.run(estimator))

"""Fitting a model to a raster or to points."""

import warnings
from collections.abc import Sequence

from gmrfscale.aliases import (
    Covariates,
    CrsLike,
    LimitsLike,
    MaskLike,
    NumberOrRaster,
    RasterLike,
    TableLike,
)
from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.methods import fitted_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.given import DataLike
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request


def fit(
    raster: DataLike,
    *,
    method: str | None = None,
    family: str | None = None,
    anisotropy: bool = True,
    noise: NumberOrRaster = NO_NOISE,
    domain: MaskLike | None = None,
    trend: str | None = None,
    covariates: Covariates | None = None,
    log: bool | None = None,
    likelihood: str | None = None,
    exposure: NumberOrRaster | None = None,
    trials: NumberOrRaster | None = None,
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
    joint: bool | None = None,
    units: str | None = None,
    local: bool | None = None,
    limits: LimitsLike | None = None,
    period: float | None = None,
    robust: bool = False,
    tile: int | None = None,
) -> GaussianModel:
    """Fit a model to a raster or to points, as `fill` and `grid` do when they are given none.

    The search works on a bounded sample of windows at several resolutions.

    Parameters
    ----------
    raster
        A DataArray, an array or a path. One model is fitted to all its bands and dates. Or a
        table of points, which are fitted by their likelihood.
    method
        "cross-validation" takes the least CRPS on observed pixels hidden under copies of the
        raster's own gaps. "likelihood" is exact up to 40,000 pixels, and uses windows beyond.
        "pseudo-likelihood" looks at each pixel's neighbours alone. The default is cross-validation,
        or the likelihood if the noise is fitted or there is too little to hide.
    family
        "matern", "matern3" (order 3), "two-scale", "intrinsic1" or "intrinsic2". By default the
        first three are compared.
    anisotropy
        Whether to fit a ratio and an angle. If not, ranges are equal in map units, or for points
        on the ground.
    noise, domain, trend, covariates, log
        As for `fill`. Give `fill` the same noise, domain and covariates; the model keeps the rest.
    likelihood, exposure, trials
        For counts, as for `fill`.
    joint
        Whether a stack gets a `SpaceTime` model, as in `fill`. If not, or with a `method` or a
        `family`, it gets one model of a slice.
    units
        Those of the model's lengths: "pixels", "m", "km" or "degrees". The default is "km" if the
        cells differ in size by over a tenth, as on a globe, and otherwise "pixels".
    tile
        Pixels a side of one task. It does not change the model.
    local, limits, period, robust
        As for `fill`.
    value, like, resolution, bounds, x, y, crs, interpolation, time, stations
        For points in place of the raster, as for `grid`. `noise` is then "fit" by default.

    Returns
    -------
    Matern, TwoScale, Intrinsic, SpaceTime or StationModel
        ``print(model)`` describes it. Its record `fit` holds the method, the score of each
        family, any `noise`, the `coefficients` of the mean with standard errors, and `warnings`.

    Examples
    --------
    >>> import gmrfscale as gs
    >>> field = gs.simulate(gs.Matern(range=6, sigma=2), (48, 48), seed=1)[0]
    >>> model = gs.fit(field, method="likelihood", family="matern", anisotropy=False)
    >>> 5 < model.range < 7 and 1.7 < model.sigma < 2.3
    True
    """
    options = Options.of(locals(), criterion=method, method=None, variance=False)
    model = fitted_model(make_request("fit", options))
    for message in model.record.warnings or []:
        warnings.warn(message, GmrfWarning, stacklevel=2)
    return model

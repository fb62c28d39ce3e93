"""Choosing a model for a raster."""

import warnings

from gmrfscale.aliases import Covariates, MaskLike, NumberOrRaster, RasterLike
from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.methods import fitted_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.operations.options import NO_NOISE, Options
from gmrfscale.operations.request import make_request


def fit(
    raster: RasterLike,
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
    tile: int | None = None,
) -> GaussianModel:
    """Choose a model from a raster's observed pixels, as `fill` does when it is given none.

    The search works on a bounded sample of windows at several resolutions.

    Parameters
    ----------
    raster
        A DataArray, an array or a path. One model is fitted to all its bands and dates.
    method
        "cross-validation" takes the least CRPS on observed pixels hidden under copies of the
        raster's own gaps. "likelihood" is exact up to 40,000 pixels, and uses windows beyond.
        "pseudo-likelihood" looks at each pixel's neighbours alone. The default is cross-validation,
        or the likelihood if the noise is fitted or there is too little to hide.
    family
        "matern", "matern3" (order 3), "two-scale", "intrinsic1" or "intrinsic2". By default the
        first three are compared.
    anisotropy
        Whether to fit a ratio and an angle. If not, ranges are equal in map units.
    noise, domain, trend, covariates, log
        As for `fill`. Give `fill` the same noise, domain and covariates; the model keeps the rest.
    likelihood, exposure, trials
        For counts, as for `fill`.
    tile
        Pixels a side of one task. It does not change the model.

    Returns
    -------
    Matern, TwoScale or Intrinsic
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
    options = Options.of(locals(), criterion=method, method=None, shared_model=True, variance=False)
    model = fitted_model(make_request("fit", options))
    for message in model.record.warnings or []:
        warnings.warn(message, GmrfWarning, stacklevel=2)
    return model

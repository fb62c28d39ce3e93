"""Choosing a model for a raster."""

import math
import warnings
from dataclasses import replace
from typing import Any

from gmrfscale.engine.job import Job, start_job
from gmrfscale.engine.plan import Plan, choose_plan
from gmrfscale.errors import GmrfWarning, InputError, check_choice
from gmrfscale.fitting.selection import FitSettings, fit_scenes
from gmrfscale.inference.gaussian.exact import particulars
from gmrfscale.inference.gaussian.posterior import condition
from gmrfscale.inference.slices import survey_layers
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.statistics import BLOCK
from gmrfscale.operations.study import Study
from gmrfscale.windows import Tiling

# Bounds on the search, whose size does not depend on the raster's.
_PASSES, _TASKS, _SEARCH_BYTES = 400, 4000, 150 << 20


def fit(
    raster: Any,
    *,
    method: str | None = None,
    family: str | None = None,
    anisotropy: bool = True,
    noise: Any = 0,
    domain: Any = None,
    trend: str | None = None,
    covariates: Any = None,
    log: bool | None = None,
    likelihood: str | None = None,
    exposure: Any = None,
    trials: Any = None,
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
        Whether to fit a ratio and an angle. If not, the field is isotropic in map units.
    noise, domain, trend, covariates, log
        As for `fill`. Give `fill` the same noise, domain and covariates; the model keeps the rest.
    likelihood, exposure, trials
        For counts, as for `fill`.
    tile
        Pixels a side of one task. It does not change the model.

    Returns
    -------
    Matern, TwoScale or Intrinsic
        ``print(model)`` describes it. Its dictionary `fit` holds the method, the score of each
        family, any `noise`, the `coefficients` of the mean with standard errors, and `warnings`.

    Examples
    --------
    >>> import gmrfscale as gs
    >>> field = gs.simulate(gs.Matern(range=6, sigma=2), (48, 48), seed=1)[0]
    >>> model = gs.fit(field, method="likelihood", family="matern", anisotropy=False)
    >>> 5 < model.range < 7 and 1.7 < model.sigma < 2.3
    True
    """
    check_choice("anisotropy", anisotropy, (True, False))
    check_choice("likelihood", likelihood, (None, "gaussian", "poisson", "binomial"))
    settings = FitSettings(trend=trend, method=method, family=family, anisotropy=anisotropy)
    mean = {"domain": domain, "trend": trend, "covariates": covariates}
    if likelihood not in (None, "gaussian"):
        from gmrfscale.fitting.counts import fit_counts

        if method or family or log or not (isinstance(noise, int | float) and noise == 0):
            raise InputError(
                f"method, family, noise and log do not apply to {likelihood} counts, which get a "
                "Matern model by the Laplace approximation. Leave them out."
            )
        return fit_counts(raster, likelihood=likelihood, exposure=exposure, trials=trials, **mean)
    if exposure is not None or trials is not None:
        raise InputError('exposure needs likelihood="poisson", and trials likelihood="binomial".')
    study = Study.of(raster, None, noise=noise, log=log, **mean)
    study.refuse_classes()
    regress = len(study.raster.values) == 1 and bool(study.choice.covariate_names or trend)
    job, tile = study.start("fit", tile) if regress else _start(study, tile)
    slices = study.slices(job)
    layers, choice = survey_layers(job, slices, tile), study.choice
    model = fit_scenes(
        job.scope("fit"),
        [layer.data for layer in layers],
        [layer.found for layer in layers],
        choice.grid,
        replace(settings, fit_noise=choice.fit_noise),
    )
    report = dict(model.fit or {})
    if choice.covariate_names:
        report["covariates"] = list(choice.covariate_names)
    if regress:
        data, working = choice.apply(slices[0], model)
        posterior = condition(job, data, working, layers[0].found, tile, variance=False)
        report["coefficients"] = particulars(posterior, choice).get("coefficients", {})
    for message in report["warnings"]:
        warnings.warn(message, GmrfWarning, stacklevel=2)
    return replace(model, fit=report)


def _start(study: Study, tile: int | None) -> tuple[Job, int]:
    """Plan a fit that reads the raster and solves nothing of its size."""
    raster, covariates = study.raster, len(study.choice.covariate_names)
    job, layers = start_job("fit", lazy=raster.lazy), len(raster.values)
    blocks = len(Tiling(raster.grid.shape, BLOCK))

    def plan_for(size: int) -> Plan:
        return Plan(
            tile=size,
            tiles=blocks,
            levels=1,
            passes=layers + _PASSES,
            tasks=2 * layers * blocks + _TASKS,
            task_bytes=_SEARCH_BYTES + 64 * BLOCK**2 * covariates,
            scratch_bytes=math.prod(raster.grid.shape) * 8 * (2 * layers + covariates),
        )

    plan = choose_plan(job, plan_for, tile, BLOCK)
    raster.warn_of_border()
    return job, plan.tile

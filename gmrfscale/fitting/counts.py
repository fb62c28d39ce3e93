"""Fitting the latent Matérn field of counts, by the approximate marginal likelihood."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from gmrfscale.engine.job import Job
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.fitting.count_cells import CountSampler
from gmrfscale.inference.slices import Layer, survey_layers
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.observations.counts import Counting, uniform
from gmrfscale.operations.study import ModelChoice, Study
from gmrfscale.solvers.laplace import Cells, CountEvidence

_SIGMAS = 0.01, 30.0
_SHORTEST_RANGE = 0.5
_MAX_EVALUATIONS = 120


def fit_counts(
    raster: Any, *, likelihood: str, exposure: Any = None, trials: Any = None, **field: Any
) -> Matern:
    """Return one model for all the slices. `field` is `domain`, `trend` and `covariates`."""
    study = Study.of(raster, None, **field)
    counting = Counting.of(study.raster, None, likelihood, exposure=exposure, trials=trials)
    assert counting is not None
    job, tile = study.start("fit", None)
    layers = survey_layers(job, counting.attach(job, study.slices(job)), tile)
    model = fit_layers(job, layers, study.choice)
    for message in (model.fit or {})["warnings"]:
        warnings.warn(message, GmrfWarning, stacklevel=3)
    return model


def fit_layers(job: Job, layers: list[Layer], choice: ModelChoice) -> Matern:
    """Fit the overview, and then narrower cells for as long as the range calls for them."""
    sampler = CountSampler(job, layers, Matern(1, trend=choice.trend or "constant"))
    likelihood, longest = sampler.likelihood, 2.0 * max(layers[0].data.shape)
    if fault := uniform(likelihood, *sampler.total):
        raise InputError(
            f"{fault} in the raster or in one of its slices, so no model can be fitted. Give a "
            "model with a known mean, or fit one to all the slices with shared_model."
        )
    step, start = sampler.widest, (longest / 16, 1.0)
    while True:
        cells = sampler.cells(step)
        # Windows may miss every one of some rare events, which the overview holds.
        if step < sampler.widest and uniform(likelihood, cells.counts.sum(), cells.sizes.sum()):
            break
        (found,) = job.map("search", partial(_search, likelihood, start, longest), [cells])
        start = found["range"], found["sigma"]
        if (step := sampler.step_for(found["range"])) > 2 * cells.step / 3:
            break
    parameters = {name: found.pop(name) for name in ("range", "sigma", "mean")}
    found |= {"covariates": list(choice.covariate_names)} if choice.covariate_names else {}
    return Matern(**parameters, trend=choice.trend, fit={"likelihood": likelihood.name, **found})


def _search(
    likelihood: CountLikelihood, start: tuple[float, float], longest: float, cells: Cells
) -> dict[str, Any]:
    marginal = CountEvidence(cells, likelihood)
    bounds = np.log([(_SHORTEST_RANGE * cells.step, longest), _SIGMAS])
    best = minimize(
        lambda x: -marginal(Matern(*np.exp(x))),
        np.clip(np.log(start), *bounds.T),
        method="COBYQA",
        bounds=bounds,
        options={"initial_tr_radius": 0.5, "final_tr_radius": 0.02, "maxfev": _MAX_EVALUATIONS},
    )
    length, sigma = map(math.exp, best.x)
    log_likelihood = marginal(Matern(length, sigma))
    messages = [] if best.success else ["The search for the range and sigma stopped short."]
    if sigma > 0.9 * _SIGMAS[1]:
        messages.append(
            f"sigma reached its limit of {_SIGMAS[1]:g}: the data are all but free of chance, and "
            "the model is only a rough guide to them."
        )
    if sigma < 2 * _SIGMAS[0]:
        messages.append("The counts vary no more than by chance, so the range means nothing.")
    return {
        "range": length,
        "sigma": sigma,
        "mean": cells.centre + float(marginal.coefficients[0]),
        "log_likelihood": log_likelihood,
        "cells": int(np.count_nonzero(cells.sizes)),
        "cell_size": cells.step,
        "warnings": messages,
    }

"""Scoring a model on hidden pixels or against a reference."""

from operator import add
from typing import Any, cast

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError, check_count
from gmrfscale.inference.gaussian.exact import Exact
from gmrfscale.inference.report import announce
from gmrfscale.inference.slices import Estimate, estimate_layers
from gmrfscale.inference.validation import tally
from gmrfscale.inference.validation.hiding import hide
from gmrfscale.inference.validation.moments import second_moments
from gmrfscale.io.align import align
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.statistics import BLOCK, survey
from gmrfscale.operations.study import Study
from gmrfscale.windows import Tiling


def validate(
    raster: Any,
    model: Any = None,
    *,
    reference: Any = None,
    noise: Any = 0,
    domain: Any = None,
    trend: str | None = None,
    covariates: Any = None,
    log: bool | None = None,
    shared_model: bool = False,
    seed: int = 0,
    tile: int | None = None,
) -> xr.Dataset:
    """Score the means and variances of `fill`, on hidden pixels or against a reference.

    Parameters
    ----------
    raster, model
        As for `fill`. With no model, one is fitted that never sees the scored pixels.
    reference
        A raster of true values, against which the gaps are scored (or every pixel, if noisy data
        have no gap). By default, 10% to 30% of the observed pixels are hidden under shifted copies
        of the raster's own gaps, or under blobs if it has none, and are scored with their noise.
    noise, domain, trend, covariates, log, shared_model, tile
        As for `fill`.
    seed
        Fixes which pixels are hidden.

    Returns
    -------
    xarray.Dataset
        `mae`, `rmse`, `crps`, the `interval_score` and `coverage` of 95% intervals, the
        `predicted_rmse` that the variances imply, and the number of `pixels`, over all slices; each
        again with the suffix ``_by_distance``, in classes of distance from the nearest observation;
        the `calibration` of intervals of other levels; and the first slice's `covariance`,
        `semivariance` and `spectrum`, each beside the model's, with the prefix ``model_``.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> gappy, truth = np.array([[1.0, np.nan, 3.0]]), np.array([[1.0, 2.5, 3.0]])
    >>> scores = gs.validate(gappy, gs.Intrinsic(order=1), reference=truth)
    >>> round(float(scores.rmse), 6), float(scores.coverage)
    (0.5, 1.0)
    """
    seed = check_count("seed", seed, least=0)
    study = Study.of(
        raster, model, noise=noise, domain=domain, trend=trend, covariates=covariates, log=log
    )
    study.refuse_classes()
    _refuse_counts(study.choice.model)
    reference = None if reference is None else _aligned(reference, study)
    job, tile = study.start("validate", tile)
    slices = study.slices(job)
    if reference is None:
        truths = [data.values for data in slices]
        slices = [hide(job.scope(f"hide-{n}"), data, seed) for n, data in enumerate(slices)]
    else:
        staged = job.stage_slices("reference", reference)
        truths = [staged[n % len(staged)] for n in range(len(slices))]
    estimator = Exact(study.choice, tile, variance=True)
    estimates = estimate_layers(job, slices, estimator, shared=shared_model, tile=tile)
    attrs = announce("validate", estimates, fitted=model is None)
    solved = [
        (*study.choice.apply(data, _model(estimate)), estimate, truth)
        for data, estimate, truth in zip(slices, estimates, truths, strict=True)
        if estimate
    ]
    comparisons = [
        _comparison(data, estimate, truth, hidden=reference is None)
        for data, _, estimate, truth in solved
    ]
    scores = _scores(job, comparisons)
    moments = second_moments(job.scope("moments"), *solved[0][:2])
    attrs["scored_on"] = "hidden pixels" if reference is None else "reference"
    attrs["units"] = str(study.raster.attrs.get("units", ""))
    return scores.merge(moments).assign_attrs(attrs)


def compare_moments(
    raster: Any, model: GaussianModel, tile: int | None, **field: Any
) -> xr.Dataset:
    """Return the second moments alone, for the picture of a fit."""
    study = Study.of(raster, model, **field)
    job, _ = study.start("moments", tile)
    for number, data in enumerate(study.slices(job)):
        if not survey(job.scope(f"slice-{number}"), data).empty:
            break
    return second_moments(job, *study.choice.apply(data, model))


def _refuse_counts(model: GaussianModel | None) -> None:
    if model and (likelihood := (model.fit or {}).get("likelihood", "gaussian")) != "gaussian":
        raise InputError(
            f"validate scores measurements, and the model is for {likelihood} counts. Leave the "
            "model out to treat the values as measurements."
        )


def _aligned(reference: Any, study: Study) -> Any:
    values, layers = align(reference, study.raster.grid, what="The reference"), study.raster.values
    if len(values) not in (1, len(layers)):
        raise InputError(
            f"The reference has {len(values)} slices. Give it one, or one for each of the "
            f"raster's {len(layers)}."
        )
    return values


def _model(estimate: Estimate) -> GaussianModel:
    return cast(GaussianModel, load_model(estimate.report["model"]))


def _comparison(
    data: ObservedSlice, estimate: Estimate, truth: Source, *, hidden: bool
) -> tally.Comparison:
    mean, variance = (estimate.fields[f"posterior_{name}"].read for name in ("mean", "variance"))
    everywhere = not hidden and not estimate.report["gap_pixels"]
    return tally.Comparison(data, mean, variance, truth, hidden, everywhere)


def _scores(job: Job, comparisons: list[tally.Comparison]) -> xr.Dataset:
    tiling = Tiling(comparisons[0].data.shape, BLOCK)
    tasks = [(each, tiling.window(index)) for each in comparisons for index in tiling.indices()]
    totals = job.fold("scores", tally.tally, tasks, add)
    if not totals[0].any():
        raise InputError(
            "There are too few observed pixels to hide any. Give a reference raster."
            if comparisons[0].noisy
            else "There is nothing to score: the reference has no value in any gap of the raster. "
            "Check that it covers the gaps, or leave it out to score on hidden pixels."
        )
    sums, inside = np.split(totals, [len(tally.SUMS)])
    held = sums[0] > 0
    variables: dict[str, Any] = tally.averages(sums.sum(axis=1))
    for name, values in tally.averages(sums[:, held]).items():
        variables[f"{name}_by_distance"] = "distance", values
    variables["calibration"] = "level", inside.sum(axis=1) / sums[0].sum()
    about = {"long_name": "upper end of the class of distance from data", "units": "pixels"}
    coords = {"distance": ("distance", tally.DISTANCES[held], about), "level": tally.LEVELS}
    return xr.Dataset(variables, coords)

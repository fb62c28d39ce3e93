"""Classifying a scene with a Potts prior."""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.aliases import MaskLike, MatrixLike, ModelLike, RasterLike
from gmrfscale.engine.job import Job, start_job
from gmrfscale.errors import GmrfWarning, InputError, check_count
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.labelling import plan_tiles
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.supervised import Training, take_census, train
from gmrfscale.inference.labels.truth import read_truth
from gmrfscale.inference.labels.unsupervised import discover
from gmrfscale.io.cf import raster_names
from gmrfscale.io.codes import scan_for_codes
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.raster import Raster, as_array, as_raster
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.base import load_model
from gmrfscale.models.classifier import MAX_BANDS, Classifier
from gmrfscale.operations.label_maps import Mapping, warn_unless_settled

_ASSUMED_CLASSES = 8
_MOST_MODEL_BYTES = 128 << 20


def segment(
    raster: RasterLike,
    *,
    classes: int | None = None,
    training: MaskLike | None = None,
    model: ModelLike | None = None,
    class_column: str | None = None,
    discriminant: str | None = None,
    priors: str | Sequence[float] | dict[str | int, float] | None = None,
    band_smoothing: float | None = None,
    beta: float | None = None,
    smoothing: float | None = None,
    method: str = "gibbs",
    neighbours: int | None = None,
    edges: bool | RasterLike | None = None,
    loss: MatrixLike | None = None,
    sweeps: int | None = None,
    domain: MaskLike | None = None,
    reference: MaskLike | None = None,
    probability: bool = True,
    seed: int = 0,
    tile: int | None = None,
) -> xr.Dataset:
    """Classify a scene with a Potts prior, and give each class's probability at every pixel.

    Give one of `classes`, `training` and `model`. A pixel that lacks some bands uses the others.

    Parameters
    ----------
    raster
        A DataArray, a Dataset of bands, an array or a path. Every band and date is a feature.
    classes
        How many classes to find without training. They are numbered from 0, the darkest first.
    training
        A raster of class codes (missing or negative where unknown), or polygons or points in any
        CRS, with codes or names.
    model
        A classifier from an earlier result: its attribute ``model``, or a JSON file of that.
    class_column
        The column that holds the classes of polygons or points, if its name is not a usual one.
    discriminant
        "lda" (the default), or "qda" for a covariance of each class's own. Both are shrunk.
    priors
        "training" for the training pixels' shares (the default), "equal", or one number a class,
        as a list or a dictionary by name or code.
    band_smoothing, smoothing
        The sd, in pixels, of Gaussian kernels on the bands and on the probabilities. With training
        data they are chosen by cross-validation, unless `beta` is given.
    beta
        The reward for a pair of neighbours in one class, from 0 to 10. By default it is estimated
        by pseudo-likelihood. 0 gives the per-pixel result.
    neighbours
        4 or 8. The default is 8 with training data and no `beta`, and otherwise 4.
    edges
        True to weaken the bonds across the scene's strong edges, or another image that shows them.
        The default is True with training data and no `beta`.
    method, loss, sweeps, domain, probability, seed, tile
        As for `regularize`.
    reference
        Labels, in any form that `training` takes, to score the map against. Training pixels are
        left out.

    Returns
    -------
    xarray.Dataset
        What `regularize` returns, and `class_mean`. The attribute `model` is the classifier, as
        JSON.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> scene = np.random.default_rng(0).normal(size=(40, 40)) + 3 * (np.arange(40) >= 10)
    >>> gs.segment(scene, classes=2).class_pixels.values.round(-1)
    array([ 400, 1200])
    """
    scene, classifier = _read_scene(raster), _read_classifier(model)
    _check_source(classes, training, model, [discriminant, priors, band_smoothing])
    usual = _usual_lattice(classifier, tuned=training is not None and beta is None, method=method)
    neighbours = usual[0] if neighbours is None else neighbours
    edges = usual[1] if edges is None else edges
    settings = Settings(method, beta, smoothing, neighbours, sweeps, seed, probability, loss)
    lesson, truth, codes = None, None, None
    if training is not None:
        known = read_truth(training, scene.grid, class_column, "The training data")
        priors = "training" if priors is None else priors
        lesson = Training(known, discriminant or "lda", priors, band_smoothing)
    if reference is not None:
        truth = read_truth(reference, scene.grid, class_column, "The reference")
    count = _count_classes(scene, classes, classifier, lesson, settings)
    job = start_job("segment", lazy=scene.lazy)
    plan = partial(plan_tiles, job, scene, settings=settings, tile=tile, edges=edges is not False)
    size = plan(count)
    scene.warn_of_border()
    image = Image.stage(job, scene, domain, edges)
    scan_for_codes(job, image.read, image.shape, scene.packing)
    if lesson is not None:
        codes = job.stage("training", lesson.truth.codes)
        classifier = _learn(job, image, lesson, codes, settings)
    elif classifier is None:
        form = job.once("classifier", lambda: discover(job, image, count, settings).to_json())
        classifier = _read_classifier(form)
    assert classifier is not None
    if len(classifier.legend) > count:
        size = plan(len(classifier.legend))
    if model is None:
        warn_unless_settled(classifier.fit.get("settled", True))
    named = classifier.kind != "mixture"
    mapping = Mapping(job, scene, image, classifier, classifier.legend, size, None, named, codes)
    result = mapping.run("segment", _inherit(settings, classifier), truth)
    return _with_classifier(result, classifier)


def _read_scene(given: Any) -> Raster:
    if isinstance(given, xr.Dataset) and len(names := raster_names(given)) > 1:
        # Each band is decoded on its own: stacking would lose its nodata value and scale.
        bands = [as_array(given[[name]]).rename(None) for name in names]
        given = xr.concat(bands, "variable", coords="minimal", compat="override", join="exact")
        given.attrs = {}
    raster = as_raster(given)
    if len(raster.values) > MAX_BANDS:
        raise InputError(
            f"The raster has {len(raster.values):,} bands and dates, and the limit is "
            f"{MAX_BANDS:,}. Select some; if bands come last, name the dimensions y, x and band."
        )
    return raster


def _read_classifier(model: Any) -> Classifier | None:
    if is_path(model) and not os.fspath(model).lstrip().startswith("{"):
        place = Location.of(model).require()
        if place.fs.isdir(place.path) or place.fs.size(place.path) > _MOST_MODEL_BYTES:
            raise InputError(f"{place} is not a classifier: a JSON file of at most 128 MiB.")
        text = place.fs.cat_file(place.path).decode("utf-8-sig", "replace")
        if not text.lstrip().startswith("{"):
            raise InputError(f"{place} is not a JSON classifier. Write one with --save-model.")
        model = text
    if isinstance(model, str):
        # `load_model` refuses text of the length that a classifier of many bands has.
        try:
            model = dict(json.loads(model))
        except (ValueError, RecursionError) as error:
            raise InputError(f"The classifier is not JSON ({error}). Save it again.") from None
    if isinstance(model, dict):
        model = load_model(model)
    if not isinstance(model, Classifier | None):
        raise InputError(
            f"model must be a classifier that segment fitted, not {type(model).__name__}. "
            "Write one with --save-model."
        )
    return model


def _check_source(classes: Any, training: Any, model: Any, training_options: list[Any]) -> None:
    if sum(source is not None for source in (classes, training, model)) != 1:
        raise InputError(
            "Give exactly one of classes (a number of classes to find), training (labels to learn "
            "from) and model (a saved classifier)."
        )
    if training is None and any(option is not None for option in training_options):
        raise InputError("discriminant, priors and band_smoothing need training data.")


def _usual_lattice(classifier: Classifier | None, *, tuned: bool, method: str) -> tuple[int, bool]:
    """Return the default neighbours and edges."""
    if classifier is not None:
        return classifier.neighbours, classifier.edges
    # A trained classifier errs in clumps, which a strong prior removes; edges spare what is small.
    return (8, True) if tuned and method != "kernel" else (4, False)


def _count_classes(
    raster: Raster,
    classes: int | None,
    classifier: Classifier | None,
    lesson: Training | None,
    settings: Settings,
) -> int:
    """Return the number of classes, or a guess if only reading the training pixels will tell."""
    if lesson is not None:
        return len(lesson.truth.names) or _ASSUMED_CLASSES
    if classifier is not None and classifier.features.bands != len(raster.values):
        raise InputError(
            f"The classifier was fitted to {classifier.features.bands} bands, and the raster has "
            f"{len(raster.values)}. Give the same bands, in the same order and units."
        )
    given = len(classifier.legend) if classifier else classes
    settings.check_loss(count := check_count("classes", given, least=2, most=MAX_CLASSES))
    return count


def _learn(job: Job, image: Image, lesson: Training, codes: Any, settings: Settings) -> Classifier:
    def fit() -> str:
        census = take_census(job, image, codes, lesson.truth.what)
        settings.check_loss(len(census.counts))
        return train(job, image, lesson, census, settings).to_json()

    classifier = _read_classifier(job.once("classifier", fit))
    assert classifier is not None
    counts = dict(zip(classifier.legend.codes, classifier.fit["training_pixels"], strict=True))
    if absent := [name for code, name in lesson.truth.names.items() if code not in counts]:
        warnings.warn(
            f"No training pixel with data belongs to {', '.join(absent)}, so the map leaves "
            f"{'them' if absent[1:] else 'it'} out.",
            GmrfWarning,
            stacklevel=3,
        )
    if counts.get(0, 0) > 0.5 * np.prod(image.shape) and 0 not in lesson.truth.names:
        warnings.warn(
            "Most of the training raster is 0, which is taken as a class. If 0 means unlabelled, "
            "make it the nodata value, or pass training.where(training != 0).",
            GmrfWarning,
            stacklevel=3,
        )
    return classifier


def _inherit(settings: Settings, classifier: Classifier) -> Settings:
    """Take the classifier's spatial settings, as far as they suit this call."""
    if settings.method == "kernel":
        tuned = classifier.fit.get("method") == "kernel" and settings.beta is None
        return settings.filled(beta=None, smoothing=classifier.smoothing if tuned else None)
    if settings.beta is not None:
        return settings
    alike = (
        settings.neighbours == classifier.neighbours and classifier.fit.get("method") != "kernel"
    )
    return settings.filled(beta=classifier.beta if alike else None, smoothing=classifier.smoothing)


def _with_classifier(result: xr.Dataset, classifier: Classifier) -> xr.Dataset:
    used = {name: result.attrs[name] for name in ("beta", "smoothing", "neighbours")}
    classifier = replace(
        classifier, **used, fit=classifier.fit | {"method": result.attrs["method"]}
    )
    means = classifier.features.to_bands(classifier.gaussians.means)
    result["class_mean"] = ("class", "feature"), means
    result.attrs |= {"band_smoothing": classifier.features.smoothing, "model": classifier.to_json()}
    if (accuracy := classifier.fit.get("cross_validated_accuracy")) is not None:
        result.attrs["cross_validated_accuracy"] = accuracy
    return result

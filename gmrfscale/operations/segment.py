"""Classifying a scene with a Potts prior."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.aliases import MaskLike, MatrixLike, ModelLike, RasterLike, ScikitClassifier
from gmrfscale.engine.job import Job, start_job
from gmrfscale.errors import GmrfWarning, InputError, check_choice, check_count
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.labelling import ASSUMED_CLASSES, plan_tiles
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import SpatialStep
from gmrfscale.inference.labels.stored import classifier_step, read_classifier
from gmrfscale.inference.labels.supervised import Training, train
from gmrfscale.inference.labels.training import count_training
from gmrfscale.inference.labels.truth import check_column, read_truth
from gmrfscale.inference.labels.unsupervised import discover
from gmrfscale.io.cf import raster_names
from gmrfscale.io.codes import scan_for_codes
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.stacks.datasets import read_masked_dataset
from gmrfscale.io.stacks.roles import cloud_mask
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.classifier import Classifier
from gmrfscale.models.features import MAX_BANDS
from gmrfscale.operations.label_maps import Mapping, warn_unless_settled


def segment(
    raster: RasterLike,
    *,
    classes: int | None = None,
    training: MaskLike | None = None,
    model: ModelLike | None = None,
    class_column: str | None = None,
    classifier: str | ScikitClassifier | None = None,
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
        A DataArray, a Dataset of bands, an array, or one or more paths. Every band and date is a
        feature, and may have gaps.
    classes
        How many classes to find without training. They are numbered from 0, the darkest first.
    training
        A raster of class codes (missing or negative where unknown), or polygons or points in any
        CRS, with codes or names.
    model
        A classifier from an earlier result: its attribute ``model``, or a JSON file of that.
    class_column
        The column that holds the classes of polygons or points, if its name is not a usual one.
    classifier
        "lda", "qda", "forest", or a scikit-learn classifier, a copy of which is fitted to the
        bands. By default forests and discriminants are blended by spatial cross-validation.
    discriminant
        Another name for `classifier`, when that is "lda" or "qda". Both are shrunk.
    priors
        "training" for the training pixels' shares, "equal", or one number a class, as a list or a
        dictionary by name or code. By default the shares are estimated from the scene.
    band_smoothing, smoothing
        The sd, in pixels, of Gaussian kernels on the bands and on the probabilities. They replace
        the neighbourhood features and the pooling.
    beta
        The reward for a pair of neighbours in one class, from 0 to 10. By default it is chosen from
        the data. Giving it turns off cross-validation, pooling and calibration, and makes the
        defaults LDA and the training pixels' shares. 0 gives the per-pixel result.
    neighbours
        4 or 8. The default is 8 with training data and no `beta`, and otherwise 4.
    edges
        True to weaken the bonds across the scene's strong edges, or another image that shows them.
        The default is True with training data and no `beta`.
    method, loss, sweeps, domain, probability, seed, tile
        As for `regularize`.
    reference
        Labels, in any form that `training` takes, to score the map against and to correct its
        areas. Training pixels are left out.

    Returns
    -------
    xarray.Dataset
        What `regularize` returns, and `class_mean`. The attribute `model` is the classifier, as
        JSON, unless that is a scikit-learn one.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> scene = np.random.default_rng(0).normal(size=(40, 40)) + 3 * (np.arange(40) >= 10)
    >>> gs.segment(scene, classes=2).class_pixels.values.round(-1)
    array([ 400, 1200])
    """
    bands, fitted = _read_bands(raster), None if model is None else read_classifier(model)
    _check_source(classes, training, model, [classifier, discriminant, priors, band_smoothing])
    usual = _usual_lattice(fitted, tuned=training is not None and beta is None, method=method)
    neighbours = usual[0] if neighbours is None else neighbours
    edges = usual[1] if edges is None else edges
    settings = Settings(method, beta, smoothing, neighbours, sweeps, seed, probability, loss)
    check_column(class_column, training, reference)
    wanted, truth, codes = None, None, None
    if training is not None:
        known = read_truth(training, bands.grid, class_column, "The training data")
        wanted = Training(known, _one_classifier(classifier, discriminant), priors, band_smoothing)
    if reference is not None:
        truth = read_truth(reference, bands.grid, class_column, "The reference")
    count = _count_classes(bands, classes, fitted, wanted, settings)
    job = start_job("segment", lazy=bands.lazy)
    blended = wanted.needs_ensemble(settings) if wanted else bool(fitted and fitted.ensemble)
    plan = partial(
        plan_tiles,
        job,
        bands,
        settings=settings,
        tile=tile,
        edges=edges is not False,
        pooled=blended,
        ensemble=blended,
    )
    size = plan(count)
    bands.warn_of_border()
    image = Image.stage(job, bands, domain, edges)
    scan_for_codes(job, image.read, image.shape, bands.packing)
    if wanted is not None:
        codes = job.stage("training", wanted.truth.codes)
        fitted = _learn(job, image, wanted, codes, settings)
    elif fitted is None:
        form = job.once("classifier", lambda: discover(job, image, count, settings).to_json())
        fitted = read_classifier(form)
    if len(fitted.legend) > count:
        size = plan(len(fitted.legend))
    if model is None:
        warn_unless_settled(fitted.fit.get("settled", True))
    step = job.once("settings", lambda: classifier_step(job, image, fitted, settings).to_record())
    named = fitted.kind != "mixture"
    mapping = Mapping(job, bands, image, fitted, fitted.legend, size, None, named, codes)
    result = mapping.run("segment", settings, SpatialStep.from_record(step), truth)
    return _with_classifier(result, fitted)


def _one_classifier(classifier: Any, discriminant: str | None) -> Any:
    if discriminant is None:
        return classifier
    check_choice("discriminant", discriminant, ("lda", "qda"))
    if classifier is not None:
        raise InputError("classifier and discriminant name the same choice. Give one of them.")
    return discriminant


def _read_bands(given: Any) -> Raster:
    if isinstance(given, xr.Dataset) and len(names := raster_names(given)) > 1:
        # Features need not be bands of one thing, so every variable but a cloud mask is named.
        given = read_masked_dataset(given, [name for name in names if not cloud_mask(name)])
    raster = as_raster(given)
    if len(raster.values) > MAX_BANDS:
        raise InputError(
            f"The raster has {len(raster.values):,} bands and dates, and the limit is "
            f"{MAX_BANDS:,}. Select some; if bands come last, name the dimensions y, x and band."
        )
    return raster


def _check_source(classes: Any, training: Any, model: Any, training_options: list[Any]) -> None:
    if sum(source is not None for source in (classes, training, model)) != 1:
        raise InputError(
            "Give exactly one of classes (a number of classes to find), training (labels to learn "
            "from) and model (a saved classifier)."
        )
    if training is None and any(option is not None for option in training_options):
        raise InputError("classifier, discriminant, priors and band_smoothing need training data.")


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
    wanted: Training | None,
    settings: Settings,
) -> int:
    """Return the number of classes, or a guess if only reading the training pixels will tell."""
    if wanted is not None:
        return len(wanted.truth.names) or ASSUMED_CLASSES
    if classifier is not None and classifier.features.bands != len(raster.values):
        raise InputError(
            f"The classifier was fitted to {classifier.features.bands} bands, and the raster has "
            f"{len(raster.values)}. Give the same bands, in the same order and units."
        )
    given = len(classifier.legend) if classifier else classes
    settings.check_loss(count := check_count("classes", given, least=2, most=MAX_CLASSES))
    return count


def _learn(job: Job, image: Image, wanted: Training, codes: Any, settings: Settings) -> Classifier:
    def fit() -> Classifier:
        counted = count_training(job, image, codes, wanted.truth.what)
        settings.check_loss(len(counted.counts))
        return train(job, image, wanted, counted, settings)

    if wanted.kind(settings) == "estimator":
        # A checkpoint holds no pickles, so a resumed job fits the estimator again.
        classifier = fit()
    else:
        classifier = read_classifier(job.once("classifier", lambda: fit().to_json()))
    counts = dict(zip(classifier.legend.codes, classifier.fit["training_pixels"], strict=True))
    if absent := [name for code, name in wanted.truth.names.items() if code not in counts]:
        warnings.warn(
            f"No training pixel with data belongs to {', '.join(absent)}, so the map leaves "
            f"{'them' if absent[1:] else 'it'} out.",
            GmrfWarning,
            stacklevel=3,
        )
    if counts.get(0, 0) > 0.5 * np.prod(image.shape) and 0 not in wanted.truth.names:
        warnings.warn(
            "Most of the training raster is 0, which is taken as a class. If 0 means unlabelled, "
            "make it the nodata value, or pass training.where(training != 0).",
            GmrfWarning,
            stacklevel=3,
        )
    return classifier


def _with_classifier(result: xr.Dataset, classifier: Classifier) -> xr.Dataset:
    used = {name: result.attrs[name] for name in ("beta", "smoothing", "neighbours")}
    fit = classifier.fit | {"method": result.attrs["method"]}
    if "calibration" in fit:
        fit["calibration"] = result.attrs["calibration"]
    classifier = replace(classifier, **used, fit=fit)
    means = classifier.features.to_bands(classifier.gaussians.means)
    result["class_mean"] = ("class", "feature"), means
    result.attrs["band_smoothing"] = classifier.features.smoothing
    result.attrs["classifier"] = classifier.description
    if classifier.kind != "estimator":
        result.attrs["model"] = classifier.to_json()
    if (accuracy := classifier.fit.get("cross_validated_accuracy")) is not None:
        result.attrs["cross_validated_accuracy"] = accuracy
    return result

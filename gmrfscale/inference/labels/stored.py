"""Reading a saved classifier, and applying its spatial settings to a call."""

import json
import os
from typing import Any

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.held_out import CALIBRATED, UNCALIBRATED
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import SpatialStep, choose_step, sample_for_fits
from gmrfscale.io.paths import Location, is_path
from gmrfscale.models.base import load_model
from gmrfscale.models.classifier import Classifier

_MOST_MODEL_BYTES = 128 << 20


def read_classifier(model: Any) -> Classifier:
    """Return a classifier that is given as itself, as JSON text, a dictionary or a file."""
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
    if not isinstance(model, Classifier):
        raise InputError(
            f"model must be a classifier that segment fitted, not {type(model).__name__}. "
            "Write one with --save-model."
        )
    return model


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


def classifier_step(
    job: Job, image: Image, classifier: Classifier, settings: Settings
) -> SpatialStep:
    """Return the classifier's own spatial step, with whatever this call changes."""
    classes, fit, pooling = len(classifier.legend), classifier.fit, classifier.pooling
    if pooling is None:
        return choose_step(job, image, classifier, classes, _inherit(settings, classifier))
    beta = 0.0 if settings.method == "kernel" else classifier.beta * classifier.neighbours
    beta = beta / settings.neighbours if settings.beta is None else settings.beta
    smoothing = classifier.smoothing if settings.smoothing is None else settings.smoothing
    asked = beta, smoothing, settings.neighbours, settings.method, image.edge_source
    validated = classifier.beta, classifier.smoothing, classifier.neighbours, fit.get("method")
    calibrated = fit.get("calibration") == CALIBRATED and asked == (*validated, fit.get("edges"))
    steps = None if image.guide is None else sample_for_fits(job, image, classes).steps
    report = {"calibration": CALIBRATED if calibrated else UNCALIBRATED}
    return SpatialStep(beta, smoothing, steps, True, pooling, report)

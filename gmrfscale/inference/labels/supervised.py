"""A classifier from training data: one discriminant or forest, or a validated blend of several."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError, check_choice, check_number
from gmrfscale.inference.labels.field import Image, Neighbourhood
from gmrfscale.inference.labels.held_out import Predict, Selector, Validation
from gmrfscale.inference.labels.patches import reproducibly
from gmrfscale.inference.labels.points import at_points, bounding_box, local
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import sample_for_fits
from gmrfscale.inference.labels.training import TrainingCounts
from gmrfscale.inference.labels.truth import Truth
from gmrfscale.kernels.classes import kernel_reach
from gmrfscale.models.classifier import Classifier, Legend
from gmrfscale.models.ensemble import NEIGHBOURHOOD_INPUTS, Ensemble, Member
from gmrfscale.models.features import CONTEXT_REACH, Features, check_spatial
from gmrfscale.models.pooling import SCALES, Pooling
from gmrfscale.models.predictors import Estimator, Forest, Gaussians
from gmrfscale.solvers.discriminant import fit_discriminant
from gmrfscale.solvers.forest import empty_ensemble, fit_estimator, fit_forest
from gmrfscale.solvers.tuning import matched_folds
from gmrfscale.windows import Window

CLASSIFIERS = ("lda", "qda", "forest")
_MOST_QDA_VALUES = 1 << 22
_GROUPS_FOR_CONTEXT = 60
_FEWEST_TREES, _FOLD_TREES, _MOST_TREES = 16, 24, 128
# Beyond this many pixels the trees get fewer, with the square root.
_SMALL_RASTER = 1 << 20
# Each classifier's members, as (kind, inputs, default weight).
_MEMBERS = {
    "lda": [("lda", "bands", 0.6), ("lda", "local", 0.4)],
    "qda": [("qda", "bands", 0.6), ("qda", "local", 0.4)],
    "forest": [("forest", "filled", 0.7), ("forest", "context", 0.3)],
    "estimator": [("estimator", "filled", 1.0)],
    "blend": [
        ("forest", "filled", 0.4),
        ("lda", "bands", 0.2),
        ("qda", "components", 0.2),
        ("forest", "context", 0.2),
    ],
}


@dataclass(frozen=True)
class Training:
    """The user's labels, and how to learn from them. None is left to the data."""

    truth: Truth
    classifier: Any
    priors: Any
    band_smoothing: float | None

    def __post_init__(self) -> None:
        given = self.classifier
        if isinstance(given, str):
            check_choice("classifier", given, CLASSIFIERS)
        elif given is not None and not _is_classifier(given):
            raise InputError(
                "classifier must be 'lda', 'qda', 'forest' or an instance of a scikit-learn "
                f"classifier, not {given!r:.80}."
            )
        if self.band_smoothing is not None:
            check_spatial("band_smoothing", self.band_smoothing)
        if isinstance(self.priors, str):
            check_choice("priors", self.priors, ("training", "equal"))

    def kind(self, settings: Settings) -> str:
        if self.classifier is None:
            return "blend" if settings.beta is None else "lda"
        return self.classifier if isinstance(self.classifier, str) else "estimator"

    def needs_ensemble(self, settings: Settings) -> bool:
        return settings.beta is None or self.kind(settings) not in ("lda", "qda")

    def class_priors(self, legend: Legend, counts: np.ndarray) -> np.ndarray:
        given = "training" if self.priors is None else self.priors
        if isinstance(given, str):
            given = counts if given == "training" else np.ones(len(legend))
        elif isinstance(given, Mapping):
            named = {str(key): value for key, value in given.items()}
            pairs = zip(legend.codes, legend.names, strict=True)
            given = [
                named[key] for code, name in pairs for key in {str(code), name} if key in named
            ]
        if np.ndim(given) != 1 or len(given) != len(legend):
            raise InputError(
                f"priors must give one number for each of the classes {', '.join(legend.names)}, "
                f"not {self.priors!r}."
            )
        priors = np.array([check_number("Each prior", value, above=0) for value in given])
        return priors / priors.sum()


def _is_classifier(given: Any) -> bool:
    from sklearn.base import BaseEstimator, is_classifier

    return isinstance(given, BaseEstimator) and is_classifier(given)


def _standardising(values: np.ndarray) -> Features:
    """Leave out the bands that are missing or constant at the training pixels."""
    used = np.flatnonzero(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    if not used.size:
        raise InputError(
            "Every band is constant at the training pixels, so nothing tells the classes apart. "
            "Check the raster and the training data."
        )
    varying = values[used].astype(float)
    return Features(len(values), used, np.nanmean(varying, axis=1), np.nanstd(varying, axis=1))


def _read_bands(image: Image, features: Features | None, points: np.ndarray) -> np.ndarray:
    """Return the standardised bands, or with no `features` the raw ones, at some pixels."""
    window = image.around(bounding_box(points), kernel_reach(features.smoothing) if features else 0)
    values = image.read(window)[0]
    return (features(values) if features else values)[:, *local(points, window)]


def _read_context(
    image: Image, features: Features, ensemble: Ensemble, name: str, points: np.ndarray
) -> np.ndarray:
    window = image.around(bounding_box(points), kernel_reach(features.smoothing) + CONTEXT_REACH)
    found = ensemble.features(features(image.read(window)[0]), {name})
    return found[name][:, *local(points, window)]


@dataclass(frozen=True)
class _FoldEnsembles:
    """The `FoldModels` of `segment`."""

    features: Features
    classes: int
    ensembles: list[Ensemble]

    @property
    def reach(self) -> int:
        return kernel_reach(self.features.smoothing) + self.ensembles[0].reach

    def only(self, members: np.ndarray) -> "_FoldEnsembles":
        kept = [
            replace(each, members=tuple(each.members[n] for n in np.flatnonzero(members)))
            for each in self.ensembles
        ]
        return replace(self, ensembles=kept)

    def prepare(self, values: np.ndarray, window: Window) -> Predict:
        first = self.ensembles[0]
        found = first.features(self.features(values), first.inputs)
        return lambda fold, part, where: self.ensembles[fold].predictions(
            {name: each[:, *part.within(window)] for name, each in found.items()},
            where,
            self.classes,
        )


@dataclass(frozen=True)
class _Learner:
    """The training pixels' `inputs` by name and their classes, and an ensemble with no members."""

    empty: Ensemble
    inputs: dict[str, np.ndarray]
    labels: np.ndarray
    features: Features
    estimator: Any

    def fit(self, members: list[tuple[str, str, float]], taught: Any, trees: int) -> Ensemble:
        """Fit these members to the pixels `taught`, which hold every class."""
        fitted = (
            Member(kind, inputs, float(weight), self._fit_one(kind, inputs, taught, trees))
            for kind, inputs, weight in members
            if weight
        )
        with reproducibly():
            return replace(self.empty, members=tuple(fitted))

    def _fit_one(
        self, kind: str, inputs: str, taught: Any, trees: int
    ) -> Gaussians | Forest | Estimator:
        samples, labels = self.inputs[inputs][:, taught], self.labels[taught]
        if kind == "forest":
            return fit_forest(samples, labels, trees, extra=inputs == "context")
        if kind == "estimator":
            return fit_estimator(self.estimator, samples, labels, self.features)
        return fit_discriminant(samples, labels, _shares(self.labels), quadratic=kind == "qda")


def _shares(labels: np.ndarray) -> np.ndarray:
    return np.bincount(labels) / len(labels)


def _default_members(
    training: Training, settings: Settings, groups: np.ndarray
) -> list[tuple[str, str, float]]:
    """Leave out neighbourhood features if the user has said how to smooth, or if groups are few.

    A polygon is one example of a neighbourhood, and a purer one than most of the map has.
    """
    members = _MEMBERS[training.kind(settings)]
    fixed = settings.beta is not None or training.band_smoothing is not None
    if fixed or groups.max() + 1 < _GROUPS_FOR_CONTEXT:
        members = [member for member in members if member[1] not in NEIGHBOURHOOD_INPUTS]
    total = sum(weight for _, _, weight in members)
    return [(kind, inputs, weight / total) for kind, inputs, weight in members]


def _check_qda(classes: int, bands: int) -> None:
    if classes * bands**2 > _MOST_QDA_VALUES:
        raise InputError(
            f"QDA of {classes} classes in {bands} bands has too many parameters: "
            f"classes x bands^2 can be at most {_MOST_QDA_VALUES:,}. Use LDA, or fewer bands."
        )


def train(
    job: Job, image: Image, training: Training, counted: TrainingCounts, settings: Settings
) -> Classifier:
    """Fit the classifier. Unless beta is given, choose its spatial step by cross-validation."""
    legend, kind = training.truth.legend(counted.codes), training.kind(settings)
    if kind == "qda":
        _check_qda(len(legend), image.slices)
    counts = np.array([counted.counts[code] for code in legend.codes])
    priors, plain = training.class_priors(legend, counts), not training.needs_ensemble(settings)
    places, labels = counted.sample(image, proportional=not plain)

    def read(features: Features | None) -> np.ndarray:
        reach = kernel_reach(training.band_smoothing or 0)
        task = partial(_read_bands, image, features)
        return np.ascontiguousarray(at_points(job, "samples", image, task, places, reach))

    features = replace(_standardising(read(None)), smoothing=training.band_smoothing or 0.0)
    bands = read(features)
    with reproducibly():
        gaussians = fit_discriminant(bands, labels, priors, quadratic=plain and kind == "qda")
    spatial = settings.beta or 0.0, settings.smoothing or 0.0, settings.neighbours
    report = {"training_pixels": counts.tolist()}
    classifier = Classifier(
        kind if plain else "lda",
        *(legend, features, gaussians, *spatial, image.guide is image.values, report),
    )
    if plain:
        return classifier
    return _with_ensemble(job, image, training, settings, classifier, (places, labels, bands))


def _with_ensemble(
    job: Job,
    image: Image,
    training: Training,
    settings: Settings,
    classifier: Classifier,
    sample: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Classifier:
    """Add the ensemble and the pooling, from the training pixels' places, classes and bands."""
    (places, labels, bands), features = sample, classifier.features
    kind, classes = training.kind(settings), len(classifier.legend)
    patches = sample_for_fits(job, image, classes)
    targets = patches.points()
    groups, folds = matched_folds(places, labels, targets)
    members = _default_members(training, settings, groups)
    with reproducibly():
        empty = empty_ensemble(features(patches.values))
        inputs = empty.features(bands, {"components"})
    for name in NEIGHBOURHOOD_INPUTS & {member[1] for member in members}:
        task = partial(_read_context, image, features, empty, name)
        inputs[name] = at_points(job, "context", image, task, places, CONTEXT_REACH)
    learner = _Learner(empty, inputs, labels, features, training.classifier)
    trees = int(_MOST_TREES * math.sqrt(_SMALL_RASTER / math.prod(image.shape)))
    trees = min(max(trees, _FEWEST_TREES), _MOST_TREES)
    trained, priors = _shares(labels), classifier.gaussians.priors
    if settings.beta is not None:
        pooling = Pooling.of(np.eye(SCALES)[0], np.log(priors / trained))
        ensemble = learner.fit(members, slice(None), trees)
        return replace(classifier, kind=kind, ensemble=ensemble, pooling=pooling)
    validation = Validation.of(places, labels, groups, folds)
    taught = [folds != n for n in range(folds.max() + 1)] if validation else [slice(None)]
    fitted = [learner.fit(members, each, min(trees, _FOLD_TREES)) for each in taught]
    neighbourhood = Neighbourhood(settings.neighbours, image.guide, patches.steps)
    models = _FoldEnsembles(features, classes, fitted)
    chosen = Selector(image, models, classes, neighbourhood, settings).select(
        *(job, targets, validation, np.array([weight for _, _, weight in members]), trained),
        None if training.priors is None else priors,
    )
    members = [(*member[:2], weight) for member, weight in zip(members, chosen.blend, strict=True)]
    return replace(
        classifier,
        kind=kind,
        ensemble=learner.fit(members, slice(None), trees),
        pooling=chosen.pooling,
        beta=chosen.beta,
        fit=classifier.fit
        | chosen.report
        | {"method": settings.method, "edges": image.edge_source},
    )

"""A classifier from training data: a bounded sample of each class, then LDA or QDA."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError, check_choice, check_number
from gmrfscale.inference.labels.field import Image
from gmrfscale.inference.labels.patches import (
    CELL,
    Budget,
    Patches,
    blocks,
    lowest,
    read_patches,
    reproducibly,
)
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.truth import Truth, check_class_count, read_codes
from gmrfscale.kernels.classes import kernel_reach
from gmrfscale.models.classifier import Classifier, Features, Legend, check_spatial
from gmrfscale.solvers.discriminant import fit_discriminant
from gmrfscale.solvers.tuning import Choice, Exercise, tune
from gmrfscale.windows import Index, Window

_PATCH_PIXELS = 1 << 18
_MARGIN = 8
_SAMPLE_VALUES = 1 << 23
_MOST_A_CLASS = 20_000
_MOST_QDA_VALUES = 1 << 22


@dataclass(frozen=True)
class Training:
    """The user's labels, and how to learn from them."""

    truth: Truth
    discriminant: str
    priors: Any
    band_smoothing: float | None

    def __post_init__(self) -> None:
        check_choice("discriminant", self.discriminant, ("lda", "qda"))
        if self.band_smoothing is not None:
            check_spatial("band_smoothing", self.band_smoothing)
        if isinstance(self.priors, str):
            check_choice("priors", self.priors, ("training", "equal"))

    def class_priors(self, legend: Legend, counts: np.ndarray) -> np.ndarray:
        given = self.priors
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


@dataclass(frozen=True)
class TrainingCounts:
    """By code: the count of labelled pixels with data, and a sample of (lot, row, column)."""

    counts: dict[int, int]
    samples: dict[int, np.ndarray]

    @property
    def codes(self) -> list[int]:
        return sorted(self.counts)


def _census_block(image: Image, codes: Source, what: str, index: Index) -> list[Any]:
    window = blocks(image).window(index)
    known = read_codes(codes, window, what)
    if not (labelled := int(np.count_nonzero(known >= 0))):
        return [0, []]
    places = np.argwhere((known >= 0) & ~np.isnan(image.read(window)[0]).all(axis=0))
    classes, lots = known[*places.T], np.random.default_rng(index).random(len(places))
    rows = np.column_stack([lots, places + np.array([window.top, window.left])])
    found, counts = np.unique(classes, return_counts=True)
    check_class_count(len(found), what)
    samples = [lowest(rows[classes == code], _MOST_A_CLASS) for code in found]
    return [labelled, list(zip(found, counts, samples, strict=True))]


def take_census(job: Job, image: Image, codes: Source, what: str) -> TrainingCounts:
    """Count and sample the training pixels, refusing too few classes."""
    census, labelled = TrainingCounts({}, {}), 0
    task = partial(_census_block, image, codes, what)
    for marked, classes in job.stream("training", task, blocks(image).indices()):
        labelled += marked
        for code, count, sample in classes:
            census.counts[code] = census.counts.get(code, 0) + count
            joined = np.vstack([census.samples.get(code, sample[:0]), sample])
            census.samples[code] = lowest(joined, _MOST_A_CLASS)
        check_class_count(len(census.counts), what)
    if not labelled:
        raise InputError(
            f"{what} labels no pixel of the raster. Check that they are of the same place, that "
            "both have the right CRS, and that each polygon holds the centre of a pixel."
        )
    if len(census.counts) < 2:
        raise InputError(
            f"{what} has {len(census.counts)} class{'es' * (not census.counts)} where the raster "
            "has data, and at least 2 are needed. Check the mask, the domain and the nodata values."
        )
    return census


def _cells(census: TrainingCounts) -> np.ndarray:
    """List the cells that hold training pixels, with the classes taking turns."""
    ranked = []
    for code in census.codes:
        corners = census.samples[code][:, 1:] // CELL * CELL
        first = np.sort(np.unique(corners, axis=0, return_index=True)[1])
        ranked.append(np.column_stack([np.arange(len(first)), corners[first]]))
    corners = lowest(np.vstack(ranked), sum(map(len, ranked)))[:, 1:]
    return corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])]


def _pick(image: Image, features: Features | None, places: np.ndarray) -> np.ndarray:
    """Return the features, or else the bands, of some pixels in one block."""
    (top, left), (bottom, right) = places.min(axis=0), places.max(axis=0) + 1
    box = Window(int(top), int(bottom), int(left), int(right))
    window = image.around(box, kernel_reach(features.smoothing) if features else 0)
    values = image.read(window)[0]
    return (features(values) if features else values)[:, *(places - (window.top, window.left)).T]


@dataclass(frozen=True)
class _Sample:
    """Training pixels by block, and their classes in the same order."""

    places: list[np.ndarray]
    labels: np.ndarray

    @classmethod
    def of(cls, census: TrainingCounts, image: Image) -> "_Sample":
        each = max(_SAMPLE_VALUES // (image.layers * len(census.counts)), 2)
        parts = [census.samples[code][:each, 1:].astype(int) for code in census.codes]
        labels, places = np.repeat(np.arange(len(parts)), list(map(len, parts))), np.vstack(parts)
        homes = np.ravel_multi_index((*(places // blocks(image).size).T,), blocks(image).counts)
        order = np.lexsort((places[:, 1], places[:, 0], homes))
        return cls(
            np.split(places[order], np.flatnonzero(np.diff(homes[order])) + 1), labels[order]
        )

    def read(self, job: Job, image: Image, features: Features | None) -> np.ndarray:
        return np.hstack(job.map("samples", partial(_pick, image, features), self.places))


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


def _labels_in(patches: Patches, sample: _Sample, width: int) -> np.ndarray:
    """Return the class of the sampled pixels in the patches' cores, and -1 elsewhere."""
    keys = np.vstack(sample.places) @ (width, 1)
    order, wanted = np.argsort(keys), patches.places[0] * width + patches.places[1]
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(patches.core & (keys[found] == wanted), sample.labels[found], -1)


def train(
    job: Job, image: Image, training: Training, census: TrainingCounts, settings: Settings
) -> Classifier:
    """Fit the classifier, and choose the spatial settings that were not given."""
    legend, quadratic = training.truth.legend(census.codes), training.discriminant == "qda"
    if quadratic and len(legend) * image.layers**2 > _MOST_QDA_VALUES:
        raise InputError(
            f"QDA of {len(legend)} classes in {image.layers} bands has too many parameters: "
            f"classes x bands^2 can be at most {_MOST_QDA_VALUES:,}. Use LDA, or fewer bands."
        )
    counts = np.array([census.counts[code] for code in legend.codes])
    priors, sample = training.class_priors(legend, counts), _Sample.of(census, image)
    features = _standardising(sample.read(job, image, None))
    budget = Budget.of(_PATCH_PIXELS, _MARGIN, max(image.layers, len(legend)))
    patches = read_patches(job, image, _cells(census), budget)
    learn = partial(fit_discriminant, quadratic=quadratic)
    known = _labels_in(patches, sample, image.shape[1])
    lattice = patches.lattice(settings.neighbours)
    exercise = Exercise(patches.values, known, patches.places, features, priors, learn, lattice)
    given = Choice(training.band_smoothing, settings.smoothing, settings.beta)
    with reproducibly():
        choice, report = tune(exercise, given, settings.method)
    features = replace(features, smoothing=choice.band_smoothing)
    values = sample.read(job, image, features)
    with reproducibly():
        gaussians = learn(values, sample.labels, priors)
    spatial = choice.beta, choice.smoothing, settings.neighbours, image.guide is image.values
    report["training_pixels"] = counts.tolist()
    if settings.beta is None:
        report["method"] = settings.method
    return Classifier(training.discriminant, legend, features, gaussians, *spatial, report)

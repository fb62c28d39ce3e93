"""Choosing the spatial step for another classifier's probabilities or labels."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import distance_transform_edt, uniform_filter

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.accuracy import match_classes
from gmrfscale.inference.labels.field import ClassLikelihood, Image, Neighbourhood, as_probabilities
from gmrfscale.inference.labels.held_out import Predict, Selection, Selector, Validation
from gmrfscale.inference.labels.patches import Patches
from gmrfscale.inference.labels.points import at_points, bounding_box, local
from gmrfscale.inference.labels.probabilities import LabelMap, NoisyLabels, is_hard
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import (
    SpatialStep,
    choose_step,
    fit_step,
    needs_margin,
    sample_for_fits,
)
from gmrfscale.inference.labels.training import count_training
from gmrfscale.inference.labels.truth import Truth
from gmrfscale.kernels.classes import normalise
from gmrfscale.models.classifier import Legend
from gmrfscale.models.pooling import Pooling
from gmrfscale.solvers.label_noise import (
    error_correlation,
    estimate_error_rate,
    labels_err_in_clumps,
    strongest_beta,
)
from gmrfscale.solvers.potts import marginals, per_pixel
from gmrfscale.solvers.tuning import matched_folds
from gmrfscale.windows import Window

# Above this correlation between neighbours' errors, the probabilities are pooled.
_INDEPENDENT = 0.12
# A classifier has seen its training pixels if it is this right at them, or this much surer.
_PERFECT, _SURER = 0.98, 0.08
_GLANCE = 64


@dataclass(frozen=True)
class _GivenProbabilities:
    """The `FoldModels` of `regularize`. Pixels that `hidden` labels take a neighbour's values."""

    likelihood: ClassLikelihood
    hidden: Source | None = None
    reach: int = 0

    def only(self, members: np.ndarray) -> "_GivenProbabilities":
        return self

    def prepare(self, values: np.ndarray, window: Window) -> Predict:
        chances = as_probabilities(self.likelihood(values), values)
        if self.hidden is not None and not (known := self.hidden.read(window) >= 0).all():
            nearest = distance_transform_edt(known, return_distances=False, return_indices=True)
            chances = chances[:, *nearest]
        return lambda fold, part, where: [np.ascontiguousarray(chances[:, *part.within(window)])]


@dataclass(frozen=True)
class Regularization:
    """Staged probabilities or labels, their classes, and the settings that the user fixed."""

    job: Job
    image: Image
    likelihood: ClassLikelihood
    legend: Legend
    settings: Settings

    def choose(self, training: Truth | None, codes: Source | None) -> SpatialStep:
        """Choose by validation on the training pixels, or else from the probabilities alone."""
        job, image, settings, classes = self.job, self.image, self.settings, len(self.legend)
        if training is None and settings.beta is not None and not self._may_be_hard():
            return choose_step(job, image, self.likelihood, classes, settings)
        patches = sample_for_fits(job, image, classes, wide=needs_margin(settings))
        hard = isinstance(self.likelihood, LabelMap) or is_hard(patches.values[:, patches.inside])
        step, report = None, {}
        if training is not None and codes is not None:
            step = self._validated(patches, training, codes)
        if step is None and hard:
            step = self._noisy_labels(patches)
        elif step is None:
            step = fit_step(patches, self.likelihood, settings)
            step = self._select(patches) if self._errs_in_clumps(patches, step) else step
        if hard and step.pooling is not None:
            report["error_rate"] = self._changed_share(patches, step.pooling)
        return replace(step, report=(step.report or {}) | report)

    def final_likelihood(self, step: SpatialStep) -> ClassLikelihood:
        error_rate = (step.report or {}).get("error_rate")
        if error_rate is None or step.pooling is not None:
            return self.likelihood
        return NoisyLabels(self.likelihood, error_rate)

    def _may_be_hard(self) -> bool:
        """Look at the middle of the raster, which usually saves a pass over all of it."""
        if self.settings.beta == 0 or isinstance(self.likelihood, LabelMap):
            return self.settings.beta != 0
        row, col = (length // 2 for length in self.image.shape)
        window = Window(row, row + 1, col, col + 1).grow(_GLANCE // 2, self.image.shape)
        values = self.image.read(window)[0]
        return is_hard(values[:, ~np.isnan(values).all(axis=0)])

    @property
    def _may_pool(self) -> bool:
        settings = self.settings
        return settings.beta is None and settings.smoothing is None and settings.method != "kernel"

    def _errs_in_clumps(self, patches: Patches, step: SpatialStep) -> bool:
        if not self._may_pool:
            return False
        weights, lattice = (
            patches.weights(self.likelihood),
            patches.lattice(self.settings.neighbours),
        )
        labels = per_pixel(marginals(weights, lattice, step.beta, "gibbs"))
        return error_correlation(normalise(weights), labels, patches.core) > _INDEPENDENT

    def _noisy_labels(self, patches: Patches) -> SpatialStep:
        labels, core = per_pixel(patches.weights(self.likelihood)), patches.core
        settings, classes = self.settings, len(self.legend)
        # The Potts posterior would take a clump of errors for a true patch.
        if self._may_pool and labels_err_in_clumps(labels, core):
            return self._select(patches)
        error_rate = estimate_error_rate(labels, core, classes)
        step = fit_step(patches, NoisyLabels(self.likelihood, error_rate), settings)
        most = strongest_beta(classes, patches.lattice(settings.neighbours), core)
        if settings.beta is None and settings.method != "kernel" and step.beta > most:
            step = replace(step, beta=most, settled=True)
        return replace(step, report={"error_rate": error_rate})

    def _changed_share(self, patches: Patches, pooling: Pooling) -> float:
        votes = as_probabilities(self.likelihood(patches.values.copy()), patches.values)
        changed = per_pixel(pooling(votes, patches.inside, None)) != per_pixel(votes)
        return round(float(changed[patches.core].mean()), 4)

    def _select(
        self, patches: Patches, hidden: Source | None = None, validation: Validation | None = None
    ) -> SpatialStep:
        classes, settings = len(self.legend), self.settings
        neighbourhood = Neighbourhood(settings.neighbours, self.image.guide, patches.steps)
        models = _GivenProbabilities(self.likelihood, hidden)
        counts = (
            np.zeros(classes)
            if validation is None
            else np.bincount(validation.labels, minlength=classes)
        )
        # The shares cannot be estimated while some class is not calibrated.
        trained = (counts + 0.5) / (counts + 0.5).sum()
        selector = Selector(self.image, models, classes, neighbourhood, settings)
        chosen: Selection = selector.select(
            *(self.job, patches.points(), validation, np.ones(1), trained),
            None if counts.all() or validation is None else trained,
        )
        spatial = chosen.beta, settings.smoothing or 0.0, patches.steps
        return SpatialStep(*spatial, pooling=chosen.pooling, report=chosen.report)

    def _validated(self, patches: Patches, training: Truth, codes: Source) -> SpatialStep | None:
        """Return None if too few training pixels can be trusted."""
        job, image = self.job, self.image
        counted = count_training(job, image, codes, training.what)
        known = training.legend(counted.codes)
        partners = match_classes(training, known, self.legend)
        if strangers := [name for n, name in enumerate(known.names) if n not in partners]:
            raise InputError(
                f"{training.what} has {', '.join(strangers)}, which the probabilities lack. Use "
                "the same names or codes in both."
            )
        places, labels = counted.sample(image, proportional=True)
        labels = np.array([partners[n] for n in range(len(known))])[labels]
        task = partial(_read_training, image, self.likelihood, codes)
        label, own, around, crowding = at_points(job, "samples", image, task, places, 1)
        seen = np.mean(label == labels) >= _PERFECT or np.mean(own - around) > _SURER
        # Inside a polygon, there is no neighbour that the classifier has not seen.
        usable = crowding < 0.5 if seen else np.ones(len(labels), bool)
        if usable.mean() < 0.5:
            return None
        places, labels = places[usable], labels[usable]
        groups = matched_folds(places, labels, patches.points())[0]
        validation = Validation.of(places, labels, groups, np.zeros_like(labels))
        if validation is None:
            return None
        return self._select(patches, codes if seen else None, validation)


def _read_training(
    image: Image, likelihood: ClassLikelihood, codes: Source, points: np.ndarray
) -> np.ndarray:
    """Return the likeliest class and its probability, then that probability's mean and the share
    of training pixels in the 3 x 3 square."""
    window = image.around(bounding_box(points), 1)
    values = image.read(window)[0]
    chances = as_probabilities(likelihood(values), values)
    best, known = chances.max(axis=0), 1.0 * (codes.read(window) >= 0)
    found = [chances.argmax(axis=0), best, uniform_filter(best, 3), uniform_filter(known, 3)]
    return np.stack(found)[:, *local(points, window)]

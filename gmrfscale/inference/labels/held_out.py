"""Choosing the blend, the pooling and beta on training pixels that the classifier has not seen.

One pass gathers every member's local means at the held-out pixels, and at a sample of the map. The
blend and the pooling are fitted to those. A second pass runs the Potts chain around the held-out
pixels, to choose beta and to calibrate the marginals.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.inference.labels.field import Image, Neighbourhood
from gmrfscale.inference.labels.patches import reproducibly
from gmrfscale.inference.labels.points import CLUSTER, at_points, bounding_box, local
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.kernels.classes import kernel_reach
from gmrfscale.models.pooling import SCALES, WIDEST_REACH, Pooling, local_means
from gmrfscale.solvers.calibration import (
    HeldOut,
    doubt,
    estimate_shares,
    fit_exponent,
    fit_pooling,
    majority_offsets,
    pooled_scores,
    usual_scales,
)
from gmrfscale.solvers.potts import marginals, smoothed
from gmrfscale.windows import Window

CALIBRATED, UNCALIBRATED = "held-out training pixels", "none"
_FEWEST_POINTS, _MOST_POINTS, _MOST_CLUSTERS = 12, 3000, 512
_MOST_SCORES = _VALUES_TOGETHER = 1 << 18
_CHAIN_MARGIN = 6
# In log loss. Any smoothing gains a little inside polygons, which show no boundaries.
_LEAST_GAIN = 0.5
# The power on the pooled weights, and beta times the number of neighbours.
_CANDIDATES = ((1.0, 0.0), (1.0, 2.4), (0.5, 6.0))
# The same product, and the exponent, with nothing to validate on.
_USUAL_PULL, _USUAL_EXPONENT = 1.2, 2.0

Predict = Callable[[int, Window, np.ndarray], Iterable[np.ndarray]]


class FoldModels(Protocol):
    """The classifiers of every fold, each with the same members."""

    @property
    def reach(self) -> int:
        """How far a pixel's probabilities depend on other pixels."""

    def only(self, members: np.ndarray) -> "FoldModels":
        """Return the classifiers with the members that are marked."""

    def prepare(self, values: np.ndarray, window: Window) -> Predict:
        """Return a function of a fold, a part of the window and the pixels wanted in that part.

        It yields each member's probabilities on the part.
        """


@dataclass(frozen=True)
class Validation:
    """Held-out `points` as rows of (row, column, fold), and their classes and groups."""

    points: np.ndarray
    labels: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(
        cls, places: np.ndarray, labels: np.ndarray, groups: np.ndarray, folds: np.ndarray
    ) -> "Validation | None":
        """Keep a bounded number of the pixels that have a fold. None if they are too few."""
        order = np.random.default_rng(0).permutation(np.flatnonzero(folds >= 0))
        turns = np.empty(len(order), int)
        for own in (labels[order] == label for label in np.unique(labels[order])):
            turns[own] = np.arange(own.sum())
        order = order[np.argsort(turns, kind="stable")]
        if len(order) < _FEWEST_POINTS or not np.ptp(labels[order]):
            return None
        squares = (places[order] // CLUSTER) @ (1 << 32, 1)
        first = np.sort(np.unique(squares, return_index=True)[1])[:_MOST_CLUSTERS]
        most = min(_MOST_POINTS, _MOST_SCORES // (labels.max() + 1))
        kept = np.sort(order[np.isin(squares, squares[first])][:most])
        return cls(np.column_stack([places, folds])[kept], labels[kept], groups[kept])


@dataclass(frozen=True)
class Selection:
    """The members' weights, the spatial step, and the held-out accuracy if there is one."""

    blend: np.ndarray
    pooling: Pooling
    beta: float
    accuracy: float | None = None

    @property
    def report(self) -> dict[str, str | float]:
        if self.accuracy is None:
            return {"calibration": UNCALIBRATED}
        return {"calibration": CALIBRATED, "cross_validated_accuracy": self.accuracy}


@dataclass(frozen=True)
class _FoldView:
    """One fold's points in a cluster, and its members' probabilities on the `window` round them."""

    held: np.ndarray
    window: Window
    inside: np.ndarray
    guide: np.ndarray | None
    members: Iterable[np.ndarray]


@dataclass(frozen=True)
class Selector:
    """An image with the classifiers of its folds, and the settings that the user fixed."""

    image: Image
    models: FoldModels
    classes: int
    neighbourhood: Neighbourhood
    settings: Settings

    def select(
        self,
        job: Job,
        sample: np.ndarray,
        validation: Validation | None,
        blend: np.ndarray,
        trained: np.ndarray,
        priors: np.ndarray | None,
    ) -> Selection:
        """Choose, from the default `blend`. `sample` holds pixels of the map.

        The classifiers learnt the class shares `trained`. The map gets `priors`, or with None the
        shares that are estimated from the sample.
        """
        settings, points = self.settings, np.pad(sample, ((0, 0), (0, 1)))
        points = points if validation is None else np.vstack([points, validation.points])
        reach = self.models.reach + WIDEST_REACH
        means = at_points(job, "fit-pooling", self.image, self._means, points, reach)
        mapped, tested = means[..., : len(sample)], means[..., len(sample) :]
        with reproducibly():
            guided = self.image.guide is not None
            unsure = doubt(np.tensordot(blend, mapped, 1), guided=guided)
            scales = usual_scales(unsure, guided=guided)
            if settings.smoothing is not None:
                scales = np.eye(SCALES)[0]
            if validation is None:
                scores = pooled_scores(mapped, blend, Pooling.of(scales, np.zeros(self.classes)))
                offsets = (
                    majority_offsets(scores, unsure) if priors is None else np.log(priors / trained)
                )
                return Selection(
                    blend,
                    Pooling.of(scales, offsets, _USUAL_EXPONENT),
                    self._usual_beta(1 if guided else unsure),
                )
            held = HeldOut.of(validation.labels, validation.groups, trained)
            blend, pooling = fit_pooling(tested, held, blend, scales)
            if priors is None:
                scores = pooled_scores(mapped, blend, pooling)
                priors = estimate_shares(scores, trained, held.trust * held.scatter)
        pooling = replace(pooling, offsets=pooling.offsets + np.log(priors / trained))
        return self._select_beta(job, validation, Selection(blend, pooling, 0.0), priors)

    def _usual_beta(self, strength: float) -> float:
        if self.settings.beta is not None or self.settings.method == "kernel":
            return self.settings.beta or 0.0
        return strength * _USUAL_PULL / self.settings.neighbours

    def _select_beta(
        self, job: Job, validation: Validation, start: Selection, priors: np.ndarray
    ) -> Selection:
        settings, used = self.settings, start.blend > 0
        options = [(power, pull / settings.neighbours) for power, pull in _CANDIDATES]
        if settings.beta is not None or settings.method == "kernel":
            options = [(power, settings.beta or 0.0) for power in (1.0, 0.5)]
        trials = [replace(start, pooling=start.pooling.tempered(p), beta=b) for p, b in options]
        reach = start.pooling.reach + kernel_reach(settings.smoothing or 0) + _CHAIN_MARGIN
        task = partial(
            replace(self, models=self.models.only(used))._marginals, start, options, reach
        )
        reach += self.models.reach
        found = at_points(job, "fit-beta", self.image, task, validation.points, reach)
        held = HeldOut.of(validation.labels, validation.groups, priors)
        with reproducibly():
            exponents, losses = zip(*(fit_exponent(each, held) for each in found), strict=True)
        best = int(np.argmin(losses)) if min(losses) < losses[0] - _LEAST_GAIN else 0
        pooling = replace(trials[best].pooling, exponent=exponents[best])
        return replace(trials[best], pooling=pooling, accuracy=held.accuracy(found[best]))

    def _views(self, points: np.ndarray, reach: int) -> Iterator[_FoldView]:
        image = self.image
        outer = image.around(bounding_box(points), reach + self.models.reach)
        values, inside = image.read(outer)
        seen, guide = ~np.isnan(values).all(axis=0), self.neighbourhood.scaled_guide(outer)
        predict = self.models.prepare(values, outer)
        for fold in np.unique(points[:, 2]):
            held = points[:, 2] == fold
            window = image.around(bounding_box(points[held]), reach)
            part, near = window.within(outer), np.zeros(window.shape, bool)
            for row, col in zip(*local(points[held], window), strict=True):
                top, left = max(row - reach, 0), max(col - reach, 0)
                near[top : row + reach + 1, left : col + reach + 1] = True
            members = predict(fold, window, near & seen[part])
            own_guide = None if guide is None else np.ascontiguousarray(guide[:, *part])
            yield _FoldView(held, window, inside[part], own_guide, members)

    def _means(self, points: np.ndarray) -> np.ndarray:
        """Return the (members, scales, classes, points) local means."""
        used, parts, order = usual_scales(0, guided=self.image.guide is not None) > 0, [], []
        for view in self._views(points, WIDEST_REACH):
            places, members = local(points[view.held], view.window), iter(view.members)
            # Members that are averaged together share the weights of the pairs.
            together, rows = max(1, _VALUES_TOGETHER // (self.classes * view.inside.size)), []
            while group := list(islice(members, together)):
                chances = np.concatenate(group)
                rows.append(row := np.zeros((SCALES, len(chances), len(places[0])), np.float32))
                for scale, means in local_means(chances, view.inside, view.guide, used):
                    row[scale] = means[:, *places]
            found = np.concatenate(rows, axis=1).reshape(SCALES, -1, self.classes, len(places[0]))
            parts.append(found.swapaxes(0, 1))
            order.append(np.flatnonzero(view.held))
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(order))]

    def _marginals(
        self, start: Selection, options: list[tuple[float, float]], reach: int, points: np.ndarray
    ) -> np.ndarray:
        """Return the (options, classes, points) marginals. An option is a power and a beta."""
        found = np.empty((len(options), self.classes, len(points)), np.float32)
        blend, settings = start.blend[start.blend > 0].astype(np.float32), self.settings
        box = self.image.around(bounding_box(points), _CHAIN_MARGIN)
        lattice = self.neighbourhood.lattice(box)
        for view in self._views(points, reach):
            chances = np.sum([w * each for w, each in zip(blend, view.members, strict=True)], 0)
            core = self.image.around(bounding_box(points[view.held]), _CHAIN_MARGIN)
            own = lattice.part(core.within(box))
            pooled = start.pooling(chances, view.inside, view.guide) * view.inside
            for out, (power, beta) in zip(found, options, strict=True):
                weights = smoothed(pooled**power, settings.smoothing or 0.0)
                weights = np.ascontiguousarray(weights[:, *core.within(view.window)])
                result = marginals(weights, own, beta, settings.method)
                out[:, view.held] = result[:, *local(points[view.held], core)]
        return found

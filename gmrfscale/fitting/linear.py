"""Fitting a model, and their noise, to points, block averages or a blurred raster."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.fitting.families import Space, Stretch, ground_stretch
from gmrfscale.fitting.groups import Fittable, GroupLikelihood, Scattered, sample_groups
from gmrfscale.fitting.likelihood import Maximiser, Maximum
from gmrfscale.fitting.neighbours import Stations
from gmrfscale.fitting.search import minimise
from gmrfscale.fitting.selection import FitSettings
from gmrfscale.fitting.tracks import Tracks, thinned
from gmrfscale.io.grid import Grid
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel, TwoScale
from gmrfscale.models.record import FitRecord
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.patch import Candidate

_MOST_SLICES = 8
_MOST_GROUPS = 16
_LEAST_FREEDOM = 2
_FEW = 20
# A weak prior, in units of the natural logarithm, keeps what few data leave open off the bounds.
_PRIOR_SD = 2.5
_USUAL_NOISE = -1.5
_DECISIVE = 10.0
_TOLERANCE = 1e-3
# What fitting a spatial model to pure noise seldom adds to the log likelihood.
_LEAST_GAIN = 3.0


@dataclass(frozen=True)
class GroupSample:
    """A bounded sample of one operator's observations, in groups that are taken as independent."""

    parts: list[GroupLikelihood]

    @classmethod
    def of(cls, slices: list[ObservedSlice], number: int, trend: str | None) -> "GroupSample":
        """Sample the operator with this number, from a few of the slices."""
        parts = [
            part
            for data in slices[:: math.ceil(len(slices) / _MOST_SLICES)]
            for part in sample_groups(
                data, cast(Fittable, data.operators[number]), trend == "linear"
            )
        ]
        return cls(parts[:: max(1, math.ceil(len(parts) / _MOST_GROUPS))])

    def joined(self, name: str) -> np.ndarray:
        """Return one of the groups' arrays, end to end."""
        return np.concatenate([getattr(part.group, name) for part in self.parts])

    @cached_property
    def freedom(self) -> int:
        return sum(part.group.freedom for part in self.parts)

    @cached_property
    def spread(self) -> float:
        return float(np.linalg.norm(self.joined("residuals"))) / math.sqrt(self.freedom)

    @cached_property
    def lengths(self) -> tuple[float, float]:
        """The shortest and the longest distance that the groups show, in pixels."""
        return min(part.spacing for part in self.parts), max(part.extent for part in self.parts)

    def log_likelihood(self, candidate: Candidate) -> float:
        return sum(part.evidence(candidate).log_likelihood() for part in self.parts)

    def best(self, settings: FitSettings, stretch: Stretch) -> Maximum:
        """Return the posterior mode of the parameters, under a weak prior."""
        near, far = self.lengths
        family = settings.family or "two-scale"
        space = Space(family, math.ceil(far), self.spread, 0, stretch, noise=settings.fit_noise)
        penalty = partial(self._penalty, settings.fit_noise, stretch)
        maximiser = Maximiser(Job(), [[part] for part in self.parts], _TOLERANCE, penalty)
        starts = [
            space.vector(short, long, noise=math.exp(_USUAL_NOISE + shift))
            for short, long in ((near / 3, far), (3 * near, far), (near, 4.5 * near))
            for shift in (-2, 0)
        ]
        found = maximiser.maximise(min(maximiser.at(space, starts), key=lambda each: each.cost))
        return maximiser.with_anisotropy(found) if settings.anisotropy else found

    def _penalty(self, noisy: bool, stretch: Stretch, candidate: Candidate) -> float:
        model, (near, far) = cast(ProductModel, candidate.model), self.lengths
        ranges = np.log(8 * (model.reach - 1) / np.array(model.shifts))[[0, -1]] / 2
        turn = math.log(model.ratio) * np.exp(2j * math.radians(model.angle)) - complex(*stretch)
        moves = [*(ranges - np.log([near, max(far / 2, near)])), abs(turn)]
        if noisy:
            moves.append(math.log(candidate.noise / model.sd) - _USUAL_NOISE)
        elif any(part.known_noise for part in self.parts):
            moves.append(math.log(model.sd / self.spread))
        return float(np.sum(np.square(moves))) / (2 * _PRIOR_SD**2)

    def is_noise(self, fitted: Candidate) -> bool:
        """Return whether independent errors about a constant explain the sample as well."""
        means_only = self.freedom == self.joined("values").size - len(self.parts)
        if self.freedom < _FEW or not means_only:
            return False
        white = Candidate(TwoScale(1e-2, 1e-2, 1e-3 * self.spread))
        rest = math.sqrt(max(self.spread**2 - self.joined("known").mean(), 0))
        gain = self.log_likelihood(fitted) - self.log_likelihood(white._replace(noise=rest))
        return gain < _LEAST_GAIN

    def noise(self, model: ProductModel) -> float:
        """Return the most likely noise, given the model."""
        if not self.spread:
            return 0.0

        def costs(levels: Iterable[np.ndarray]) -> list[float]:
            return [
                ((level - _USUAL_NOISE) / _PRIOR_SD) ** 2 / 2
                - self.log_likelihood(Candidate(model, self.spread * math.exp(level)))
                for (level,) in levels
            ]

        levels = np.linspace(-10, 1, 12)[:, None]
        best = minimise(
            costs, levels[np.argmin(costs(levels))], levels[[0, -1]], tolerance=_TOLERANCE
        )
        return self.spread * math.exp(best.x[0])


def fit_groups(sample: GroupSample, settings: FitSettings, grid: Grid) -> Candidate:
    """Return the model and the noise that suit a sample. The mean is left to be estimated."""
    if sample.freedom < _LEAST_FREEDOM:
        raise InputError(
            "There are too few observations to fit a model to: it takes at least three, and one "
            "more for each covariate. Give a model and the noise."
        )
    values, extent, messages = sample.joined("values"), sample.lengths[1], []
    if sample.spread <= 1e-12 * (largest := float(np.abs(values).max())):
        model, noise = Candidate(TwoScale(extent, extent, 1e-6 * (largest or 1.0)))
        score, messages = 0.0, ["The observations do not vary, so the sd means nothing."]
    else:
        if sample.freedom < _FEW:
            messages.append(
                f"The model is fitted to only {values.size} observations, so its variances are "
                "rough. Give a model if you know one."
            )
        found = sample.best(settings, ground_stretch(grid))
        if isinstance(sample.parts[0], Scattered) and not settings.fit_noise:
            # Neighbours that disagree by more than their stated noise would blow up the model's sd.
            unstated = GroupSample([part.without_noise() for part in sample.parts])
            free = unstated.best(replace(settings, fit_noise=True), ground_stretch(grid))
            noise, stated = free.space.candidate(free.x).noise, sample.joined("known").mean() ** 0.5
            if noise > stated and free.log_likelihood > found.log_likelihood + _DECISIVE:
                found = free
                messages.append(
                    f"Neighbouring points differ as if their noise were {noise:.3g}, not "
                    f"{stated:.3g}, so the map may overshoot between them and its variance be too "
                    "small. Let the noise be fitted, or use a finer grid."
                )
        (model, noise), score = found.space.candidate(found.x), float(found.log_likelihood)
        if isinstance(sample.parts[0], Scattered) and sample.is_noise(Candidate(model, noise)):
            messages.append(
                "The points show no spatial pattern: near ones differ as much as far ones, so the "
                "map says little more than their mean. Check the coordinates and the column."
            )
    record = FitRecord(warnings=messages, log_likelihood=score)
    trend = settings.trend or "constant"
    return Candidate(replace(model, mean=float(values.mean()), trend=trend, fit=record), noise)


def fit_operator(
    slices: list[ObservedSlice], number: int, settings: FitSettings, grid: Grid
) -> Candidate:
    """Return the model and the noise of one operator's observations, which may lie on tracks."""
    data, sample = slices[0], GroupSample.of(slices, number, settings.trend)
    operator, tracks = data.operators[number], None
    if isinstance(operator, PointOperator):
        tracks = Tracks.of(Stations.of(data, operator))
    if not (tracks and isinstance(operator, PointOperator)):
        return fit_groups(sample, settings, grid)
    candidates, stations = (
        [fit_groups(sample, replace(settings, anisotropy=False), grid)],
        tracks.stations,
    )
    for share in (0.25, 0.9):
        points = stations.points[:, thinned(stations.positions, share * tracks.spacing)]
        thin = GroupSample(sample_groups(data, operator, settings.trend == "linear", points))
        if thin.freedom >= _FEW:
            # Only points as far apart along the tracks as across them can show an anisotropy.
            anisotropy = settings.anisotropy and share > 0.5
            candidates.append(fit_groups(thin, replace(settings, anisotropy=anisotropy), grid))
    model, noise = tracks.best(candidates) if candidates[1:] else candidates[0]
    record = replace(candidates[0].model.record, method="cross-validation between tracks")
    return Candidate(replace(model, fit=record), noise)


def fit_noise(slices: list[ObservedSlice], number: int, grid: Grid, model: GaussianModel) -> float:
    """Return the noise of one operator's observations under a model that is already chosen."""
    sample = GroupSample.of(slices, number, model.trend)
    if not sample.parts:
        raise InputError(
            "There are too few points or averages to fit their noise. Give it as a standard "
            "deviation."
        )
    if isinstance(model, ProductModel):
        return sample.noise(model)
    # Other models have no covariance in closed form; the noise hardly depends on the family.
    return fit_groups(sample, FitSettings(fit_noise=True), grid).noise

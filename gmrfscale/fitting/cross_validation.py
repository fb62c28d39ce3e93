"""Cross-validation: the model with the least CRPS on hidden pixels, by Fisher scoring."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.fitting.families import Space
from gmrfscale.fitting.search import Newton, minimise
from gmrfscale.fitting.trials import Trials
from gmrfscale.models.spectral import variances_by_scale
from gmrfscale.solvers.holdout import Holdout
from gmrfscale.solvers.patch import Candidate, coarsen
from gmrfscale.solvers.scores import HALF_WIDTH, crps, crps_slopes

_ROUNDS = 2
_PROBE, _NUDGE = 0.25, 1e-3
_LONGEST_MOVE = 1.5
_LEAST_GAIN = 0.02
_HEDGE, _HEDGE_COST = 0.35, 0.005
# The start is fitted to more of the raster than the trials hold, so a move of 1 from it has to
# lower the score by this fraction.
_STIFFNESS = 0.005


class Tried(NamedTuple):
    """A parameter vector, its errors and variances on the hidden pixels, and its log CRPS."""

    space: Space
    x: np.ndarray
    error: np.ndarray
    variance: np.ndarray
    score: float


def _predict(candidates: list[Candidate], holdout: Holdout) -> np.ndarray:
    return np.array(list(holdout.predict(candidates)))


def _changes(candidate: Candidate, nearby: list[Candidate], holdout: Holdout) -> np.ndarray:
    return holdout.changes(candidate, nearby)


def _variance_ratios(
    candidate: Candidate, nearby: list[Candidate], step: int, variance: np.ndarray
) -> np.ndarray:
    """Return about how the variances of cells change from a candidate to each of some near it.

    Exact data leave unknown the field's detail up to some length. So a cell's variance follows
    that of the detail which is as large, and this spares a selected inversion for each parameter.
    """
    (model, rest), *others = (coarsen(each.model, step) for each in (candidate, *nearby))
    before, own = variances_by_scale(model), variance - rest
    ratios = [(variances_by_scale(other) / before, more) for other, more in others]
    return np.array([own * np.interp(own, before, r) + more for r, more in ratios]) / variance


def _penalised(point: Tried, home: np.ndarray) -> float:
    return point.score + _STIFFNESS * float(np.sum((point.x - home)[1:] ** 2))


class CrossValidation:
    """The CRPS of parameter vectors on held-out pixels, and the search that lowers it."""

    def __init__(self, job: Job, trials: Trials) -> None:
        self.job, self.trials = job, trials
        # With no known noise, the amplitude scales the variances and leaves the errors alone.
        self.scale_free = not trials.noise.any()

    def tried(self, points: list[tuple[Space, np.ndarray]]) -> list[Tried]:
        task = partial(_predict, [space.candidate(x) for space, x in points])
        results = np.concatenate(self.job.map("trials", task, self.trials.holdouts), axis=-1)
        return [
            self._scored(*point, *result) for point, result in zip(points, results, strict=True)
        ]

    def _sd(self, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance.clip(0) + self.trials.noise)

    def _scored(
        self, space: Space, x: np.ndarray, error: np.ndarray, variance: np.ndarray
    ) -> Tried:
        total = self.trials.weights @ crps(error, self._sd(variance))
        return Tried(space, x, error, variance, math.log(total) if total > 0 else math.inf)

    def _scaled(self, point: Tried, change: float) -> Tried:
        x = point.x.copy()
        x[0] += change
        return self._scored(point.space, x, point.error, point.variance * math.exp(2 * change))

    def rescaled(self, point: Tried) -> Tried:
        """Return the point with about its best amplitude, where that needs no solve."""
        if not self.scale_free or point.score == math.inf:
            return point
        weights, sd, change = self.trials.weights, self._sd(point.variance), 0.0
        for _ in range(4):
            slope = (weights * sd) @ crps_slopes(point.error, sd * math.exp(change))[1]
            change -= 2 * math.sqrt(math.pi) * slope / (weights @ sd)
        return self._scaled(point, change)

    def refine(self, point: Tried, home: np.ndarray) -> Tried:
        """Return the point after a few steps of Fisher scoring, penalised for leaving `home`."""
        seen = {point.x.tobytes(): point}

        def at(x: np.ndarray) -> Tried:
            if x.tobytes() not in seen:
                seen[x.tobytes()] = self._at(point.space, x)
            return seen[x.tobytes()]

        # Each point has been moved to its best amplitude, and a step starts from there.
        newton = Newton(lambda x: at(x).x + self._move(at(x), home) - x, _ROUNDS, _PROBE)
        best = minimise(
            lambda points: [_penalised(at(x), home) for x in points],
            point.x,
            point.space.bounds,
            tolerance=_LEAST_GAIN,
            newton=newton,
        )
        return at(best.x)

    def finish(self, point: Tried, home: np.ndarray) -> Tried:
        """Take a last step, erring on the side that costs less.

        Wide gaps are few, so the best long range is uncertain, and to revert to the mean too soon
        is far worse than too late.
        """
        x = point.x + self._move(point, home)
        if point.space.lengths == 2:
            x = point.space.rougher(x, 0, _HEDGE * min((self.trials.reach - 1) / 4, 1))
        last = self._at(point.space, x)
        return last if last.score < point.score + _HEDGE_COST else point

    def _at(self, space: Space, x: np.ndarray) -> Tried:
        return self.rescaled(self.tried([(space, x.clip(*space.bounds))])[0])

    def _slopes(self, point: Tried) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of the errors, and of the logarithms of their sds."""
        space, x, holdouts = point.space, point.x, self.trials.holdouts
        if space.noise or not (self.scale_free and self.trials.small):
            steps = np.where(x + _PROBE > space.bounds[1], -_PROBE, _PROBE)[:, None]
            probes = self.tried([(space, moved) for moved in x + steps * np.eye(x.size)])
            spreads = np.log([self._sd(p.variance) / self._sd(point.variance) for p in probes])
            return np.array([p.error - point.error for p in probes]) / steps, spreads / steps
        errors, spreads = np.zeros((x.size, point.error.size)), np.ones((x.size, point.error.size))
        if x.size > 1:
            here, *nearby = map(space.candidate, [x, *(x + _NUDGE * np.eye(x.size)[1:])])
            found = self.job.map("slopes", partial(_changes, here, nearby), holdouts)
            errors[1:] = np.concatenate(found, axis=-1) / _NUDGE
            parts = np.split(point.variance, np.cumsum([each.shape[1] for each in found])[:-1])
            ratios = [
                _variance_ratios(here, nearby, each.patch.step, part)
                for each, part in zip(holdouts, parts, strict=True)
            ]
            spreads[1:] = np.log(np.concatenate(ratios, axis=-1)) / (2 * _NUDGE)
        return errors, spreads

    def _move(self, point: Tried, home: np.ndarray) -> np.ndarray:
        """Return the step to the minimum of the score's expected quadratic form."""
        x, (low, high) = point.x, point.space.bounds
        errors, spreads = np.nan_to_num(self._slopes(point))
        sd = self._sd(point.variance)
        weights = self.trials.weights / math.exp(point.score)
        by_error, by_sd = crps_slopes(point.error, sd)
        stiffness = np.append(1e-6, np.full(x.size - 1, 2 * _STIFFNESS))
        slope = errors @ (weights * by_error) + spreads @ (weights * by_sd * sd)
        slope += stiffness * (x - home)
        curvature = (errors * weights / sd) @ errors.T + (spreads * weights * sd / 2) @ spreads.T
        curvature = curvature / math.sqrt(math.pi) + np.diag(stiffness)
        free = ~(((x <= low + 1e-3) & (slope > 0)) | ((x >= high - 1e-3) & (slope < 0)))
        move = np.zeros(x.size)
        move[free] = -np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        return move / max(1, np.abs(move).max() / _LONGEST_MOVE)

    def calibrated(self, point: Tried) -> Tried:
        """Return the point with the amplitude at which 95% intervals hold 95% of the errors.

        The errors of real rasters have heavy tails, for which the least CRPS is too narrow.
        """
        needed = ((point.error / HALF_WIDTH) ** 2 - self.trials.noise) / point.variance
        factor = np.quantile(needed, 0.95, weights=self.trials.weights, method="inverted_cdf")
        # If nearly every error is zero, as on a dry day, the quantile would claim certainty.
        excess = (point.error**2 - self.trials.noise) / point.variance
        factor = max(factor, 0.4 * self.trials.weights @ excess)
        # Where known noise is most of the error, the quantile says little about the field.
        share = self.trials.weights @ (point.variance / self._sd(point.variance) ** 2)
        return self._scaled(point, share * math.log(max(factor, 0.25)) / 2)

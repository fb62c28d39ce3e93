"""Fitting a stack's model, and setting its variance on pixels that the fit has not seen."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import ndimage
from scipy.special import stdtrit

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource, Constant
from gmrfscale.engine.threads import single_threaded
from gmrfscale.fitting.families import pixel_stretch
from gmrfscale.fitting.prior import Prior
from gmrfscale.fitting.selection import fit_pixels, map_units
from gmrfscale.fitting.stack import (
    StackFit,
    StackSample,
    marginal_variances,
    sample_stack,
    shared_information,
)
from gmrfscale.fitting.stack_mean import StackMean
from gmrfscale.inference.stack.system import StackSystem
from gmrfscale.models.base import load_model
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.record import FitRecord
from gmrfscale.models.slice_covariance import Whitener
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.tiled.conjugate import RightHandSides
from gmrfscale.windows import split

_FIRST_ROUNDS, _LAST_ROUNDS = 5, 3
_TRIAL_VALUES = 400_000
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.2
_FEWEST_HIDDEN = 100
_DRAWS = 16
# Other slices that lower the error by less than this leave the spatial model to do the work.
_LEAST_GAIN = 0.05


class Scores(NamedTuple):
    """The errors on hidden pixels, and their size with and without the other slices."""

    errors: np.ndarray
    joint: float
    alone: float


def fit_stack(job: Job, stack: ObservedStack, prior: Prior) -> SpaceTime:
    """Return the model of a stack, with the scores of its trial in its record."""

    def fitted() -> dict[str, Any]:
        seen, settings, noise = stack.observed_dates(), prior.settings, None
        held = [data for data in seen.slices if not data.statistics.empty]
        alone = cache(
            lambda: fit_pixels(
                job.scope("slices"), held, prior.grid, replace(settings, family="two-scale")
            )
        )
        fit = StackFit(seen, pixel_stretch(prior.grid))
        if settings.fit_noise:
            with single_threaded():
                noise = fit.noise(sample_stack(job.scope("noise"), seen, settings.trend))
            noise = noise or alone().record.noise
            seen = replace(
                seen, slices=tuple(replace(d, noise=Constant(noise or 0.0)) for d in seen.slices)
            )
        sample = sample_stack(job, seen, settings.trend)
        with single_threaded():
            model, scores = _fit(job, seen, sample, fit, alone)
        means = [data.statistics.mean for data in held]
        record = FitRecord(
            log=held[0].log,
            covariates=list(prior.covariate_names) or None,
            noise=noise,
            method="expectation-maximisation",
            observations=sum(data.statistics.observed for data in held),
            pixels=scores and scores.errors.size,
            rmse=scores and {"joint": scores.joint, "alone": scores.alone},
            shared=shared_information(model, seen.days),
            warnings=[] if scores else [_UNTESTED],
            **map_units(prior.grid),
        )
        trend = settings.trend or "constant"
        return replace(model, mean=float(np.mean(means)), trend=trend, fit=record).to_dict()

    return cast(SpaceTime, load_model(job.once("model", fitted)))


_UNTESTED = (
    "The stack has too few observations to test its model on hidden ones, so its variances are "
    "rough. Give a model if you know one."
)


def _fit(
    job: Job, stack: ObservedStack, sample: StackSample, fit: StackFit, alone: Callable[[], Any]
) -> tuple[SpaceTime, Scores | None]:
    """Fit without some pixels and score on them, and then take those in too."""
    hidden = _hidden(sample, stack.bands)
    training = sample._replace(values=np.where(hidden, np.nan, sample.values))
    trial, spatial = _Trial(stack, sample, hidden), None
    scores = trial.scores(job, fit.run(training, _FIRST_ROUNDS))
    if not (scores and scores.joint < (1 - _LEAST_GAIN) * scores.alone):
        # The search for one slice tunes the ranges and the anisotropy far more closely.
        spatial = alone()
        scores = trial.scores(job, fit.run(training, _LAST_ROUNDS, spatial))
    model = cast(SpaceTime, fit.run(sample, _LAST_ROUNDS, spatial))
    factor = trial.factor(job, model, scores.errors) if scores else 1
    return replace(model, sigma=model.sigma * factor), scores


def _hidden(sample: StackSample, bands: int) -> np.ndarray:
    """Mark observed values under another date's gaps, turned half round, or else under blobs."""
    seen, random = np.isfinite(sample.values), np.random.default_rng(0)
    dates = seen.shape[2] // bands
    gaps = np.roll(~seen & sample.domain[..., None], dates // 2 * bands, axis=2)[::-1, ::-1]
    # What is never seen is no gap that other dates could fill.
    gaps = gaps & (seen.any(axis=2)[::-1, ::-1, None] | (dates == 1))
    if np.count_nonzero(gaps & seen) < _LEAST_SHARE * seen.sum():
        width = min(max(seen.shape[:2]) / 25, 4.0)
        blobs = ndimage.gaussian_filter(
            random.normal(size=(*seen.shape[:2], dates)), (width, width, 0)
        )
        gaps = gaps | np.repeat(blobs < np.quantile(blobs, 2 * _LEAST_SHARE), bands, axis=2)
    # Errors differ from date to date, so every date gives a share: a few blocks of its gaps.
    hidden = (gaps & seen).reshape(*seen.shape[:2], dates, bands)
    side = max(min(seen.shape[:2]) // 5, 2)
    down, across = (np.arange(length) // side for length in seen.shape[:2])
    lots = random.random((down[-1] + 1, across[-1] + 1, dates))[down[:, None], across]
    for date, most in enumerate(_MOST_SHARE * seen.reshape(hidden.shape).sum(axis=(0, 1, 3))):
        turns = np.sort(
            np.broadcast_to(lots[..., date, None], hidden[:, :, date].shape)[hidden[:, :, date]]
        )
        if turns.size > most:
            hidden[:, :, date] &= lots[..., date, None] < turns[int(most)]
    return hidden.reshape(seen.shape)


class _Trial:
    """A bounded part of the sample, with some of its values hidden."""

    def __init__(self, stack: ObservedStack, sample: StackSample, hidden: np.ndarray) -> None:
        kept = _busiest_columns(hidden, sample.domain.mean())
        truth, noise, self._hidden, domain = (
            each[:, kept] for each in (sample.values, sample.noise, hidden, sample.domain)
        )
        self._truth, self._noise = truth[self._hidden], noise[self._hidden]
        visible, noisy = np.where(self._hidden, np.nan, truth), noise.any()
        slices = tuple(
            ObservedSlice(
                Geometry(domain.shape),
                ArraySource(visible[..., number]),
                ArraySource(np.sqrt(noise[..., number])) if noisy else Constant(0.0),
                ArraySource(domain),
            )
            for number in range(truth.shape[2])
        )
        self._stack = replace(stack, slices=slices)

    def scores(self, job: Job, model: SpaceTime | None) -> Scores | None:
        """Predict the hidden values jointly and slice by slice, if there are enough of them."""
        if model is None or self._truth.size < _FEWEST_HIDDEN:
            return None
        system = self._system(model)
        sds = [marginal_variances(each) ** -0.5 for each in model.covariances]
        apart = [Whitener(np.diag(sd), np.zeros((sd.size, 0)), np.zeros(0)) for sd in sds]
        solves = [(each, each.data_rhs) for each in (system, replace(system, whiteners=apart))]
        errors = [found[0] - self._truth for found in job.map("trials", self._solve, solves)]
        scale = self._scale(model)
        return Scores(errors[0], *(float(np.sqrt(np.mean((e * scale) ** 2))) for e in errors))

    def factor(self, job: Job, model: SpaceTime, errors: np.ndarray) -> float:
        """Return the factor for sigma that gives these errors the best 95% interval score.

        That is the 95% quantile of what each error needs, weighted by its standard deviation.
        """
        system = self._system(model)
        halves = split(range(_DRAWS), _DRAWS // 2)
        solves = [(system, partial(system.noise_rhs, 0, draws)) for draws in halves]
        deviations = np.concatenate(job.map("draws", self._solve, solves))
        variance = np.mean(deviations**2, axis=0)
        # The variances come from few draws, so the errors over their roots follow Student's t.
        # Weighting by those roots adds a degree of freedom.
        bound = stdtrit(_DRAWS + 1, 0.975) ** 2 * _DRAWS / (_DRAWS + 1)
        order = np.argsort(needed := (errors**2 / bound - self._noise) / variance)
        weights = np.cumsum((np.sqrt(variance) * self._scale(model))[order])
        best = needed[order[np.searchsorted(weights, 0.95 * weights[-1])]]
        # If nearly every error is zero, the quantile would claim certainty.
        return math.sqrt(max(best, 0.3 * np.mean((errors**2 - self._noise) / variance), 0.1))

    def _scale(self, model: SpaceTime) -> np.ndarray:
        """Return weights for the hidden values that put bands in different units on a par."""
        weights = 1 / marginal_variances(model.covariances[1]) if model.bands > 1 else np.ones(1)
        return np.broadcast_to(np.sqrt(weights / weights.mean()), self._hidden.shape)[self._hidden]

    def _system(self, model: SpaceTime) -> StackSystem:
        stack, zero = self._stack, StackMean.known(0.0, len(self._stack.slices))
        return StackSystem(stack, model.spatial, model.whiteners(stack.days), zero)

    def _solve(self, task: tuple[StackSystem, RightHandSides]) -> np.ndarray:
        """Return the solutions at the hidden values."""
        (system, rhs), job, shape = task, Job(), self._stack.geometry.shape
        solver = system.solver(job, max(shape))
        solved = solver.solve(job, solver.load(job, "rhs", rhs), 0.05 * math.sqrt(solver.unknowns))
        planes = solved.values.tile((0, 0)).planes(range(len(self._stack.slices)))
        return np.moveaxis(planes, 1, -1)[:, self._hidden]


def _busiest_columns(hidden: np.ndarray, share: float) -> slice:
    rows, cols, count = hidden.shape
    width = min(cols, max(int(_TRIAL_VALUES / (rows * count * max(share, 0.25))), 16))
    first = int(np.convolve(hidden.sum(axis=(0, 2)), np.ones(width), "valid").argmax())
    return slice(first, first + width)

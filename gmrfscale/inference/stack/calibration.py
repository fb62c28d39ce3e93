"""Fitting a stack's model, and setting its variance on pixels that the fit has not seen."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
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
from gmrfscale.windows import Window

_FIRST_ROUNDS, _LAST_ROUNDS = 5, 3
_TRIAL_VALUES = 400_000
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.2
_FEWEST_HIDDEN = 100
_DRAWS = 15
# Other slices that lower the error by less than this leave the spatial model to do the work.
_LEAST_GAIN = 0.05


class Trial(NamedTuple):
    """The errors on hidden pixels, and the factor for sigma that makes 95% intervals hold."""

    factor: float
    rmse: float
    rmse_alone: float
    pixels: int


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
        if settings.fit_noise:
            noise = alone().record.noise
            seen = replace(
                seen, slices=tuple(replace(d, noise=Constant(noise or 0.0)) for d in seen.slices)
            )
        sample = sample_stack(job, seen, settings.trend)
        with single_threaded():
            model, trial = _fit(seen, sample, StackFit(seen, pixel_stretch(prior.grid)), alone)
        means = [data.statistics.mean for data in held]
        record = FitRecord(
            log=held[0].log,
            covariates=list(prior.covariate_names) or None,
            noise=noise,
            method="expectation-maximisation",
            observations=sum(data.statistics.observed for data in held),
            pixels=trial and trial.pixels,
            rmse=trial and {"joint": trial.rmse, "alone": trial.rmse_alone},
            shared=shared_information(model, seen.days),
            warnings=[] if trial else [_UNTESTED],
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
    stack: ObservedStack, sample: StackSample, fit: StackFit, alone: Callable[[], Any]
) -> tuple[SpaceTime, Trial | None]:
    """Fit without some pixels and score on them, and then take those in too."""
    hidden = _hidden(sample, stack.bands)
    visible = np.where(hidden, np.nan, sample.values)
    training, spatial = sample._replace(values=visible), None
    model = fit.run(training, _FIRST_ROUNDS)
    trial = _trial(stack, sample, hidden, model) if model else None
    if not (trial and trial.rmse < (1 - _LEAST_GAIN) * trial.rmse_alone):
        # The search for one slice tunes the ranges and the anisotropy far more closely.
        spatial = alone()
        model = fit.run(training, _LAST_ROUNDS, spatial)
        trial = _trial(stack, sample, hidden, model) if model else None
    model = cast(SpaceTime, fit.run(sample, _LAST_ROUNDS, spatial))
    return replace(model, sigma=model.sigma * (trial.factor if trial else 1)), trial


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


def _trial(
    stack: ObservedStack, sample: StackSample, hidden: np.ndarray, model: SpaceTime
) -> Trial | None:
    """Predict the hidden values of a bounded part of the sample, jointly and slice by slice."""
    kept = _busiest_columns(hidden, sample.domain.mean())
    truth, noise, hidden, domain = (
        each[:, kept] for each in (sample.values, sample.noise, hidden, sample.domain)
    )
    if np.count_nonzero(hidden) < _FEWEST_HIDDEN:
        return None
    planes = zip(
        np.where(hidden, np.nan, truth).transpose(2, 0, 1),
        np.sqrt(noise).transpose(2, 0, 1),
        strict=True,
    )
    slices = tuple(
        ObservedSlice(
            Geometry(domain.shape),
            ArraySource(values),
            ArraySource(sd) if noise.any() else Constant(0.0),
            ArraySource(domain),
        )
        for values, sd in planes
    )
    roots, zero = model.whiteners(stack.days), StackMean.known(0.0, len(slices))
    system = StackSystem(replace(stack, slices=slices), model.spatial, roots, zero)
    sds = [marginal_variances(each) ** -0.5 for each in model.covariances]
    apart = [Whitener(np.diag(sd), np.zeros((sd.size, 0)), np.zeros(0)) for sd in sds]
    joint, alone = (
        _solve(system, hidden, _DRAWS),
        _solve(replace(system, whiteners=apart), hidden, 0),
    )
    errors = [(each[:, 0] - truth[hidden]) for each in (joint, alone)]
    variance = np.mean(joint[:, 1:] ** 2, axis=1)
    # The variances come from few draws, so the errors over their roots follow Student's t.
    needed = (errors[0] ** 2 / stdtrit(_DRAWS, 0.975) ** 2 - noise[hidden]) / variance
    # If nearly every error is zero, the quantile would claim certainty.
    factor = max(
        np.quantile(needed, 0.95), 0.3 * np.mean((errors[0] ** 2 - noise[hidden]) / variance), 0.1
    )
    scale = (
        np.broadcast_to(sds[1] / np.sqrt(np.mean(sds[1] ** 2)), hidden.shape)[hidden]
        if stack.bands > 1
        else 1
    )
    joint_error, lone_error = (float(np.sqrt(np.mean((each * scale) ** 2))) for each in errors)
    return Trial(math.sqrt(factor), joint_error, lone_error, len(variance))


def _busiest_columns(hidden: np.ndarray, share: float) -> slice:
    rows, cols, count = hidden.shape
    width = min(cols, max(int(_TRIAL_VALUES / (rows * count * max(share, 0.25))), 16))
    first = int(np.convolve(hidden.sum(axis=(0, 2)), np.ones(width), "valid").argmax())
    return slice(first, first + width)


def _solve(system: StackSystem, hidden: np.ndarray, draws: int) -> np.ndarray:
    """Return the posterior mean at the hidden values, and then deviations of draws from it."""

    def rhs(window: Window, unknown: np.ndarray) -> np.ndarray:
        data = system.data_rhs(window, unknown)
        if not draws:
            return data
        return np.hstack(
            [data, system.noise_rhs(0, range(draws), window, unknown)], dtype=system.dtype
        )

    job, shape = Job(), system.stack.geometry.shape
    solver = system.solver(job, max(shape))
    solved = solver.solve(
        job, solver.load(job, "rhs", rhs), 0.05 * math.sqrt(solver.unknowns)
    ).values
    return solved.read(Window(0, shape[0], 0, shape[1])).values[hidden[solver.unknown((0, 0))]]

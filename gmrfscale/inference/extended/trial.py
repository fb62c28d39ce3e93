"""Fitting the local scale of rasters: windows are filled again with some pixels hidden."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation, uniform_filter
from scipy.special import log_ndtr, ndtri_exp

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource, Reader
from gmrfscale.errors import InputError
from gmrfscale.fitting.local_scale import HeldOut, fit_coefficients
from gmrfscale.fitting.prior import Prior
from gmrfscale.fitting.pyramid import spread_cells
from gmrfscale.fitting.roughness import (
    change_feature,
    pixel_features,
    smooth,
    step_totals,
    true_roughness,
)
from gmrfscale.inference.extended.censoring import Bounds, propagate
from gmrfscale.inference.extended.scale import summed_changes, usual_steps
from gmrfscale.inference.extended.solvers import SliceSolver, fold_slices
from gmrfscale.inference.stack.posterior import StackPosterior
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.edited import excerpt
from gmrfscale.observations.hiding import hide
from gmrfscale.observations.slices import ObservedSlice, summarise
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.windows import BLOCK, Shape, Tiling, Window

# The pixels of all the windows: the least, the share of a large raster, and the most.
_PIXELS, _SHARE, _MOST_PIXELS = 125_000, 0.05, 600_000
# They cover a small raster twice, and a tiny one three times.
_TINY_PIXELS = 16_000
_SIDE, _MOST_SLICES = 160, 4
_STACK_VALUES, _STACK_SHARE, _MOST_STACK_VALUES, _LEAST_STACK_SIDE = 20_000, 0.05, 300_000, 24
_SCORED, _HALF_BLOCK = 12_000, 24
_FEWEST_PAIRS = 100
# Gaps are speckle if this share of their pixels touch data, and this share is then hidden.
_SPECKLE, _SPECKLE_SHARE = 0.8, 0.2
# Hidden pixels near real gaps say most about those gaps; the others count this much.
_NEAR_PIXELS, _FAR_WEIGHT = 21, 0.5


def _cell_size(shape: Shape) -> int:
    return min(1 << max(math.ceil(math.log2(max(shape) / 128)), 0), BLOCK)


def _survey(data: ObservedSlice, bounds: Bounds, window: Window) -> dict[str, np.ndarray]:
    values, precision, domain = data.read(window)
    inside = bounds.side(values) == 0
    counts = np.array([(precision > 0) & inside, domain & (precision == 0)], np.float32)
    for axis in (1, 2):
        starts = np.arange(0, counts.shape[axis], _cell_size(data.shape))
        counts = np.add.reduceat(counts, starts, axis)
    return {"counts": counts, "steps": step_totals(np.where(inside, values, np.nan))}


def _windows(surveys: Sequence[list], shape: Shape, side: int, count: int) -> list[Window]:
    """Return windows that are spread over the observations, and more so near gaps."""
    tiling, cell = Tiling(shape, BLOCK), _cell_size(shape)
    seen, gaps = sum(tiling.join([block["counts"] for block in each]) for each in surveys)  # type: ignore[misc]
    near = smooth(gaps, max(side / cell / 4, 0.5))
    weights = seen * (near + _FAR_WEIGHT * near.mean() + 1e-9)
    height = min(shape[0], max(side, side**2 // shape[1]))
    size = np.array([height, min(shape[1], side**2 // height)])
    corners = ((spread_cells(weights, count) + 0.5) * cell - size / 2).clip(0, shape - size)
    return [Window(t, t + height, c, c + int(size[1])) for t, c in corners.astype(int).tolist()]


def _imputed(
    truth: np.ndarray, mean: np.ndarray, variance: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """Replace values on a limit by draws from the part of their prediction that is beyond it."""
    side, result = bounds.side(truth), truth.copy()
    on = (side != 0) & (variance > 0)
    signed = side[on] * np.sqrt(variance[on])
    beyond = log_ndtr((mean[on] - truth[on]) / signed)
    result[on] = mean[on] - signed * ndtri_exp(
        beyond - np.random.default_rng(0).exponential(size=beyond.size)
    )
    return result


def _held_out(
    whole: ObservedSlice,
    rest: ObservedSlice,
    moments: Sequence[Reader],
    bounds: Bounds,
    unit: float,
    most: int,
    change: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the arrays of `HeldOut` for at most this many of the pixels that `rest` lacks."""
    window = Window(0, whole.shape[0], 0, whole.shape[1])
    truth, precision, domain = whole.read(window)
    mean, variance = (read(window) for read in moments)
    seen = rest.read(window).precision > 0
    hidden = np.flatnonzero((precision > 0) & ~seen & (variance > 0))
    at = np.unravel_index(hidden[:: max(1, math.ceil(hidden.size / most))], window.shape)
    features = pixel_features(mean, seen & (bounds.side(truth) == 0), unit, window)
    features = features if change is None else np.concatenate([features, change[None]])
    near = uniform_filter(1.0 * (domain & (precision == 0)), _NEAR_PIXELS).clip(0)
    roughness = true_roughness(np.where(precision > 0, truth, np.nan)) / unit
    block = min(_HALF_BLOCK, max(max(window.shape) // 4, 1))
    half = (at[0] // block + at[1] // block) % 2
    error = _imputed(truth, mean, variance, bounds) - mean
    planes = features, error, variance, precision, near, roughness
    return [*(plane[..., at[0], at[1]] for plane in planes), half]


def _joined(parts: Sequence[list[np.ndarray]]) -> HeldOut:
    features, error, variance, precision, near, *rest = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    weight = near + _FAR_WEIGHT * near.mean() if near.any() else np.ones(near.size)
    return HeldOut(features, error, variance, 1 / precision, weight.astype(float), *rest)


def _hidden_pixels(whole: ObservedSlice, seed: int) -> ObservedSlice:
    """Hide copies of the gaps. Of speckle only a part, lest it be far denser than the real one."""
    rest, window = hide(Job(), whole, seed), Window(0, whole.shape[0], 0, whole.shape[1])
    (_, precision, domain), values = whole.read(window), rest.values.read(window)
    seen, gaps = precision > 0, domain & (precision == 0)
    if np.count_nonzero(gaps & binary_dilation(seen)) <= _SPECKLE * np.count_nonzero(gaps):
        return replace(whole, values=ArraySource(values))
    kept = np.random.default_rng(seed).random(window.shape) > _SPECKLE_SHARE
    values = np.where(kept, whole.values.read(window), values)
    return replace(whole, values=ArraySource(values))


def _try_window(
    prior: Prior,
    model: GaussianModel,
    bounds: Bounds,
    unit: float,
    most: int,
    item: tuple[int, tuple[ObservedSlice, Window]],
) -> list[np.ndarray] | None:
    seed, whole = item[0], excerpt(*item[1])
    rest = _hidden_pixels(whole, seed)
    rest = replace(rest, link=None, statistics=summarise(Job(), rest))
    solver = SliceSolver.of(prior, max(whole.shape), model)
    try:
        [moments] = propagate(Job(), solver, [rest], bounds).moments or solver.moments(
            Job(), [rest]
        )
    except InputError:
        # What is left of a window may not fix a covariate, or a part of an intrinsic field.
        return None
    return _held_out(whole, rest, moments, bounds, unit, most)


def fit_pixel_scale(
    job: Job, slices: list[ObservedSlice], prior: Prior, model: GaussianModel, bounds: Bounds
) -> LocalScale | None:
    """Return the law for slices under a model in pixels, or None if too few pixels touch."""
    slices = slices[:: math.ceil(len(slices) / _MOST_SLICES)]
    shape, area = slices[0].shape, math.prod(slices[0].shape)
    surveys = fold_slices(job, "survey", [partial(_survey, d, bounds) for d in slices], shape)
    squares, pairs = np.sum([block["steps"] for each in surveys for block in each], axis=0)
    if pairs < _FEWEST_PAIRS or not squares > 0:
        return None
    covers = (3 if area * len(slices) <= _TINY_PIXELS else 2) * len(slices)
    pixels = min(np.clip(_SHARE * area, _PIXELS, _MOST_PIXELS), covers * area)
    count = max(1, round(pixels / min(area, _SIDE**2) / len(slices)))
    items = [
        (data, window)
        for data, survey in zip(slices, surveys, strict=True)
        for window in _windows([survey], shape, _SIDE, count)
    ]
    unit = float(squares / pairs)
    task = partial(_try_window, prior, model, bounds, unit, _SCORED // len(items))
    if not (parts := list(filter(None, job.map("trials", task, list(enumerate(items)))))):
        return None
    tried = prior.model is None and model.record.method == "cross-validation"
    calibrated = tried and not any(map(bounds.touched_by, slices))
    vector, gain = fit_coefficients("pixels", _joined(parts), calibrated=calibrated)
    return LocalScale.fitted("pixels", vector, [unit], gain)


def _hidden_dates(stack: ObservedStack) -> ObservedStack:
    """Hide part of every other date: under another date's gaps if any fit, or else under blobs."""
    window, slices = (
        Window(0, stack.geometry.shape[0], 0, stack.geometry.shape[1]),
        list[ObservedSlice](),
    )
    random, dates = np.random.default_rng(0), len(stack.days)
    seen: Any = (stack.read(window).precision > 0).reshape(*window.shape, dates, -1).any(axis=3)
    gaps = (seen.any(axis=2, keepdims=True) & ~seen)[::-1, ::-1]
    for date in range(dates):
        own, given = seen[..., date], stack.slices[date * stack.bands : (date + 1) * stack.bands]
        if own.any() and date % 2 == 0:
            shares = gaps[own].mean(axis=0)
            if (fitting := np.flatnonzero((shares > 0.1) & (shares < 0.7))).size:
                hidden = gaps[..., random.choice(fitting)]
            else:
                blobs = smooth(random.normal(size=window.shape), min(min(window.shape) / 8, 6))
                hidden = blobs > np.quantile(blobs[own], 0.7)
            values = (np.where(hidden, np.nan, data.values.read(window)) for data in given)
            given = tuple(
                replace(d, values=ArraySource(v)) for d, v in zip(given, values, strict=True)
            )
        slices += given
    return replace(stack, slices=tuple(slices))


def _try_stack(
    stack: ObservedStack,
    model: SpaceTime,
    bounds: Bounds,
    units: np.ndarray,
    window: Window,
) -> tuple[list[list[np.ndarray]], float] | None:
    """Return what is held out of each slice, and the usual change between dates."""
    whole = replace(stack, slices=tuple(excerpt(data, window) for data in stack.slices))
    if whole.empty.reshape(-1, stack.bands).all(axis=0).any():
        return None
    rest = _hidden_dates(whole)
    try:
        posterior = StackPosterior(Job(), rest, model, max(window.shape))
        fields = posterior.moments(variance=True, draws=16, seed=0)
    except InputError:
        return None
    moments = [[field.read for field in each.values()] for each in fields]
    inner = Window(0, window.shape[0], 0, window.shape[1])
    sums = summed_changes(rest.slices, [each[0] for each in moments], units, stack.bands, inner)
    if not (usual := float(sums[0].sum() / max(sums[1].sum(), 1))) > 0:
        return None
    change, each = change_feature(sums, usual), zip(whole.slices, rest.slices, moments, strict=True)
    parts = [
        _held_out(*own, bounds, unit, max(2 * _SCORED // len(units), 20), change)
        for own, unit in zip(each, units, strict=True)
        if own[0] is not own[1]
    ]
    return (parts, usual) if parts else None


def fit_stack_scale(
    job: Job, stack: ObservedStack, model: SpaceTime, bounds: Bounds
) -> LocalScale | None:
    """Return the law of a stack under a model in pixels, or None if too few pixels touch."""
    shape, depth = stack.geometry.shape, len(stack.slices)
    works = [partial(_survey, data, bounds) for data in stack.slices[:: math.ceil(depth / 16)]]
    surveys = fold_slices(job, "survey", works, shape)
    if sum(block["steps"][1] for each in surveys for block in each) < _FEWEST_PAIRS:
        return None
    values = np.clip(_STACK_SHARE * math.prod(shape) * depth, _STACK_VALUES, _MOST_STACK_VALUES)
    side = max(math.isqrt(int(values / depth)), _LEAST_STACK_SIDE)
    trusted = [bounds.uncensored(data) for data in stack.slices]
    units = usual_steps(job, trusted, stack.bands)
    task = partial(_try_stack, stack, model, bounds, units)
    if not (found := job.map("trial", task, _windows(surveys, shape, side, 1))[0]):
        return None
    vector, gain = fit_coefficients("stack", _joined(found[0]))
    return LocalScale.fitted("stack", vector, [found[1]], gain)

"""The mean of each slice of a stack, and its forecast for slices with no observation.

A slice's coefficients come from a regression in which each pixel has a persistent effect, so that
it does not matter which part of the ground a date happens to show. They are then taken as known.
For an empty slice they are kriged in time, and their uncertainty is kept.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gmrfscale.engine.job import Job
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.search import minimise
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.slice_covariance import time_kernels
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.windows import BLOCK, Window, block_windows

_SAMPLE_VALUES = 1 << 21
_FEWEST_PIXELS, _MOST_PIXELS = 2000, 40_000
_SWEEPS = 25
# In observations: how hard a pixel's effect is drawn to 0, and a slope to its band's.
_PIXEL_PRIOR, _SLOPE_PRIOR = 0.5, 2.0
_MOST_DATES = 300
_SEASONAL_YEARS = 1.1


class Overview(NamedTuple):
    """A lattice of the domain's pixels: their `places`, and `values` and `noise` by slice."""

    places: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    regressors: np.ndarray


@dataclass(frozen=True, eq=False)
class StackMean:
    """Slice s has the mean ``coefficients[s] @ terms.regressors``. The first term is the constant.

    ``roots[j] @ white`` is an error of term j's coefficients, for the slices in `empty`.
    """

    terms: Mean
    coefficients: np.ndarray
    empty: np.ndarray
    roots: np.ndarray

    @classmethod
    def known(cls, value: float, count: int) -> "StackMean":
        terms = Mean(0.0, ("constant",), (0.0,), (1.0,))
        return cls(terms, np.full((count, 1), value), np.zeros(0, int), np.zeros((1, 0, 0)))

    def read(self, data: ObservedSlice, window: Window, which: Any = slice(None)) -> np.ndarray:
        """Return (rows, cols, slices), or (rows, cols) for one slice."""
        return np.tensordot(self.terms.regressors(data, window), self.coefficients[which].T, (0, 0))

    def of_slice(self, number: int) -> "StackMean":
        """Return the mean of one slice alone, which is small enough to send with each read."""
        own = self.empty == number
        return StackMean(
            self.terms, self.coefficients[number, None], 0 * self.empty[own], self.roots[:, own]
        )

    @property
    def variances(self) -> np.ndarray:
        """The variance of each coefficient of a single slice."""
        return (self.roots**2).sum(axis=(1, 2))


def mean_terms(stack: ObservedStack, trend: str | None) -> Mean:
    data = stack.slices[int(np.argmin(stack.empty))]
    return replace(Mean.of(data, Matern(1, trend=trend or "constant")), centre=0.0)


def overview(job: Job, stack: ObservedStack, terms: Mean) -> Overview:
    """Read a bounded lattice of pixels from all over the stack."""
    wanted = np.clip(_SAMPLE_VALUES // len(stack.slices), _FEWEST_PIXELS, _MOST_PIXELS)
    step = math.ceil(math.sqrt(stack.slices[0].statistics.pixels / wanted))
    blocks = block_windows(stack.geometry.shape, step * -(-BLOCK // step))
    parts = job.map("overview", partial(_lattice, stack, terms, step), blocks)
    return Overview(*map(np.concatenate, zip(*parts, strict=True)))


def _lattice(stack: ObservedStack, terms: Mean, step: int, window: Window) -> list[np.ndarray]:
    values, precision, _ = stack.read(window, step)
    seen = (precision > 0).any(axis=2)
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
    regressors = terms.regressors(stack.slices[0], window)[:, ::step, ::step]
    places = step * np.argwhere(seen) + (window.top, window.left)
    return [places, values[seen], noise[seen].astype(np.float32), regressors[:, seen].T]


def regress(stack: ObservedStack, sample: Overview) -> np.ndarray:
    """Return each slice's coefficients, by backfitting. Those of an empty slice mean nothing."""
    design, shape = sample.regressors, (len(sample.values), len(stack.days), stack.bands)
    plain = np.array([data.statistics.mean for data in stack.slices])
    seen = np.isfinite(sample.values).astype(float)
    values, terms = np.nan_to_num(sample.values - plain), design.shape[1]
    prior = (
        np.diag([1e-9, *(_SLOPE_PRIOR * design[:, 1:].var(axis=0) + 1e-9)])
        if len(design)
        else np.eye(terms)
    )
    normal = np.stack([(seen.T * each) @ design for each in design.T], axis=1) + prior
    counts = seen.reshape(shape).sum(axis=1) + _PIXEL_PRIOR
    coefficients, effects = np.zeros((len(plain), terms)), np.zeros((shape[0], shape[2]))
    share = seen.sum(axis=0).reshape(shape[1:])
    share = (share / share.sum(axis=0).clip(1))[..., None]
    totals, loads = values.reshape(shape).sum(axis=1), values.T @ design
    by_band = np.ascontiguousarray(seen.reshape(shape).transpose(2, 0, 1))
    for sweep in range(_SWEEPS if shape[1] > 1 else 1):
        by_date = coefficients.reshape(*shape[1:], terms)
        if sweep:
            effects = (totals - (by_band @ by_date.swapaxes(0, 1) * design).sum(axis=2).T) / counts
        usual = (by_date * share).sum(axis=0)
        explained = by_band.swapaxes(1, 2) @ (effects.T[..., None] * design)
        pulls = loads - explained.swapaxes(0, 1).reshape(loads.shape)
        pulls[:, 1:] += np.tile(usual @ prior, (shape[1], 1))[:, 1:]
        coefficients = np.linalg.solve(normal, pulls[..., None])[..., 0]
    coefficients[:, 0] += plain
    return coefficients


def estimate_mean(job: Job, stack: ObservedStack, model: SpaceTime) -> StackMean:
    """Return the mean that the model asks for."""
    if model.trend is None and stack.slices[0].covariates is None:
        return StackMean.known(model.mean, len(stack.slices))
    terms, empty = mean_terms(stack, model.trend), np.flatnonzero(stack.empty)
    coefficients, roots = regress(stack, overview(job, stack, terms)), []
    for values in coefficients.T if empty.size else ():
        values[empty], root = _forecast(stack, values, model.sigma)
        roots.append(root)
    return StackMean(
        terms, coefficients, empty, np.reshape(roots, (len(terms.terms), *(empty.size,) * 2))
    )


def has_season(stack: ObservedStack) -> bool:
    """Whether the record is long enough to show one."""
    return stack.year is not None and np.ptp(stack.days) > _SEASONAL_YEARS * stack.year


def _forecast(
    stack: ObservedStack, values: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Krige a coefficient in time; return it at the empty slices, and its covariance's root."""
    empty, count = stack.empty, stack.bands
    table = np.where(empty, np.nan, values).reshape(-1, count)
    whole = ~np.isnan(table).any(axis=1)
    centre, spread = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    time, bands = np.eye(len(table)), np.diag(np.maximum(spread, sigma) ** 2)
    if whole.sum() >= 3:
        chosen = np.flatnonzero(whole)[:_MOST_DATES]
        time, bands = _time_covariance(stack, chosen, (table - centre)[chosen])
        bands += np.diag(1e-4 * bands.diagonal() + 1e-12 * sigma**2)
    # The large constant leaves each band's own level free.
    covariance = np.kron(time + 100, bands)
    gain = linalg.solve(
        covariance[~empty][:, ~empty], covariance[~empty][:, empty], assume_a="pos"
    ).T
    left = covariance[empty][:, empty] - gain @ covariance[~empty][:, empty]
    forecast = np.tile(centre, len(table))[empty] + gain @ (table - centre).ravel()[~empty]
    return forecast, np.linalg.cholesky(left)


def _time_covariance(
    stack: ObservedStack, chosen: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the likeliest correlation between all dates, and covariance between bands."""
    days, year, seasonal = stack.days[chosen], stack.year or 1.0, has_season(stack)
    gap, contrasts = float(np.median(np.diff(days))), linalg.helmert(len(days))
    start, series = np.array([math.log(3 * gap), -1.0, 0.0][: 2 + seasonal]), contrasts @ series

    def correlation(x: np.ndarray, dates: np.ndarray) -> np.ndarray:
        shares = [math.exp(x[1]), 1.0, 0.0, 0.0, math.exp(x[-1]) * seasonal]
        return np.tensordot(shares, time_kernels(dates, dates, [math.exp(x[0])] * 2, year), 1)

    def whitened(x: np.ndarray) -> tuple[np.ndarray, float]:
        root = np.linalg.cholesky(contrasts @ correlation(x, days) @ contrasts.T)
        return linalg.solve_triangular(root, series, lower=True), np.log(root.diagonal()).sum()

    def cost(x: np.ndarray) -> float:
        white, determinant = whitened(x)
        misfit = np.log((white**2).mean(axis=0) + 1e-300).mean() * len(white) / 2
        return float(determinant + misfit + np.sum((x - start) ** 2) / 8)

    best = minimise(
        lambda points: list(map(cost, points)), start, start + np.c_[[-6, 6]], tolerance=0.01
    ).x
    white = whitened(best)[0]
    return correlation(best, stack.days), white.T @ white / max(len(white) - 2, 1)

"""Fitting a `SpaceTime` model to a bounded sample of a stack.

The three covariances between slices are those of pixel values, of differences a few pixels apart
and of Laplacians. The two ranges are those that give these filters the variances that they have.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.fitting.families import Space, Stretch
from gmrfscale.fitting.search import minimise
from gmrfscale.fitting.slice_covariance import CovarianceFit
from gmrfscale.fitting.stack_mean import (
    StackMean,
    has_season,
    mean_terms,
    overview,
    regress,
)
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.lattice import Metric, frequencies
from gmrfscale.models.slice_covariance import DENSE_SLICES, SliceCovariance
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.windows import Window, block_windows

_WINDOW, _WINDOW_VALUES, _FEWEST_WINDOWS = 64, 1 << 20, 4
_ROWS, _FEWEST_ROWS, _ROW_VALUES = 1500, 30, 400_000
_LAG, _NOISE_ROUNDS = 4, 4
# The variance of the values hides how far the broadest detail reaches, and to revert to the mean
# too soon costs far more than too late.
_HEDGE = 3.0


class StackSample(NamedTuple):
    """Deviations from the mean as (rows, cols, slices), in windows parted by empty columns.

    `noise` holds the errors' variances, and `spread` the values of pixels from all over the stack.
    """

    values: np.ndarray
    noise: np.ndarray
    domain: np.ndarray
    spread: np.ndarray


def sample_stack(job: Job, stack: ObservedStack, trend: str | None) -> StackSample:
    """Read the whole of a small stack, or well observed windows of a large one."""
    terms, shape = mean_terms(stack, trend), stack.geometry.shape
    lattice = overview(job, stack, terms)
    mean = replace(StackMean.known(0.0, 0), terms=terms, coefficients=regress(stack, lattice))
    budget = _WINDOW_VALUES // len(stack.slices)
    side = int(np.clip(math.isqrt(budget // _FEWEST_WINDOWS), 24, _WINDOW))
    count, windows = max(budget // side**2, _FEWEST_WINDOWS), block_windows(shape, max(shape))
    if math.prod(shape) > count * side**2 and len(lattice.places):
        height, width = (
            min(max(side, side**2 // other), own) for own, other in (shape, shape[::-1])
        )
        weights = np.isfinite(lattice.values).sum(axis=1)
        picks = np.random.default_rng(0).choice(
            weights.size, min(count, weights.size), False, weights / weights.sum()
        )
        corners = (lattice.places[picks] - (height // 2, width // 2)).clip(
            0, np.subtract(shape, (height, width))
        )
        windows = [Window(top, top + height, left, left + width) for top, left in corners.tolist()]
    parts = job.map("windows", partial(_read, stack, mean), windows)
    values, noise, domain = (
        np.concatenate(each, axis=1)[:, :-_LAG] for each in zip(*parts, strict=True)
    )
    return StackSample(
        values, noise, domain, lattice.values - lattice.regressors @ mean.coefficients.T
    )


def _read(stack: ObservedStack, mean: StackMean, window: Window) -> list[np.ndarray]:
    values, precision, domain = stack.read(window)
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
    gap = (0, 0), (0, _LAG), (0, 0)
    values = np.pad(values - mean.read(stack.slices[0], window), gap, constant_values=np.nan)
    return [
        values.astype(np.float32),
        np.pad(noise.astype(np.float32), gap),
        np.pad(domain, gap[:2]),
    ]


class StackFit:
    """The fit of one stack. `run` may be called again with more of its sample, and goes on."""

    def __init__(self, stack: ObservedStack, stretch: Stretch) -> None:
        self._days, self._shape = stack.days, stack.geometry.shape
        self._space = Space("two-scale", max(self._shape), stretch=stretch)
        self._new_fit = partial(
            CovarianceFit, stack.days, stack.bands, stack.year or 1.0, has_season(stack)
        )
        self._fits = [self._new_fit() for _ in range(3)]
        self._most = int(np.clip(_ROW_VALUES // len(stack.slices), _ROWS // 3, _ROWS))

    def run(
        self, sample: StackSample, rounds: int, spatial: TwoScale | None = None
    ) -> SpaceTime | None:
        """Return the model, with the ranges of `spatial` if it is given.

        Without it, a sample in which too few neighbours are observed together gives None.
        """
        seen = np.isfinite(sample.values)
        noise = sample.noise.sum(axis=(0, 1), dtype=float) / seen.sum(axis=(0, 1)).clip(1)
        # Noise swamps the Laplacian of next neighbours.
        lags = int(np.clip(min(self._shape) // 6, 1, _LAG)), 1 + bool(noise.any())
        rows = [self._rows(each) for each in (sample.spread, *_filtered(sample.values, *lags))]
        enough = [len(each) >= _FEWEST_ROWS for each in rows]
        if not (all(enough) or spatial):
            return None
        found = [self._fits[0].run(rows[0], noise, rounds)]
        for fit, each, gain, usable in zip(
            self._fits[1:], rows[1:], (2, 20), enough[1:], strict=True
        ):
            found.append(fit.run(each, gain * noise, rounds) if usable else found[-1])
        levels = np.array([_typical_variance(each, self._days) for each in found])
        gains = self._gains(*lags)
        shape = spatial or self._ranges(levels, gains)
        expected = np.log(_variances(replace(shape, sigma=1.0), gains))
        # Each covariance becomes relative to what the spatial model gives its filter.
        shifts = np.where([True, *enough[1:]], expected, expected[sum(enough[1:2])])
        typical = marginal_variances(found[1]).mean() / math.exp(shifts[1])
        covariances = [
            _scaled(each, math.exp(-shift) / typical)
            for each, shift in zip(found, shifts, strict=True)
        ]
        return SpaceTime.of(replace(shape, sigma=math.sqrt(typical), trend="constant"), covariances)

    def noise(self, sample: StackSample) -> float | None:
        """Return the sd of what neither other slices nor neighbours explain, if there is data.

        The small eigenvalues of the Laplacians' covariance belong to single slices. White noise
        adds the same to them at steps of 1 and 2, where a field adds about four times as much.
        """
        own = []
        for step in (1, 2):
            rows = self._rows(_filtered(sample.values, 1, step)[1])
            if len(rows) < _FEWEST_ROWS:
                return None
            found = self._new_fit().run(rows, np.zeros(rows.shape[1]), _NOISE_ROUNDS)
            days = self._days[: max(DENSE_SLICES // found.band_count, 1)]
            own.append(np.quantile(np.linalg.eigvalsh(found.matrix(days)), 0.25) / 20)
        return math.sqrt(np.clip((4 * own[0] - own[1]) / 3, 1e-4 * own[0], own[0]))

    def _rows(self, vectors: np.ndarray) -> np.ndarray:
        usable = np.flatnonzero(np.isfinite(vectors).sum(axis=1) >= min(2, vectors.shape[1]))
        return vectors[np.random.default_rng(0).permutation(usable)[: self._most]].astype(float)

    def _gains(self, difference: int, laplacian: int) -> np.ndarray:
        """Return the three filters' power at the nodes of `_variances`, times their weights."""
        waves, weights = frequencies(48, 1e-3)
        down, across = (
            np.minimum((np.sin(n * waves / 2) / (n * np.sin(waves / 2))) ** 2, 1)
            for n in self._shape
        )
        steps = 4 * np.sin(waves * difference / 2) ** 2
        curvature = Metric().symbol(laplacian * waves[:, None], laplacian * waves) ** 2
        powers = [1 - np.outer(down, across), (steps[:, None] + steps) / 2, curvature]
        return np.array(powers) * np.outer(weights, weights) / math.pi**2

    def _ranges(self, levels: np.ndarray, gains: np.ndarray) -> TwoScale:
        space = self._space

        def cost(x: np.ndarray) -> float:
            return float(np.var(np.log(_variances(space.shape(np.r_[0, x]), gains)) - levels))

        start = space.vector(2, space.extent / 2)[1:]
        best = minimise(
            lambda points: list(map(cost, points)), start, space.bounds[:, 1:], tolerance=1e-6
        )
        return cast(TwoScale, space.shape(space.rougher(np.r_[0, best.x], 0, math.log(_HEDGE))))


def _filtered(values: np.ndarray, lag: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the differences at `lag`, and the Laplacians at `step`, a pixel a row."""
    count, inner = values.shape[2], slice(step, -step)
    differences = values[lag:] - values[:-lag], values[:, lag:] - values[:, :-lag]
    around = values[2 * step :, inner] + values[: -2 * step, inner]
    around += values[inner, 2 * step :] + values[inner, : -2 * step]
    laplacians = 4 * values[inner, inner] - around
    return np.concatenate([each.reshape(-1, count) for each in differences]), laplacians.reshape(
        -1, count
    )


def _variances(model: GaussianModel, gains: np.ndarray) -> np.ndarray:
    waves = frequencies(48, 1e-3)[0]
    density = sum(1 / model.spectrum(waves[:, None], sign * waves) for sign in (1, -1)) / 2
    return (gains * density).sum(axis=(1, 2))


def _typical_variance(covariance: SliceCovariance, days: np.ndarray) -> float:
    """Return the log-determinant of the covariance, for each slice."""
    triangle, _, shrink = covariance.whitener(days)
    return (
        -2 * float(np.log(triangle.diagonal()).sum() + np.log1p(-shrink).sum()) / triangle.shape[0]
    )


def marginal_variances(covariance: SliceCovariance) -> np.ndarray:
    by_band = np.array(covariance.bands).sum(axis=0).diagonal()
    structure = np.reshape(covariance.scales, (-1, by_band.size)) ** 2 * by_band
    return structure.ravel() + np.square(covariance.factors) @ np.array(covariance.gains)


def _scaled(covariance: SliceCovariance, factor: float) -> SliceCovariance:
    """Return the covariance times a factor, with its long tables cut to seven digits."""
    scales, factors = (
        _rounded(np.array(each) * math.sqrt(factor))
        for each in (covariance.scales, covariance.factors)
    )
    return replace(covariance, scales=scales.tolist(), factors=factors)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.array([float(f"{value:.7g}") for value in values.ravel()]).reshape(values.shape)


def shared_information(model: SpaceTime, days: np.ndarray) -> float:
    """Return the mean logarithm of a slice's variance over its variance given all the others."""
    covariance = model.covariances[1]
    return float(
        np.log(marginal_variances(covariance) * covariance.whitener(days).diagonal()).mean()
    )

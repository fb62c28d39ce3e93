"""The empirical variogram of a slice, and least-squares fits to it that start a search."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from gmrfscale.fitting.families import Space
from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.models.spectral import Lags
from gmrfscale.solvers.patch import Patch

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
_WINDOWS, _SIDE = 24, 48
_FEWEST_PAIRS = 8
_NUDGE = 1e-7


class Variogram(NamedTuple):
    """For each lag (down, across): the semivariance less any known noise, and the pairs in it."""

    lags: np.ndarray
    values: np.ndarray
    pairs: np.ndarray


def residual_weights(pyramid: Pyramid) -> np.ndarray:
    """Return the multiples of a patch's planes that sum to its least-squares residual."""
    assert pyramid.overview.probes is not None
    seen = pyramid.overview.probes[:, pyramid.overview.observed]
    return np.append(1, -np.linalg.lstsq(seen[1:].T, seen[0], rcond=None)[0])


def empirical(pyramids: list[Pyramid]) -> Variogram:
    """Return the semivariance at lags of powers of two, about least-squares regressors."""
    sums: dict[tuple[int, int], np.ndarray] = {}
    for pyramid in pyramids:
        overview, step = pyramid.overview, 1
        weights = residual_weights(pyramid)
        while step < overview.step:
            shape, count = pyramid.window_shape(step, _SIDE), _WINDOWS // len(pyramids)
            cells = [n for n in (1, 2, 4, 8) if n * step < overview.step]
            for patch in pyramid.sample(step, shape, count // min(step, 3), overview.counts):
                _accumulate(sums, patch, weights, cells)
            step *= 16
        # Scattered observations are seldom an exact lag apart, but their cells are.
        spacing = 1 << round(math.log2(overview.domain.sum() / overview.observed.sum()) / 2)
        for octave in range(max(1, (max(overview.domain.shape) // 2).bit_length())):
            width = min(spacing, 1 << max(octave - 1, 0))
            level = pyramid.level(overview.step * width)
            _accumulate(sums, level, weights, [(1 << octave) // width])
    lags = [lag for lag, (pairs, *_) in sums.items() if pairs >= _FEWEST_PAIRS]
    pairs, squares, noise = np.array([sums[lag] for lag in lags]).reshape(-1, 3).T
    values = np.maximum(squares - noise, 0.05 * squares) / (2 * pairs)
    return Variogram(np.array(lags).reshape(-1, 2), values, pairs)


def _accumulate(sums: dict, patch: Patch, weights: np.ndarray, distances: list[int]) -> None:
    assert patch.probes is not None
    values, seen = np.tensordot(weights, patch.probes, 1), patch.observed
    rows, cols = seen.shape
    noise = 2 * patch.noise.sum() / max(seen.sum(), 1)
    for down, across in ((n * d, n * a) for n in distances for d, a in DIRECTIONS):
        if down < rows and abs(across) < cols:
            left, right = max(-across, 0), cols - max(across, 0)
            one = np.s_[: rows - down, left:right]
            other = np.s_[down:, left + across : right + across]
            steps = (values[one] - values[other])[seen[one] & seen[other]]
            lag = down * patch.step, across * patch.step
            sums[lag] = sums.get(lag, 0) + np.array([steps.size, steps @ steps, steps.size * noise])


class Follower:
    """Weighted least-squares fits to a variogram. Lags well beyond `reach` pixels count less."""

    def __init__(self, variogram: Variogram, extent: int, reach: float) -> None:
        lags, values, pairs = (part[variogram.values > 0] for part in variogram)
        self.values, self.table = values, Lags(lags)
        distance = np.hypot(*lags.T)
        spread = 0.05**2 + 2 / pairs + (distance / extent) ** 2
        self.weights = np.sqrt((0.1 + 0.9 / (1 + (distance / reach) ** 2)) / spread)

    def start(self, space: Space, guess: np.ndarray) -> np.ndarray:
        """Return the vector near `guess` whose model follows the variogram best."""
        if not self.values.size:
            return guess
        rest, (low, high) = guess[1:], space.bounds[:, 1:]

        def misses(points: np.ndarray) -> np.ndarray:
            errors = self._errors(space, points)[1]
            return np.hstack([self.weights * errors, 0.3 * (points - guess[1:])])

        def slopes(point: np.ndarray) -> np.ndarray:
            found = misses(np.vstack([point, point + _NUDGE * np.eye(point.size)]))
            return (found[1:] - found[0]).T / _NUDGE

        if rest.size:
            limits: dict[str, Any] = {"bounds": (low, high), "ftol": 1e-3, "max_nfev": 12}
            rest = least_squares(lambda point: misses(point[None])[0], rest, slopes, **limits).x
        return np.append(self._errors(space, rest[None])[0], rest).clip(*space.bounds)

    def _errors(self, space: Space, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best log amplitude for each vector that lacks one, and the log errors left."""
        relative = self.table.relative([space.shape(np.append(0, x)) for x in points], space.block)
        relative += np.exp(2 * points[:, -1:]) if space.noise else 0.0
        errors = np.log(self.values / space.unit**2 / relative)
        level = errors @ self.weights**2 / (self.weights**2).sum()
        return level / 2, errors - level[:, None]

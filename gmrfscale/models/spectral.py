"""Second moments of a model on the endless lattice, by quadrature of its spectrum."""

import math
from functools import cache

import numpy as np
from scipy import special

from gmrfscale.models.field import GaussianModel
from gmrfscale.models.lattice import frequencies

_LOWEST_WAVE = 1e-3


@cache
def _nodes(step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return frequencies from 0 to pi, dense near 0, their weights, and a block mean's gain."""
    waves, weights = frequencies(32, _LOWEST_WAVE * 32 / step)
    gain = (np.sin(step * waves / 2) / (step * np.sin(waves / 2))) ** 2
    return waves, weights, gain


def variance_within(model: GaussianModel, step: int) -> float:
    """Return the expected variance of the pixels of a `step` by `step` block about its mean."""
    waves, weights, gain = _nodes(step)
    density = sum(1 / model.spectrum(waves[:, None], sign * waves) for sign in (1, -1))
    return float(weights @ (density * (1 - np.outer(gain, gain))) @ weights) / (2 * math.pi**2)


def continuous_shape(shifts: tuple[float, ...], distance: np.ndarray) -> np.ndarray:
    """Return 2 pi times the covariance on the plane whose precision is the product of (k^2 + L)."""
    fast, slow = math.sqrt(shifts[0]), math.sqrt(shifts[1])
    if len(shifts) == 3:
        return distance**2 * special.kv(2, fast * distance) / (8 * fast**2)
    if abs(fast - slow) < 1e-4 * fast:
        return distance * special.k1(fast * distance) / (2 * fast)
    return (special.k0(slow * distance) - special.k0(fast * distance)) / (fast**2 - slow**2)


class Lags:
    """The semivariance of any model at fixed (down, across) lags."""

    def __init__(self, lags: np.ndarray) -> None:
        lags = np.asarray(lags, float).reshape(-1, 2)
        waves, weights = frequencies(64, 0.02 / max(np.abs(lags).max(initial=1), 8))
        self.down, self.across = waves[:, None], np.concatenate([waves, -waves])
        rows, cols = (lags[:, axis, None, None] for axis in (0, 1))
        # The nodes cannot follow a wave of many cycles across the lag, whose cosine averages out.
        fade = np.exp(-((rows * self.down / 12) ** 6)) * np.exp(-((cols * self.across / 12) ** 6))
        gain = 1 - np.cos(rows * self.down + cols * self.across) * fade
        area = np.outer(weights, np.tile(weights, 2)) / (2 * math.pi**2)
        self._gains = (gain * area).reshape(len(lags), area.size)

    def of(self, model: GaussianModel) -> np.ndarray:
        return self._gains @ (1 / model.spectrum(self.down, self.across)).ravel()


def semivariance(model: GaussianModel, lags: np.ndarray) -> np.ndarray:
    """Return half the expected squared difference of pixels that are (down, across) apart."""
    return Lags(lags).of(model)


def line_spectrum(model: GaussianModel, waves: np.ndarray) -> np.ndarray:
    """Return the power spectra of a row and of a column. White noise's would be its variance."""
    nodes, weights, _ = _nodes(1)
    other, weights = np.concatenate([nodes, -nodes])[:, None], np.tile(weights, 2)
    spectra = model.spectrum(other, waves), model.spectrum(waves, other)
    return np.array([weights @ (1 / each) for each in spectra]) / (2 * math.pi)

"""Second moments of a model on the endless lattice, by quadrature of its spectrum."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from scipy import special

from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel, shifted_product
from gmrfscale.models.lattice import Metric, frequencies

_LOWEST_WAVE = 1e-3


def _block_gain(waves: np.ndarray, step: int) -> np.ndarray:
    """Return the share of each wave's power that the mean of `step` pixels keeps."""
    return (np.sin(step * waves / 2) / (step * np.sin(waves / 2))) ** 2


@cache
def _nodes(step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return frequencies from 0 to pi, dense near 0, their weights, and a block mean's gain."""
    waves, weights = frequencies(32, _LOWEST_WAVE * 32 / step)
    return waves, weights, _block_gain(waves, step)


@lru_cache(maxsize=64)
def variance_within(model: GaussianModel, step: int) -> float:
    """Return the expected variance of the pixels of a `step` by `step` block about its mean."""
    waves, weights, gain = _nodes(step)
    density = (1 / model.spectrum(waves[:, None], np.array([[waves], [-waves]]))).sum(axis=0)
    return float(weights @ (density * (1 - np.outer(gain, gain))) @ weights) / (2 * math.pi**2)


@cache
def _high_passes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return frequencies down and across, and their weights under ever lower cut-offs."""
    waves, weights = frequencies(32, 0.005)
    down, across = waves[:, None], np.concatenate([waves, -waves])
    power = Metric().symbol(down, across).ravel() ** 2
    passes = power / (power + np.geomspace(6, 0.02, 24)[:, None] ** 4)
    return down, across, passes * np.outer(weights, np.tile(weights, 2)).ravel() / (2 * math.pi**2)


@lru_cache(maxsize=32)
def variances_by_scale(model: GaussianModel) -> np.ndarray:
    """Return the variance of the field's detail, up to each of some increasing lengths."""
    down, across, weights = _high_passes()
    return weights @ (1 / model.spectrum(down, across)).ravel()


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
        rows, cols = lags[:, 0, None, None] * self.down, lags[:, 1, None, None] * self.across
        # The nodes cannot follow a wave of many cycles across the lag, whose cosine averages out.
        down, across = (np.exp(1j * angle - (angle / 12) ** 6) for angle in (rows, cols))
        gain = 1 - down.real * across.real + down.imag * across.imag
        self._area = np.outer(weights, np.tile(weights, 2)) / (2 * math.pi**2)
        self._gains = (gain * self._area).reshape(len(lags), self._area.size)

    def of(self, model: GaussianModel) -> np.ndarray:
        return self._gains @ (1 / model.spectrum(self.down, self.across)).ravel()

    def relative(self, models: Sequence[GaussianModel], step: int) -> np.ndarray:
        """Return each model's semivariances over its variance within blocks of this size."""
        densities = np.array([_density(model, self.down, self.across).ravel() for model in models])
        within = self._area * (1 - _block_gain(self.down, step) * _block_gain(self.across, step))
        return densities @ self._gains.T / (densities @ within.ravel())[:, None]


def _density(model: GaussianModel, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return a multiple of the spectral density, which spares the quadrature of its scale."""
    if isinstance(model, ProductModel):
        return 1 / shifted_product(model.metric.symbol(down, across), model.shifts)
    return 1 / model.spectrum(down, across)


def semivariance(model: GaussianModel, lags: np.ndarray) -> np.ndarray:
    """Return half the expected squared difference of pixels that are (down, across) apart."""
    return Lags(lags).of(model)


def line_spectrum(model: GaussianModel, waves: np.ndarray) -> np.ndarray:
    """Return the power spectra of a row and of a column. White noise's would be its variance."""
    nodes, weights, _ = _nodes(1)
    other, weights = np.concatenate([nodes, -nodes])[:, None], np.tile(weights, 2)
    spectra = model.spectrum(other, waves), model.spectrum(waves, other)
    return np.array([weights @ (1 / each) for each in spectra]) / (2 * math.pi)

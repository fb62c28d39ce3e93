"""The covariance function and power spectrum of a slice, beside its model's."""

import numpy as np
import xarray as xr
from scipy.fft import irfft, rfft

from gmrfscale.engine.job import Job
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.fitting.variogram import empirical, residual_weights
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.spectral import line_spectrum, semivariance
from gmrfscale.observations.slices import ObservedSlice

DIRECTIONS = ("along rows", "along columns")
_WINDOWS, _SIDE = 8, 160
_WAVELENGTHS = 2 ** np.linspace(1, 6, 21)
_LONGEST_LAG = 64
_FAR = (4096, 4096)


def second_moments(job: Job, data: ObservedSlice, model: GaussianModel) -> xr.Dataset:
    """Return the data's and the model's covariance, semivariance and spectrum, by direction.

    The data are taken about their least-squares trend. Noise is in the spectra alone.
    """
    pyramid = Pyramid(job, data, Mean.of(data, model))
    overview, weights = pyramid.overview, residual_weights(pyramid)
    assert overview.probes is not None
    noise = float(overview.noise[overview.observed].mean())
    variance = np.var(weights @ overview.probes[:, overview.observed]) - noise
    found = empirical([pyramid])
    by_lag = dict(zip(map(tuple, found.lags.tolist()), found.values, strict=True))
    lags = 1 << np.arange(max(1, (max(data.shape) // 2).bit_length()))
    steps = np.array([[(0, lag) for lag in lags], [(lag, 0) for lag in lags]])
    measured = [[by_lag.get(tuple(step), np.nan) for step in row] for row in steps.tolist()]
    modelled = semivariance(model, steps).reshape(2, -1)
    waves = 2 * np.pi / _WAVELENGTHS
    in_space, in_waves = ("direction", "lag"), ("direction", "wavelength")
    return xr.Dataset(
        {
            "covariance": (in_space, variance - np.array(measured)),
            "model_covariance": (in_space, _variance(model) - modelled),
            "semivariance": (in_space, np.array(measured)),
            "model_semivariance": (in_space, modelled),
            "spectrum": (in_waves, _spectra(pyramid, weights, waves)),
            "model_spectrum": (in_waves, line_spectrum(model, waves) + noise),
        },
        {"direction": list(DIRECTIONS), "lag": lags, "wavelength": _WAVELENGTHS},
    )


def _variance(model: GaussianModel) -> float:
    if isinstance(model, ProductModel):
        return model.sd**2
    return np.nan if model.flat_degree >= 0 else float(semivariance(model, np.array(_FAR))[0])


def _spectra(pyramid: Pyramid, weights: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Return lag-window estimates from the differences of neighbours, which allow for gaps and
    keep the long waves' power from leaking into the short."""
    shape = pyramid.window_shape(1, _SIDE)
    sums = np.zeros((2, 2, _LONGEST_LAG))
    for patch in pyramid.sample(1, shape, _WINDOWS, pyramid.overview.counts):
        values = np.where(patch.observed, np.tensordot(weights, patch.data, 1), np.nan)
        for total, lines in zip(sums, (values, values.T), strict=True):
            steps, size = np.diff(lines, axis=1), lines.shape[1] + _LONGEST_LAG
            if steps.size:
                both = np.array([np.nan_to_num(steps), np.isfinite(steps)])
                total += irfft((abs(rfft(both, size)) ** 2).sum(axis=1), size)[:, :_LONGEST_LAG]
    products, pairs = sums[:, 0], sums[:, 1].round()
    lags = np.arange(_LONGEST_LAG)
    taper = np.where(lags, 2, 1) * np.cos(np.pi / 2 * lags / _LONGEST_LAG) ** 2
    power = (products / pairs.clip(1) * (pairs > 0) * taper) @ np.cos(np.outer(lags, waves))
    return np.where(power > 0, power / (2 * np.sin(waves / 2)) ** 2, np.nan)

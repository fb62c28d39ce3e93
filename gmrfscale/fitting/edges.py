"""Default scales of a Geman-McClure model, from the differences of neighbouring pixels."""

import math
from functools import partial
from operator import add

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.models.edges import GemanMcClure
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, block_windows

# Differences are counted in bins of 1/32 of an octave, from 2^-64 to 2^64.
_BINS_AN_OCTAVE, _OCTAVES = 32, 64
_BINS = 2 * _BINS_AN_OCTAVE * _OCTAVES
_MEDIAN_TO_SD = 1.4826
_SIGMA_IN_NOISE = 0.3
_THRESHOLD_IN_SIGMA = 2.5


def _differences(data: ObservedSlice, core: Window) -> np.ndarray:
    """Return the histogram of a tile's differences, their sum, and the sum of their variances."""
    window = core._replace(
        bottom=min(core.bottom + 1, data.shape[0]), right=min(core.right + 1, data.shape[1])
    )
    values, precision, _ = data.read(window)
    with np.errstate(divide="ignore"):
        pixels = np.array([values, 1 / precision])
        down, across = pixels[:, :, : core.shape[1]], pixels[:, : core.shape[0]].swapaxes(1, 2)
        sizes = np.concatenate([np.abs(np.diff(p[0], axis=0)).ravel() for p in (down, across)])
        noise = np.concatenate([(p[1, 1:] + p[1, :-1]).ravel() for p in (down, across)])
        sizes, noise = sizes[np.isfinite(sizes)], noise[np.isfinite(sizes)]
        bins = ((np.log2(sizes) + _OCTAVES) * _BINS_AN_OCTAVE).clip(0, _BINS - 1)
    return np.append(np.bincount(bins.astype(int), minlength=_BINS), [sizes.sum(), noise.sum()])


def settle(
    job: Job, slices: list[ObservedSlice], model: GemanMcClure, fit_noise: bool
) -> tuple[GemanMcClure, float | None]:
    """Return the model with both its parameters, and the noise if that is to be fitted."""
    if not (fit_noise or model.sigma is None):
        threshold = model.threshold or _THRESHOLD_IN_SIGMA * model.sigma
        return GemanMcClure(model.sigma, threshold), None
    spread, noise = _spread(job, slices)
    noise = spread / math.sqrt(2) if fit_noise else noise
    # A first-order field's differences have the variance sigma^2 / 2. The noise adds twice its
    # own, and the edges raise the median as much as one more.
    texture = 2 * max(spread**2 - 3 * noise**2, 0)
    sigma = model.sigma or math.sqrt(texture + (_SIGMA_IN_NOISE * noise) ** 2)
    settled = GemanMcClure(sigma, model.threshold or _THRESHOLD_IN_SIGMA * sigma)
    return settled, noise if fit_noise else None


def _spread(job: Job, slices: list[ObservedSlice]) -> tuple[float, float]:
    """Return a robust sd of the differences between observed neighbours, and the given noise."""
    found = np.zeros(_BINS + 2)
    for data in slices:
        found += job.fold(
            "differences", partial(_differences, data), block_windows(data.shape), add, batch=4
        )
    counts, (total, variance) = found[:_BINS].cumsum(), found[_BINS:]
    if not counts[-1]:
        raise InputError(
            "No two neighbouring pixels are observed, so the scales cannot be measured. Give "
            "GemanMcClure its sigma, and the noise as a number."
        )
    median = int(np.searchsorted(counts, counts[-1] / 2))
    spread = _MEDIAN_TO_SD * 2 ** ((median + 0.5) / _BINS_AN_OCTAVE - _OCTAVES)
    # Most neighbours are equal in coarsely rounded data, and all are in a constant raster.
    spread = spread if median else total / counts[-1] or 1e-6
    return float(spread), math.sqrt(variance / counts[-1] / 2)

"""Links: increasing maps from a latent Gaussian value to the units of a result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

_WIDE_SD = 1.5


class Link(NamedTuple):
    """`moments` takes the mean and variance of a normal value to those of its `inverse`."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    moments: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _exp(latent: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(latent)


def _lognormal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore"):
        return np.exp(mean + variance / 2), np.expm1(variance) * np.exp(2 * mean + variance)


def log_moments(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of the logarithm of a lognormal value."""
    variance = np.log1p(variance / mean**2)
    return np.log(mean) - variance / 2, variance


def _logit_normal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Working with the rarer outcome keeps a variance near certainty clear of cancellation.
    low, sd = -np.abs(mean), np.sqrt(variance)
    result, wide = np.empty((2, *mean.shape)), sd > _WIDE_SD
    result[:, ~wide] = _over_the_normal(low[~wide], sd[~wide])
    result[:, wide] = _over_the_logistic(low[wide], sd[wide])
    return np.where(mean > 0, 1 - result[0], result[0]), result[1].clip(0)


def _over_the_normal(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logit-normal moments by Gauss-Hermite quadrature, which needs a narrow normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    centre, first, second = expit(mean), np.zeros(mean.shape), np.zeros(mean.shape)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        change = expit(mean + node * sd) - centre
        first += weight * change
        second += weight * change**2
    return centre + first, second - first**2


def _over_the_logistic(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a wide normal, by the trapezoid rule over a logistic variable L.

    E p = P(L < x), and E p(1 - p) is the density of L - x at 0.
    """
    first, slope = np.zeros(mean.shape), np.zeros(mean.shape)
    for node in np.arange(-24.0, 19.0):
        weight, score = expit(node) * expit(-node), (mean - node) / sd
        first += weight * ndtr(score)
        slope += weight * np.exp(-(score**2) / 2)
    return first, first * (1 - first) - slope / (sd * math.sqrt(2 * math.pi))


LOG, LOGIT = Link(np.log, _exp, _lognormal), Link(logit, expit, _logit_normal)

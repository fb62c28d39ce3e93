"""Counts whose rate, or probability, is a function of a latent Gaussian value.

A pixel has a count y and a size n, which is its exposure or its number of trials.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr

# A floor on the curvature shortens a Newton step and leaves the mode where it is.
_LEAST_WEIGHT = 1e-10
_WIDE_SD = 1.5


class CountLikelihood(ABC):
    """An exponential family with its canonical link. `size_name` is the keyword that gives n."""

    name: str
    size_name: str
    quantity: str

    @abstractmethod
    def link(self, value: np.ndarray) -> np.ndarray:
        """Return the latent value of a rate or a probability."""

    @abstractmethod
    def level(self, count: float, size: float) -> float:
        """Return a finite latent value that suits these totals."""

    @abstractmethod
    def inverse_link(self, latent: np.ndarray) -> np.ndarray:
        """Return the rate or the probability."""

    @abstractmethod
    def curvature(self, latent: np.ndarray) -> np.ndarray:
        """Return minus the second derivative of the log density, for a size of 1."""

    @abstractmethod
    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return the logarithm of each count's probability."""

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the inverse link of a normal value."""

    @abstractmethod
    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return where to expand next, after a Newton step from `latent` led to `target`."""

    def start(self, counts: np.ndarray, sizes: np.ndarray, level: float) -> np.ndarray:
        """Return each count's own latent value, shrunk to `level` by one unit of information."""
        extra = 1 / self.curvature(np.array(level))
        return self.link((counts + extra * self.inverse_link(np.array(level))) / (sizes + extra))

    def expand(
        self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gaussian observation, and its precision, that match to second order."""
        weight = np.maximum(sizes * self.curvature(latent), _LEAST_WEIGHT)
        return latent + (counts - sizes * self.inverse_link(latent)) / weight, weight


def _damped(latent: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Shorten each step d to log(1 + d), over which a curvature grows by 1 + d at most."""
    change = target - latent
    return latent + np.sign(change) * np.log1p(np.abs(change))


class Poisson(CountLikelihood):
    """y is Poisson with the mean n exp(x)."""

    name, size_name, quantity = "poisson", "exposure", "rate"

    def link(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def level(self, count: float, size: float) -> float:
        return math.log((count + 0.5) / size)

    def inverse_link(self, latent: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(latent)

    def curvature(self, latent: np.ndarray) -> np.ndarray:
        return self.inverse_link(latent)

    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return counts * (latent + np.log(sizes)) - sizes * np.exp(latent) - gammaln(counts + 1)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):
            rate = np.exp(mean + variance / 2)
            return rate, np.expm1(variance) * rate**2

    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.minimum(target, _damped(latent, target))


class Binomial(CountLikelihood):
    """y is the number of successes in n trials, each with the probability 1 / (1 + exp(-x))."""

    name, size_name, quantity = "binomial", "trials", "probability"

    def link(self, value: np.ndarray) -> np.ndarray:
        return logit(value)

    def level(self, count: float, size: float) -> float:
        return math.log((count + 0.5) / (size - count + 0.5))

    def inverse_link(self, latent: np.ndarray) -> np.ndarray:
        return expit(latent)

    def curvature(self, latent: np.ndarray) -> np.ndarray:
        return expit(latent) * expit(-latent)

    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        ways = gammaln(sizes + 1) - gammaln(counts + 1) - gammaln(sizes - counts + 1)
        return ways + counts * latent - sizes * np.logaddexp(0, latent)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Working with the rarer outcome keeps a variance near certainty clear of cancellation.
        low, sd = -np.abs(mean), np.sqrt(variance)
        result, wide = np.empty((2, *mean.shape)), sd > _WIDE_SD
        result[:, ~wide] = _over_the_normal(low[~wide], sd[~wide])
        result[:, wide] = _over_the_logistic(low[wide], sd[wide])
        return np.where(mean > 0, 1 - result[0], result[0]), result[1].clip(0)

    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.where((target - latent) * latent > 0, target, _damped(latent, target))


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


LIKELIHOODS: dict[str, CountLikelihood] = {"poisson": Poisson(), "binomial": Binomial()}

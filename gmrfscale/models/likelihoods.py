"""Counts whose rate, or probability, is a function of a latent Gaussian value.

A pixel has a count y and a size n, which is its exposure or its number of trials.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, gammaln

from gmrfscale.models.links import LOG, LOGIT, Link

# A floor on the curvature shortens a Newton step and leaves the mode where it is.
_LEAST_WEIGHT = 1e-10


class CountLikelihood(ABC):
    """An exponential family with its canonical link. `size_name` is the keyword that gives n."""

    name: str
    size_name: str
    quantity: str
    link: Link

    @abstractmethod
    def level(self, count: float, size: float) -> float:
        """Return a finite latent value that suits these totals."""

    @abstractmethod
    def curvature(self, latent: np.ndarray) -> np.ndarray:
        """Return minus the second derivative of the log density, for a size of 1."""

    @abstractmethod
    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return the logarithm of each count's probability."""

    @abstractmethod
    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return where to expand next, after a Newton step from `latent` led to `target`."""

    def start(self, counts: np.ndarray, sizes: np.ndarray, level: float) -> np.ndarray:
        """Return each count's own latent value, shrunk to `level` by one unit of information."""
        extra = 1 / self.curvature(np.array(level))
        return self.link.forward(
            (counts + extra * self.link.inverse(np.array(level))) / (sizes + extra)
        )

    def expand(
        self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gaussian observation, and its precision, that match to second order."""
        weight = np.maximum(sizes * self.curvature(latent), _LEAST_WEIGHT)
        return latent + (counts - sizes * self.link.inverse(latent)) / weight, weight


def _damped(latent: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Shorten each step d to log(1 + d), over which a curvature grows by 1 + d at most."""
    change = target - latent
    return latent + np.sign(change) * np.log1p(np.abs(change))


class Poisson(CountLikelihood):
    """y is Poisson with the mean n exp(x)."""

    name, size_name, quantity, link = "poisson", "exposure", "rate", LOG

    def level(self, count: float, size: float) -> float:
        return math.log((count + 0.5) / size)

    def curvature(self, latent: np.ndarray) -> np.ndarray:
        return self.link.inverse(latent)

    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return counts * (latent + np.log(sizes)) - sizes * np.exp(latent) - gammaln(counts + 1)

    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.minimum(target, _damped(latent, target))


class Binomial(CountLikelihood):
    """y is the number of successes in n trials, each with the probability 1 / (1 + exp(-x))."""

    name, size_name, quantity, link = "binomial", "trials", "probability", LOGIT

    def level(self, count: float, size: float) -> float:
        return math.log((count + 0.5) / (size - count + 0.5))

    def curvature(self, latent: np.ndarray) -> np.ndarray:
        return expit(latent) * expit(-latent)

    def log_density(self, counts: np.ndarray, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        ways = gammaln(sizes + 1) - gammaln(counts + 1) - gammaln(sizes - counts + 1)
        return ways + counts * latent - sizes * np.logaddexp(0, latent)

    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.where((target - latent) * latent > 0, target, _damped(latent, target))


LIKELIHOODS: dict[str, CountLikelihood] = {"poisson": Poisson(), "binomial": Binomial()}

"""Counts whose rate, or probability, is a function of a latent Gaussian value.

A pixel has a count y and a size n, which is its exposure or its number of trials.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from scipy.special import expit, gammaln

from gmrfscale.errors import InputError
from gmrfscale.models.links import LOG, LOGIT, Link

# A floor on the curvature shortens a Newton step and leaves the mode where it is.
_LEAST_WEIGHT = 1e-10
_LARGEST_MEAN = 1e15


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
    def draw(self, rng: np.random.Generator, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return a random count for each latent value."""

    @abstractmethod
    def dispersion(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return a unit count's expected variance, given its rate's mean and variance."""

    @abstractmethod
    def step(self, latent: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Return where to expand next, after a Newton step from `latent` led to `target`."""

    def faults(self, counts: np.ndarray, sizes: np.ndarray) -> list[int]:
        """Count the observations that are impossible in each of the ways that `refuse` names."""
        bounded = self.size_name == "trials"
        marks = [
            (counts < 0) | (counts != counts.round()),
            ~(np.isfinite(sizes) & (sizes >= 0)),
            counts > sizes if bounded else (counts > 0) & (sizes == 0),
            bounded & (sizes != sizes.round()),
        ]
        return [int(np.count_nonzero(mark)) for mark in marks]

    def refuse(self, faults: Iterable[float], places: str) -> None:
        """Raise an error for the first kind of `faults` that any pixels or points have."""
        messages = (
            "Counts must be whole numbers, zero or more, and {count:,} are not. Give the counts "
            "themselves, not rates or shares, with their {name}; and check the nodata value.",
            "The {name} is missing or negative at {count:,} observed {places}. Give each its "
            "{name}, or leave those {places} out.",
            "At {count:,} {places} the count is more than its {name} can give. Check the {name} "
            "(1 by default), or leave those {places} out.",
            "The trials must be whole numbers, and {count:,} are not.",
        )
        for count, message in zip(faults, messages, strict=True):
            if count:
                raise InputError(
                    message.format(count=int(count), name=self.size_name, places=places)
                )

    def start(
        self, counts: np.ndarray, sizes: np.ndarray, level: np.ndarray | float, weight: float = 1.0
    ) -> np.ndarray:
        """Return each count's own latent value, shrunk to `level` by this much information."""
        extra = weight / self.curvature(level := np.asarray(level))
        return self.link.forward((counts + extra * self.link.inverse(level)) / (sizes + extra))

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

    def draw(self, rng: np.random.Generator, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return rng.poisson((sizes * self.link.inverse(latent)).clip(max=_LARGEST_MEAN))

    def dispersion(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return mean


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

    def draw(self, rng: np.random.Generator, sizes: np.ndarray, latent: np.ndarray) -> np.ndarray:
        return rng.binomial(sizes.astype(np.int64), expit(latent))

    def dispersion(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) - variance


LIKELIHOODS: dict[str, CountLikelihood] = {"poisson": Poisson(), "binomial": Binomial()}

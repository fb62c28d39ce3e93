"""A pixel's posterior distribution when it is not normal: censored, through a link, or an angle."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.links import LOG, Link, log_moments

Limits = tuple[float, float]
_FAR = 38.0
# Beyond this ratio of a vector's length to its sd, its angle is normal.
_SHARPEST = 60.0


def latent_limits(limits: Limits, log: bool) -> Limits:
    """Return the limits of the Gaussian field."""
    low, high = (math.log(end) if end > 0 else -math.inf for end in limits) if log else limits
    return low, high


def _clipped(limits: Limits, log: bool, latent: np.ndarray) -> np.ndarray:
    return np.clip(LOG.inverse(latent) if log else latent, *limits)


def _censored_moments(
    limits: Limits, log: bool, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sd = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        a, b = ((end - mean) / sd for end in latent_limits(limits, log))
        if log:
            ends = [(end, share) for end, share in zip(limits, ndtr([a, -b]), strict=True)]
            first, second = (
                sum(end**k * share for end, share in ends if 0 < end < math.inf)
                + np.exp(k * mean + k**2 * variance / 2) * (ndtr(b - k * sd) - ndtr(a - k * sd))
                for k in (1, 2)
            )
            spread = second - first**2
        else:
            a, b = a.clip(-_FAR, _FAR), b.clip(-_FAR, _FAR)
            below, above = ndtr(a), ndtr(-b)
            at_a, at_b = (np.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (a, b))
            shift = a * below + b * above + at_a - at_b
            second = 1 + (a**2 - 1) * below + (b**2 - 1) * above + a * at_a - b * at_b
            first, spread = mean + sd * shift, variance * (second - shift**2)
    exact = variance == 0
    first = np.where(exact, _clipped(limits, log, mean), np.clip(first, *limits))
    return first, np.where(exact, 0.0, spread.clip(0))


def censored(limits: Limits, log: bool) -> Link:
    """Return the link of a field that reads as a limit wherever it is beyond that limit."""
    forward = np.log if log else np.asarray
    return Link(forward, partial(_clipped, limits, log), partial(_censored_moments, limits, log))


@cache
def _projected_normal() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate the angle between a normal vector and its mean, by the mean's length in sds.

    Returns the lengths, the angles, the distribution of their size, and their mean square.
    """
    lengths = np.sinh(np.linspace(0, math.asinh(_SHARPEST), 400))
    angles = math.pi * np.linspace(0, 1, 1501) ** 2
    middles = (angles[1:] + angles[:-1]) / 2
    along, base = np.outer(lengths, np.cos(middles)), -(lengths[:, None] ** 2) / 2
    peak = math.sqrt(2 * math.pi) * along * np.exp(log_ndtr(along) + along**2 / 2 + base)
    masses = (np.exp(base) + peak).clip(0) * np.diff(angles)
    masses /= masses.sum(axis=1, keepdims=True)
    return lengths, angles, np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))), masses @ middles**2


def angle_variance(length: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the mean squared angle in radians between an isotropic normal vector and its mean."""
    lengths, _, _, squares = _projected_normal()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = length / np.sqrt(variance)
        return np.where(
            ratio > _SHARPEST, ratio**-2.0, np.interp(ratio, lengths, squares**-0.5) ** -2.0
        )


def _angle_quantile(variance: np.ndarray, level: float) -> np.ndarray:
    _, angles, shares, squares = _projected_normal()
    sizes = np.array([np.interp(abs(2 * level - 1), row, angles) for row in shares])
    sd, sds = np.sqrt(variance), np.sqrt(squares)
    return math.copysign(1, level - 0.5) * sd * np.interp(sd, sds[::-1], (sizes / sds)[::-1])


@dataclass(frozen=True)
class Marginal:
    """The family of a result's distributions. Angles lie from `origin` to a `period` beyond."""

    likelihood: str | None = None
    log: bool = False
    limits: Limits | None = None
    period: float | None = None
    origin: float = 0.0

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Marginal":
        """Return the family that a result's attributes, or a slice's report, describe."""
        limits = attrs.get("limits")
        if limits is not None:
            low, high = json.loads(limits) if isinstance(limits, str) else limits
            limits = -math.inf if low is None else low, math.inf if high is None else high
        likelihood = attrs.get("likelihood") if attrs.get("likelihood") in LIKELIHOODS else None
        origin = attrs.get("least_angle", 0.0)
        return cls(likelihood, bool(attrs.get("log")), limits, attrs.get("period"), origin)

    @property
    def field(self) -> str:
        """The prefix of the result's mean and variance that fix a pixel's distribution."""
        return "latent" if self.likelihood or self.limits else "posterior"

    @property
    def link(self) -> Link | None:
        if self.likelihood:
            return LIKELIHOODS[self.likelihood].link
        return censored(self.limits, self.log) if self.limits else LOG if self.log else None

    def latent(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments before the link, from those of `field`."""
        return log_moments(mean, variance) if self.log and not self.limits else (mean, variance)

    def offset(self, variance: np.ndarray, level: float) -> np.ndarray:
        """Return a quantile less the mean, before the link."""
        if not self.period:
            return ndtri(level) * np.sqrt(variance)
        radius = self.period / (2 * math.pi)
        return radius * _angle_quantile(variance / radius**2, level)

    def quantile(self, mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        """Return a quantile in the data's units, from the `latent` moments."""
        value = mean + self.offset(variance, level)
        return self.wrapped(value) if (link := self.link) is None else link.inverse(value)

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """Return angles within their range, and other values as they are."""
        if not self.period:
            return values
        # The second remainder turns a tiny negative angle, which rounds to the period, into 0.
        return (values - self.origin) % self.period % self.period + self.origin

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return one less the other, for angles the shorter way round."""
        if not self.period:
            return one - other
        return (one - other + self.period / 2) % self.period - self.period / 2

"""Running sums over several chains, which give moments and diagnostics with no draw stored.

The second half of the sweeps is kept. Each chain's share is cut in two for the split R-hat, and
each half into batches, whose means give the effective sample size.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from gmrfscale.kernels.gibbs import add_draws

_BATCHES_A_HALF = 4
LEAST_SWEEPS = 8 * _BATCHES_A_HALF
_RHAT_LIMIT = 1.1
_FALSE_ALARM = 1e-3
# Sums are taken about the first kept draw, so that the squares do not cancel.
_ORIGIN, _SQUARES, _TOTAL, _BATCH_SQUARES, _HALF_SQUARES, _POOLED = range(6)


@dataclass(frozen=True)
class Sums:
    """The layout of an array (`depth`, pixels) that starts as zeros at sweep `first`."""

    chains: int
    sweeps: int

    @property
    def depth(self) -> int:
        return _POOLED + 2 * self.chains

    @property
    def batch(self) -> int:
        return self.sweeps // (4 * _BATCHES_A_HALF)

    @property
    def half(self) -> int:
        return self.batch * _BATCHES_A_HALF

    @property
    def first(self) -> int:
        return self.sweeps - 2 * self.half

    def add(self, sums: np.ndarray, state: np.ndarray, chosen: np.ndarray, sweep: int) -> None:
        """Count the `chosen` rows of `state`, (unknowns, chains), as they are after a sweep."""
        if sweep < self.first:
            return
        if sweep == self.first:
            sums[_ORIGIN] = state[chosen, 0]
        batches, halves = sums[_POOLED : -self.chains], sums[-self.chains :]
        add_draws(state, chosen, sums[_ORIGIN], sums[_SQUARES], batches)
        kept = sweep + 1 - self.first
        if kept % self.batch == 0:
            halves += batches
            for batch in batches:
                sums[_BATCH_SQUARES] += batch**2
            batches[:] = 0
        if kept % self.half == 0:
            for half in halves:
                sums[_TOTAL] += half
                sums[_HALF_SQUARES] += half**2
            halves[:] = 0

    def summarise(self, sums: np.ndarray) -> np.ndarray:
        """Return the mean, the variance, the split R-hat and the effective sample size."""
        half, halves = self.half, 2 * self.chains
        count = half * halves
        explained = sums[_TOTAL] ** 2 / count
        variance = (sums[_SQUARES] - explained).clip(0) / (count - 1)
        within = (sums[_SQUARES] - sums[_HALF_SQUARES] / half) / (count - halves)
        between = (sums[_HALF_SQUARES] / half - explained) / (halves - 1)
        batches = (sums[_BATCH_SQUARES] / self.batch - explained) / (count // self.batch - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = np.sqrt((half - 1 + between / within) / half)
            # Where the chains disagree, batches are too short to be independent.
            size = count * variance / np.where(rhat > _RHAT_LIMIT, between, batches)
        return np.array([sums[_ORIGIN] + sums[_TOTAL] / count, variance, rhat, size.clip(1, count)])

    def rhat_limit(self, pixels: int) -> float:
        """Return 1.1, or more if independent draws would pass that by chance at some pixel."""
        halves = 2 * self.chains
        ratio = 1 / fdtri(halves * (self.half - 1), halves - 1, _FALSE_ALARM / max(pixels, 1))
        return max(_RHAT_LIMIT, math.sqrt((self.half - 1 + ratio) / self.half))

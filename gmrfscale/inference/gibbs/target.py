"""What the two Gibbs samplers share: full conditionals, chains, and running sums of their draws.

The sums give moments and diagnostics with no draw stored. The second half of the sweeps is kept.
Each chain's share is cut in two for the split R-hat, and each half into batches, whose means give
the effective sample size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.special import fdtri

from gmrfscale.engine.job import Job
from gmrfscale.engine.records import plain
from gmrfscale.engine.sources import Source
from gmrfscale.engine.store import Store
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.kernels.gibbs import add_draws
from gmrfscale.kernels.random import stream
from gmrfscale.models.geometry import Region
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.windows import Index, Window

_BATCHES_A_HALF = 4
LEAST_SWEEPS = 8 * _BATCHES_A_HALF
_RHAT_LIMIT = 1.1
_FALSE_ALARM = 1e-3
# Sums are taken about the first kept draw, so that the squares do not cancel.
_ORIGIN, _SQUARES, _TOTAL, _BATCH_SQUARES, _HALF_SQUARES, _POOLED = range(6)
# Tiles' set-up is kept between passes if it takes no more scratch space than this in all.
SHELF_BYTES = 1 << 30
_LEVELS = np.array([1.0, -1.0, 0.5, -0.5])


@dataclass(frozen=True)
class Sums:
    """Running sums of the draws, in an array (`depth`, pixels) that is zero at sweep `first`."""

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


class BitwiseProblem(Problem):
    """A chain would magnify any difference in rounding between one tiling and another."""

    def region(self, window: Window, domain: np.ndarray) -> Region:
        return Region(self.data.geometry, window, domain, same_bits=True)


class Local(NamedTuple):
    """The posterior precision and linear term of one window.

    The unknown `pixels` of a `window`, less the centre, have the density exp(b'x - x'Ax / 2).

    The rows of A and b are right for the pixels marked `inside`.
    """

    window: Window
    pixels: np.ndarray
    inside: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray

    @classmethod
    def of(cls, problem: Problem, part: Window) -> "Local | None":
        """Return what the unknowns of `part` depend on, or None if it has none."""
        if (built := problem.system(part)) is None:
            return None
        system, window = built
        inside = part.mask(window).ravel()[system.pixels]
        if not inside.any():
            return None
        if not (system.matrix.diagonal()[inside] > 0).all():
            raise SingularError
        # One order of summation, whatever the window.
        matrix = system.matrix.sorted_indices()
        return cls(window, system.pixels, inside, matrix, system.rhs[0] + matrix @ system.start[0])


@dataclass(frozen=True)
class Chains:
    """A set of Markov chains, by their `numbers`. `key` is the seed and the slice's number.

    They start flat, at levels up to `spread` from `middle`, so that a slow part of the field
    shows as disagreement between them. With `sums`, their draws are added up.
    """

    numbers: range
    sweeps: int
    key: tuple[int, int]
    middle: float
    spread: float
    sums: Sums | None

    @property
    def keys(self) -> np.ndarray:
        return np.array([stream(*self.key, "gibbs", n) for n in self.numbers], np.uint64)

    @property
    def levels(self) -> np.ndarray:
        return self.middle + self.spread * _LEVELS.take(self.numbers, mode="wrap")


@dataclass(frozen=True)
class Shelf:
    """A cache of each tile's conditionals or factor; None for a tile with no unknowns."""

    build: Callable[[Index], Any]
    store: Store | None
    name: str

    @classmethod
    def stock(
        cls, job: Job, build: Callable[[Index], Any], indices: Sequence[Index], size: int
    ) -> "Shelf":
        """Save the records, which take about `size` bytes, unless that is too much."""
        if size > SHELF_BYTES:
            return cls(build, None, "")
        shelf = cls(build, job.store, job.key("set-up"))
        job.map("set-up", partial(shelf._put, job.store), indices)
        return shelf

    def _put(self, store: Store, index: Index) -> None:
        store.save(f"{self.name}/{index[0]}.{index[1]}", self.build(index))

    def get(self, index: Index) -> Any:
        if self.store is None:
            return plain(self.build(index))
        return self.store.load(f"{self.name}/{index[0]}.{index[1]}")

    def clear(self) -> None:
        if self.store is not None:
            self.store.discard(self.name)


class GibbsSampler(Protocol):
    """A way to run chains on one posterior."""

    @property
    def shelf(self) -> Shelf: ...

    def run(self, job: Job, chains: Chains) -> tuple[Source, Source | None]:
        """Return the chains' last state and their sums, which are stored in the job's scope."""

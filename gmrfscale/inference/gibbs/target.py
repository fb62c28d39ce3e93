"""What the two samplers share: the posterior as conditionals, and the chains to run on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.engine.store import Store, plain
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.gibbs.sums import Sums
from gmrfscale.kernels.random import stream
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.windows import Index, Window

# Tiles' set-up is kept between passes if it takes no more scratch space than this in all.
SHELF_BYTES = 1 << 30
_LEVELS = np.array([1.0, -1.0, 0.5, -0.5])


class Local(NamedTuple):
    """The unknown `pixels` of a `window`, less the centre, have the density exp(b'x - x'Ax / 2).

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
        inside = covered(part, window)[system.pixels]
        if not inside.any():
            return None
        if not (system.matrix.diagonal()[inside] > 0).all():
            raise SingularError
        # One order of summation, whatever the window.
        matrix = system.matrix.sorted_indices()
        return cls(window, system.pixels, inside, matrix, system.rhs[0] + matrix @ system.start[0])


def covered(part: Window, window: Window) -> np.ndarray:
    """Mark, in flat order, the pixels of `window` that lie in `part`."""
    marks = np.zeros(window.shape, bool)
    marks[part.within(window)] = True
    return marks.ravel()


@dataclass(frozen=True)
class Chains:
    """The chains with these `numbers`. `key` is the seed and the slice's number.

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
    """Each tile's set-up as a read-only record, or None if the tile has no unknowns."""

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

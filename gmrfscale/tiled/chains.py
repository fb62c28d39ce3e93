"""Markov chains over tiles: several sweeps to a pass, inside a halo that is deep enough for them.

Colours and random numbers depend on a pixel's place in the raster alone. An error at the edge of a
window moves inwards by at most the stencil's reach with each colour, so the core of a window
follows the chain of the whole raster bit for bit.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from operator import add
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import StoredArray
from gmrfscale.errors import InputError
from gmrfscale.windows import Index, Shape, Tiling, Window

MAX_SWEEPS = 10_000_000
_SHALLOWEST_HALO = 48
# A pass is the unit of checkpointing, so even a chain that needs no halo is cut up.
_UPDATES_A_TASK = 1 << 30

Arrays = Mapping[str, StoredArray]


@dataclass(frozen=True)
class Colouring:
    """A colouring ``(slope * row + column) % period`` in which no coupled pixels are alike.

    On a wrapping grid whose width breaks the pattern, the last columns have colours of their own.
    """

    slope: int
    period: int
    reach: int
    width: int
    seam: bool

    @classmethod
    def of(cls, offsets: Iterable[tuple[int, int]], width: int, wrap: bool) -> "Colouring":
        """Return the pattern with the fewest colours for a stencil with these offsets."""
        steps = np.array([offset for offset in offsets if any(offset)], int).reshape(-1, 2)
        reach = int(np.abs(steps).max(initial=1))
        if wrap and width <= 2 * reach:
            raise InputError(
                f"A global grid needs over {2 * reach} columns for these sweeps; it has {width}. "
                "Resample it to a finer grid."
            )
        slope, period = next(
            (slope, period)
            for period in count(1)
            for slope in range(period)
            if (steps @ (slope, 1) % period).all()
        )
        return cls(slope, period, reach, width, wrap and width % period > 0)

    @property
    def halo(self) -> int:
        """How far one sweep carries an error."""
        return self.period * (1 + self.seam) * self.reach

    def sites(self, window: Window, core: Window, where: np.ndarray | None = None) -> np.ndarray:
        """List the window's pixels, or those marked, colour by colour.

        A row holds the flat index in the window, the raster's row and column, and the distance
        from the core.
        """
        rows, cols = window.pixels(self.width)
        late = self.seam & (cols >= self.width - self.reach)
        colours = (self.slope * rows[:, None] + cols) % self.period + self.period * late
        pixels = np.arange(colours.size) if where is None else np.flatnonzero(where)
        pixels = pixels[np.argsort(colours.ravel()[pixels].astype(np.uint16), kind="stable")]
        i, j = np.divmod(pixels, window.shape[1])
        places = np.arange(window.left, window.right)
        down = np.maximum(core.top - rows, rows + 1 - core.bottom).clip(0)
        across = np.maximum(core.left - places, places + 1 - core.right)
        columns = [pixels, rows[i], cols[j], np.maximum(down[i], across[j])]
        return np.stack(columns, axis=1, dtype=np.int32, casting="same_kind")


@dataclass(frozen=True)
class Schedule:
    """The tiles, how many `sweeps` a pass may hold, and the pixels of the largest `window`."""

    tiling: Tiling
    sweeps: int
    window: int

    @classmethod
    def of(cls, shape: Shape, wrap: bool, tile: int, halo: int, chains: int) -> "Schedule":
        """`halo` is that of one sweep."""
        # Every tile's halo would cover a raster this small.
        tiling = Tiling(shape, max(shape) if max(shape) <= _SHALLOWEST_HALO else tile)
        if len(tiling) == 1 and not wrap:
            pixels = math.prod(shape)
            return cls(tiling, max(1, _UPDATES_A_TASK // (pixels * chains)), pixels)
        sweeps = max(1, max(min(tile, max(shape)) // 4, _SHALLOWEST_HALO) // halo)
        rows, cols = (min(tiling.size, length) + 2 * sweeps * halo for length in shape)
        return cls(tiling, sweeps, min(rows, shape[0]) * (cols if wrap else min(cols, shape[1])))

    def plan(self, tile: int, sweeps: int, working: int, kept: int) -> Plan:
        """A pixel takes `working` bytes in a task and `kept` bytes between passes."""
        passes, tiles = 2 + -(-sweeps // self.sweeps), len(self.tiling)
        scratch = 2 * kept * math.prod(self.tiling.shape)
        return Plan(tile, tiles, 1, passes, passes * tiles, self.window * working, scratch)


class Sweeper(Protocol):
    """The update rule of a Markov chain. It is sent to every task."""

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        """The dtype and leading shape of each array that is kept between passes."""

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], Any]:
        """Return the arrays on `core` after these sweeps, and counts, such as of moves taken.

        It reads whatever halo it needs from `before`, which is empty at sweep 0. It may leave out
        an array that the next pass does not read.
        """


class Chain:
    """The client's side of a chain: its `arrays` after `done` sweeps, and the sum of its counts."""

    def __init__(self, job: Job, sweeper: Sweeper, schedule: Schedule) -> None:
        self._job, self._sweeper, self._schedule = job, sweeper, schedule
        self.arrays: Arrays = {}
        self.done = 0
        self.count: Any = 0

    def run_to(self, stop: int) -> None:
        """Go on until `stop` sweeps are done."""
        job, tiling = self._job, self._schedule.tiling
        while self.done < stop:
            sweeps = range(self.done, min(self.done + self._schedule.sweeps, stop))
            after = {
                name: job.array(f"sweep-{sweeps.stop}/{name}", tiling, *form)
                for name, form in self._sweeper.arrays.items()
            }
            task = partial(_advance, self._sweeper, self.arrays, after, tiling, sweeps)
            self.count = self.count + job.fold(f"sweeps-{sweeps.stop}", task, tiling.indices(), add)
            self.discard()
            self.arrays, self.done = after, sweeps.stop

    def discard(self) -> None:
        """Delete the present arrays."""
        self._job.discard(f"sweep-{self.done}")


def _advance(
    sweeper: Sweeper, before: Arrays, after: Arrays, tiling: Tiling, sweeps: range, index: Index
) -> Any:
    blocks, counted = sweeper.advance(before, tiling.window(index), sweeps)
    for name, block in blocks.items():
        after[name].write(index, block)
    return counted

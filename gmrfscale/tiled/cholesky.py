"""The multilevel Cholesky solve of one sparse system over the whole raster.

One climb of the quadtree factorises the matrix. A round then substitutes up and down it and solves
the leaves. The residual that a round leaves lies on the interfaces alone, so climbing once more
with it is cheap, and bounds the error of every pixel in its own posterior standard deviations.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.memory import return_freed_memory
from gmrfscale.tiled.layout import Layout
from gmrfscale.tiled.levels import Equations, Family, Levels
from gmrfscale.windows import Index, Tiling, Window

# Each group, and those with which it shares an edge.
Groups = dict[Index, list[Index]]

TOLERANCE = 5e-4
MAX_ROUNDS = 6
# With this many tiles the fullest go first, so that a pass does not end on one long task.
_WORTH_SORTING = range(3, 257)


@dataclass(frozen=True)
class Solution:
    """The unknowns, in the scratch store. `error` is in posterior sds, at the worst pixel."""

    levels: Levels
    first: str
    last: str
    misfit: np.ndarray
    depth: int
    rounds: int
    error: float

    def put_values(self, window: Window, into: np.ndarray, which: slice) -> None:
        """Write these solutions over the unknown pixels of a (solutions, rows, cols) array."""
        self.levels.read(self.last, window, into, which)

    def put_variance(self, window: Window, into: np.ndarray) -> None:
        self.levels.read(self.first, window, into, None)

    def discard(self) -> None:
        for solve in {self.first, self.last}:
            self.levels.discard(solve)


class MultilevelCholesky:
    """Solves systems that share one matrix, which the first solve factorises."""

    def __init__(self, job: Job, layout: Layout) -> None:
        self._job = job
        leaves = Tiling(layout.shape, layout.leaf)
        self._levels = Levels(
            job.store, job.key("system"), leaves, layout.leaves_a_side, layout.compression
        )
        self._families: list[list[Family]] = []
        self._joined: list[Index] | None = None
        self._tiles = self._levels.tiles.indices()

    def solve(self, name: str, equations: Equations, *, variance: bool = False) -> Solution:
        """Solve for all right-hand sides of `equations`; `name` must be new to this solver."""
        levels, job = self._levels, self._job.scope(name)
        rounds, loaded = [f"{name}-1"], self._joined is not None
        if self._joined is None:
            self._joined = self._factorise(equations, rounds[0])
        else:
            job.map("load", partial(levels.load, equations, rounds[0]), self._joined)
        joined = set(self._joined)
        work = [(tile, tile in joined) for tile in self._tiles]
        self._climb(job, rounds[0])
        error = np.inf
        while True:
            wanted = variance and len(rounds) == 1
            following = f"{name}-{len(rounds) + 1}"
            self._descend(job, rounds[-1], wanted)
            finish = partial(levels.finish, equations, list(rounds), following, wanted, loaded)
            misfit = np.asarray(job.fold(f"tiles-{len(rounds)}", finish, work, add))
            before, error = error, equations.error(self._climb(job, following), misfit)
            if error <= TOLERANCE or error > before / 2 or len(rounds) == MAX_ROUNDS:
                break
            rounds.append(following)
        for solve in [*rounds, following]:
            kept = solve in (rounds[0], rounds[-1])
            for part in ("/loads", "/sides", "/swept", "/interfaces") if kept else ("",):
                levels.discard(solve + part)
        depth = max(1, len(self._families))
        return Solution(levels, rounds[0], rounds[-1], misfit, depth, len(rounds), error)

    def release(self) -> None:
        """Delete the factorisation. The solutions stay."""
        for kind in ("edges", "fronts", "unmerged"):
            self._levels.discard(kind)
        if len(self._levels.tiles) > 1:
            return_freed_memory()

    def _factorise(self, equations: Equations, solve: str) -> list[Index]:
        levels, job = self._levels, self._job
        if len(levels.leaves) == 1:
            return []
        if len(self._tiles) in _WORTH_SORTING:
            windows = [levels.tiles.window(tile) for tile in self._tiles]
            sizes = job.map("unknowns", equations.unknowns, windows, batch=4)
            self._tiles = [self._tiles[n] for n in np.argsort(np.negative(sizes), kind="stable")]
        joined: Groups = {}
        groups: Groups = {}
        self._families = [[]]
        stripes = levels.stripe(0, max(self._tiles)) + 1
        # A stripe is merged once the next has been condensed, since they share edges.
        for stripe in range(stripes + 1):
            if tiles := [tile for tile in self._tiles if levels.stripe(0, tile) == stripe]:
                found = job.map("condense", partial(levels.condense, equations, solve), tiles)
                joined |= {
                    t: near for t, near in zip(tiles, found, strict=True) if near is not None
                }
            if stripe:
                ready = {t: near for t, near in joined.items() if levels.stripe(0, t) == stripe - 1}
                groups |= self._merge(solve, ready, stripe - 1)
        for _ in range((max(levels.tiles.counts) - 1).bit_length() if joined else 0):
            self._families.append([])
            groups = self._merge(solve, groups, 0)
        self._families = self._families if joined else []
        return list(joined)

    def _merge(self, solve: str, groups: Groups, stripe: int) -> Groups:
        """Merge some groups of the top level so far, and return their parents."""
        levels, job, level = self._levels, self._job, len(self._families) - 1
        pairs = [(g, (r, c)) for g in sorted(groups) for r, c in groups[g] if g < (r, c)]
        job.map(f"edges-{level}", partial(levels.compress, solve, level), pairs, batch=4)
        parents: dict[Index, list[Index]] = {}
        for row, col in sorted(groups):
            parents.setdefault((row // 2, col // 2), []).append((row, col))
        self._families[-1] += parents.items()
        found = job.map(f"merge-{level}", partial(levels.merge, level), list(parents.items()))
        levels.discard(f"unmerged/{level}-{stripe}")
        return dict(zip(parents, found, strict=True))

    def _climb(self, job: Job, solve: str) -> np.ndarray:
        """Substitute forward; return a bound on each solution, in posterior sds.

        A pixel's value is a combination, of length one sd, of the swept loads of the groups that
        hold it: one at each level.
        """
        energy: np.ndarray | float = 0.0
        for level, families in enumerate(self._families):
            sweep = partial(self._levels.sweep_up, solve, level)
            energy = energy + reduce(np.maximum, job.map(f"{solve}-up-{level}", sweep, families))
        return np.atleast_1d(np.sqrt(energy))

    def _descend(self, job: Job, solve: str, variance: bool) -> None:
        """Back-substitute down to the tiles, whose own tasks do the rest."""
        for level in reversed(range(1, len(self._families))):
            top = level == len(self._families) - 1
            sweep = partial(self._levels.sweep_down, solve, level, variance, top)
            job.map(f"{solve}-down-{level}", sweep, self._families[level])

"""Block Gibbs: whole tiles drawn exactly given their surroundings, colour by colour.

A block is a tile with a margin. Without that overlap, the values and slopes along a seam would
hold each other in place. Blocks of one colour are too far apart to interact, and make one pass.
Each block stores its own last draw, and a pixel's state is the newest draw that covers it.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Source, StoredArray
from gmrfscale.engine.store import Store
from gmrfscale.errors import InputError
from gmrfscale.inference.gaussian.problem import Problem, system_reach
from gmrfscale.inference.gibbs.target import Chains, Local, Shelf, Sums
from gmrfscale.kernels.dissection import Tree
from gmrfscale.kernels.random import substream
from gmrfscale.kernels.ziggurat import white_lines
from gmrfscale.solvers.cholesky import Dissection, substitute
from gmrfscale.windows import Index, Shape, Tiling, Window


@dataclass(frozen=True)
class Mosaic:
    """The layout and colouring of the overlapping blocks."""

    tiling: Tiling
    wrap: bool
    reach: int

    @classmethod
    def of(cls, shape: Shape, wrap: bool, reach: int, tile: int) -> "Mosaic":
        if wrap and shape[1] < 2 * reach:
            raise InputError(
                f"A global grid needs at least {2 * reach} columns for this model; it has "
                f"{shape[1]}. Resample it to a finer grid."
            )
        size = max(min(tile, shape[1] // 2) if wrap else tile, reach)
        return cls(Tiling(shape, size), wrap, reach)

    @property
    def margin(self) -> int:
        return min(self.tiling.size // 4, (self.tiling.size - self.reach) // 2)

    def block(self, index: Index) -> Window:
        return self.tiling.window(index).grow(self.margin, self.tiling.shape, self.wrap)

    def colour(self, index: Index) -> Index:
        """The last two columns of a wrapping grid can be too near the first to share its colour."""
        late = self.wrap and index[1] >= self.tiling.counts[1] - 2
        return index[0] % 2, index[1] % 2 + 2 * late

    def near(self, index: Index) -> list[tuple[Index, int]]:
        """List the blocks that can meet this one's surroundings, each with its shift in columns."""
        rows, cols = self.tiling.shape
        around = self.block(index).grow(self.reach + self.margin, (rows, cols), self.wrap)
        found = []
        for shift in (-cols, 0, cols) if self.wrap else (0,):
            left, right = max(around.left - shift, 0), min(around.right - shift, cols)
            if left < right:
                others = self.tiling.covering(around._replace(left=left, right=right))
                found += [(other, shift) for other in others]
        return found

    @property
    def pixels(self) -> int:
        """The most in a block."""
        side, (rows, cols) = self.tiling.size + 2 * self.margin, self.tiling.shape
        return min(side, rows) * (side if self.wrap else min(side, cols))

    @property
    def factor_bytes(self) -> int:
        """For each unknown of a block."""
        return int(100 + 20 * self.reach**2 * math.log2(self.pixels + 1))


def plan(shape: Shape, wrap: bool, reach: int, sums: Sums, tile: int) -> Plan:
    mosaic = Mosaic.of(shape, wrap, reach, tile)
    tiles, kept = len(mosaic.tiling), 8 * (3 * sums.chains + sums.depth)
    working = 2 * mosaic.factor_bytes + 40 * (2 * reach + 1) ** 2 + 2 * kept
    passes, tasks = 4 + sums.sweeps * min(tiles, 4 + 4 * wrap), (4 + sums.sweeps) * tiles
    scratch = 2 * kept * math.prod(shape)
    return Plan(tile, tiles, 1, passes, tasks, mosaic.pixels * working, scratch)


class _Visit(NamedTuple):
    """A tile, and the blocks near it that hold unknowns."""

    tile: Index
    near: list[tuple[Index, int]]


@dataclass(frozen=True)
class Blocks:
    """The `GibbsSampler` that visits the `active` blocks, those with unknowns."""

    mosaic: Mosaic
    shelf: Shelf
    active: frozenset[Index]

    @classmethod
    def prepare(cls, job: Job, problem: Problem, tile: int, unknowns: int, chains: int) -> "Blocks":
        data = problem.data
        mosaic = Mosaic.of(data.shape, data.wrap, system_reach(data, problem.model), tile)
        indices = mosaic.tiling.indices()
        counts = job.map("unknowns", partial(_unknowns, problem, mosaic), indices, batch=8)
        active = [index for index, count in zip(indices, counts, strict=True) if count]
        build = partial(_factorise, problem, mosaic)
        shelf = Shelf.stock(job, build, active, sum(counts) * mosaic.factor_bytes)
        return cls(mosaic, shelf, frozenset(active))

    def run(self, job: Job, chains: Chains) -> tuple[Source, Source | None]:
        mosaic, tiling = self.mosaic, self.mosaic.tiling
        visits = [
            _Visit(index, [pair for pair in mosaic.near(index) if pair[0] in self.active])
            for index in sorted(tiling.indices(), key=mosaic.colour)
        ]
        busy = (visit for visit in visits if visit.tile in self.active)
        colours = [list(same) for _, same in groupby(busy, lambda visit: mosaic.colour(visit.tile))]
        walk = _Walk(mosaic, self.shelf, chains, job.store, job.prefix)
        for sweep in range(chains.sweeps):
            for number, same in enumerate(colours):
                job.map(f"sweep-{sweep}-{number}", partial(walk.draw, sweep), same)
            job.discard(f"sweep-{sweep - 1}")
        state = job.array("state", tiling, float, (len(chains.numbers),))
        job.map("state", partial(walk.finish, state), visits, batch=4)
        return state, walk.sums(chains.sweeps - 1) if chains.sums else None


def _unknowns(problem: Problem, mosaic: Mosaic, index: Index) -> int:
    _, precision, domain = problem.data.read(mosaic.block(index))
    return int(np.count_nonzero(domain & np.isfinite(precision)))


def _factorise(problem: Problem, mosaic: Mosaic, index: Index) -> dict[str, Any]:
    """Return a block's factor, and the terms that tie it to the unknowns around it."""
    block, core = mosaic.block(index), mosaic.tiling.window(index)
    local = Local.of(problem, block)
    assert local is not None
    window, own, rows = local.window, local.pixels[local.inside], local.matrix[local.inside]
    matrix, ties = rows[:, local.inside], rows[:, ~local.inside].tocoo()
    dissection = Dissection(matrix, *np.divmod(own, window.shape[1]))
    factor = dissection.factorise(matrix, np.zeros((1, own.size)))
    order = dissection.tree.order
    own, position = own[order], np.argsort(order)
    chosen = np.flatnonzero(core.mask(window).ravel()[own])
    return {
        "window": window,
        "factor": [*dissection.tree, factor.panels, factor.panel_at],
        "rhs": local.rhs[local.inside][order],
        "ties": [position[ties.row], local.pixels[~local.inside][ties.col], ties.data],
        "own": np.cumsum(block.mask(window).ravel())[own] - 1,
        "chosen": chosen,
        "places": np.cumsum(core.mask(window).ravel())[own[chosen]] - 1,
    }


@dataclass(frozen=True)
class _Walk:
    """The tasks of one set of chains, whose records are in `folder`."""

    mosaic: Mosaic
    shelf: Shelf
    chains: Chains
    store: Store
    folder: str

    def sums(self, sweep: int) -> StoredArray:
        assert self.chains.sums is not None
        name, depth = f"{self.folder}/sweep-{sweep}/sums", self.chains.sums.depth
        return StoredArray(self.store, name, self.mosaic.tiling, np.dtype(float), (depth,))

    def _drawn(self, sweep: int, index: Index) -> StoredArray:
        shape = self.mosaic.block(index).shape
        name, count = f"{self.folder}/sweep-{sweep}/{index[0]}.{index[1]}", len(self.chains.numbers)
        return StoredArray(self.store, name, Tiling(shape, max(shape)), np.dtype(float), (count,))

    def _state(self, window: Window, draws: list[tuple[int, Index, int]]) -> np.ndarray:
        """Lay draws, each (sweep, block, shift), over the starting levels, the newest on top."""
        state = np.empty((len(self.chains.numbers), *window.shape))
        state[:] = self.chains.levels[:, None, None]
        for sweep, index, shift in sorted(draws, key=lambda d: (d[0], self.mosaic.colour(d[1]))):
            block = self.mosaic.block(index)
            block = block._replace(left=block.left + shift, right=block.right + shift)
            shared = block.overlap(window)
            if sweep >= 0 and min(shared.shape) > 0:
                rows, cols = shared.within(block)
                part = Window(rows.start, rows.stop, cols.start, cols.stop)
                state[(..., *shared.within(window))] = self._drawn(sweep, index).read(part)
        return state

    def draw(self, sweep: int, visit: _Visit) -> None:
        """With LL' the block's precision, a draw is L'^-1 (L^-1 b + white noise)."""
        index, colour = visit.tile, self.mosaic.colour
        block, count = self.shelf.get(index), len(self.chains.numbers)
        values, (tied, pixels, weights) = np.tile(block["rhs"], (count, 1)), block["ties"]
        if tied.size:
            others = [pair for pair in visit.near if pair[0] != index]
            draws = [(sweep - (colour(i) >= colour(index)), i, shift) for i, shift in others]
            around = self._state(Window(*block["window"]), draws).reshape(count, -1)
            for rhs, state in zip(values, around, strict=True):
                rhs -= np.bincount(tied, weights * state[pixels], rhs.size)
        # The kernels are compiled for arrays that can be written to.
        *tree, panels, panel_at = (np.array(part) for part in block["factor"])
        factor = Tree(*tree), panels, panel_at
        substitute(*factor, values, back=False)
        keys = np.array([substream(key, sweep) for key in self.chains.keys], np.uint64)
        number = index[0] * self.mosaic.tiling.counts[1] + index[1]
        values += white_lines(keys, number, 1, values.shape[1])[:, 0]
        substitute(*factor, values, back=True)
        _write(self._drawn(sweep, index), (0, 0), block["own"], values)
        if (sums := self.chains.sums) and sweep >= sums.first:
            totals = np.zeros((sums.depth, block["places"].size))
            if sweep > sums.first:
                before = self.sums(sweep - 1).read(self.mosaic.tiling.window(index))
                totals = before.reshape(sums.depth, -1).take(block["places"], axis=1)
            sums.add(totals, values.T.copy(), block["chosen"], sweep)
            _write(self.sums(sweep), index, block["places"], totals)

    def finish(self, state: StoredArray, visit: _Visit) -> None:
        """Store a tile's last state, and empty sums if it was never drawn."""
        last, core = self.chains.sweeps - 1, state.tiling.window(visit.tile)
        state.write(visit.tile, self._state(core, [(last, *pair) for pair in visit.near]))
        if self.chains.sums and (visit.tile, 0) not in visit.near:
            self.sums(last).write(visit.tile, np.zeros((self.chains.sums.depth, *core.shape)))


def _write(array: StoredArray, index: Index, places: np.ndarray, values: np.ndarray) -> None:
    block = np.zeros((len(values), *array.tiling.window(index).shape))
    block.reshape(len(values), -1)[:, places] = values
    array.write(index, block)

"""A multigrid V-cycle for the diagonal blocks of a stack's system, as passes over tiles.

Each slice has its own coarse operators P'AP, where P interpolates by quadratic B-splines that are
cut to the slice's unknowns. The smoother is a Chebyshev polynomial, so a tile with a halo gets the
same numbers as the whole raster would. The levels that fit in one tile run in one task.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from operator import add
from typing import NamedTuple, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.store import Store
from gmrfscale.kernels import multigrid as kernels
from gmrfscale.kernels.runs import dots
from gmrfscale.kernels.strips import STRIP
from gmrfscale.tiled.packed import Packed, PackedArray, frozen
from gmrfscale.windows import Index, Tiling, Window

# A cycle applies the matrix this many times to what it reads.
_SWEEPS = 3


def as_strips(array: np.ndarray) -> np.ndarray:
    """Cut the last axis into strips, padded with zeros."""
    padded = np.zeros((*array.shape[:-1], -(-array.shape[-1] // STRIP) * STRIP), array.dtype)
    padded[..., : array.shape[-1]] = array
    return padded.reshape(*array.shape[:-1], -1, STRIP)


def holds_any(strips: np.ndarray) -> np.ndarray:
    """Return ``strips.any(axis=-1)`` for a mask, eight pixels at a time."""
    words = strips.view(np.uint64)
    return (words[..., 0] | words[..., 1]) != 0


def plane_stride(window: Window) -> int:
    """Return the length of a plane's rows, which end in a strip of zeros for stencils to read."""
    return (-(-window.shape[1] // STRIP) + 1) * STRIP


def square(reach: int) -> np.ndarray:
    """Return the (row, column) offsets of a square stencil, in reading order."""
    return np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach


class Stencils(NamedTuple):
    """The rows of a matrix, for each strip of a window that has an unknown, in reading order.

    `unknown` is the window's mask as (slices, rows, strips, pixels). Strip n has `diagonal[n]`, and
    the entries ``table[kinds[n]]`` at the `offsets`.
    """

    unknown: np.ndarray
    offsets: np.ndarray
    table: np.ndarray
    kinds: np.ndarray
    diagonal: np.ndarray


def _halved(length: int, wrap: bool) -> int:
    return max(length // 2, 1) if wrap else -(-length // 2)


class _Axis(NamedTuple):
    """The interpolation to a stretch of fine cells, from the coarse ones `start` to `stop`.

    Fine cell i takes ``share[i]`` from the coarse one after ``parent[i]``. Coarse cell j gives
    ``taps[j]`` to the fine ones from ``child[j]`` on. Both count from the start of their stretch.
    """

    start: int
    stop: int
    parent: np.ndarray
    share: np.ndarray
    child: np.ndarray
    taps: np.ndarray

    def coarsened(self, marks: np.ndarray, axis: int) -> np.ndarray:
        """Mark the coarse cells that give to a marked fine one."""
        columns = [
            np.where(tap > 0, self.child + t, self.child) for t, tap in enumerate(self.taps.T)
        ]
        return np.logical_or.reduce([marks.take(each, axis) for each in columns])

    def probes(self, side: int, length: int) -> np.ndarray:
        """Interpolate every `side`-th coarse cell, for each place to begin."""
        result, fine = np.zeros((side, length)), np.arange(self.parent.size)
        result[self.parent % side, fine] = 1 - self.share
        result[(self.parent + 1) % side, fine] = self.share
        return result


@lru_cache(maxsize=256)
def _axis(start: int, stop: int, length: int, wrap: bool) -> _Axis:
    turns, fine = np.divmod(np.arange(start, stop), length)
    coarse, parent, share = _halved(length, wrap), (fine - 1) // 2, np.where(fine % 2, 0.25, 0.75)
    if length == 1:
        parent, share = turns, np.zeros(turns.size)
    elif wrap:
        # The odd cell of a circle shares its neighbours' parents, so that no stencil grows.
        parent, share = parent + turns * coarse, np.where(fine == 2 * coarse, 0.5, share)
    else:
        parent, share = parent.clip(0), np.where((parent < 0) | (parent == coarse - 1), 0.0, share)
    first, parent, fine = int(parent[0]), parent - parent[0], np.arange(fine.size)
    given = np.append(1 - share, share[share > 0])
    givers, takers = np.append(parent, parent[share > 0] + 1), np.append(fine, fine[share > 0])
    np.minimum.at(child := np.full(givers.max() + 1, fine.size), givers, takers)
    taps = np.zeros((child.size, (takers - child[givers]).max() + 1), np.float32)
    taps[givers, takers - child[givers]] = given
    return _Axis(first, first + child.size, *frozen(parent, share.astype(np.float32), child, taps))


@dataclass(frozen=True)
class Level:
    """One grid of the hierarchy. Its records, under `folder`, hold each tile with its halo."""

    store: Store
    folder: str
    tiling: Tiling
    wrap: bool
    depth: int
    reach: int

    def window(self, tile: Index) -> Window:
        return self.tiling.window(tile).grow(self.reach * _SWEEPS, self.tiling.shape, self.wrap)

    @property
    def coarser(self) -> "Level | None":
        rows, cols = self.tiling.shape
        tiling = Tiling((_halved(rows, False), _halved(cols, self.wrap)), self.tiling.size)
        return None if rows == cols == 1 else replace(self, folder=f"{self.folder}+", tiling=tiling)

    @property
    def count(self) -> int:
        """The number of levels from this one down."""
        return 1 + (self.coarser.count if self.coarser else 0)

    @property
    def unknowns(self) -> PackedArray:
        """The runs of unknowns, with no vectors."""
        return PackedArray(self.store, f"{self.folder}/unknowns", self.tiling)

    def _halves(self, store: Store, name: str) -> PackedArray:
        """Return an array on the coarser grid, of which each of this level's tiles writes one."""
        shape = cast(Level, self.coarser).tiling.shape
        return PackedArray(store, name, Tiling(shape, self.tiling.size // 2))

    @property
    def _coarse_unknowns(self) -> PackedArray:
        return self._halves(self.store, f"{self.folder}/coarse")

    def save(self, tile: Index, rows: Stencils) -> None:
        """Store the stencils of a tile's window, with the weights of the l1 Jacobi smoother."""
        window, core = self.window(tile), self.tiling.window(tile)
        stride, used = plane_stride(window), holds_any(rows.unknown)
        total = np.abs(rows.table).sum(axis=1)[rows.kinds] + np.abs(rows.diagonal)
        free = rows.unknown[used] & (total > 0)
        slices, down, across = np.nonzero(used)
        corner = self.reach * stride + STRIP
        matrix = kernels.Matrix(
            np.searchsorted(slices, np.arange(self.depth + 1)),
            (corner + down * stride + across * STRIP).astype(np.int32),
            rows.kinds.astype(np.int32),
            np.ascontiguousarray(rows.table),
            rows.offsets @ np.array([stride, 1]),
            np.ascontiguousarray(rows.diagonal),
            np.divide(1, total, out=np.zeros_like(total), where=free),
            corner,
            stride,
            2 * corner + window.shape[0] * stride,
        )
        self.store.save(f"{self.folder}/{tile[0]}.{tile[1]}", matrix)
        marks = rows.unknown.reshape(self.depth, window.shape[0], -1)
        self.unknowns.write(tile, Packed.of(core, marks[(..., *core.within(window))]))

    def _load(self, tile: Index) -> tuple[kernels.Matrix, kernels.Transfer, tuple[int, int, int]]:
        """Return a tile's matrix and interpolation, and the frame of its planes."""
        matrix = kernels.Matrix(*self.store.load(f"{self.folder}/{tile[0]}.{tile[1]}"))
        (down, across), (top, _, left, _) = self._axes(tile), self.window(tile)
        transfer = kernels.Transfer(down.start, across.start, *down[2:4], *across[4:])
        return matrix, transfer, (matrix.corner - top * matrix.stride - left, 0, matrix.stride)

    def _axes(self, tile: Index) -> tuple[_Axis, _Axis]:
        window, (rows, cols) = self.window(tile), self.tiling.shape
        return _axis(*window[:2], rows, False), _axis(*window[2:], cols, self.wrap)

    def _under(self, tile: Index) -> Window:
        down, across = self._axes(tile)
        return Window(*down[:2], *across[:2])

    def coarsen(self, stencils: PackedArray, tile: Index) -> None:
        """Write the coarse unknowns under a tile, and their Galerkin stencils."""
        if tile[1] == stencils.tiling.counts[1]:
            return
        (matrix, transfer, _), (down, across) = self._load(tile), self._axes(tile)
        fine, core = self.unknowns.read(self.window(tile)), stencils.tiling.window(tile)
        marks = across.coarsened(down.coarsened(fine.marks(self.depth), 1), 2)
        coarse = Packed.of(core, marks[(..., *core.within(self._under(tile)))])
        side = 2 * self.reach + 1
        self._coarse_unknowns.write(tile, coarse)
        coarse = coarse.like(np.empty((side**2, 0), matrix.table.dtype))
        probes = down.probes(side, down.parent.size), across.probes(side, matrix.stride)
        kernels.galerkin(matrix, transfer, probes, coarse.by_slice(self.depth))
        stencils.write(tile, coarse)

    def gather(self, stencils: PackedArray, tile: Index) -> None:
        """Store a tile's window of the stencils that the finer level wrote."""
        found, offsets = stencils.read(self.window(tile)), square(self.reach)
        numbers = np.arange(1.0, found.values.shape[1] + 1)[None]
        numbers = as_strips(found.holding(numbers).planes(range(self.depth))[0].astype(np.int32))
        unknown, others = numbers > 0, offsets.any(axis=1)
        places = numbers[holds_any(unknown)]
        # Strips inside a wide gap are alike, and share a row of the table. This hashes them.
        random, entries = np.random.default_rng(0), np.pad(found.values, ((0, 0), (1, 0)))
        hashes = np.einsum("e,en->n", random.random(len(offsets)) * others, entries)
        _, chosen, kinds = np.unique(
            np.einsum("np,p->n", hashes[places], random.random(STRIP)), True, True
        )
        table = np.stack([entries[k][places[chosen]] for k in np.flatnonzero(others)], axis=1)
        self.save(
            tile, Stencils(unknown, offsets[others], table, kinds, entries[~others][0][places])
        )

    def descend(self, residual: PackedArray, coarse: PackedArray, tile: Index) -> None:
        """Smooth a tile from zero, and restrict what is left of the residual."""
        if tile[1] == coarse.tiling.counts[1]:
            return
        rhs = residual.read(self.window(tile))
        restricted = self._coarse_unknowns.tile(tile).like(rhs.values)
        kernels.descend(
            *self._load(tile), rhs.by_slice(self.depth), restricted.by_slice(self.depth)
        )
        coarse.write(tile, restricted)

    def ascend(
        self, residual: PackedArray, coarse: PackedArray | None, result: PackedArray, tile: Index
    ) -> np.ndarray:
        """Correct and smooth a tile. On the finest level, return residual . result."""
        rhs = residual.read(self.window(tile))
        correction = coarse.read(self._under(tile)) if coarse else rhs._replace(runs=rhs.runs[:0])
        core = self.unknowns.tile(tile).like(rhs.values)
        kernels.ascend(
            *self._load(tile), *(each.by_slice(self.depth) for each in (rhs, correction, core))
        )
        result.write(tile, core)
        if residual.tiling != self.tiling:
            return np.zeros(0)
        return dots(*frozen(core.values, residual.tile(tile).values))


def build_levels(job: Job, level: Level, inline: bool = False) -> None:
    """Make every level below one whose stencils are stored."""
    if (coarser := level.coarser) is None:
        return
    if len(level.tiling) == 1 and not inline:
        job.map("coarsest", _build_inline, [level])
        return
    stencils = level._halves(job.store, job.key("stencils"))
    job.map("coarsen", partial(level.coarsen, stencils), level.tiling.indices())
    job.map(
        "gather",
        partial(coarser.gather, stencils),
        coarser.tiling.indices(),
    )
    stencils.discard()
    build_levels(job.scope("coarse"), coarser, inline)


def _build_inline(level: Level) -> None:
    build_levels(Job(), level, inline=True)


def v_cycle(
    job: Job, level: Level, residual: PackedArray, result: PackedArray, inline: bool = False
) -> np.ndarray:
    """Write the preconditioned residual to `result`, and return their inner products."""
    if len(level.tiling) == 1 and not inline:
        return job.map("coarsest", partial(_cycle_inline, residual, result), [level])[0]
    tiles, correction = level.tiling.indices(), None
    if coarser := level.coarser:
        restricted = level._halves(job.store, job.key("restricted"))
        correction = PackedArray(job.store, job.key("correction"), coarser.tiling)
        job.map("down", partial(level.descend, residual, restricted), tiles)
        v_cycle(job.scope("coarse"), coarser, restricted, correction, inline)
        restricted.discard()
    products = job.fold("up", partial(level.ascend, residual, correction, result), tiles, add)
    job.discard("correction")
    return products


def _cycle_inline(residual: PackedArray, result: PackedArray, level: Level) -> np.ndarray:
    return v_cycle(Job(), level, residual, result, inline=True)

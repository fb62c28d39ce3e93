"""A multigrid V-cycle for the diagonal blocks of a stack's system, as passes over tiles.

Each slice has its own coarse operators P'AP, where P interpolates by quadratic B-splines that are
cut to the slice's unknowns. The smoother is a Chebyshev polynomial, so a tile with a halo gets the
same numbers as the whole raster would. The levels that fit in one tile run in one task.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import add
from typing import Any, NamedTuple, TypeVarTuple, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.records import plain
from gmrfscale.engine.store import Store
from gmrfscale.kernels import multigrid as kernels
from gmrfscale.tiled.packed import Packed, PackedArray
from gmrfscale.windows import Index, Tiling, Window

Arrays = TypeVarTuple("Arrays")

_DEGREE = 2
# The smoother damps the eigenvalues from this share of the largest upwards.
_LOWEST = 1 / 8


class Stencils(NamedTuple):
    """The rows of a matrix for the unknowns of a window.

    Unknown n has `diagonal[n]`, and the entries ``table[kinds[n]]`` at the (row, column) `offsets`.
    """

    unknowns: Packed
    offsets: np.ndarray
    table: np.ndarray
    kinds: np.ndarray
    diagonal: np.ndarray


def _parents(start: int, stop: int, length: int, wrap: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the first coarse cell of each of a run of fine ones, and the weight of the next."""
    turns, fine = np.divmod(np.arange(start, stop), length)
    coarse = _halved(length, wrap)
    if length == 1:
        return turns, np.zeros(turns.size)
    first, weight = (fine - 1) // 2, np.where(fine % 2, 0.25, 0.75)
    if not wrap:
        return first.clip(0), np.where((first < 0) | (first == coarse - 1), 0.0, weight)
    # The odd cell of a circle shares its neighbours' parents, so that no stencil grows.
    return first + turns * coarse, np.where(fine == 2 * coarse, 0.5, weight)


def _halved(length: int, wrap: bool) -> int:
    return max(length // 2, 1) if wrap else -(-length // 2)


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
        halo = self.reach * (2 * _DEGREE - 1)
        return self.tiling.window(tile).grow(halo, self.tiling.shape, self.wrap)

    @property
    def coarser(self) -> "Level | None":
        rows, cols = self.tiling.shape
        tiling = Tiling((_halved(rows, False), _halved(cols, self.wrap)), self.tiling.size)
        return None if rows == cols == 1 else replace(self, folder=f"{self.folder}+", tiling=tiling)

    @property
    def count(self) -> int:
        """The number of levels from this one down."""
        return 1 + (self.coarser.count if self.coarser else 0)

    def _halves(self, store: Store, name: str) -> PackedArray:
        """Return an array on the coarser grid, of which each of this level's tiles writes one."""
        shape = cast(Level, self.coarser).tiling.shape
        return PackedArray(store, name, Tiling(shape, self.tiling.size // 2))

    @property
    def _coarse_unknowns(self) -> PackedArray:
        return self._halves(self.store, f"{self.folder}/coarse")

    def save(self, tile: Index, rows: Stencils) -> None:
        """Store the stencils of a tile's window, with the weights of the l1 Jacobi smoother."""
        total = np.abs(rows.table).sum(axis=1)[rows.kinds] + np.abs(rows.diagonal)
        weights = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        self.store.save(
            f"{self.folder}/{tile[0]}.{tile[1]}", [*rows.unknowns[1:], *rows[1:], weights]
        )

    def load(self, tile: Index) -> "TileMatrix":
        starts, slices, *rest, weights = self.store.load(f"{self.folder}/{tile[0]}.{tile[1]}")
        return TileMatrix(self, Stencils(Packed(self.window(tile), starts, slices), *rest), weights)

    def locate(self, unknowns: Packed) -> tuple[np.ndarray, np.ndarray]:
        return kernels.locate(
            *frozen(unknowns.starts, unknowns.values),
            *unknowns.window.shape,
            self.depth,
            self.reach,
        )

    def _interpolation(self, fine: Window) -> tuple[Window, tuple[np.ndarray, ...]]:
        """Return the coarse window under a fine one, and `parents` as the kernels take them."""
        rows, cols = self.tiling.shape
        (down, lower), (across, right) = (
            _parents(*fine[:2], rows, False),
            _parents(*fine[2:], cols, self.wrap),
        )
        top, left, ends = int(down[0]), int(across[0]), cast(Level, self.coarser).tiling.shape
        bottom, stop = min(int(down[-1]) + 2, ends[0]), int(across[-1]) + 2
        window = Window(top, bottom, left, stop if self.wrap else min(stop, ends[1]))
        return window, (down - top + self.reach, lower, across - left + self.reach, right)

    def coarsen(self, stencils: PackedArray, tile: Index) -> None:
        """Write the coarse unknowns under a tile, and their Galerkin stencils."""
        if tile not in stencils.tiling.indices():
            return
        matrix, side = self.load(tile), 2 * self.reach + 1
        fine = matrix.rows.unknowns
        window, parents = self._interpolation(fine.window)
        down, lower, across, right = parents
        (rows, cols), core = (
            np.divmod(fine.pixels(), fine.window.shape[1]),
            stencils.tiling.window(tile),
        )
        marks = np.zeros((window.shape[0] + 1, window.shape[1] + 1, self.depth), bool)
        for a, b in product((0, 1), repeat=2):
            used = ((lower > 0) | (a == 0))[rows] & ((right > 0) | (b == 0))[cols]
            marks[
                (down + a - self.reach)[rows[used]],
                (across + b - self.reach)[cols[used]],
                fine.values[used],
            ] = True
        coarse = Packed.slices_of(window, marks[:-1, :-1])
        table = np.zeros((coarse.values.size, side, side))
        kernels.galerkin(
            frozen(*fine[1:]),
            (*matrix.arrays[:2], np.array(matrix.arrays[2]), *matrix.arrays[3:]),
            matrix.rows.offsets,
            parents,
            self.locate(coarse)[0],
            table,
        )
        self._coarse_unknowns.write(tile, coarse.crop(core))
        stencils.write(
            tile, coarse.holding(table.reshape(-1, side**2).astype(matrix.rows.table.dtype))
        )

    def gather(self, unknowns: PackedArray, stencils: PackedArray, tile: Index) -> None:
        """Store a tile's window of the stencils that the finer level wrote."""
        table, side = stencils.read(self.window(tile)).values, 2 * self.reach + 1
        others = np.arange(side**2) != side**2 // 2
        offsets = (np.argwhere(np.ones((side, side))) - self.reach)[others]
        kinds, diagonal = np.arange(len(table), dtype=np.int32), table[:, side**2 // 2].copy()
        rows = Stencils(
            unknowns.read(self.window(tile)),
            offsets,
            table.compress(others, axis=1),
            kinds,
            diagonal,
        )
        self.save(tile, rows)

    def descend(self, residual: PackedArray, coarse: PackedArray, tile: Index) -> None:
        """Smooth a tile from zero, and restrict what is left of the residual."""
        if tile not in coarse.tiling.indices():
            return
        matrix, rhs = self.load(tile), residual.read(self.window(tile))
        window, parents = self._interpolation(rhs.window)
        unknowns = self._coarse_unknowns.read(window)
        restricted = np.zeros((unknowns.values.size, rhs.values.shape[1]), rhs.values.dtype)
        left = matrix.residual(rhs.values, matrix.smooth(rhs.values, None))
        matrix.transfer(parents, unknowns, left, restricted, up=False)
        coarse.write(tile, unknowns.holding(restricted))

    def ascend(
        self, residual: PackedArray, coarse: PackedArray | None, result: PackedArray, tile: Index
    ) -> np.ndarray:
        """Smooth a tile again, add the coarse correction and smooth. Return residual . result."""
        matrix, rhs = self.load(tile), residual.read(self.window(tile))
        # Repeating the first smoothing costs less than storing it.
        x = matrix.smooth(rhs.values, None)
        if coarse is not None:
            window, parents = self._interpolation(rhs.window)
            correction = np.array(coarse.read(window).values)
            matrix.transfer(parents, self._coarse_unknowns.read(window), x, correction, up=True)
        core = rhs.holding(matrix.smooth(rhs.values, x)).crop(self.tiling.window(tile))
        result.write(tile, core)
        return kernels.dots(*frozen(core.values, rhs.crop(core.window).values), lanes(x))


def lanes(vectors: np.ndarray) -> tuple[int, ...]:
    """Return the argument that compiles a kernel for this many right-hand sides."""
    return (0,) * vectors.shape[1]


def frozen(*arrays: *Arrays) -> tuple[*Arrays]:
    """Return read-only views, so that a kernel is not compiled for both kinds of array."""
    return cast(Any, tuple(plain(list(arrays))))


def _guarded(like: np.ndarray) -> np.ndarray:
    """Return zeros with one more row of them before, as `kernels.relax` needs."""
    return np.zeros((len(like) + 1, like.shape[1]), like.dtype)[1:]


class TileMatrix:
    """A level's matrix on one tile and its halo."""

    def __init__(self, level: Level, rows: Stencils, weights: np.ndarray) -> None:
        self._level, self.rows, self._weights = level, rows, weights
        self.index, cells = level.locate(rows.unknowns)
        steps = rows.offsets @ np.array([self.index.shape[1], 1]) * level.depth
        self.arrays = (
            self.index.ravel(),
            cells,
            tuple(steps.tolist()),
            rows.table,
            rows.kinds,
            rows.diagonal,
        )

    def residual(self, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        out, ones = np.empty_like(x), np.ones_like(self._weights)
        kernels.relax(self.arrays, *frozen(ones, rhs), x, out, (0.0, 0.0, 1.0), lanes(x))
        return out

    def smooth(self, rhs: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """Return the Chebyshev iterate from `x`, which is overwritten, or from zero."""
        middle, half = (1 + _LOWEST) / 2, (1 - _LOWEST) / 2
        relax = partial(kernels.relax, self.arrays, *frozen(self._weights, rhs))
        if x is None:
            before, x = _guarded(rhs), _guarded(rhs)
            kernels.scale(*frozen(rhs, self._weights), 1 / middle, x, lanes(x))
        else:
            before, x = x, _guarded(x)
            relax(before, x, (1.0, 0.0, 1 / middle), lanes(x))
        ratio = half / middle
        for _ in range(_DEGREE - 1):
            following = 1 / (2 * middle / half - ratio)
            momentum, ratio = following * ratio, following
            relax(x, before, (1 + momentum, -momentum, 2 * ratio / half), lanes(x))
            before, x = x, before
        return x

    def transfer(
        self, parents: Any, unknowns: Packed, fine: np.ndarray, coarse: np.ndarray, *, up: bool
    ) -> None:
        index = self._level.locate(unknowns)[0]
        kernels.transfer(
            frozen(*self.rows.unknowns[1:]), parents, index, fine, coarse, up, lanes(fine)
        )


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
        partial(coarser.gather, level._coarse_unknowns, stencils),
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

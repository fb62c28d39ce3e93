"""Conjugate gradients over tiles, for a matrix diag(W) + the sum of P_k (x) B_k.

Each of up to three P_k couples the slices of one pixel, and each B_k is a stencil. A single slice
is the case of one P = 1. The preconditioner is a multigrid cycle for each slice. It is the same
whatever the tiling, so the iterates are too, to rounding.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.kernels import kronecker as kernels
from gmrfscale.kernels.runs import combine, dots
from gmrfscale.kernels.strips import STRIP
from gmrfscale.tiled.bands import Bands, band_windows
from gmrfscale.tiled.multigrid import (
    Level,
    Stencils,
    as_strips,
    build_levels,
    holds_any,
    plane_stride,
    square,
    v_cycle,
)
from gmrfscale.tiled.packed import PackedArray, frozen
from gmrfscale.windows import Index, Shape, Tiling, Window

MAX_ITERATIONS = 600
# The error is extrapolated from the energy gained in this many iterations and in those before.
_SPAN = 3


class Couplings(NamedTuple):
    """P_k is ``band[:, :, k]`` less F F', with F the columns of `factors` whose `owners` are k.

    Row s of the band is centred on slice s.
    """

    band: np.ndarray
    factors: np.ndarray
    owners: np.ndarray

    @classmethod
    def uncoupled(cls, diagonals: np.ndarray) -> "Couplings":
        """Return diagonal matrices, from their (slices, terms) entries."""
        return cls(diagonals[:, None].copy(), np.zeros((len(diagonals), 0)), np.zeros(0, np.int64))

    @property
    def diagonals(self) -> np.ndarray:
        _, span, count = self.band.shape
        return self.band[:, span // 2] - self.factors**2 @ (
            self.owners[:, None] == np.arange(count)
        )


class KroneckerSystem(Protocol):
    """A system that can be built for any window."""

    def weights(self, window: Window) -> np.ndarray:
        """Return W as (slices, rows, cols), infinite where there is no unknown."""

    def terms(self, window: Window) -> tuple[Window, list[sp.csr_array]]:
        """Return a window around this one, and each B_k on it, right in the rows of this one."""


# Given a tile and its (slices, rows, cols) unknowns, it returns (right-hand sides, unknowns).
RightHandSides = Callable[[Window, np.ndarray], np.ndarray]


class Iterate(NamedTuple):
    """Solutions, and the largest of their estimated errors in the norm of the matrix."""

    values: PackedArray
    iterations: int
    error: float
    converged: bool


def _stencils(
    terms: list[sp.csr_array], outer: Window, window: Window, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct stencils as (kinds, terms, offsets, pixels), and each strip's kind."""
    side, width = 2 * reach + 1, outer.shape[1]
    pixels = np.arange(math.prod(outer.shape)).reshape(outer.shape)[window.within(outer)].ravel()
    parts = [(t.data, t.indices.astype(np.int32), t.indptr.astype(np.int32)) for t in terms]
    lots, hashes = (
        np.random.default_rng(0).random((len(terms), side, side)),
        np.zeros((pixels.size, 1)),
    )
    for part, lot in zip(parts, lots, strict=True):
        kernels.stencil_rows(
            part, pixels, width, lot / (np.abs(part[0]).max(initial=0) or 1), hashes
        )
    _, chosen, kinds = np.unique(hashes[:, 0], return_index=True, return_inverse=True)
    tables = np.zeros((len(terms), chosen.size, side**2))
    for part, lot, table in zip(parts, lots, tables, strict=True):
        kernels.stencil_rows(part, pixels[chosen], width, lot, table)
    strips = as_strips(kinds.reshape(window.shape).astype(np.int32))
    lines = strips.reshape(-1, STRIP)
    _, chosen, kinds = np.unique(lines.view(f"V{4 * STRIP}").ravel(), True, True)
    return tables[:, lines[chosen]].transpose(1, 0, 3, 2), kinds.reshape(strips.shape[:2])


def _within_reach(marks: np.ndarray, reach: int) -> np.ndarray:
    """Mark the strips that are within reach of a mark in (slices, rows, strips, pixels)."""
    rows, pad = marks.shape[1], np.zeros(STRIP, bool)
    near, pad[:reach] = holds_any(marks), True
    near[..., :-1] |= holds_any(marks & pad)[..., 1:]
    near[..., 1:] |= holds_any(marks & pad[::-1])[..., :-1]
    padded = np.pad(near, ((0, 0), (reach, reach), (0, 0)))
    return np.logical_or.reduce([padded[:, k : k + rows] for k in range(2 * reach + 1)])


@dataclass(frozen=True)
class ConjugateGradients:
    """Solves systems that share one matrix, whose set-up is in the scratch store."""

    level: Level
    couplings: Couplings
    unknowns: int
    bands: Bands | None = None

    @classmethod
    def prepare(
        cls,
        job: Job,
        system: KroneckerSystem,
        couplings: Couplings,
        shape: Shape,
        wrap: bool,
        reach: int,
        tile: int,
        dtype: Any,
        narrow: np.ndarray | None = None,
    ) -> "ConjugateGradients":
        """Store the stencils and the multigrid levels, the latter with entries of `dtype`.

        `narrow` marks the rows whose bonds are far stronger in one direction than in the other.
        """
        tiling = Tiling(shape, max(2, tile + tile % 2))
        level = Level(
            job.store, job.key("levels/0"), tiling, wrap, len(couplings.band), max(reach, 2)
        )
        solver = cls(level, couplings, 0)
        unknowns = job.fold(
            "stencils", partial(solver._prepare, system, dtype), tiling.indices(), add
        )
        build_levels(job.scope("multigrid"), level)
        if narrow is not None and narrow.any():
            windows, blocks = band_windows(narrow, shape[1], level.depth), partial(_blocks, system)
            bands = Bands.prepare(job, level.unknowns, windows, blocks, couplings.diagonals)
            solver = replace(solver, bands=bands)
        return replace(solver, unknowns=unknowns)

    def _key(self, tile: Index) -> str:
        return f"{self.level.folder}/terms/{tile[0]}.{tile[1]}"

    def _prepare(self, system: KroneckerSystem, dtype: Any, tile: Index) -> int:
        level, window = self.level, self.level.window(tile)
        weights, (outer, terms) = system.weights(window), system.terms(window)
        table, kinds = _stencils(terms, outer, window, level.reach)
        unknown, box = as_strips(np.isfinite(weights)), square(level.reach)
        slices, down, across = np.nonzero(used := holds_any(unknown))
        pairs, number = np.unique(slices * len(table) + kinds[down, across], return_inverse=True)
        others = np.asarray(table.any(axis=(0, 1, 3)))
        others = (others | others[::-1] | (np.abs(box).sum(axis=1) == 1)) & box.any(axis=1)
        chosen = table[:, :, [len(box) // 2, *np.flatnonzero(others)]].astype(dtype)
        diagonals = self.couplings.diagonals.astype(dtype)[pairs // len(table)]
        rows = sum(
            chosen[pairs % len(table), k] * diagonals[:, k, None, None] for k in range(len(terms))
        )
        extra = np.where(unknown[used], as_strips(weights.astype(dtype))[used], 0)
        level.save(
            tile, Stencils(unknown, box[others], rows[:, 1:], number, rows[number, 0] + extra)
        )
        own = weights[(..., *level.tiling.window(tile).within(window))]
        own = own[np.isfinite(own)]
        stencils = self._product_stencils(tile, table, kinds, unknown)
        level.store.save(self._key(tile), [stencils, own if own.any() else own[:0]])
        return own.size

    def _frame(self, tile: Index) -> tuple[tuple[int, int, int], int]:
        """Return the frame and the size of the array over which `kernels.product` spreads."""
        window, reach = self.level.window(tile), self.level.reach
        row = self.level.depth * (stride := plane_stride(window))
        first = STRIP + (reach - window.top) * row - window.left
        return (first, stride, row), 2 * STRIP + (window.shape[0] + 2 * reach) * row

    def _product_stencils(
        self, tile: Index, table: np.ndarray, kinds: np.ndarray, unknown: np.ndarray
    ) -> kernels.Stencils:
        window, box = self.level.window(tile), square(self.level.reach)
        (first, _, row), _ = self._frame(tile)
        used = holds_any(unknown & as_strips(self.level.tiling.window(tile).mask(window)))
        roles = np.where(used, kernels.UNKNOWN, _within_reach(unknown, self.level.reach))
        down, across = np.nonzero(used.any(axis=0))
        term, slot = np.nonzero(table.any(axis=(0, 3)) | ~box.any(axis=1))
        return kernels.Stencils(
            first + (window.top + down) * row + window.left + across * STRIP,
            kinds[down, across],
            np.ascontiguousarray(roles[:, down, across].T, np.uint8),
            np.ascontiguousarray(table[:, term, slot]),
            box[slot] @ np.array([row, 1]),
            np.searchsorted(term, np.arange(kernels.TERMS + 1)),
        )

    def block_diagonal(self) -> "ConjugateGradients":
        """Return the solver of each slice given all the others."""
        return replace(self, couplings=Couplings.uncoupled(self.couplings.diagonals))

    def load(self, job: Job, name: str, rhs: RightHandSides) -> PackedArray:
        """Store right-hand sides."""
        array = self._array(job, name)
        job.map(name, partial(self._load, rhs, array), array.tiling.indices())
        return array

    def _load(self, rhs: RightHandSides, array: PackedArray, tile: Index) -> None:
        unknowns = self.level.unknowns.tile(tile)
        values = rhs(unknowns.window, unknowns.marks(self.level.depth))
        array.write(tile, unknowns.holding(np.ascontiguousarray(values)))

    def _array(self, job: Job, name: str) -> PackedArray:
        return PackedArray(job.store, job.key(name), self.level.tiling)

    def solve(self, job: Job, rhs: PackedArray, tolerance: float, inline: bool = False) -> Iterate:
        """Iterate from zero until the error is under `tolerance`, in the norm of the matrix.

        Where the matrix is a posterior precision, that norm bounds the error of any pixel or sum
        of pixels in its own standard deviations. With `inline`, this is already inside a task.
        """
        tiles, gains = self.level.tiling.indices(), list[np.ndarray]()
        residual, x, direction, before = rhs, None, None, np.array(np.inf)
        for number in range(1, MAX_ITERATIONS + 1):
            step = job.scope(f"iteration-{number}")
            smooth, turned, image, moved, left = (self._array(step, name) for name in "zpqxr")
            product = v_cycle(step, self.level, residual, smooth, inline)
            if self.bands:
                cycled, smooth = smooth, self._array(step, "b")
                product = product + self.bands.add(step, residual, cycled, smooth)
                cycled.discard()
            turn = partial(self._turn, smooth, direction, _ratio(product, before), turned, image)
            length = _ratio(product, step.fold("product", turn, tiles, add))
            for spent in (smooth, direction):
                if spent:
                    spent.discard()
            step.map(
                "advance",
                partial(_advance, (x, turned, moved), (residual, image, left), length),
                tiles,
            )
            for spent in (x, image, None if residual is rhs else residual):
                if spent:
                    spent.discard()
            residual, x, direction, before = left, moved, turned, product
            gains.append(length * product)
            if not (error := _remaining(np.array(gains))) > tolerance:
                break
        left.discard()
        turned.discard()
        return Iterate(moved, number, error, error <= tolerance)

    def _turn(
        self,
        smooth: PackedArray,
        before: PackedArray | None,
        share: np.ndarray,
        direction: PackedArray,
        image: PackedArray,
        tile: Index,
    ) -> np.ndarray:
        """Write a tile of the next direction p and of A p, and return p . A p."""
        p = smooth.read(window := self.level.window(tile))
        dtype = p.values.dtype
        if before:
            p = p.holding(
                combine(*frozen(p.values, share.astype(dtype), before.read(window).values))
            )
        record, extra = self.level.store.load(self._key(tile))
        stencils, (band, factors, owners) = kernels.Stencils(*record), self.couplings
        band = np.pad(band, ((0, 0), (0, 0), (0, kernels.TERMS - band.shape[2])))
        own, product = (self.level.unknowns.tile(tile).like(p.values) for _ in range(2))
        kernels.product(
            stencils._replace(table=frozen(stencils.table.astype(dtype, copy=False))[0]),
            frozen(band.astype(dtype, copy=False), factors.astype(dtype, copy=False), owners),
            *self._frame(tile),
            frozen(p.runs, p.values),
            own.runs,
            (own.values, product.values),
        )
        if extra.size:
            product.values[:] += extra.astype(dtype, copy=False) * own.values
        direction.write(tile, own)
        image.write(tile, product)
        return dots(*frozen(own.values, product.values))

    def release(self) -> None:
        self.level.store.discard(self.level.folder.rpartition("/")[0])


def _blocks(
    system: KroneckerSystem, window: Window
) -> tuple[np.ndarray, Window, list[sp.csr_array]]:
    return system.weights(window), *system.terms(window)


def _advance(
    solution: tuple[Any, ...], residual: tuple[Any, ...], length: np.ndarray, tile: Index
) -> None:
    """Take the step on one tile. Each tuple holds the old array, its change and the new array."""
    for (old, change, new), factor in ((solution, length), (residual, -length)):
        step = change.tile(tile)
        start = old.tile(tile).values if old else np.zeros_like(step.values)
        arrays = frozen(start, factor.astype(start.dtype), step.values)
        new.write(tile, step.holding(combine(*arrays)))


def _ratio(top: np.ndarray, bottom: Any) -> np.ndarray:
    """Divide, giving 0 for a right-hand side that is already solved."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=np.greater(bottom, 0))


def _remaining(gains: np.ndarray) -> float:
    """Estimate the error from the squared lengths of the steps, which sum to the solution's."""
    span = max(_SPAN, len(gains) // 6)
    recent, earlier = gains[-span:].sum(axis=0), gains[-2 * span : -span].sum(axis=0)
    rate = np.where(earlier > 0, _ratio(recent, earlier), 1.0).clip(0.05, 0.95)
    # A step that has vanished in rounding leaves nothing to extrapolate.
    left = np.where(gains[-1] > 1e-28 * gains[0], recent * rate / (1 - rate), 0 * recent)
    return float(np.sqrt(left.max()))

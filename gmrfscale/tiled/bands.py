"""Exact solves on bands of rows, which add to a multigrid preconditioner.

A smoother that works pixel by pixel cannot reach errors that are smooth along the strong bonds of
narrow cells, as those near a pole. Each slice's block on such rows is factorised once instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.kernels.dissection import Tree
from gmrfscale.solvers.cholesky import Dissection, substitute
from gmrfscale.tiled.packed import PackedArray
from gmrfscale.windows import Index, Window

_BAND_PIXELS, _BAND_VALUES, _FEWEST_ROWS = 1 << 17, 1 << 21, 8

# For a window: W as (slices, rows, cols), then a window around it and the stencils on that.
Blocks = Callable[[Window], tuple[np.ndarray, Window, list[sp.csr_array]]]


def band_windows(marked: np.ndarray, width: int, depth: int) -> list[Window]:
    """Cover the marked rows with overlapping bands, each of which fits in a task."""
    height = max(min(_BAND_PIXELS, _BAND_VALUES // depth) // width, _FEWEST_ROWS)
    edges, overlap = np.flatnonzero(np.diff(marked, prepend=False, append=False)), height // 4
    return [
        Window(top, min(top + height, stop), 0, width)
        for start, stop in edges.reshape(-1, 2).tolist()
        for top in range(start, max(stop - overlap, start + 1), height - overlap)
    ]


@dataclass(frozen=True)
class Bands:
    """The factors of the bands that hold any of the `unknowns`, which are stored under `name`."""

    unknowns: PackedArray
    name: str
    windows: tuple[Window, ...]

    @classmethod
    def prepare(
        cls,
        job: Job,
        unknowns: PackedArray,
        windows: Sequence[Window],
        blocks: Blocks,
        diagonals: np.ndarray,
    ) -> "Bands | None":
        """`diagonals` holds each slice's weights for the stencils. No unknowns give None."""
        bands = cls(unknowns, job.key("levels/bands"), ())
        held = job.map("bands", partial(bands._factorise, blocks, diagonals), windows)
        used = tuple(window for window, any_ in zip(windows, held, strict=True) if any_)
        return cls(unknowns, bands.name, used) if used else None

    def _factorise(self, blocks: Blocks, diagonals: np.ndarray, band: Window) -> bool:
        slices, rows, cols = self.unknowns.read(band).places()
        if not slices.size:
            return False
        (weights, outer, terms), width, records = blocks(band), band.right, []
        # A window that wraps holds some columns twice.
        down, across = outer.pixels(width)
        same = np.add.outer((down - outer.top) * width, across).ravel()
        fold = sp.csr_array((np.ones(same.size), (np.arange(same.size), same)))
        terms = [sp.csr_array(term @ fold) for term in terms]
        for number in np.unique(slices):
            own = np.flatnonzero(slices == number)
            row, col = rows[own] - outer.top, cols[own]
            at, to = row * outer.shape[1] + col - outer.left, row * width + col
            parts = (w * term[at][:, to] for w, term in zip(diagonals[number], terms, strict=True))
            matrix = sum(parts, sp.diags_array(weights[number, rows[own] - band.top, col]))
            matrix = sp.csr_array(matrix + matrix.T) / 2
            matrix.sort_indices()
            # Folded flat, a ring couples only near columns.
            order = Dissection(matrix, row, np.minimum(col, width - 1 - col) if outer.left else col)
            factor = order.factorise(matrix, np.zeros((0, own.size)))
            records.append(
                [own[order.tree.order], list(order.tree), factor.panels, factor.panel_at]
            )
        self.unknowns.store.save(f"{self.name}/{band.top}", records)
        return True

    def add(
        self, job: Job, residual: PackedArray, smooth: PackedArray, result: PackedArray
    ) -> np.ndarray:
        """Write `smooth` plus the bands' solutions, and return those times the residual."""
        store, folder = job.store, job.key("bands")
        solved = PackedArray(store, folder, residual.tiling)
        product = job.fold("bands", partial(self._solve, residual, solved), self.windows, add)
        job.map("join", partial(self._join, solved, smooth, result), result.tiling.indices())
        solved.discard()
        return product

    def _solve(self, residual: PackedArray, solved: PackedArray, band: Window) -> np.ndarray:
        given = residual.read(band)
        values = np.empty(given.values.shape)
        for at, arrays, panels, panel_at in self.unknowns.store.load(f"{self.name}/{band.top}"):
            tree, x = Tree(*arrays), given.values.take(at, axis=1).astype(float)
            substitute(tree, panels, panel_at, x, back=False)
            substitute(tree, panels, panel_at, x, back=True)
            values[:, at] = x
        solved.store.save(f"{solved.name}/{band.top}", [given.places(), values])
        return np.einsum("rn,rn->r", values, given.values)

    def _join(
        self, solved: PackedArray, smooth: PackedArray, result: PackedArray, index: Index
    ) -> None:
        tile = smooth.tile(index)
        window, values, (height, width) = tile.window, np.array(tile.values), result.tiling.shape
        strides = np.array([height * width, width, 1])
        for band in (b for b in self.windows if b.top < window.bottom and window.top < b.bottom):
            places, part = solved.store.load(f"{solved.name}/{band.top}")
            _, rows, cols = places
            inside = (rows >= window.top) & (rows < window.bottom)
            inside &= (cols >= window.left) & (cols < window.right)
            at = np.searchsorted(strides @ tile.places(), strides @ places[:, inside])
            values[:, at] += part[:, inside]
        result.write(index, tile.holding(values))

"""A coarse raster as observations of the means of blocks of pixels."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import InputError
from gmrfscale.io.grid import Grid
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Window

MAX_BLOCK = 17
# Edges this close to a pixel's, in pixels, are taken to be on it: files round their transforms.
_SNAP = 2e-3
_WAVES = np.arange(-2, 3)


class CellAxis(NamedTuple):
    """The cells of a coarse grid along one axis of a fine one.

    Cell j of `cells` reaches from ``start + j * step`` to the next, in pixels from the edge.

    The cells come round again every `turn` pixels, unless that is 0.
    """

    start: float
    step: float
    cells: int
    turn: float = 0.0

    def _edges(self, offset: float) -> np.ndarray:
        edges = self.start + offset + self.step * np.arange(self.cells + 1)
        return np.where(np.abs(edges - edges.round()) < _SNAP, edges.round(), edges)

    @property
    def span(self) -> int:
        """The greatest number of pixels that a cell touches."""
        spans = []
        for offset in {-self.turn, 0.0, self.turn}:
            edges = np.sort(self._edges(offset))
            spans.append((np.ceil(edges[1:]) - np.floor(edges[:-1])).max())
        return int(max(spans))

    def within(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells wholly inside a run of pixels, and their weights on those pixels."""
        cells, weights = [], []
        for offset in sorted({turns * self.turn for turns in range(-2, 3)}):
            edges = self._edges(offset)
            low, high = np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:])
            cells.append(np.flatnonzero((low >= first) & (high <= stop)))
            low, high = low[cells[-1], None], high[cells[-1], None]
            weights.append(np.diff(np.arange(first, stop + 1).clip(low, high)) / (high - low))
        return np.concatenate(cells), np.concatenate(weights)

    def response(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels' frequencies that fold onto these of the cells, and their power."""
        width = abs(self.step)
        folded = (waves + 2 * math.pi * _WAVES[:, None]) / self.step
        gain = np.sinc(folded * width / (2 * math.pi)) / np.sinc(folded / (2 * math.pi))
        return folded, np.where((-math.pi <= folded) & (folded < math.pi), gain**2 / width, 0.0)


def block_axes(coarse: Grid, fine: Grid) -> tuple[CellAxis, CellAxis]:
    """Return how the cells of a coarse grid lie on a fine one, down and across."""
    if coarse.transform is None or fine.transform is None:
        steps = np.divide(fine.shape, coarse.shape)
        down, across = (CellAxis(0.0, s, n) for s, n in zip(steps, coarse.shape, strict=True))
        if coarse.flipped != fine.flipped:
            down = CellAxis(fine.shape[0], -down.step, down.cells)
    else:
        a, b, c, d, e, f = np.linalg.solve(
            np.reshape(fine.transform[:], (3, 3)), np.reshape(coarse.transform[:], (3, 3))
        ).flat[:6]
        skewed = max(abs(b) * coarse.shape[0], abs(d) * coarse.shape[1]) > _SNAP
        uneven = coarse.centres is not None or fine.centres is not None
        if skewed or uneven or (coarse.crs and fine.crs and coarse.crs != fine.crs):
            raise InputError(
                "The averages must be in the CRS of the field, with evenly spaced rows and columns "
                "parallel to its own. Reproject them at their own resolution first "
                "(gdalwarp -r average)."
            )
        down, across = CellAxis(f, e, coarse.shape[0]), CellAxis(c, a, coarse.shape[1])
    if fine.geographic:
        across = across._replace(turn=fine.shape[1] if fine.wraps else 360 / fine.pixel_size[1])
    sizes = f"A cell of the averages is {abs(down.step):.3g} x {abs(across.step):.3g} pixels"
    if min(abs(down.step), abs(across.step)) < 1 - _SNAP:
        raise InputError(f"{sizes}, and it must be at least one. Use a finer grid for the field.")
    if max(abs(down.step), abs(across.step)) > MAX_BLOCK + _SNAP:
        raise InputError(
            f"{sizes}, and the limit is {MAX_BLOCK} a side. Go to the fine grid in two steps, or "
            "give a few very large cells as constraints."
        )
    if not (_holds_a_cell(down, fine.shape[0]) and _holds_a_cell(across, fine.shape[1])):
        raise InputError("No cell of the averages lies wholly on the grid. Check their place.")
    return down, across


def _holds_a_cell(axis: CellAxis, length: int) -> bool:
    return any(
        axis.within(first, min(first + 1024, length))[0].size for first in range(0, length, 960)
    )


def _read_cells(source: Source, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Read these rows and columns; the columns may jump where they go round the globe."""
    if not (rows.size and cols.size):
        return np.empty(0)
    top, parts = int(rows[0]), []
    for run in np.split(cols, np.flatnonzero(np.diff(cols) != 1) + 1):
        parts.append(source.read(Window(top, top + rows.size, int(run[0]), int(run[-1]) + 1)))
    return np.concatenate(parts, axis=1).astype(float).ravel()


def usable(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which values are observations, and their precisions."""
    given = np.isfinite(values)
    if np.any(given & ~(noise >= 0)):
        raise InputError(
            "The noise is negative or missing where there are values. It is a standard deviation: "
            "give every value one that is zero or more."
        )
    with np.errstate(divide="ignore", over="ignore"):
        precision = 1 / np.square(noise, dtype=float)
    return given & (precision > 0), precision


@dataclass(frozen=True, eq=False)
class CellOperator:
    """An observation operator whose `values` and `noise` are rasters of cells."""

    values: Source
    noise: Source
    fit_noise: bool

    def with_noise(self, sd: float) -> Self:
        return replace(self, noise=Constant(sd))


@dataclass(frozen=True, eq=False)
class AverageOperator(CellOperator):
    """Means over the cells of a coarser grid. A cell that leaves the domain is not used."""

    down: CellAxis
    across: CellAxis

    @property
    def reach(self) -> int:
        return max(self.down.span, self.across.span) - 1

    @property
    def cells(self) -> Shape:
        return self.down.cells, self.across.cells

    @property
    def spacing(self) -> float:
        return min(abs(self.down.step), abs(self.across.step))

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        rows, down = self.down.within(window.top, window.bottom)
        cols, across = self.across.within(window.left, window.right)
        values = _read_cells(self.values, rows, cols)
        kept, precision = usable(values, _read_cells(self.noise, rows, cols))
        kept &= (down @ ~domain @ across.T).ravel() == 0
        operator = sp.csr_array(sp.kron(sp.csr_array(down), sp.csr_array(across), format="csr"))
        anchors = np.add.outer(_middle(down) * window.shape[1], _middle(across)).ravel()
        numbers = np.add.outer(rows * self.across.cells, cols).ravel()
        return Readings(
            operator[kept], values[None, kept], precision[kept], anchors[kept], numbers[kept]
        )

    def response(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (aliases, waves, waves) frequencies of the pixels, down and across, and power."""
        (down, one), (across, other) = self.down.response(waves), self.across.response(waves)
        first, second = np.nonzero(np.outer(one.any(axis=1), other.any(axis=1)))
        return down[first, :, None], across[second, None], one[first, :, None] * other[second, None]


def _middle(weights: np.ndarray) -> np.ndarray:
    touched = weights > 0
    return touched.argmax(axis=1) + touched.sum(axis=1) // 2

"""The ground under a grid: the size and shape of each cell, from its coordinates.

A frame is the matrix [[width, shear], [0, height]]. Its columns are the steps to the next pixel
along a row and down a column, on axes that run along the row and a quarter turn clockwise from it.

A grid's cells are seven planes: the area, then the width, height and shear of the frame halfway to
the pixel on the right, and of that halfway to the pixel below.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmrfscale.windows import Shape, Window

EARTH_RADIUS = 6_371_008.8
METRES = {"m": 1.0, "km": 1e3, "degrees": math.radians(EARTH_RADIUS)}
UNITS = ("pixels", *METRES)
PLANES = 7
_PROBES = 181
# Cells that differ by less than this are taken as equal, and by less than this are fitted so.
_UNIFORM, _CURVED = 1.002, 1.1
# The cells of a row on a pole are wedges, bonded this much more tightly than their shape implies.
_POLE_BOND = 4.0
# Rounding leaves a ring of narrow cells about 0.3% of error in its variance at this budget.
_ROUNDING_BUDGET, _LEAST_CAP = 1e14, 8.0
_EXTREME = 1e5


def unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Return (3, ...) points on the unit sphere, from degrees."""
    lon, lat = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True, eq=False)
class Surface(ABC):
    """The cells of a grid, in metres. It is small enough to send with every task."""

    shape: Shape
    wrap: bool

    @abstractmethod
    def cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return the planes at pixels whose row and column numbers broadcast together."""

    @abstractmethod
    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Return (3, ...) places in space of fractional pixel positions."""

    @property
    def poles(self) -> tuple[int, ...]:
        """The rows that are centred on a pole."""
        return ()

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The areas, and the widths, heights and shears, of cells all over the grid."""
        rows, cols = (np.linspace(0, n - 1, min(n, _PROBES)).round() for n in self.shape)
        planes = self.cells(rows.astype(int)[:, None], cols.astype(int)).reshape(PLANES, -1)
        return planes[0], planes[1:4]

    @cached_property
    def typical(self) -> np.ndarray:
        """The frame of the cell that a random place lies in, on average."""
        areas, frames = self._sample
        width, height, shear = frames @ areas / areas.sum()
        return np.array([[width, shear], [0.0, height]])

    @cached_property
    def variation(self) -> float:
        """The largest ratio of two cells' widths or heights, plus the range of their slants."""
        width, height, shear = self._sample[1]
        ratios = (np.abs(side).max() / np.abs(side).min() for side in (width, height))
        return float(max(ratios) + np.ptp(shear / np.abs(height)))

    @property
    def uniform(self) -> bool:
        return self.variation < _UNIFORM

    @property
    def curved(self) -> bool:
        """Whether the cells differ enough that a fitted model should follow them."""
        return self.variation > _CURVED

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sample"}


@dataclass(frozen=True, eq=False)
class Equal(Surface):
    """Equal cells. The columns of `steps` are their sides, eastwards and southwards."""

    steps: np.ndarray

    @cached_property
    def typical(self) -> np.ndarray:
        return self.steps

    def cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        along, down = self.steps.T
        width, area = math.hypot(*along), np.linalg.det(self.steps)
        frame = [width, area / width, along @ down / width]
        return np.multiply.outer(
            [abs(area), *frame, *frame], np.ones(np.broadcast(rows, cols).shape)
        )

    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.tensordot([*self.steps, [0, 0]], np.broadcast_arrays(cols, rows), 1)


@dataclass(frozen=True, eq=False)
class Axis:
    """Coordinates that are `first` plus multiples of `step`, or else the uneven `centres`."""

    first: float
    step: float
    centres: np.ndarray | None = None

    def at(self, position: np.ndarray) -> np.ndarray:
        if self.centres is None:
            return self.first + self.step * position
        left = np.clip(np.floor(position), 0, len(self.centres) - 2).astype(int)
        return self.centres[left] + (position - left) * (
            self.centres[left + 1] - self.centres[left]
        )


@dataclass(frozen=True, eq=False)
class Rectilinear(Surface):
    """Rows of constant `y` and columns of constant `x`: in metres, or if `spherical` in degrees."""

    y: Axis
    x: Axis
    spherical: bool

    @cached_property
    def poles(self) -> tuple[int, ...]:
        ends = {0, self.shape[0] - 1} if self.spherical else ()
        return tuple(n for n in ends if 90 - abs(self.y.at(np.array(n))) < 0.01 * abs(self.y.step))

    def row_edges(self, rows: np.ndarray) -> np.ndarray:
        """Return y at the upper edge of rows. The last row of a globe reaches its pole."""
        edges = self.y.at(rows - 0.5)
        if not self.spherical:
            return edges
        outer = self.wrap & ((rows == 0) | (rows == self.shape[0]))
        closing = outer & (90 - np.abs(edges) < 0.51 * abs(self.y.step))
        return np.where(closing, np.copysign(90, edges), edges).clip(-90, 90)

    def widths(self, cols: np.ndarray) -> np.ndarray:
        return np.abs(self.x.at(cols + 0.5) - self.x.at(cols - 0.5))

    def cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        top, bottom = self.row_edges(rows), self.row_edges(rows + 1)
        # A row that is centred beyond a pole has no area of its own.
        height = np.abs(top - bottom).clip(1e-3 * abs(self.y.step))
        width, right = self.widths(cols), np.abs(self.x.at(cols + 1) - self.x.at(cols))
        below, unit = np.abs(self.y.at(rows + 1) - self.y.at(rows)), 1.0
        area, edge = width * height, width
        if self.spherical:
            unit, middle = METRES["degrees"], np.cos(np.radians((top + bottom) / 2)).clip(1e-9)
            area = width * middle * np.degrees(2 * np.sin(np.radians(height / 2)))
            right = right * middle / np.where(np.isin(rows, self.poles), _POLE_BOND, 1)
            edge = width * np.cos(np.radians(bottom)).clip(1e-9)
        hand = -math.copysign(1, self.x.step * self.y.step)
        planes = unit * area, right, hand * height, 0.0, edge, hand * below, 0.0
        return unit * np.array(np.broadcast_arrays(*planes))

    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        x, y = self.x.at(cols), self.y.at(rows)
        if self.spherical:
            return EARTH_RADIUS * unit_vectors(x, y)
        return np.array(np.broadcast_arrays(x, y, 0.0))


@dataclass(frozen=True, eq=False)
class Curvilinear(Surface):
    """Any smooth grid, from its planes and then its places at the crossings of `rows`, `cols`."""

    rows: np.ndarray
    cols: np.ndarray
    table: np.ndarray

    def _between(self, table: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        (top, down), (left, across) = _bracket(self.rows, rows), _bracket(self.cols, cols)
        upper, lower = (
            table[:, row, left] * (1 - across) + table[:, row, left + 1] * across
            for row in (top, top + 1)
        )
        return upper * (1 - down) + lower * down

    def cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._between(self.table[:PLANES], rows, cols)

    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._between(self.table[PLANES:], rows, cols)


def _bracket(knots: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left = np.clip(np.searchsorted(knots, position, "right") - 1, 0, len(knots) - 2)
    return left, (position - knots[left]) / (knots[left + 1] - knots[left])


@dataclass(frozen=True, eq=False)
class RelativeCells:
    """The `Source` of a surface's planes, in units in which the frame `pixel` is a unit square.

    Near a pole the bonds along a row grow without limit, until rounding swamps the weak ones
    between rows. They are capped for a prior of this `order` and `variance`, that of the field
    whose precision has no factor in front. `turn` is the surface's column under column 0.
    """

    surface: Surface
    pixel: np.ndarray
    order: int = 2
    variance: float = 1.0
    turn: int = 0

    @property
    def uniform(self) -> bool:
        """Whether every cell is that unit square."""
        return self.surface.uniform and np.allclose(self.pixel, self.surface.typical)

    @property
    def by_row(self) -> Hashable | None:
        """If all the cells of a row are alike, the numbers that decide them."""
        surface = self.surface
        if not isinstance(surface, Rectilinear) or surface.x.centres is not None:
            return None
        y = surface.y.first, surface.y.step, surface.x.step, surface.spherical, surface.wrap
        return y, surface.shape, self.pixel.tobytes(), self.order, self.variance

    def at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        planes = self.surface.cells(rows, (cols + self.turn) % self.surface.shape[1])
        (width, shear), (_, height) = self.pixel
        area, frames = planes[0], planes[1:].reshape(2, 3, *planes.shape[1:])
        area[...] = (area / abs(width * height)).clip(_EXTREME**-2)
        frames[:, 1] /= height
        frames[:, 2] = (frames[:, 2] - shear * frames[:, 1]) / width
        frames[:, 0] /= width
        frames[:, :2] = np.abs(frames[:, :2]).clip(1 / _EXTREME)
        most = _ROUNDING_BUDGET / (4**self.order * self.surface.shape[1] * self.variance)
        cap = np.maximum(area * (most / area) ** (1 / self.order), _LEAST_CAP)
        frames[0, 0] = np.where(
            area < 1, np.maximum(frames[0, 0], frames[0, 1] / cap), frames[0, 0]
        )
        return np.concatenate([area[None], *frames])

    def read(self, window: Window, step: int = 1) -> np.ndarray:
        """Return the planes of a window that is counted in blocks of `step` pixels a side."""
        rows, cols = step * np.arange(*window[:2])[:, None], step * np.arange(*window[2:])
        if step == 1:
            return self.at(rows, cols)
        last, end = self.surface.shape[0] - 1, self.surface.shape[1] - 1
        cols = np.minimum(cols + step // 2, end)
        lower, middle = (self.at(np.minimum(rows + n, last), cols) for n in (step - 1, step // 2))
        return np.concatenate([middle[:4], lower[4:]])

    def lags(self, places: np.ndarray) -> np.ndarray:
        """Return the (down, across) steps between all pairs of (rows, columns) places.

        Each is as long as the chord between them, for which any covariance in space is valid.
        """
        down, across = places[:, :, None] - places[:, None]
        if self.surface.wrap:
            width = self.surface.shape[1]
            across = (across + width / 2) % width - width / 2
        frames = self.at(*np.rint(places).astype(int))[1:4]
        width, height, shear = (frames[:, :, None] + frames[:, None]) / 2
        steps = np.array([width * across + shear * down, height * down])
        spots = self.surface.positions(places[0], places[1] + self.turn)
        chords = np.linalg.norm(spots[:, :, None] - spots[:, None], axis=0)
        lengths = np.linalg.norm(np.tensordot(self.pixel, steps, 1), axis=0)
        return steps[::-1] * chords / lengths.clip(1e-30)

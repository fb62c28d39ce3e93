"""Windows on a raster, and its division into tiles."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

Index = tuple[int, int]
Shape = tuple[int, int]

# The side of the blocks that sums run over. It is fixed, so that they do not depend on the tiling.
BLOCK = 512


class Window(NamedTuple):
    """Rows ``top:bottom`` and columns ``left:right``.

    On a raster that wraps in longitude, columns may lie outside it; they are read modulo its width.
    """

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grow(self, halo: int, shape: Shape, wrap: bool = False) -> "Window":
        """Add a halo, clipped to a raster of this shape (in rows only, if it wraps)."""
        left, right = self.left - halo, self.right + halo
        if not wrap:
            left, right = max(left, 0), min(right, shape[1])
        return Window(max(self.top - halo, 0), min(self.bottom + halo, shape[0]), left, right)

    def overlap(self, other: "Window") -> "Window":
        """Return the part shared with a window that this one meets."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window(top, min(self.bottom, other.bottom), left, min(self.right, other.right))

    def parts(self, size: int) -> list["Window"]:
        """Cut the window into squares of this side from its top left corner, in reading order."""
        corners = product(range(self.top, self.bottom, size), range(self.left, self.right, size))
        return [Window(top, top + size, left, left + size).overlap(self) for top, left in corners]

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Return the slices that cut this window from an array that covers `outer`."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )

    def mask(self, outer: "Window") -> np.ndarray:
        """Mark this window's pixels in an array that covers `outer`."""
        marks = np.zeros(outer.shape, bool)
        marks[self.within(outer)] = True
        return marks

    def pixels(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the global row numbers and column numbers, on a raster this wide."""
        return np.arange(self.top, self.bottom), np.arange(self.left, self.right) % width


@dataclass(frozen=True)
class Tiling:
    """Square tiles from the top left corner; the last row and column may be smaller."""

    shape: Shape
    size: int

    @property
    def counts(self) -> Shape:
        return -(-self.shape[0] // self.size), -(-self.shape[1] // self.size)

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles as Dask chunks."""
        return tuple(
            tuple(min(self.size, length - start) for start in range(0, length, self.size))
            for length in self.shape
        )

    def __len__(self) -> int:
        return self.counts[0] * self.counts[1]

    def indices(self) -> list[Index]:
        return list(product(range(self.counts[0]), range(self.counts[1])))

    def window(self, index: Index) -> Window:
        top, left = index[0] * self.size, index[1] * self.size
        bottom, right = min(top + self.size, self.shape[0]), min(left + self.size, self.shape[1])
        return Window(top, bottom, left, right)

    def join(self, blocks: list[np.ndarray]) -> np.ndarray:
        """Join an array for each tile, in reading order, along their last two axes."""
        return np.block(
            [blocks[n : n + self.counts[1]] for n in range(0, len(self), self.counts[1])]
        )

    def covering(self, window: Window) -> list[Index]:
        """Return the tiles that meet a window inside the raster."""
        rows = range(window.top // self.size, -(-window.bottom // self.size))
        return list(product(rows, range(window.left // self.size, -(-window.right // self.size))))


def block_windows(shape: Shape, size: int = BLOCK) -> list[Window]:
    """Return the windows of all the blocks of a raster, in reading order."""
    return Window(0, shape[0], 0, shape[1]).parts(size)


def split(numbers: range, size: int) -> list[range]:
    """Cut a range into runs of this size."""
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]

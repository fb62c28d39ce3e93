"""Arrays over the unknowns of a stack alone, stored by tile and read by window.

Unknowns are ordered by pixel, in reading order, and then by slice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmrfscale.engine.store import Store
from gmrfscale.windows import Index, Tiling, Window


class Packed(NamedTuple):
    """The unknowns of flat pixel p of `window` have ``values[starts[p] : starts[p + 1]]``."""

    window: Window
    starts: np.ndarray
    values: np.ndarray

    @classmethod
    def slices_of(cls, window: Window, unknown: np.ndarray) -> "Packed":
        """Return the slice of each unknown, from their mask of shape (rows, cols, slices)."""
        starts = np.append(0, np.cumsum(unknown.sum(axis=2))).astype(np.int32)
        return cls(window, starts, (np.flatnonzero(unknown) % unknown.shape[2]).astype(np.int32))

    def holding(self, values: np.ndarray) -> "Packed":
        return self._replace(values=values)

    def pixels(self) -> np.ndarray:
        """Return the flat pixel of each unknown."""
        return np.repeat(np.arange(self.starts.size - 1, dtype=np.int32), np.diff(self.starts))

    def crop(self, window: Window) -> "Packed":
        return _join([self], window)


def _join(parts: list[Packed], window: Window) -> Packed:
    """Return a window from parts that cover it, and come in reading order."""
    if parts[0].window == window:
        return parts[0]
    counts, runs = np.empty(window.shape, np.int32), list[list[np.ndarray]]()
    runs += ([] for _ in range(window.shape[0]))
    for part in sorted(parts, key=lambda each: each.window.left):
        shared = part.window.overlap(window)
        (rows, cols), there = shared.within(part.window), shared.within(window)
        first, last = (
            ends.reshape(part.window.shape)[rows, cols]
            for ends in (part.starts[:-1], part.starts[1:])
        )
        counts[there] = last - first
        for row, start, stop in zip(
            runs[there[0]], first[:, 0].tolist(), last[:, -1].tolist(), strict=True
        ):
            row.append(part.values[start:stop])
    starts = np.zeros(counts.size + 1, np.int32)
    np.cumsum(counts, out=starts[1:])
    return Packed(window, starts, np.concatenate([run for row in runs for run in row]))


@dataclass(frozen=True)
class PackedArray:
    """A packed array in the scratch store, one record a tile."""

    store: Store
    name: str
    tiling: Tiling

    def write(self, index: Index, packed: Packed) -> None:
        """Store the part of `packed` that lies in a tile."""
        self.store.save(
            f"{self.name}/{index[0]}.{index[1]}", packed.crop(self.tiling.window(index))[1:]
        )

    def read(self, window: Window) -> Packed:
        """Return a window, whose columns wrap round if they lie outside the raster."""
        width, parts = self.tiling.shape[1], []
        for turn in range(window.left // width * width, window.right, width):
            inside = window._replace(
                left=max(window.left - turn, 0), right=min(window.right - turn, width)
            )
            for row, col in self.tiling.covering(inside):
                top, bottom, left, right = self.tiling.window((row, col))
                place = Window(top, bottom, left + turn, right + turn)
                parts.append(Packed(place, *self.store.load(f"{self.name}/{row}.{col}")))
        return _join(parts, window)

    def discard(self) -> None:
        self.store.discard(self.name)

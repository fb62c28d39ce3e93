"""Vectors over the unknowns of a stack alone, stored by tile and read by window."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVarTuple, cast

import numpy as np

from gmrfscale.engine.records import plain
from gmrfscale.engine.store import Store
from gmrfscale.kernels import runs as kernels
from gmrfscale.kernels.runs import LENGTH, SLICE
from gmrfscale.windows import Index, Tiling, Window

Arrays = TypeVarTuple("Arrays")


def frozen(*arrays: *Arrays) -> tuple[*Arrays]:
    """Return read-only views, so that a kernel is not compiled for both kinds of array."""
    return cast(Any, tuple(plain(list(arrays))))


class Packed(NamedTuple):
    """The `values`, as (vectors, unknowns), of the `runs` of unknowns in a window.

    `gmrfscale.kernels.runs` describes the runs, which are sorted by slice. In a whole tile the
    unknowns are ordered by slice, row and column.
    """

    window: Window
    runs: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, window: Window, unknown: np.ndarray) -> "Packed":
        """Return no vectors yet, for the unknowns marked in an array of (slices, rows, cols)."""
        edges = np.flatnonzero(np.diff(unknown, prepend=False, append=False))
        shape, lengths = (*unknown.shape[:2], unknown.shape[2] + 1), edges[1::2] - edges[::2]
        slices, rows, cols = np.unravel_index(edges[::2], shape)
        columns = slices, rows + window.top, cols + window.left, lengths, lengths.cumsum() - lengths
        return cls(window, np.column_stack(columns).astype(np.int32), np.empty((0, lengths.sum())))

    def holding(self, values: np.ndarray) -> "Packed":
        return self._replace(values=values)

    def like(self, vectors: np.ndarray) -> "Packed":
        """Return room for as many vectors as these, of their type."""
        return self.holding(np.empty((len(vectors), self.values.shape[1]), vectors.dtype))

    def places(self) -> np.ndarray:
        """Return the slice, row and column of each unknown, as (3, unknowns)."""
        runs = self.runs[np.argsort(self.runs[:, -1])].astype(np.int64)
        *places, _, starts = np.repeat(runs, runs[:, LENGTH], axis=0).T
        places[2] += np.arange(starts.size) - starts
        return np.array(places)

    def by_slice(self, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the first run of each of `depth` slices, the runs and the values."""
        firsts = np.searchsorted(self.runs[:, SLICE], np.arange(depth + 1))
        return *frozen(firsts, self.runs), self.values

    def planes(self, slices: range) -> np.ndarray:
        """Return (vectors, slices, rows, cols), with 0 where there is no unknown."""
        (rows, cols), (top, _, left, _) = self.window.shape, self.window
        result = np.zeros((len(self.values), len(slices) * rows * cols), self.values.dtype)
        first, last = np.searchsorted(self.runs[:, SLICE], [slices.start, slices.stop])
        frame = (-slices.start * rows * cols - top * cols - left, rows * cols, cols)
        for values, planes in zip(self.values, result, strict=True):
            kernels.spread(*frozen(self.runs[first:last], values), planes, frame)
        return result.reshape(-1, len(slices), rows, cols)

    def marks(self, depth: int) -> np.ndarray:
        """Return the mask of the unknowns, as (slices, rows, cols)."""
        return (
            self.holding(np.ones((1, self.values.shape[1]), np.float32)).planes(range(depth))[0] > 0
        )


@dataclass(frozen=True)
class PackedArray:
    """A packed array in the scratch store, one record a tile."""

    store: Store
    name: str
    tiling: Tiling

    def write(self, index: Index, tile: Packed) -> None:
        self.store.save(f"{self.name}/{index[0]}.{index[1]}", tile[1:])

    def tile(self, index: Index) -> Packed:
        record = self.store.load(f"{self.name}/{index[0]}.{index[1]}")
        return Packed(self.tiling.window(index), *record)

    def _covering(self, window: Window) -> Iterator[tuple[int, Packed]]:
        width = self.tiling.shape[1]
        for turn in range(window.left // width * width, window.right, width):
            left, right = max(window.left - turn, 0), min(window.right - turn, width)
            for index in self.tiling.covering(window._replace(left=left, right=right)):
                yield turn, self.tile(index)

    def read(self, window: Window) -> Packed:
        """Return a window, whose columns wrap round if they lie outside the raster."""
        parts, clipped, size = list(self._covering(window)), [], 0
        if (first := parts[0][1]).window == window:
            return first
        for turn, part in parts:
            clipped.append(kernels.clip(part.runs, tuple(window), turn, size))
            size += int(clipped[-1][0][:, LENGTH].sum())
        values = np.empty((len(first.values), size), first.values.dtype)
        for (_, part), (runs, sources) in zip(parts, clipped, strict=True):
            kernels.move(runs, sources, part.values, values)
        runs = np.concatenate([runs for runs, _ in clipped])
        return Packed(window, *frozen(runs[np.argsort(runs[:, SLICE], kind="stable")], values))

    def discard(self) -> None:
        self.store.discard(self.name)

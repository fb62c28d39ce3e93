"""Arrays that tasks read by window: in memory, constant, or in the scratch store."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.store import FileStore, Store
from gmrfscale.engine.threads import single_threaded
from gmrfscale.windows import Index, Tiling, Window

Reader = Callable[[Window], np.ndarray]

_PANELS = 8
_NARROWEST_PANEL = 64
_NAN_CODE = 65535


class Source(Protocol):
    """An array whose last two axes are rows and columns."""

    def read(self, window: Window) -> np.ndarray:
        """Return a new C-ordered array; columns outside the raster wrap around."""


def read_wrapped(read: Reader, window: Window, width: int) -> np.ndarray:
    """Read a window whose columns may lie outside a raster this wide."""
    if window.left >= 0 and window.right <= width:
        return read(window)
    parts = []
    for start in range(window.left // width * width, window.right, width):
        left, right = max(window.left - start, 0), min(window.right - start, width)
        parts.append(read(window._replace(left=left, right=right)))
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class ArraySource:
    """An array in this process."""

    array: np.ndarray

    def read(self, window: Window) -> np.ndarray:
        return read_wrapped(
            lambda part: np.array(self.array[(..., *part.slices)], order="C"),
            window,
            self.array.shape[-1],
        )


@dataclass(frozen=True)
class Constant:
    """The same value at every pixel."""

    value: float | bool

    def read(self, window: Window) -> np.ndarray:
        return np.full(window.shape, self.value)


@dataclass(frozen=True)
class StoredArray:
    """An array in the scratch store, one record a tile. `leading` is the shape before the rows.

    A local record is memory-mapped, so a halo costs only its pages. On object storage a tile is
    a row of vertical panels, each stored by rows, so that a halo is a few short byte ranges.
    """

    store: Store
    name: str
    tiling: Tiling
    dtype: np.dtype
    leading: tuple[int, ...] = ()
    number: int | None = None

    def slice(self, number: int) -> "StoredArray":
        """Return slice `number` of a stack of such arrays, whose records share a folder."""
        return replace(self, number=number)

    def part(self, index: Index) -> str:
        """Return the name of a tile's record in the array's folder."""
        return f"{index[0]}.{index[1]}" + ("" if self.number is None else f".{self.number}")

    def write(self, index: Index, block: np.ndarray, *, narrow: bool = False) -> None:
        """Store a tile. With `narrow`, a local one of whole numbers and NaN takes 16 bits each."""
        if isinstance(self.store, FileStore) and self.store.remote:
            tile, by_rows = self.tiling.window(index), np.moveaxis(block, -2, 0)
            panels = [by_rows[..., panel.within(tile)[1]] for panel in self._panels(tile)]
            self.store.save_bytes(
                self._key(index), [p.astype(self.dtype).tobytes() for p in panels]
            )
        else:
            block = np.ascontiguousarray(block, self.dtype)
            self.store.save(self._key(index), (narrow and _narrowed(block)) or block)

    def read(self, window: Window) -> np.ndarray:
        return read_wrapped(self._read_inside, window, self.tiling.shape[1])

    def _key(self, index: Index) -> str:
        return f"{self.name}/{self.part(index)}"

    def _read_inside(self, window: Window) -> np.ndarray:
        result = np.empty((*self.leading, *window.shape), self.dtype)
        if result.size == 0:
            return result
        for covered, block in self._pieces(window):
            shared = covered.overlap(window)
            into, part = result[(..., *shared.within(window))], (..., *shared.within(covered))
            if isinstance(block, list):
                np.add(block[0][part], block[1], out=into, dtype=self.dtype)
                np.copyto(into, np.nan, where=block[0][part] == _NAN_CODE)
            else:
                into[:] = block[part]
        return result

    def _pieces(self, window: Window) -> Iterator[tuple[Window, Any]]:
        if isinstance(self.store, FileStore) and self.store.remote:
            yield from self._download(self.store, window)
            return
        for index in self.tiling.covering(window):
            yield self.tiling.window(index), self.store.load(self._key(index))

    def _panels(self, tile: Window) -> list[Window]:
        width = max(_NARROWEST_PANEL, -(-self.tiling.size // _PANELS))
        lefts = range(tile.left, tile.right, width)
        return [tile._replace(left=left, right=min(left + width, tile.right)) for left in lefts]

    def _download(self, store: FileStore, window: Window) -> Iterator[tuple[Window, np.ndarray]]:
        depth = int(np.prod(self.leading))
        pixel_bytes = depth * self.dtype.itemsize
        ranges: list[tuple[str, int, int]] = []
        pieces: list[tuple[Window, int, int]] = []
        for index in self.tiling.covering(window):
            tile, key = self.tiling.window(index), self._key(index)
            for panel in self._panels(tile):
                if panel.right <= window.left or panel.left >= window.right:
                    continue
                piece = panel.overlap(window)._replace(left=panel.left, right=panel.right)
                before = (panel.left - tile.left) * tile.shape[0]
                start = (before + (piece.top - tile.top) * panel.shape[1]) * pixel_bytes
                stop = start + piece.shape[0] * piece.shape[1] * pixel_bytes
                adjoins = bool(ranges) and (ranges[-1][0], ranges[-1][2]) == (key, start)
                ranges.append((key, ranges.pop()[1] if adjoins else start, stop))
                pieces.append((piece, len(ranges) - 1, start - ranges[-1][1]))
        fetched = store.load_ranges(ranges)
        for piece, number, offset in pieces:
            rows, cols = piece.shape
            flat = np.frombuffer(fetched[number], self.dtype, rows * depth * cols, offset)
            yield piece, np.moveaxis(flat.reshape(rows, *self.leading, cols), 0, -2)


def _narrowed(block: np.ndarray) -> list[Any] | None:
    """Return 16-bit codes and the number to add to them, if that gives back these floats."""
    if block.dtype.kind != "f" or block.itemsize < 4 or not block.size:
        return None
    low, high = float(np.fmin.reduce(block, None)), float(np.fmax.reduce(block, None))
    if not high - low < _NAN_CODE:
        return None
    codes = np.fmin(block - low, _NAN_CODE).astype(np.uint16)
    same = (np.add(codes, low, dtype=block.dtype) == block) | np.isnan(block)
    return [codes, low] if same.all() else None


def lazy_array(read: Reader, tiling: Tiling, dtype: Any, leading: tuple[int, ...] = ()) -> Any:
    """Return a Dask array whose chunks are ``read(window)``, one for each tile."""
    import dask.array

    return dask.array.map_blocks(
        partial(_read_block, read, tiling),
        name=f"gmrfscale-{uuid.uuid4().hex}",
        chunks=(*((length,) for length in leading), *tiling.chunks),
        meta=np.empty((0,) * (len(leading) + 2), dtype),
        dtype=dtype,
    )


def _read_block(read: Reader, tiling: Tiling, block_id: Any = None) -> np.ndarray:
    with single_threaded():
        return read(tiling.window(block_id[-2:]))

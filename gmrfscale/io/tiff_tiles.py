"""Compressing the tiles of a TIFF and of its overviews, on the workers."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import StoredArray
from gmrfscale.io.blocks import Block, Blocks
from gmrfscale.windows import Shape, Tiling, Window


class Tile(NamedTuple):
    """A compressed tile. `place` is its band, row and column, and level 0 is the full image."""

    level: int
    place: tuple[int, int, int]
    data: bytes


@dataclass(frozen=True)
class Pyramid:
    """An image in square tiles of `side` pixels, and with `overviews` its halvings to one tile."""

    shape: Shape
    side: int
    dtype: np.dtype
    fill: Any
    overviews: bool

    @property
    def levels(self) -> list[Tiling]:
        levels = [Tiling(self.shape, self.side)]
        while self.overviews and len(levels[-1]) > 1:
            rows, cols = levels[-1].shape
            levels.append(Tiling((-(-rows // 2), -(-cols // 2)), self.side))
        return levels

    def compress(self, values: np.ndarray) -> bytes:
        """Deflate a tile. Floats go through TIFF's predictor 3, after which only runs repeat."""
        tile = np.zeros((self.side, self.side), self.dtype.newbyteorder("<"))
        tile[: len(values), : values.shape[1]] = values
        if self.dtype.kind != "f":
            return zlib.compress(tile.data, 1)
        planes = tile.view(np.uint8).reshape(*tile.shape, -1)[..., ::-1].transpose(0, 2, 1)
        rows = planes.reshape(self.side, -1)
        rows[:, 1:] -= rows[:, :-1]
        deflate = zlib.compressobj(1, memLevel=9, strategy=zlib.Z_RLE)
        return deflate.compress(rows.data) + deflate.flush()

    def halved(self, values: np.ndarray) -> np.ndarray:
        """Average each 2 x 2 pixels that are not missing. Of codes, take the first."""
        if self.dtype.kind != "f":
            return values[..., ::2, ::2]
        known = ~np.isnan(values) & (values != self.fill)
        parts = np.where(known, values / 4, 0), known * self.dtype.type(0.25)
        total, weight = (_pair_sums(_pair_sums(p, -2), -1) for p in parts)
        with np.errstate(invalid="ignore"):
            return np.where(weight > 0, total / weight, self.dtype.type(self.fill))

    def tiles(self, values: Any, first: int, job: Job, name: str) -> Iterator[Tile]:
        """Yield the tiles of a (..., rows, columns) array, whose bands count from `first`."""
        bands = first + np.arange(np.prod(values.shape[:-2], dtype=int)).reshape(values.shape[:-2])
        blocks: Sequence[Block] = (whole := Blocks(values, job, name, self.side))
        # The tiles go straight to the file, so a checkpoint has no use for them.
        job, levels = replace(job, resumable=False), self.levels
        for level, smaller in enumerate([*levels[1:], None]):
            tiling = Tiling(smaller.shape if smaller else self.shape, self.side // 2)
            halves = job.array(f"{name}-overview-{level + 1}", tiling, self.dtype)
            work = partial(_compress_block, self, bands, halves if smaller else None)
            label = f"{name}-overview" if level else name
            for found in job.stream(label, work, blocks, batch=4 if level else 1):
                yield from (Tile(level, tuple(place), data) for *place, data in found)
            job.discard(f"{name}-overview-{level}")
            blocks = [
                Block((*part, *window.slices), partial(_part(halves, bands[part]).read, window))
                for part, window in product(whole.slices, _windows(smaller))
            ]


def _windows(tiling: Tiling | None) -> list[Window]:
    return [tiling.window(index) for index in tiling.indices()] if tiling else []


def _pair_sums(values: np.ndarray, axis: int) -> np.ndarray:
    values = values.swapaxes(axis, 0)
    sums = values[::2].copy(order="K")
    sums[: len(values) // 2] += values[1::2]
    return sums.swapaxes(axis, 0)


def _part(halves: StoredArray, bands: np.ndarray) -> StoredArray:
    return replace(halves, leading=(bands.size,), number=int(bands.min()))


def _compress_block(
    pyramid: Pyramid, bands: np.ndarray, halves: StoredArray | None, block: Block
) -> list[Any]:
    *part, rows, cols = block.region
    window, own = Window(rows.start, rows.stop, cols.start, cols.stop), bands[tuple(part)]
    values = block.compute().astype(pyramid.dtype, copy=False).reshape(own.size, *window.shape)
    tiling, found = Tiling((rows.stop, cols.stop), pyramid.side), []
    for index in tiling.covering(window):
        planes = values[(..., *tiling.window(index).within(window))]
        pairs = zip(np.ravel(own).tolist(), planes, strict=True)
        found += [[band, *index, pyramid.compress(plane)] for band, plane in pairs]
        if halves:
            _part(halves, own).write(index, pyramid.halved(planes))
    return found

"""Compressing the tiles of a TIFF and of its overviews, on the workers."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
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
        dtype = self.dtype.newbyteorder("<")
        if (values == values[0, 0]).all():
            return _deflated_constant(self.side, dtype, values[0, 0].item())
        tile = np.zeros((self.side, self.side), dtype)
        tile[: len(values), : values.shape[1]] = values
        return _deflated(tile)

    def halved(self, values: np.ndarray) -> np.ndarray:
        """Average each 2 x 2 pixels that are not missing. Of codes, take the first."""
        if self.dtype.kind != "f":
            return values[..., ::2, ::2]
        missing = np.isnan(values) | (values == self.fill)
        with np.errstate(invalid="ignore"):
            if not missing.any():
                return _means_of_four(values)
            total = _means_of_four(np.where(missing, 0, values))
            weight = _means_of_four((~missing).astype(self.dtype))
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


def _deflated(tile: np.ndarray) -> bytes:
    """Floats go through TIFF's predictor 3, after which little but runs of one byte repeats."""
    if tile.dtype.kind != "f":
        return zlib.compress(tile.data, 1)
    planes = tile.view(np.uint8).reshape(*tile.shape, -1)[..., ::-1].transpose(0, 2, 1)
    rows = planes.reshape(len(tile), -1)
    rows[:, 1:] -= rows[:, :-1]
    deflate = zlib.compressobj(1, memLevel=9, strategy=zlib.Z_RLE)
    return deflate.compress(rows.data) + deflate.flush()


@lru_cache(maxsize=8)
def _deflated_constant(side: int, dtype: np.dtype, value: float) -> bytes:
    return _deflated(np.full((side, side), value, dtype))


def _means_of_four(values: np.ndarray) -> np.ndarray:
    if any(odd := [length % 2 for length in values.shape[1:]]):
        values = np.pad(values, [(0, 0), (0, odd[0]), (0, odd[1])], "edge")
    pairs = values[:, ::2] * 0.25 + values[:, 1::2] * 0.25
    return pairs[..., ::2] + pairs[..., 1::2]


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

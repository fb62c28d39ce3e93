"""Copying a stack of NumPy or Dask arrays into the scratch store, in blocks."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.sources import StoredArray
from gmrfscale.windows import Index, Tiling, Window

_BLOCK_BYTES = 16 << 20
_BLOCKS_PER_SLOT = 32
# A piece is what a block takes from one chunk. A few tasks each keep a graph below 200,000.
_PIECES_PER_GRAPH = 8192


class BlockGroup(NamedTuple):
    """A rectangle of whole blocks in some slices, small enough to be copied by one graph."""

    slices: range
    window: Window


def staging_tiling(stack: Any) -> Tiling:
    """Return the blocks in which each slice of a stack is staged."""
    pixel_bytes = int(np.prod(stack.shape[1:-2])) * stack.dtype.itemsize
    size = 1024
    while size > 64 and size * size * pixel_bytes > _BLOCK_BYTES:
        size //= 2
    return Tiling(stack.shape[-2:], size)


def block_groups(stack: Any, tiling: Tiling, slots: int) -> Iterator[BlockGroup]:
    """Yield groups that are as wide as can be, because files are stored by rows.

    Slices that share a chunk share a group, so that the chunk is decoded once.
    """
    count, (rows, cols) = len(stack), tiling.shape
    together = max(stack.chunks[0]) if hasattr(stack, "chunks") else 1
    _, *bands, down, along = getattr(stack, "numblocks", (1, 1, 1))
    pieces = math.prod(bands) * max(1, down / tiling.counts[0]) * max(1, along / tiling.counts[1])
    most = max(1, int(_PIECES_PER_GRAPH / pieces / together))
    blocks = max(1, min(_BLOCKS_PER_SLOT * slots // together, most))
    across = min(tiling.counts[1], most)
    height, width = max(1, blocks // across) * tiling.size, across * tiling.size
    depth = together * max(1, blocks // len(tiling))
    for first, top, left in product(
        range(0, count, depth), range(0, rows, height), range(0, cols, width)
    ):
        window = Window(top, min(top + height, rows), left, min(left + width, cols))
        yield BlockGroup(range(first, min(first + depth, count)), window)


def copy_blocks(
    stack: Any,
    targets: Sequence[StoredArray],
    group: BlockGroup,
    blocks: list[tuple[int, Index]],
    *,
    here: bool,
) -> None:
    """Write these (slice, index) blocks of a group, each slice to its own target.

    If `here`, this process reads them, whatever the Dask scheduler.
    """
    tiling, (slices, window) = targets[0].tiling, group
    if isinstance(stack, np.ndarray):
        for number, index in blocks:
            targets[number].write(index, stack[(number, ..., *tiling.window(index).slices)])
        return
    import dask.array

    size, chosen = tiling.size, slice(slices.start, slices.stop)
    part = stack[(chosen, ..., *window.slices)]
    part = part.rechunk((1, *(-1 for _ in targets[0].leading), size, size), method="tasks")
    top, left = window.top // size, window.left // size
    wanted = frozenset((n - slices.start, row - top, col - left) for n, (row, col) in blocks)
    written = dask.array.map_blocks(
        partial(_write_block, tuple(targets[chosen]), (top, left), wanted),
        part,
        chunks=(1,) * part.ndim,
        meta=np.empty((0,) * part.ndim, bool),
    )
    # Optimising here sends the scheduler this rectangle's tasks, not the whole raster's.
    dask.compute(*dask.optimize(written), scheduler="threads" if here else None)


def _write_block(
    targets: Sequence[StoredArray],
    origin: Index,
    wanted: frozenset[tuple[int, int, int]],
    block: np.ndarray,
    block_id: Any = None,
) -> np.ndarray:
    number, *_, row, col = block_id
    if (number, row, col) in wanted:
        targets[number].write((origin[0] + row, origin[1] + col), block[0], narrow=True)
    return np.ones((1,) * block.ndim, bool)

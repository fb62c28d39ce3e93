"""The Dask chunks in which files are read."""

import math

_SIDE = 1024
_CHUNK_VALUES = 1 << 23
_STRIP_PIXELS = 1 << 22
_STRIP_WIDTH = 1 << 14


def choose_chunks(
    shape: tuple[int, int], block: tuple[int, int], slices: int
) -> tuple[int, int, int]:
    """Return the (slices, rows, columns) of a chunk: about 1024 x 1024, in whole stored blocks."""
    side = _SIDE
    while side > 256 and slices * min(side, shape[0]) * min(side, shape[1]) > _CHUNK_VALUES:
        side //= 2
    rows, columns = (min(n, b * max(1, side // b)) for n, b in zip(shape, block, strict=True))
    if block[1] > 2 * side and block[0] < side:
        # Strips are decompressed whole, so square chunks would read each of them many times.
        columns = min(block[1], _STRIP_WIDTH)
        most = max(1, min(_STRIP_PIXELS, _CHUNK_VALUES // slices) // columns)
        rows = block[0] * max(1, min(side, 2 ** int(math.log2(most))) // block[0])
    elif rows * columns > 4 * _CHUNK_VALUES:
        rows, columns = min(rows, 4 * _SIDE), min(columns, 4 * _SIDE)
    return max(1, min(slices, 2 * _CHUNK_VALUES // (rows * columns))), rows, columns

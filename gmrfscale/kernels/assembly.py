"""Cutting a window's posterior precision out of its prior precision."""

from typing import Any

import numpy as np

from gmrfscale.kernels.jit import loop_kernel


def restrict(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, pixels: np.ndarray, extra: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR arrays of the rows and columns `pixels`, plus `extra` on the diagonal."""
    number = np.full(indptr.size - 1, -1, np.int32)
    number[pixels] = np.arange(pixels.size, dtype=np.int32)
    most = int(np.diff(indptr).max(initial=0) + 1) * pixels.size
    values, columns = np.empty(most), np.empty(most, np.int32)
    starts = np.zeros(pixels.size + 1, np.int32)
    used = _restrict((data, indices, indptr), pixels, number, extra, (values, columns, starts))
    return values[:used], columns[:used], starts


@loop_kernel
def _restrict(
    matrix: Any, pixels: np.ndarray, number: np.ndarray, extra: np.ndarray, found: Any
) -> int:
    (data, indices, indptr), (values, columns, starts) = matrix, found
    used, one = np.uint64(0), np.uint64(1)
    for node in range(pixels.size):
        diagonal = used
        columns[used], values[used] = node, extra[node]
        used += one
        for entry in range(np.uint64(indptr[pixels[node]]), np.uint64(indptr[pixels[node] + 1])):
            other = number[np.uint32(indices[entry])]
            if other == node:
                values[diagonal] += data[entry]
            elif other >= 0:
                columns[used], values[used] = other, data[entry]
                used += one
        starts[node + 1] = used
    return starts[-1]


def roles(
    indptr: np.ndarray, indices: np.ndarray, row_zone: np.ndarray, col_zone: np.ndarray
) -> np.ndarray:
    """Classify unknowns whose zones are -1, 0 or 1 as they lie before, in or after a leaf.

    The interior is 0 and what is no part of the leaf -1. On the interface, the bits, highest first:
    lies above the leaf, lies left of it, is coupled to the next zone down, and to the next right.
    """
    result = np.full(row_zone.size, -1, np.int8)
    _roles(indptr, indices, row_zone, col_zone, result)
    return result


@loop_kernel
def _roles(
    indptr: np.ndarray,
    indices: np.ndarray,
    row_zone: np.ndarray,
    col_zone: np.ndarray,
    result: np.ndarray,
) -> None:
    for node in range(row_zone.size):
        row, col = row_zone[node], col_zone[node]
        if row <= 0 and col <= 0:
            lowest, last = row, col
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                other = np.uint32(indices[entry])
                lowest, last = max(lowest, row_zone[other]), max(last, col_zone[other])
            if lowest >= 0 and last >= 0:
                result[node] = -8 * row - 4 * col + 2 * (lowest > row) + (last > col)


def owned_entries(
    indptr: np.ndarray,
    indices: np.ndarray,
    row_zone: np.ndarray,
    col_zone: np.ndarray,
    interface: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the leaf's own entries in the interface's rows, as CSR starts and positions."""
    lengths = indptr[interface + 1] - indptr[interface]
    ends, nodes = np.append(0, np.cumsum(lengths)), np.repeat(interface, lengths)
    entries = np.arange(ends[-1]) + np.repeat(indptr[interface] - ends[:-1], lengths)
    down, across = (
        np.maximum(zone[nodes], zone[indices[entries]]) for zone in (row_zone, col_zone)
    )
    owned = (down == 0) & (across == 0)
    return np.append(0, np.cumsum(owned))[ends].astype(np.int32), entries[owned]

"""Copying between packed vectors and planes of pixels.

A run is a stretch of unknowns along one row. A row of `runs` holds its slice, its row and first
column in the raster, its length, and where it starts in a packed vector. A `frame` places pixels
in a flat array: at ``frame[0] + frame[1] * slice + frame[2] * row + column``.
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.jit import fast_kernel, inner_kernel, kernel, loop_kernel

SLICE, ROW, COLUMN, LENGTH, START = range(5)


@inner_kernel
def _place(runs: np.ndarray, n: int, frame: Any) -> Any:
    return np.uint64(
        frame[0] + frame[1] * runs[n, SLICE] + frame[2] * runs[n, ROW] + runs[n, COLUMN]
    )


@loop_kernel
def spread(runs: np.ndarray, values: np.ndarray, planes: np.ndarray, frame: Any) -> None:
    """Copy these runs of a packed vector to their pixels."""
    for n in range(len(runs)):
        source, target = np.uint64(runs[n, START]), _place(runs, n, frame)
        for k in range(np.uint64(runs[n, LENGTH])):
            planes[target + k] = values[source + k]


@loop_kernel
def collect(runs: np.ndarray, values: np.ndarray, planes: np.ndarray, frame: Any) -> None:
    """Copy the pixels of these runs into a packed vector."""
    for n in range(len(runs)):
        target, source = np.uint64(runs[n, START]), _place(runs, n, frame)
        for k in range(np.uint64(runs[n, LENGTH])):
            values[target + k] = planes[source + k]


@kernel
def clip(runs: np.ndarray, window: Any, turn: int, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of the runs in a window, packed from `first` on, and their old starts.

    The runs are moved `turn` columns to the right.
    """
    top, bottom, left, right = window
    kept, sources, count = np.empty(runs.shape, runs.dtype), np.empty(len(runs), runs.dtype), 0
    for n in range(len(runs)):
        column = runs[n, COLUMN] + turn
        low, high = max(column, left), min(column + runs[n, LENGTH], right)
        if top <= runs[n, ROW] < bottom and low < high:
            kept[count, SLICE], kept[count, ROW] = runs[n, SLICE], runs[n, ROW]
            kept[count, COLUMN], kept[count, LENGTH], kept[count, START] = low, high - low, first
            sources[count] = runs[n, START] + low - column
            count, first = count + 1, first + high - low
    return kept[:count], sources[:count]


@loop_kernel
def move(runs: np.ndarray, sources: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """Copy the values of the runs that `clip` gave, for every vector."""
    for vector in range(len(old)):
        before, after = old[vector], new[vector]
        for n in range(len(runs)):
            source, target = np.uint64(sources[n]), np.uint64(runs[n, START])
            for k in range(np.uint64(runs[n, LENGTH])):
                after[target + k] = before[source + k]


@kernel
def combine(x: np.ndarray, factors: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return ``x + factors * y``, with a factor for each vector."""
    out = np.empty(x.shape, x.dtype)
    for vector in range(len(x)):
        for n in range(np.uint64(x.shape[1])):
            out[vector, n] = x[vector, n] + factors[vector] * y[vector, n]
    return out


@fast_kernel
def dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of vectors, summed in double precision."""
    totals = np.empty(len(x))
    for vector in range(len(x)):
        total = 0.0
        for n in range(np.uint64(x.shape[1])):
            total += np.float64(x[vector, n]) * y[vector, n]
        totals[vector] = total
    return totals

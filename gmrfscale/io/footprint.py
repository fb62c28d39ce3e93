"""The footprint of a scene: its data and its gaps, without the collar around them.

A pixel is inside if each of the four quadrants that meet at it holds an observation. Unlike a
flood fill from the edge, this keeps scan-line stripes and clouds that touch the collar, and it
needs only the first and last observed column of each row.
"""

from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import start_job
from gmrfscale.io.blocks import Block, Blocks
from gmrfscale.io.raster import Raster
from gmrfscale.windows import Tiling, Window


def _row_ends(width: int, block: Block) -> tuple[int, np.ndarray, np.ndarray]:
    _, rows, columns = block.region
    seen = ~np.isnan(block.compute()).all(axis=0)
    first = np.where(seen.any(axis=1), columns.start + seen.argmax(axis=1), width)
    last = np.where(seen.any(axis=1), columns.stop - 1 - seen[:, ::-1].argmax(axis=1), -1)
    return rows.start, first, last


def _between(first: np.ndarray, last: np.ndarray, window: Window) -> np.ndarray:
    rows, columns = window.slices[0], np.arange(window.left, window.right)
    return (columns >= first[rows, None]) & (columns <= last[rows, None])


def _reach(ends: np.ndarray) -> np.ndarray:
    """Return, for each row, the greatest value that is attained both above and below it."""
    return np.minimum(np.maximum.accumulate(ends), np.maximum.accumulate(ends[::-1])[::-1])


def footprint(raster: Raster) -> Any:
    """Return the (rows, columns) of booleans inside the footprint of all slices together."""
    job = start_job("footprint", lazy=raster.lazy)
    height, width = raster.grid.shape
    first, last = np.full(height, width, np.int32), np.full(height, -1, np.int32)
    blocks = Blocks(raster.values, job, "values")
    for top, left, right in job.stream("rows", partial(_row_ends, width), blocks, batch=4):
        rows = slice(top, top + len(left))
        first[rows], last[rows] = np.minimum(first[rows], left), np.maximum(last[rows], right)
    first, last = -_reach(-first), _reach(last)
    if raster.grid.wraps:  # A globe has no sides, so only the rows beyond the data are a collar.
        first, last = np.where(last < 0, width, 0), np.full(height, width)
    tiling = Tiling(raster.grid.shape, 1024)
    return job.result(partial(_between, first, last), tiling, bool, lazy=raster.lazy)

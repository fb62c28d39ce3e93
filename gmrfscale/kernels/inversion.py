"""Selected inversion of a multifrontal factor, by Takahashi's recursion.

A front's covariance Z follows from its border's. For a block of columns J and the later ones R,
Z[:, J] L[J, J] = L[J, J]'^-1 - Z[:, R] L[R, J], where the first term is in the rows J only.
Z is stored whole, in bands of single or double precision, and must stay exactly symmetric.
`gmrfscale.kernels.frontal` describes the fronts.
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.blocks import (
    COLUMNS,
    ROWS,
    between,
    flushed,
    less,
    load,
    rows_of,
    scaled,
    store,
    store_product,
    subtract,
    write,
    zero,
)
from gmrfscale.kernels.dissection import DEPTH, FIRST, OWN, PARENT, SIZE, START, WIDTH, Tree
from gmrfscale.kernels.frontal import run_end
from gmrfscale.kernels.jit import inner_kernel, loop_kernel, part_kernel


@inner_kernel
def _side(front: np.ndarray, z: np.ndarray) -> int:
    """Return the front's height, in whole bands."""
    rows = np.int64(rows_of(z))
    return (front[WIDTH] + front[SIZE] + rows - 1) & -rows


@part_kernel
def _inherit(
    front: np.ndarray, relative: np.ndarray, z: np.ndarray, above: np.ndarray, down: int, along: Any
) -> None:
    """Copy the border's covariance from `above`, whose bands and columns have these strides."""
    rows, side, width, nothing = np.int64(rows_of(z)), _side(front, z), front[WIDTH], zero(z)
    first, row, height = front[FIRST] - width, width, width + front[SIZE]
    while row < height:
        end = run_end(relative, first, row, height, rows)
        place, low, top = np.int64(relative[np.uint64(first + row)]), row & (rows - 1), row & -rows
        source = (place & -rows) * down + (place & (rows - 1)) - low
        for column in range(width, height):
            at = top * side + column * rows
            theirs = load(above, source + along * np.int64(relative[np.uint64(first + column)]))
            earlier = between(width - top, low, load(z, at), nothing)
            store(z, at, between(low, low + end - row, flushed(theirs), earlier))
        row = end
    if height % 2:
        for top in range(0, height, rows):
            store(z, top * side + height * rows, nothing)


@inner_kernel
def _divided(block: Any, factor: np.ndarray, corner: int, side: int) -> Any:
    """Return a block times the inverse of the factor's diagonal block at `corner`."""
    a, b, c, d = block
    one, two = factor[np.uint64(corner) :], factor[np.uint64(corner + side) :]
    three, four = factor[np.uint64(corner + 2 * side) :], factor[np.uint64(corner + 3 * side) :]
    d = scaled(d, four[3])
    c = scaled(less(c, d, three[3]), three[2])
    b = scaled(less(less(b, d, two[3]), c, two[2]), two[1])
    a = scaled(less(less(less(a, d, one[3]), c, one[2]), b, one[1]), one[0])
    return flushed(a), flushed(b), flushed(c), flushed(d)


@inner_kernel
def _complete_block(
    z: np.ndarray, at: Any, factor: np.ndarray, corner: int, side: int, work: np.ndarray
) -> None:
    """Add the first term to the diagonal block at `at`, and make the block symmetric."""
    rows = np.int64(rows_of(z))
    for j in range(COLUMNS):
        for i in range(j, COLUMNS):
            total = 1.0 if i == j else 0.0
            for k in range(j, i):
                total -= factor[np.uint64(corner + k * side + i)] * work[np.uint64(j * COLUMNS + k)]
            work[np.uint64(j * COLUMNS + i)] = total * factor[np.uint64(corner + i * side + i)]
        for i in range(j + 1):
            total = z[np.uint64(at + i * rows + j)]
            for k in range(j, COLUMNS):
                total += work[np.uint64(i * COLUMNS + k)] * work[np.uint64(j * COLUMNS + k)]
            z[np.uint64(at + i * rows + j)] = z[np.uint64(at + j * rows + i)] = total


@part_kernel
def _extend(front: np.ndarray, z: np.ndarray, factor: np.ndarray, work: np.ndarray) -> None:
    """Fill in the front's own rows and columns, from the last band up.

    `factor` is the panel by columns, with reciprocals on its diagonal.
    """
    rows, side, width, nothing = np.int64(rows_of(z)), _side(front, z), front[WIDTH], zero(z)
    height = width + front[SIZE]
    even = height + height % 2
    for top in range(side - rows, -1, -rows):
        band, bottom = top * side, min(top + rows, even)
        for k in range(bottom, height if top < width else 0):
            source = (k & -rows) * side + top * rows + (k & (rows - 1))
            for i in range(rows):
                z[np.uint64(band + k * rows + i)] = z[np.uint64(source + i * rows)]
        for j in range(min(width, bottom) - COLUMNS, -1, -COLUMNS):
            near, corner = j + COLUMNS, j * side + j
            far = bottom if j >= top else near
            block = nothing, nothing, nothing, nothing
            block = subtract(
                block, z, band + far * rows, factor, j * side + far, 1, side, even - far
            )
            # On the diagonal, the block's own rows need the rows below them first.
            for again in range(2 if j >= top else 1):
                for k in range(near, far if again else 0):
                    for i in range(j, near):
                        value = z[np.uint64(band + i * rows + k - top)]
                        z[np.uint64(band + k * rows + i - top)] = value
                left, right = band + near * rows, corner + COLUMNS
                total = subtract(block, z, left, factor, right, 1, side, far - near)
                write(z, band + j * rows, _divided(total, factor, corner, side))
            if j >= top:
                _complete_block(z, band + j * rows + j - top, factor, corner, side, work)


@loop_kernel
def invert(
    tree: Tree,
    panels: np.ndarray,
    panel_at: np.ndarray,
    scale: np.ndarray,
    covariances: np.ndarray,
    depth_at: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Write the diagonal of the inverse of the matrix scaled by `scale` on both sides.

    `covariances` holds one front for each depth, starting with the covariance of the root's border
    as a plain matrix. `factor` holds any panel in the same precision, and `work` any column.
    """
    fronts, rows = tree.fronts, np.int64(rows_of(covariances))
    for number in range(1, len(fronts)):
        front, panel = fronts[number], panels[panel_at[number] :]
        start, width, side = front[START], front[WIDTH], _side(front, covariances)
        z, above = covariances[depth_at[front[DEPTH]] :], covariances[depth_at[front[DEPTH] - 1] :]
        parent = fronts[front[PARENT]]
        down, along = (_side(parent, z), rows) if front[PARENT] else (1, parent[SIZE])
        _inherit(front, tree.relative, z, above, down, along)
        for i in range(side):
            work[np.uint64(i)] = scale[np.uint64(start + i)] if i < front[OWN] else 1.0
        for i in range(front[SIZE]):
            work[np.uint64(width + i)] = scale[tree.border[np.uint64(front[FIRST] + i)]]
        for top in range(0, width + front[SIZE], ROWS):
            for j in range(min(top + ROWS, width)):
                line = load(panel, top * width + j * ROWS)
                store_product(factor, j * side + top, line, load(work, top))
        for j in range(width):
            factor[np.uint64(j * side + j)] = 1 / factor[np.uint64(j * side + j)]
        _extend(front, z, factor, work)
        for j in range(front[OWN]):
            at = (j & -rows) * side + j * rows + (j & (rows - 1))
            variance[np.uint64(start + j)] = z[np.uint64(at)]

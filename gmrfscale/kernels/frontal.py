"""Multifrontal Cholesky factorisation on a tree of fronts, and substitution through it.

A front eliminates `s` unknowns that touch `b` later ones, its border. Unknowns of its own, with a
unit diagonal, pad `s` to a `width` of whole blocks, and the border's rows follow them. Its matrix
is a lower triangle in the bands of `gmrfscale.kernels.blocks`, each as long as it needs to be.
Elimination leaves there, on the border, the update for its parent. Its panel is the first `width`
columns of the factor, in bands of that length.
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.blocks import (
    COLUMNS,
    ROWS,
    between,
    dot,
    less,
    load,
    read,
    scaled,
    store,
    subtract,
    write,
    zero,
)
from gmrfscale.kernels.dissection import CHILD, FIRST, OWN, PLACE, SIBLING, SIZE, START, WIDTH, Tree
from gmrfscale.kernels.jit import inner_kernel, loop_kernel, part_kernel

# This many columns of a large panel stay in the cache while they update the rest.
_COLUMNS_AT_ONCE = 64


@inner_kernel
def _band_at(row: Any) -> int:
    """Return the start of the band that holds this row of a triangle."""
    band = row // ROWS
    return band * (band + 1) * (ROWS * ROWS // 2)


@inner_kernel
def entry_at(row: int, column: int, width: int) -> Any:
    """Return the position of an entry of a panel."""
    return np.uint64((row & -ROWS) * width + column * ROWS + (row & (ROWS - 1)))


@inner_kernel
def run_end(relative: np.ndarray, first: int, row: int, stop: int, rows: Any) -> int:
    """Return where, up to `stop`, a front's rows cease to be neighbours in one band of its parent.

    Its `row` is ``relative[first + row]`` there, and the run stays in one of its own bands too.
    """
    place: Any = np.int64(relative[np.uint64(first + row)])
    stop = min(stop, row + rows - max(row & (rows - 1), place & (rows - 1)))
    end = row + 1
    while end < stop and relative[np.uint64(first + end)] == place + end - row:
        end += 1
    return end


@part_kernel
def _add_update(
    child: np.ndarray, relative: np.ndarray, stack: np.ndarray, parent: int, columns: int
) -> None:
    """Add a child's update to the first `columns` of the matrix at `parent`."""
    width, nothing = child[WIDTH], zero(stack)
    first, row, height = child[FIRST] - width, width, width + child[SIZE]
    wanted = height
    while wanted > width and relative[np.uint64(first + wanted - 1)] >= columns:
        wanted -= 1
    while row < height:
        end = run_end(relative, first, row, height, np.int64(ROWS))
        place = np.int64(relative[np.uint64(first + row)])
        low, into = place & (ROWS - 1), parent + _band_at(place)
        source = child[PLACE] + _band_at(row) + (row & (ROWS - 1)) - low
        for column in range(width, min(end, wanted)):
            at = into + ROWS * np.int64(relative[np.uint64(first + column)])
            part = between(low, low + end - row, load(stack, source + ROWS * column), nothing)
            store(stack, at, less(load(stack, at), part, -1.0))
        row = end


@part_kernel
def _eliminate(
    matrix: np.ndarray, panel: np.ndarray, work: np.ndarray, width: int, height: int, columns: int
) -> bool:
    """Write the panel, and update the matrix's first `columns`; say if the pivots are positive.

    `work` gets each diagonal block's factor, with reciprocals on its diagonal.
    """
    nothing = zero(panel)
    for first in range(0, width, _COLUMNS_AT_ONCE):
        last = min(first + _COLUMNS_AT_ONCE, width)
        for top in range(first, height, ROWS):
            band, source = top * width, _band_at(top)
            for j in range(first, min(top + ROWS, columns), COLUMNS):
                block, depth = read(matrix, source + j * ROWS), min(j, last) - first
                across = entry_at(j, first, width)
                block = subtract(block, panel, band + first * ROWS, panel, across, ROWS, 1, depth)
                write(matrix, source + j * ROWS, block)
                if j >= last:
                    continue
                at, row = np.uint64(j * COLUMNS), j - top
                if row >= 0 and not _factorise_block(matrix, source + j * ROWS + row, work[at:]):
                    return False
                own, (a, b, c, d) = work[at:], block
                a = scaled(a, own[0])
                b = scaled(less(b, a, own[1]), own[2])
                c = scaled(less(less(c, a, own[3]), b, own[4]), own[5])
                d = scaled(less(less(less(d, a, own[6]), b, own[7]), c, own[8]), own[9])
                a, b = between(row, ROWS, a, nothing), between(row + 1, ROWS, b, nothing)
                c, d = between(row + 2, ROWS, c, nothing), between(row + 3, ROWS, d, nothing)
                write(panel, band + j * ROWS, (a, b, c, d))
    return True


@inner_kernel
def _factorise_block(matrix: np.ndarray, corner: int, factor: np.ndarray) -> bool:
    """Write a diagonal block's Cholesky factor row by row, with reciprocals on its diagonal."""
    for i in range(COLUMNS):
        row = np.uint64(i * (i + 1) // 2)
        for j in range(i + 1):
            total, above = matrix[np.uint64(corner + j * ROWS + i)], np.uint64(j * (j + 1) // 2)
            for k in range(np.uint64(j)):
                total -= factor[row + k] * factor[above + k]
            if i == j and not total > 0:
                return False
            diagonal = above + np.uint64(j)
            factor[row + np.uint64(j)] = 1 / np.sqrt(total) if i == j else total * factor[diagonal]
    return True


@loop_kernel
def factorise(
    tree: Tree,
    indptr: np.ndarray,
    data: np.ndarray,
    panels: np.ndarray,
    panel_at: np.ndarray,
    stack: np.ndarray,
    rhs: np.ndarray,
    pivots: np.ndarray,
    work: np.ndarray,
    schur: bool,
) -> bool:
    """Eliminate every front whose `panel_at` is not negative, and substitute `rhs` forward.

    With `schur` the root's matrix is left as the Schur complement, which is much of the work.
    `pivots` receives the factor's diagonal, and `work` holds any front's block of columns.
    Returns False if the matrix is not positive definite.
    """
    order, fronts, border, relative, target = tree
    for number in range(len(fronts) - 1, -1, -1):
        if panel_at[number] < 0:
            continue
        front = fronts[number]
        start, width, first = front[START], front[WIDTH], front[FIRST]
        columns = height = width + front[SIZE]
        while not schur and columns > width and border[first + columns - width - 1] >= pivots.size:
            columns -= 1
        matrix, panel = stack[front[PLACE] :], panels[panel_at[number] :]
        for top in range(0, height, ROWS):
            for j in range(min(top + ROWS, columns + COLUMNS - 1)):
                store(matrix, _band_at(top) + j * ROWS, zero(matrix))
        for j in range(front[OWN]):
            node = order[np.uint64(start + j)]
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                row = np.int64(target[entry])
                if row >= 0:
                    matrix[np.uint64(_band_at(row) + j * ROWS + (row & (ROWS - 1)))] += data[entry]
        for j in range(front[OWN], width):
            matrix[_band_at(j) + j * ROWS + j % ROWS] = 1.0
        child = front[CHILD]
        while child >= 0:
            _add_update(fronts[child], relative, stack, front[PLACE], columns)
            child = fronts[child, SIBLING]
        if not _eliminate(matrix, panel, work, width, height, columns):
            return False
        for j in range(front[OWN]):
            pivots[np.uint64(start + j)] = panel[entry_at(j, j, width)]
        for column in range(len(rhs)):
            _forward(front, border, panel, rhs[column], work)
    return True


@part_kernel
def _forward(
    front: np.ndarray, border: np.ndarray, panel: np.ndarray, x: np.ndarray, work: np.ndarray
) -> None:
    start, width, height = front[START], front[WIDTH], front[WIDTH] + front[SIZE]
    for top in range(0, height, ROWS):
        store(work, top, zero(work))
    for j in range(front[OWN]):
        own = np.uint64(start + j)
        x[own] = value = (x[own] + work[np.uint64(j)]) / panel[entry_at(j, j, width)]
        if value != 0.0:
            for top in range(j & -ROWS, height, ROWS):
                store(work, top, less(load(work, top), load(panel, top * width + j * ROWS), value))
    for i in range(front[SIZE]):
        x[border[np.uint64(front[FIRST] + i)]] += work[np.uint64(width + i)]


@loop_kernel
def substitute_forward(
    tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, work: np.ndarray
) -> None:
    """Do for further right-hand sides what `factorise` does for the first."""
    for number in range(len(tree.fronts) - 1, 0, -1):
        for column in range(len(x)):
            _forward(tree.fronts[number], tree.border, panels[panel_at[number] :], x[column], work)


@loop_kernel
def substitute_back(
    tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, work: np.ndarray
) -> None:
    """Finish the solve in place. The positions that no front eliminates hold their values."""
    for number in range(1, len(tree.fronts)):
        front, panel = tree.fronts[number], panels[panel_at[number] :]
        start, width, height = front[START], front[WIDTH], front[WIDTH] + front[SIZE]
        for column in range(len(x)):
            for top in range(0, height, ROWS):
                store(work, top, zero(work))
            for i in range(front[SIZE]):
                work[np.uint64(width + i)] = x[column, tree.border[np.uint64(front[FIRST] + i)]]
            for j in range(front[OWN] - 1, -1, -1):
                top, own = j & -ROWS, np.uint64(start + j)
                bands = (height - top + ROWS - 1) // ROWS
                total = dot(panel, top * width + j * ROWS, width * ROWS, work, top, bands)
                value = (x[column, own] - total) / panel[entry_at(j, j, width)]
                x[column, own] = work[np.uint64(j)] = value

"""Multifrontal Cholesky, back substitution and selected inversion on a tree of fronts.

A front eliminates `s` unknowns that touch `b` later ones. Its panel is the (s + b) x s block
column [Lss; Lbs] of the factor, and its update is the b x b matrix -Lbs Lbs' plus what its
children passed up. All are column-major lower triangles. Slices keep the inner loops free of
numba's checks for negative indices.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrfscale.kernels import blas, small
from gmrfscale.kernels.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, address
from gmrfscale.kernels.jit import fast_kernel, fast_loop_kernel, part_kernel


class Tree(NamedTuple):
    """The symbolic factorisation; see `gmrfscale.kernels.dissection`."""

    order: np.ndarray
    fronts: np.ndarray
    links: np.ndarray
    border: np.ndarray
    relative: np.ndarray
    target: np.ndarray
    update_at: np.ndarray


@part_kernel
def _add_children(
    tree: Tree, front: int, updates: np.ndarray, into: np.ndarray, low: int, high: int, height: int
) -> None:
    """Add columns `low` to `high` of the children's updates; `into` starts at row, column `low`."""
    links, relative, update_at = tree.links, tree.relative, tree.update_at
    shift, step = np.uint64(low), np.uint64(height)
    child = links[front, 2]
    while child >= 0:
        first, size = np.uint64(links[child, 0]), np.uint64(links[child, 1])
        for j in range(size):
            place = np.uint64(relative[first + j])
            if low <= place < high:
                column = (place - shift) * step - shift
                source = np.uint64(update_at[child]) + j * size
                for i in range(j, size):
                    into[column + relative[first + i]] += updates[source + i]
        child = links[child, 3]


@part_kernel
def _eliminate_by_blas(panel: np.ndarray, update: np.ndarray, m: int, s: int, wanted: int) -> bool:
    top, below, b = address(panel, 0), address(panel, s), m - s
    if blas.dpotrf((LOWER, s, top, m)) != 0:
        return False
    if b:
        blas.dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, b, s, 1.0, top, m, below, m))
        blas.dsyrk((LOWER, PLAIN, wanted, s, -1.0, below, m, 0.0, address(update, 0), b))
    if 0 < wanted < b:
        rest, into = address(panel, s + wanted), address(update, wanted)
        blas.dgemm(
            (PLAIN, TRANSPOSED, b - wanted, wanted, s, -1.0, rest, m, below, m, 0.0, into, b)
        )
    return True


@part_kernel
def _clear(values: np.ndarray, count: int) -> None:
    for n in range(np.uint64(count)):
        values[n] = 0.0


@fast_loop_kernel
def factorise(
    tree: Tree,
    indptr: np.ndarray,
    data: np.ndarray,
    panels: np.ndarray,
    panel_at: np.ndarray,
    updates: np.ndarray,
    rhs: np.ndarray,
    pivots: np.ndarray,
    work: np.ndarray,
    schur: bool,
) -> bool:
    """Eliminate every front whose `panel_at` is not negative, and substitute `rhs` forward.

    With `schur` the root's update is left as the Schur complement, which is much of the work.
    `pivots` receives the factor's diagonal. `work` holds any front's column, and a small front.
    Returns False if the matrix is not positive definite.
    """
    order, fronts, links, target = tree.order, tree.fronts, tree.links, tree.target
    # A literal 0 would compile `_add_children` again.
    first: Any = np.int64(0)
    for front in range(len(fronts) - 1, 0, -1):
        if panel_at[front] < 0:
            continue
        start, s, b = fronts[front, 0], fronts[front, 1] - fronts[front, 0], links[front, 1]
        m = s + b
        panel = panels[panel_at[front] : panel_at[front] + m * s]
        in_registers = small.suits(m, s)
        summed = work if in_registers else panel
        _clear(summed, m * s)
        for j in range(s):
            node = order[start + j]
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                if target[entry] >= 0:
                    summed[np.uint64(j * m + target[entry])] += data[entry]
        _add_children(tree, front, updates, summed, first, s, m)
        border, wanted = tree.border[links[front, 0] : links[front, 0] + b], b
        while wanted and not schur and border[wanted - 1] >= pivots.size:
            wanted -= 1
        update = updates[tree.update_at[front] :]
        if in_registers:
            if not small.factorise_panel(summed, panel, m, s):
                return False
            small.negated_square(panel, update, m, s, wanted)
        elif not _eliminate_by_blas(panel, update, m, s, wanted):
            return False
        _add_children(tree, front, updates, update, s, s + wanted, b)
        for j in range(s):
            pivots[start + j] = panel[j * m + j]
        for column in range(len(rhs)):
            _forward(panel, start, s, border, rhs[column], work)
    if schur:
        b = links[0, 1]
        _clear(updates, b * b)
        _add_children(tree, first, updates, updates, first, b, b)
    return True


@part_kernel
def _forward(
    panel: np.ndarray, start: int, s: int, border: np.ndarray, x: np.ndarray, work: np.ndarray
) -> None:
    m = np.uint64(s + border.size)
    _clear(work, s + border.size)
    for j in range(np.uint64(s)):
        value = (x[start + np.int64(j)] + work[j]) / panel[j * m + j]
        x[start + np.int64(j)] = value
        if value != 0.0:
            for i in range(j + np.uint64(1), m):
                work[i] -= panel[j * m + i] * value
    for i in range(border.size):
        x[border[i]] += work[s + i]


@fast_kernel
def substitute_forward(tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray) -> None:
    """Do for further right-hand sides what `factorise` does for the first."""
    fronts, links = tree.fronts, tree.links
    work = np.empty(tree.order.size)
    for front in range(len(fronts) - 1, 0, -1):
        start, s = fronts[front, 0], fronts[front, 1] - fronts[front, 0]
        border = tree.border[links[front, 0] : links[front, 0] + links[front, 1]]
        for column in range(len(x)):
            _forward(panels[panel_at[front] :], start, s, border, x[column], work)


@fast_kernel
def substitute_back(tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray) -> None:
    """Finish the solve in place. The positions that no front eliminates hold their values."""
    fronts, links, border = tree.fronts, tree.links, tree.border
    work = np.empty(tree.order.size)
    for front in range(1, len(fronts)):
        start, s, b = fronts[front, 0], fronts[front, 1] - fronts[front, 0], links[front, 1]
        m = s + b
        for column in range(len(x)):
            for i in range(b):
                work[s + i] = x[column, border[links[front, 0] + i]]
            for j in range(s - 1, -1, -1):
                at = np.uint64(panel_at[front] + j * m)
                total = 0.0
                for i in range(np.uint64(j + 1), np.uint64(m)):
                    total += panels[at + i] * work[i]
                work[j] = (x[column, start + j] - total) / panels[at + np.uint64(j)]
                x[column, start + j] = work[j]


@fast_loop_kernel
def invert(
    tree: Tree,
    panels: np.ndarray,
    panel_at: np.ndarray,
    covariances: np.ndarray,
    depth_at: np.ndarray,
    work: np.ndarray,
    corner: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Selected inversion (Takahashi). `work` holds one panel, and `corner` a block of zeros.

    With Y = Lbs Lss^-1, a front's covariance follows from its border's:
    Zbs = -Zbb Y and Zss = (Lss Lss')^-1 - Y' Zbs. `covariances` holds one front for each depth,
    starting with the covariance of the root's border. Each must stay exactly symmetric.
    """
    fronts, links, relative = tree.fronts, tree.links, tree.relative
    for front in range(1, len(fronts)):
        start, s, b = fronts[front, 0], fronts[front, 1] - fronts[front, 0], links[front, 1]
        m, parent = s + b, fronts[front, 2]
        height = np.uint64(fronts[parent, 1] - fronts[parent, 0] + links[parent, 1])
        here, above = depth_at[fronts[front, 3]], np.uint64(depth_at[fronts[parent, 3]])
        first = np.uint64(links[front, 0])
        for j in range(np.uint64(b)):
            source = above + relative[first + j] * height
            column = np.uint64(here + (s + np.int64(j)) * m + s)
            for i in range(j, np.uint64(b)):
                covariances[column + i] = covariances[source + relative[first + i]]
        panel, z = panels[panel_at[front] :], covariances[here:]
        if small.suits(m, s):
            for j in range(s, m):
                for i in range(j + 1, m):
                    z[np.uint64(i * m + j)] = z[np.uint64(j * m + i)]
            small.extend_inverse(panel, z, corner, m, s)
        else:
            _invert_by_blas(panel, z, work, m, s)
        for j in range(s):
            variance[start + j] = z[j * m + j]


@part_kernel
def _invert_by_blas(panel: np.ndarray, z: np.ndarray, work: np.ndarray, m: int, s: int) -> None:
    for entry in range(np.uint64(m * s)):
        work[entry] = panel[entry]
    top, below, zss, zbs, b = (
        address(work, 0),
        address(work, s),
        address(z, 0),
        address(z, s),
        m - s,
    )
    blas.dtrtri((LOWER, PLAIN, s, top, m))
    blas.dgemm((TRANSPOSED, PLAIN, s, s, s, 1.0, top, m, top, m, 0.0, zss, m))
    if b:
        blas.dtrmm((RIGHT, LOWER, PLAIN, PLAIN, b, s, 1.0, top, m, below, m))
        blas.dsymm((LEFT, LOWER, b, s, -1.0, address(z, s * m + s), m, below, m, 0.0, zbs, m))
        blas.dgemm((TRANSPOSED, PLAIN, s, s, b, -1.0, below, m, zbs, m, 1.0, zss, m))

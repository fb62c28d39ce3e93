"""Nested dissection of a sparse matrix whose unknowns are pixels.

Straight cuts need no graph partitioner. Diagonal ones are tried too: for the diamond-shaped
stencils of (k^2 + L)^order they give separators that are shorter by a factor of sqrt(2).
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel, loop_kernel, part_kernel

_DIRECTIONS = 4
Pattern = tuple[np.ndarray, np.ndarray]


@part_kernel
def _coordinates(pattern: Pattern, places: Pattern, nodes: np.ndarray, table: np.ndarray) -> None:
    """Give each node its coordinate in four directions, then its neighbours' largest ones."""
    (indptr, indices), (rows, cols), shift = pattern, places, 0
    for col in cols:
        shift = max(shift, col)
    for node in nodes:
        table[node, 0], table[node, 1] = rows[node], cols[node]
        table[node, 2], table[node, 3] = rows[node] + cols[node], rows[node] - cols[node] + shift
    for node in nodes:
        a, b, c, d = table[node, 0], table[node, 1], table[node, 2], table[node, 3]
        for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            other = np.uint32(indices[entry])
            a, b = max(a, table[other, 0]), max(b, table[other, 1])
            c, d = max(c, table[other, 2]), max(d, table[other, 3])
        table[node, 4], table[node, 5], table[node, 6], table[node, 7] = a, b, c, d


@part_kernel
def _best_cut(table: np.ndarray, nodes: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """Return the direction and place of the cut with the least separator for its balance."""
    best, best_direction, best_cut = np.inf, -1, 0
    for direction in range(_DIRECTIONS):
        low, high = table[nodes[0], direction], table[nodes[0], direction]
        for node in nodes:
            near, far = table[node, direction], table[node, _DIRECTIONS + direction]
            counts[0, near] += 1
            counts[1, far] += 1
            low, high = min(low, near), max(high, far)
        before = left = 0
        for cut in range(low + 1, high + 2):
            before += counts[0, cut - 1]
            left += counts[1, cut - 1]
            counts[0, cut - 1] = counts[1, cut - 1] = 0
            balance = float(left) * (nodes.size - before)
            if before - left + 1 < best * balance:
                best, best_direction, best_cut = (before - left + 1) / balance, direction, cut
    return best_direction, best_cut


def dissect(
    indptr: np.ndarray,
    indices: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    nodes: np.ndarray,
    smallest: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Order `nodes` for elimination, and group them into a tree of fronts.

    Returns the order and, for each front, (start, stop, parent, depth). Front 0 is an empty root,
    parents come before their children, and the reverse is a postorder.
    """
    order = nodes.astype(np.uint32)
    fronts = np.empty((order.size + 1, 4), np.int64)
    fronts[0] = order.size, order.size, -1, 0
    if order.size == 0:
        return order, fronts
    table = np.zeros((rows.size, 2 * _DIRECTIONS), np.uint32)
    counts = np.zeros((2, int(rows.max()) + int(cols.max()) + 1), np.int64)
    work = table, counts, np.empty((2, order.size), np.uint32), np.empty_like(fronts)
    count = _dissect((indptr, indices), (rows, cols), order, fronts, work, smallest)
    return order, fronts[:count].copy()


@loop_kernel
def _dissect(
    pattern: Pattern,
    places: Pattern,
    order: np.ndarray,
    fronts: np.ndarray,
    work: tuple[np.ndarray, ...],
    smallest: int,
) -> int:
    table, counts, spare, pending = work
    _coordinates(pattern, places, order, table)
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, order.size, 0
    count = waiting = 1
    while waiting:
        waiting -= 1
        start, stop, parent = pending[waiting, 0], pending[waiting, 1], pending[waiting, 2]
        direction, cut = -1, 0
        if stop - start > smallest:
            direction, cut = _best_cut(table, order[start:stop], counts)
        left = right = between = 0
        if direction >= 0:
            for place in range(start, stop):
                node = order[place]
                if table[node, direction] >= cut:
                    spare[0, right] = node
                    right += 1
                elif table[node, _DIRECTIONS + direction] >= cut:
                    spare[1, between] = node
                    between += 1
                else:
                    order[start + left] = node
                    left += 1
            for place in range(right):
                order[start + left + place] = spare[0, place]
            for place in range(between):
                order[stop - between + place] = spare[1, place]
        if start + left + right < stop:
            fronts[count, 0], fronts[count, 1] = start + left + right, stop
            fronts[count, 2], fronts[count, 3] = parent, fronts[parent, 3] + 1
            parent = count
            count += 1
        if direction >= 0:
            for size in (left, right):
                pending[waiting, 0], pending[waiting, 1] = start, start + size
                pending[waiting, 2], waiting, start = parent, waiting + 1, start + size
    return count


def borders(
    indptr: np.ndarray,
    indices: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    fronts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find the later unknowns that each front's elimination touches: its border.

    Returns `links`, holding for each front (border start, border size, first child, next sibling);
    the borders as sorted positions; their places in the parent's front; and for each entry of the
    matrix its row in the front that eliminates it, or -1. The root's border is every position
    that no front eliminates.
    """
    room = 8 * order.size + 16
    while True:
        links, target = np.full((len(fronts), 4), -1, np.int64), np.full(indices.size, -1, np.int32)
        border, relative = np.empty(room, np.uint32), np.empty(room, np.uint32)
        work = np.full(order.size, -1, np.int32), np.empty(order.size, np.uint32)
        found = links, border, relative, target
        if (used := _borders((indptr, indices), order, position, fronts, found, work)) >= 0:
            return links, border[:used], relative[:used], target
        room *= 4


@loop_kernel
def _borders(
    pattern: Pattern,
    order: np.ndarray,
    position: np.ndarray,
    fronts: np.ndarray,
    found: tuple[np.ndarray, ...],
    work: Pattern,
) -> int:
    """Return the length of all the borders, or -1 if there is no room for them."""
    (indptr, indices), (links, border, relative, target), (seen, place) = pattern, found, work
    used: Any = np.int64(0)
    for front in range(len(fronts) - 1, -1, -1):
        start, stop = fronts[front, 0], fronts[front, 1]
        if used + order.size > border.size:
            return -1
        first = used
        if front == 0:
            for later in range(stop, order.size):
                border[used] = later
                used += 1
        else:
            for node in order[start:stop]:
                for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                    later = position[np.uint32(indices[entry])]
                    if later >= stop and seen[later] != front:
                        seen[later] = front
                        used = _insert(border, first, used, later)
            child = links[front, 2]
            while child >= 0:
                theirs = border[links[child, 0] : links[child, 0] + links[child, 1]]
                used = _merge(border, first, used, theirs, stop, seen, front)
                child = links[child, 3]
            parent = fronts[front, 2]
            links[front, 3], links[parent, 2] = links[parent, 2], front
        links[front, 0], links[front, 1] = first, used - first
        for own in range(start, stop):
            place[own] = own - start
        for entry in range(first, used):
            place[border[entry]] = stop - start + entry - first
        for own in range(start, stop):
            for entry in range(np.uint64(indptr[order[own]]), np.uint64(indptr[order[own] + 1])):
                later = position[np.uint32(indices[entry])]
                if later >= own:
                    target[entry] = place[later]
        child = links[front, 2]
        while child >= 0:
            for entry in range(links[child, 0], links[child, 0] + links[child, 1]):
                relative[entry] = place[border[entry]]
            child = links[child, 3]
    return used


@part_kernel
def _insert(border: np.ndarray, first: int, used: int, value: int) -> int:
    place = used
    while place > first and border[place - 1] > value:
        border[place] = border[place - 1]
        place -= 1
    border[place] = value
    return used + 1


@part_kernel
def _merge(
    border: np.ndarray,
    first: int,
    used: int,
    theirs: np.ndarray,
    least: int,
    seen: np.ndarray,
    front: int,
) -> int:
    """Merge the unseen values from `least` up into the sorted ``border[first:used]``, in place."""
    total = used
    for value in theirs:
        total += value >= least and seen[value] != front
    write, mine = total, used
    for index in range(theirs.size - 1, -1, -1):
        value = theirs[index]
        if value >= least and seen[value] != front:
            seen[value] = front
            while mine > first and border[mine - 1] > value:
                write, mine = write - 1, mine - 1
                border[write] = border[mine]
            write -= 1
            border[write] = value
    return total


def layout(fronts: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, int]:
    """Place each front's update matrix in one buffer; return the offsets and the buffer's size.

    Even and odd depths use a stack each, so a front never overwrites what its children left.
    """
    offsets, (top, peak) = np.empty(len(fronts), np.int64), np.zeros((2, 2), np.int64)
    _stack_up(fronts, links, offsets, top, peak)
    return offsets + peak[0] * (fronts[:, 3] % 2), int(peak.sum())


@loop_kernel
def _stack_up(
    fronts: np.ndarray, links: np.ndarray, offsets: np.ndarray, top: np.ndarray, peak: np.ndarray
) -> None:
    for front in range(len(fronts) - 1, -1, -1):
        side = fronts[front, 3] % 2
        offsets[front] = top[side]
        top[side] += links[front, 1] * links[front, 1]
        peak[side] = max(peak[side], top[side])
        child = links[front, 2]
        while child >= 0:
            top[1 - side] -= links[child, 1] * links[child, 1]
            child = links[child, 3]


@kernel
def reaches_root(fronts: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Mark the fronts that bear on the root's border. The others lie in gaps that are cut off."""
    reaches = np.ones(len(fronts), np.bool_)
    for front in range(1, len(fronts)):
        reaches[front] = links[front, 1] > 0 and reaches[fronts[front, 2]]
    return reaches

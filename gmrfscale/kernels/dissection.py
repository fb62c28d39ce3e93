"""Nested dissection of a sparse matrix whose unknowns are pixels.

Straight cuts need no graph partitioner. Diagonal ones are tried too: for the diamond-shaped
stencils of (k^2 + L)^order they give separators that are shorter by a factor of sqrt(2).
"""

from typing import Any, NamedTuple

import numpy as np

from gmrfscale.kernels.blocks import COLUMNS, ROWS
from gmrfscale.kernels.jit import loop_kernel, part_kernel

_DIRECTIONS = 4
Pattern = tuple[np.ndarray, np.ndarray]

# The columns of `Tree.fronts`.
START, OWN, WIDTH, SIZE, FIRST, PARENT, CHILD, SIBLING, DEPTH, PLACE, JOINED = range(11)


class Tree(NamedTuple):
    """The symbolic factorisation. Front 0 is an empty root, and parents precede their children.

    A front eliminates OWN unknowns, from position START of the `order`, padded to a WIDTH. They
    touch SIZE later positions, sorted in `border` from FIRST, whose rows in the parent's matrix
    are in `relative`. The front's own matrix is at PLACE on a stack. JOINED says whether it bears
    on the root's border, which is every position that no front eliminates. `target` gives each
    entry of the matrix its row in the front that eliminates it, or -1.
    """

    order: np.ndarray
    fronts: np.ndarray
    border: np.ndarray
    relative: np.ndarray
    target: np.ndarray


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
def _best_cut(table: np.ndarray, nodes: np.ndarray, counts: np.ndarray) -> tuple[int, Any]:
    """Return the direction and place of the cut with the least separator for its balance."""
    first = table[nodes[0]]
    a, b, c, d = first[0], first[1], first[2], first[3]
    for node in nodes:
        a, b = min(a, table[node, 0]), min(b, table[node, 1])
        c, d = min(c, table[node, 2]), min(d, table[node, 3])
        for column in range(2 * _DIRECTIONS):
            counts[table[node, column], column] += 1
    best, best_direction, best_cut = np.inf, -1, np.int64(0)
    for direction in range(_DIRECTIONS):
        line, before, left = np.uint64((a, b, c, d)[direction]), 0, 0
        while left < nodes.size:
            before += counts[line, direction]
            left += counts[line, _DIRECTIONS + direction]
            counts[line, direction] = counts[line, _DIRECTIONS + direction] = 0
            line += np.uint64(1)
            balance = float(left) * (nodes.size - before)
            if before - left + 1 < best * balance:
                best, best_direction = (before - left + 1) / balance, direction
                best_cut = np.int64(line)
    return best_direction, best_cut


def dissect(
    pattern: Pattern, places: Pattern, interior: np.ndarray, interface: np.ndarray, smallest: int
) -> tuple[Tree, int]:
    """Order the `interior` for elimination; return the tree, and the size of its stack.

    `places` are the rows and columns of the unknowns. No set of `smallest` or fewer is cut.
    """
    order, size = np.concatenate([interior, interface]).astype(np.uint32), places[0].size
    fronts = np.empty((interior.size + 1, JOINED + 1), np.int64)
    fronts[0], count = (interior.size, 0, 0, 0, 0, -1, -1, -1, 0, 0, 1), 1
    if interior.size:
        table = np.zeros((size, 2 * _DIRECTIONS), np.uint32)
        lines = int(places[0].max()) + int(places[1].max()) + 1
        counts = np.zeros((lines, 2 * _DIRECTIONS), np.int32)
        spare = np.empty((2, interior.size + 1), np.uint32)
        work = table, counts, spare, np.empty((len(fronts), 3), np.int64)
        count = _dissect(pattern, places, order[: interior.size], fronts, work, smallest)
    fronts, position = fronts[:count].copy(), np.full(size, -1, np.int32)
    position[order] = np.arange(order.size)
    room, used = 2 * order.size + 4, -1
    while used < 0:
        room *= 4
        fronts[:, CHILD], target = -1, np.full(pattern[1].size, -1, np.int32)
        tree = Tree(order, fronts, np.empty(room, np.uint32), np.empty(room, np.uint32), target)
        spaces = np.full(order.size, -1, np.int32), np.empty(order.size, np.uint32)
        used = _borders(pattern, position, tree, spaces)
    top, peak = np.zeros((2, 2), np.int64)
    _stack_up(fronts, top, peak)
    fronts[:, PLACE] += peak[0] * (fronts[:, DEPTH] % 2)
    return tree._replace(border=tree.border[:used], relative=tree.relative[:used]), int(peak.sum())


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
                node = order[np.uint64(place)]
                order[np.uint64(start + left)] = spare[0, np.uint64(right)] = node
                spare[1, np.uint64(between)] = node
                beyond = table[node, direction] >= cut
                reaches = table[node, _DIRECTIONS + direction] >= cut
                right, between, left = (
                    right + beyond,
                    between + reaches - beyond,
                    left + 1 - reaches,
                )
            for place in range(right):
                order[start + left + place] = spare[0, place]
            for place in range(between):
                order[stop - between + place] = spare[1, place]
        if start + left + right < stop:
            front, own = fronts[count], stop - start - left - right
            front[START], front[OWN], front[WIDTH] = stop - own, own, (own + COLUMNS - 1) & -COLUMNS
            front[PARENT], front[DEPTH] = parent, fronts[parent, DEPTH] + 1
            parent = count
            count += 1
        if direction >= 0:
            for size in (left, right):
                pending[waiting, 0], pending[waiting, 1] = start, start + size
                pending[waiting, 2], waiting, start = parent, waiting + 1, start + size
    return count


@loop_kernel
def _borders(pattern: Pattern, position: np.ndarray, tree: Tree, work: Pattern) -> int:
    """Find each front's border and children; return the borders' length, or -1 if too long."""
    (indptr, indices), (seen, place) = pattern, work
    order, fronts, border, relative, target = tree
    used: Any = np.int64(0)
    for number in range(len(fronts) - 1, -1, -1):
        front, first = fronts[number], used
        start, stop = front[START], front[START] + front[OWN]
        if used + order.size > border.size:
            return -1
        if number == 0:
            for later in range(stop, order.size):
                border[used] = later
                used += 1
        else:
            child = front[CHILD]
            while child >= 0:
                theirs = border[fronts[child, FIRST] : fronts[child, FIRST] + fronts[child, SIZE]]
                used = _merge(border, first, used, theirs, stop, seen, number)
                child = fronts[child, SIBLING]
            for node in order[start:stop]:
                for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                    target[entry] = later = position[np.uint32(indices[entry])]
                    if (later >= stop) & (seen[np.uint32(max(later, 0))] != number):
                        seen[later] = number
                        used = _insert(border, first, used, later)
            parent = fronts[front[PARENT]]
            front[SIBLING], parent[CHILD] = parent[CHILD], number
        front[FIRST], front[SIZE] = first, used - first
        for own in range(start, stop):
            place[np.uint64(own)] = own - start
        for entry in range(first, used):
            place[border[np.uint64(entry)]] = front[WIDTH] + entry - first
        for own in range(start, stop):
            node = order[np.uint64(own)]
            for entry in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                row = np.int32(place[np.uint32(max(target[entry], 0))])
                target[entry] = row if target[entry] >= own else -1
        child = front[CHILD]
        while child >= 0:
            first = np.uint64(fronts[child, FIRST])
            for entry in range(first, first + np.uint64(fronts[child, SIZE])):
                relative[entry] = place[border[entry]]
            child = fronts[child, SIBLING]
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


@loop_kernel
def _stack_up(fronts: np.ndarray, top: np.ndarray, peak: np.ndarray) -> None:
    """Give even and odd depths a stack each, so that a front never overwrites its children."""
    for number in range(len(fronts) - 1, -1, -1):
        front = fronts[number]
        side, bands = front[DEPTH] % 2, (front[WIDTH] + front[SIZE] + ROWS - 1) // ROWS
        front[PLACE] = top[side]
        top[side] += bands * (bands + 1) * (ROWS * ROWS // 2)
        peak[side] = max(peak[side], top[side])
        child = front[CHILD]
        while child >= 0:
            top[1 - side] = fronts[child, PLACE]
            child = fronts[child, SIBLING]
    for number in range(1, len(fronts)):
        front = fronts[number]
        front[JOINED] = fronts[front[PARENT], JOINED] if front[SIZE] else 0

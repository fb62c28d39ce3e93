"""Stencil operators on the unknowns of a stack, for multigrid and conjugate gradients.

Unknowns are packed by pixel in reading order, then by slice. Those of flat pixel p are the rows
``starts[p]:starts[p + 1]`` of a vector, and `slices` names the slice of each. `index` is the
inverse map over (padded rows, padded columns, slices), with -1 where there is no unknown.
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.bundles import gathered, get, plus, put, zero
from gmrfscale.kernels.jit import kernel, loop_kernel
from gmrfscale.kernels.lanes import inner_kernel


@kernel
def locate(
    starts: np.ndarray, slices: np.ndarray, rows: int, cols: int, depth: int, pad: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `index`, and each unknown's flat position in it."""
    index = np.full((rows + 2 * pad, cols + 2 * pad, depth), -1, np.int32)
    flat, cells = index.reshape(-1), np.empty(slices.size, np.int32)
    for i in range(rows):
        for j in range(cols):
            first = ((i + pad) * (cols + 2 * pad) + j + pad) * depth
            for n in range(np.uint64(starts[i * cols + j]), np.uint64(starts[i * cols + j + 1])):
                cells[n] = first + slices[n]
                flat[np.uint64(cells[n])] = n
    return index, cells


@loop_kernel
def relax(
    matrix: Any,
    weights: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    mix: Any,
    lanes: Any,
) -> None:
    """Set ``out = a x + b out + c weights (rhs - A x)``, where `mix` is (a, b, c).

    Row n of A has `diagonal[n]`, and the entries ``table[kinds[n]]`` at `steps` from its cell.
    `x` must follow a row of zeros in memory.
    """
    index, cells, steps, table, kinds, diagonal = matrix
    (a, b, c), none = mix, zero(x, lanes)
    for n in range(np.uint64(cells.size)):
        own, first = get(x, n, lanes), np.int64(kinds[n]) * len(steps)
        others = gathered(x, index, cells[n], steps, table, first, lanes)
        residual = plus(get(rhs, n, lanes), -1.0, plus(others, diagonal[n], own))
        result = plus(plus(none, a, own), c * weights[n], residual)
        put(out, n, plus(result, b, get(out, n, lanes)) if b else result)


@loop_kernel
def transfer(
    unknowns: Any,
    parents: Any,
    index: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    up: bool,
    lanes: Any,
) -> None:
    """Add the interpolation of `coarse` to `fine` if `up`, or else the transpose to `coarse`.

    `parents` holds, for the fine rows and columns, the first of two positions in the coarse
    `index`, and the weight of the second.
    """
    (starts, slices), (down, lower, across, right) = unknowns, parents
    for i in range(down.size):
        for j in range(across.size):
            pixel, top, left = i * across.size + j, np.uint64(down[i]), np.uint64(across[j])
            for n in range(np.uint64(starts[pixel]), np.uint64(starts[pixel + 1])):
                value = get(fine, n, lanes)
                for a in range(np.uint64(2)):
                    for b in range(np.uint64(2)):
                        parent = index[
                            top + np.uint64(a), left + np.uint64(b), np.uint64(slices[n])
                        ]
                        weight = (lower[i] if a else 1 - lower[i]) * (
                            right[j] if b else 1 - right[j]
                        )
                        if parent >= 0 and up:
                            value = plus(value, weight, get(coarse, parent, lanes))
                        elif parent >= 0:
                            put(coarse, parent, plus(get(coarse, parent, lanes), weight, value))
                if up:
                    put(fine, n, value)


@kernel
def galerkin(
    unknowns: Any,
    matrix: Any,
    offsets: np.ndarray,
    parents: Any,
    index: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add P'AP to `out`, which holds a square stencil for each coarse unknown in `index`."""
    (starts, slices), (down, lower, across, right) = unknowns, parents
    flat, cells, steps, table, kinds, diagonal = matrix
    reach = out.shape[1] // 2
    row = np.empty((2 * reach + 2, 2 * reach + 2))
    for i in range(down.size):
        for j in range(across.size):
            for n in range(starts[i * across.size + j], starts[i * across.size + j + 1]):
                # The row of AP, about the first parent.
                row[:] = 0.0
                for k in range(-1, len(steps)):
                    if k >= 0 and flat[cells[n] + steps[k]] < 0:
                        continue
                    entry = diagonal[n] if k < 0 else table[kinds[n], k]
                    p, q = (i, j) if k < 0 else (i + offsets[k, 0], j + offsets[k, 1])
                    y, x = (
                        np.uint64(down[p] - down[i] + reach),
                        np.uint64(across[q] - across[j] + reach),
                    )
                    one = np.uint64(1)
                    row[y, x] += entry * (1 - lower[p]) * (1 - right[q])
                    row[y, x + one] += entry * (1 - lower[p]) * right[q]
                    row[y + one, x] += entry * lower[p] * (1 - right[q])
                    row[y + one, x + one] += entry * lower[p] * right[q]
                for a in range(2):
                    for b in range(2):
                        parent = index[down[i] + a, across[j] + b, slices[n]]
                        weight = (lower[i] if a else 1 - lower[i]) * (
                            right[j] if b else 1 - right[j]
                        )
                        if parent >= 0:
                            stencil, part = out[parent], row[a:, b:]
                            for u in range(np.uint64(2 * reach + 1)):
                                for v in range(np.uint64(2 * reach + 1)):
                                    stencil[u, v] += weight * part[u, v]


@inner_kernel
def _filter(
    index: np.ndarray,
    cell: int,
    stencils: Any,
    x: np.ndarray,
    out: np.ndarray,
    active: np.ndarray,
    lanes: Any,
) -> int:
    """Apply each B_k at one pixel, for the slices with an unknown in reach. List and count them."""
    (entries, steps, firsts), used = stencils, 0
    for s in range(active.size):
        touched = 0
        for k in range(firsts.size - 1):
            total = zero(x, lanes)
            for e in range(np.uint64(firsts[k]), np.uint64(firsts[k + 1])):
                other = index[np.uint64(cell + s + steps[e])]
                if other >= 0:
                    total = plus(total, entries[e], get(x, other, lanes))
                    touched = 1
            put(out, used * (firsts.size - 1) + k, total)
        active[np.uint64(used)] = s
        used += touched
    return used


@inner_kernel
def _couple(
    coupling: Any,
    active: np.ndarray,
    filtered: np.ndarray,
    scores: np.ndarray,
    slices: np.ndarray,
    out: np.ndarray,
    lanes: Any,
) -> None:
    """Apply each P_k to what `_filter` gave, and write the sum for one pixel's `slices`."""
    (band, factors, owners), none = coupling, zero(out, lanes)
    width, count = band.shape[1] // 2, band.shape[2]
    for f in range(owners.size):
        score = none
        for a in range(active.size):
            value = get(filtered, a * count + owners[np.uint64(f)], lanes)
            score = plus(score, -factors[np.uint64(active[np.uint64(a)]), np.uint64(f)], value)
        put(scores, f, score)
    low, high = 0, 0
    for n in range(slices.size):
        s = np.int64(slices[n])
        while low < active.size and active[low] < s - width:
            low += 1
        while high < active.size and active[high] <= s + width:
            high += 1
        total, near = none, band[s]
        for k in range(count):
            part = none
            for t in range(low, high):
                weight = near[np.uint64(active[np.uint64(t)] - s + width), np.uint64(k)]
                part = plus(part, weight, get(filtered, t * count + k, lanes))
            total = plus(total, 1.0, part)
        for g in range(owners.size):
            total = plus(total, factors[np.uint64(s), np.uint64(g)], get(scores, g, lanes))
        put(out, n, total)


@kernel
def kronecker(
    unknowns: Any,
    index: np.ndarray,
    terms: Any,
    coupling: Any,
    extra: np.ndarray,
    x: np.ndarray,
    core: Any,
    lanes: Any,
) -> np.ndarray:
    """Return (diag(extra) + the sum of P_k (x) B_k) x, at the unknowns of the pixels in `core`.

    At pixel p, B_k has the entries ``table[kinds[p], e]`` at ``steps[e]``, for e from `firsts[k]`
    to the next. P_k is ``band[:, :, k]`` less F F', where F is the columns of `factors` whose
    `owners` are k. Row s of the band holds the slices from s - width to s + width.
    """
    (starts, slices), (kinds, table, steps, firsts) = unknowns, terms
    (top, bottom, left, right), (depth, _, count) = core, coupling[0].shape
    flat, cols = index.reshape(-1), kinds.shape[1]
    pad, out = (index.shape[1] - cols) // 2, np.zeros(x.shape, x.dtype)
    filtered = np.empty((depth * count, len(lanes)), x.dtype)
    scores, active = np.empty((coupling[2].size, len(lanes)), x.dtype), np.empty(depth, np.int64)
    for i in range(top, bottom):
        for j in range(left, right):
            first, last = np.int64(starts[i * cols + j]), np.int64(starts[i * cols + j + 1])
            if first == last:
                continue
            cell = ((i + pad) * index.shape[1] + j + pad) * depth
            used = _filter(
                flat, cell, (table[kinds[i, j]], steps, firsts), x, filtered, active, lanes
            )
            _couple(
                coupling, active[:used], filtered, scores, slices[first:last], out[first:], lanes
            )
            for n in range(first, last):
                put(out, n, plus(get(out, n, lanes), extra[n], get(x, n, lanes)))
    return out


@kernel
def combine(x: np.ndarray, factors: np.ndarray, y: np.ndarray, lanes: Any) -> np.ndarray:
    """Return ``x + factors * y``, with a factor for each right-hand side."""
    out, times = np.empty(x.shape, x.dtype), get(factors, 0, lanes)
    for n in range(len(x)):
        put(out, n, plus(get(x, n, lanes), times, get(y, n, lanes)))
    return out


@kernel
def dots(x: np.ndarray, y: np.ndarray, lanes: Any) -> np.ndarray:
    """Return the inner product for each right-hand side, summed in double precision."""
    totals, part = np.zeros(len(lanes)), np.empty(len(lanes), x.dtype)
    for start in range(0, len(x), 64):
        total = zero(x, lanes)
        for n in range(start, min(start + 64, len(x))):
            total = plus(total, get(x, n, lanes), get(y, n, lanes))
        put(part, 0, total)
        for lane in range(len(lanes)):
            totals[lane] += part[lane]
    return totals


@loop_kernel
def stencil_rows(
    matrix: Any, pixels: np.ndarray, width: int, lots: np.ndarray, out: np.ndarray
) -> None:
    """Add some rows of a CSR matrix over a window `width` wide to `out`, as square stencils.

    If `out` has one column, it gets each stencil's inner product with `lots`, which is a hash.
    """
    (data, indices, indptr), reach = matrix, lots.shape[0] // 2
    for n in range(pixels.size):
        row, col = divmod(pixels[n], width)
        for entry in range(np.uint64(indptr[pixels[n]]), np.uint64(indptr[pixels[n] + 1])):
            down, across = divmod(np.uint32(indices[entry]), np.uint32(width))
            y, x = np.int64(down) - row + reach, np.int64(across) - col + reach
            if out.shape[1] == 1:
                out[n, 0] += lots[y, x] * data[entry]
            else:
                out[n, y * lots.shape[0] + x] += data[entry]


@loop_kernel
def scale(x: np.ndarray, weights: np.ndarray, factor: float, out: np.ndarray, lanes: Any) -> None:
    """Set ``out = factor * weights * x``, with a weight for each unknown."""
    for n in range(np.uint64(len(x))):
        put(out, n, plus(zero(x, lanes), factor * weights[n], get(x, n, lanes)))

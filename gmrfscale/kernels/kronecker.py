"""The product with a sum of P_k (x) B_k, where P_k couples slices and B_k is a stencil.

A vector is spread over an array of (rows, slices, columns), and worked on a strip at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrfscale.kernels.jit import inner_kernel, kernel, loop_kernel
from gmrfscale.kernels.runs import collect, spread
from gmrfscale.kernels.strips import STRIP, aligned, get, plus, put, zero

NEAR, UNKNOWN = 1, 2
# The number of terms is fixed, so that each has a sum of its own in the innermost loop.
TERMS = 3


class Stencils(NamedTuple):
    """B_k at the strips that start at `cells`, and what each slice has there.

    At strip n it has the entries ``table[kinds[n], e]`` at ``steps[e]``, for e from `firsts[k]` to
    the next. ``roles[n, s]`` is `UNKNOWN` if slice s has one in the strip, or else `NEAR` if it has
    one within reach.
    """

    cells: np.ndarray
    kinds: np.ndarray
    roles: np.ndarray
    table: np.ndarray
    steps: np.ndarray
    firsts: np.ndarray


@inner_kernel
def _filter(
    stencils: Stencils, n: int, stride: int, x: np.ndarray, out: np.ndarray, active: np.ndarray
) -> int:
    """Apply each B_k at one strip, for the slices with an unknown in reach. List and count them."""
    steps, firsts, used, at = stencils.steps, stencils.firsts, 0, np.uint64(n)
    for s in range(stencils.roles.shape[1]):
        active[np.uint64(used)] = s
        used += stencils.roles[at, np.uint64(s)] > 0
    entries, active[used] = np.int64(stencils.kinds[at]) * steps.size, active[used - 1]
    # Two slices at a time share the entries.
    for a in range(0, used, 2):
        first = stencils.cells[at] + active[np.uint64(a)] * stride
        second = stencils.cells[at] + active[np.uint64(a + 1)] * stride
        for k in range(TERMS):
            one, other = zero(x), zero(x)
            for e in range(firsts[k], firsts[k + 1]):
                entry, step = get(stencils.table, (entries + e) * STRIP), steps[np.uint64(e)]
                one = plus(one, entry, get(x, first + step))
                other = plus(other, entry, get(x, second + step))
            put(out, (a * TERMS + k) * STRIP, one)
            put(out, (a * TERMS + TERMS + k) * STRIP, other)
    return used


@inner_kernel
def _couple(
    coupling: Any, roles: np.ndarray, active: np.ndarray, work: Any, out: np.ndarray, stride: int
) -> None:
    """Apply each P_k to what `_filter` gave, and write the sums that have unknowns."""
    (band, factors, owners), (filtered, scores), none = coupling, work, zero(out)
    width = band.shape[1] // 2
    for f in range(owners.size):
        score = none
        for a in range(active.size):
            value = get(filtered, (a * TERMS + owners[np.uint64(f)]) * STRIP)
            score = plus(score, -factors[np.uint64(active[np.uint64(a)]), np.uint64(f)], value)
        put(scores, f * STRIP, score)
    low, high = 0, 0
    for s in active:
        if roles[np.uint64(s)] != UNKNOWN:
            continue
        while active[np.uint64(low)] < s - width:
            low += 1
        while high < active.size and active[np.uint64(high)] <= s + width:
            high += 1
        first, second, third, near = none, none, none, band[np.uint64(s)]
        for a in range(low, high):
            t, at = np.uint64(active[np.uint64(a)] - s + width), a * TERMS * STRIP
            first = plus(first, near[t, 0], get(filtered, at))
            second = plus(second, near[t, 1], get(filtered, at + STRIP))
            third = plus(third, near[t, 2], get(filtered, at + 2 * STRIP))
        total = plus(plus(first, 1.0, second), 1.0, third)
        for f in range(owners.size):
            total = plus(total, factors[np.uint64(s), np.uint64(f)], get(scores, f * STRIP))
        put(out, s * stride, total)


@kernel
def product(
    stencils: Stencils, coupling: Any, frame: Any, size: int, given: Any, runs: np.ndarray, out: Any
) -> None:
    """Write the `given` (runs, vectors) and their products, at these `runs`, to the pair `out`.

    P_k is ``band[:, :, k]`` less F F', where F is the columns of `factors` whose `owners` are k.
    Row s of the band holds the slices from s - width to s + width.
    """
    depth, like = len(coupling[0]), given[1]
    x, image, active = aligned(size, like), aligned(size, like), np.empty(depth + 1, np.int64)
    work = aligned((depth + 1) * TERMS * STRIP, like), aligned(coupling[2].size * STRIP, like)
    x[:] = 0
    for vector in range(len(given[1])):
        spread(given[0], given[1][vector], x, frame)
        for n in range(stencils.cells.size):
            used = _filter(stencils, n, frame[1], x, work[0], active)
            sums = image[stencils.cells[n] :]
            _couple(coupling, stencils.roles[n], active[:used], work, sums, frame[1])
        collect(runs, out[0][vector], x, frame)
        collect(runs, out[1][vector], image, frame)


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

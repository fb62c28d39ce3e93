"""The two halves of a multigrid cycle on one window, and its coarse operator.

Each slice is worked on alone, as a plane of pixels that stays in the cache. Only the strips that
hold an unknown are touched, and every other pixel of a plane is 0.
"""

from typing import Any, NamedTuple

import numpy as np

from gmrfscale.kernels.jit import inner_kernel, kernel, loop_kernel
from gmrfscale.kernels.runs import COLUMN, LENGTH, ROW, START, collect, spread
from gmrfscale.kernels.strips import STRIP, aligned, get, masked, plus, put, zero

# The Chebyshev smoother has degree 2, and damps the eigenvalues from this share of the largest up.
_LOWEST = 1 / 8
_MIDDLE, _HALF = (1 + _LOWEST) / 2, (1 - _LOWEST) / 2
_RATIO = 1 / (2 * _MIDDLE / _HALF - _HALF / _MIDDLE)
_MOMENTUM = _RATIO * _HALF / _MIDDLE
_FIRST, _SECOND = (1.0, 0.0, 1 / _MIDDLE), (1 + _MOMENTUM, -_MOMENTUM, 2 * _RATIO / _HALF)


class Matrix(NamedTuple):
    """A stencil on each strip. Those of slice s are the strips ``firsts[s]:firsts[s + 1]``.

    Strip n starts at ``cells[n]`` of a plane of `size` cells. It has ``diagonal[n]``, and the
    entries ``table[kinds[n]]`` at `steps` from its cells. `weights` are the smoother's, and 0 where
    there is no unknown. The window's first pixel is at `corner`, and its rows are `stride` apart.
    """

    firsts: np.ndarray
    cells: np.ndarray
    kinds: np.ndarray
    table: np.ndarray
    steps: np.ndarray
    diagonal: np.ndarray
    weights: np.ndarray
    corner: int
    stride: int
    size: int


class Transfer(NamedTuple):
    """The interpolation from a coarse window whose first row and column are `top` and `left`.

    Fine row i takes the share ``lower[i]`` from the coarse row after ``down[i]``, and the rest from
    that one. Coarse column j gives ``taps[j]`` to the fine columns from ``across[j]`` on.
    """

    top: int
    left: int
    down: np.ndarray
    lower: np.ndarray
    across: np.ndarray
    taps: np.ndarray


@inner_kernel
def _product(matrix: Matrix, n: int, x: np.ndarray) -> Any:
    steps, cell = matrix.steps, np.int64(matrix.cells[n])
    first = np.int64(matrix.kinds[n]) * steps.size * STRIP
    one, other = plus(zero(x), get(matrix.diagonal, n * STRIP), get(x, cell)), zero(x)
    # A symmetric pattern has an even number of entries off its diagonal.
    for pair in range(np.uint64(steps.size // 2)):
        k = np.uint64(2 * pair)
        entry = first + np.int64(k) * STRIP
        one = plus(one, get(matrix.table, entry), get(x, cell + steps[k]))
        other = plus(
            other, get(matrix.table, entry + STRIP), get(x, cell + steps[k + np.uint64(1)])
        )
    return plus(one, 1.0, other)


@loop_kernel
def _relax(
    matrix: Matrix, s: int, rhs: np.ndarray, x: np.ndarray, out: np.ndarray, mix: Any
) -> None:
    """Set ``out = a x + b out + c weights (rhs - A x)``, where `mix` is (a, b, c)."""
    a, b, c = mix
    for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
        cell = matrix.cells[n]
        residual = plus(get(rhs, cell), -1.0, _product(matrix, n, x))
        kept = plus(plus(zero(x), a, get(x, cell)), b, get(out, cell))
        put(out, cell, plus(kept, plus(zero(x), c, get(matrix.weights, n * STRIP)), residual))


@loop_kernel
def _smooth(matrix: Matrix, s: int, rhs: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
    """Smooth from zero into `x`."""
    for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
        cell, weights = matrix.cells[n], plus(zero(x), _FIRST[2], get(matrix.weights, n * STRIP))
        put(spare, cell, plus(zero(x), weights, get(rhs, cell)))
        put(x, cell, zero(x))
    _relax(matrix, s, rhs, spare, x, _SECOND)


@inner_kernel
def _under(matrix: Matrix, transfer: Transfer, n: int) -> tuple[int, float]:
    """Return a strip's cell among the coarse rows, and the weight of the next such row."""
    row, column = divmod(np.uint32(matrix.cells[n] - matrix.corner), np.uint32(matrix.stride))
    return transfer.down[row] * matrix.stride + np.int64(column), transfer.lower[row]


@loop_kernel
def _restrict(
    matrix: Matrix, s: int, transfer: Transfer, planes: Any, runs: np.ndarray, out: np.ndarray
) -> None:
    """Write P'(rhs - A x) to these coarse runs. `half` has coarse rows and fine columns."""
    (rhs, x, half), stride, taps = planes, matrix.stride, transfer.taps
    half[:] = 0
    for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
        residual = plus(get(rhs, matrix.cells[n]), -1.0, _product(matrix, n, x))
        residual = masked(residual, get(matrix.weights, n * STRIP))
        cell, lower = _under(matrix, transfer, n)
        put(half, cell, plus(get(half, cell), 1 - lower, residual))
        put(half, cell + stride, plus(get(half, cell + stride), lower, residual))
    for n in range(len(runs)):
        row, first = (runs[n, ROW] - transfer.top) * stride, runs[n, COLUMN] - transfer.left
        for k in range(runs[n, LENGTH]):
            j = np.uint64(first + k)
            at = np.uint64(row + transfer.across[j])
            total = taps[j, 0] * half[at]
            for t in range(np.uint64(1), np.uint64(taps.shape[1])):
                total += taps[j, t] * half[at + t]
            out[np.uint64(runs[n, START] + k)] = total


@loop_kernel
def _interpolate(
    matrix: Matrix, s: int, transfer: Transfer, planes: Any, runs: np.ndarray, coarse: np.ndarray
) -> None:
    """Add P times these coarse runs to x."""
    (x, half), stride, taps = planes, matrix.stride, transfer.taps
    half[:] = 0
    for n in range(len(runs)):
        row, first = (runs[n, ROW] - transfer.top) * stride, runs[n, COLUMN] - transfer.left
        for k in range(runs[n, LENGTH]):
            j, value = np.uint64(first + k), coarse[np.uint64(runs[n, START] + k)]
            at = np.uint64(row + transfer.across[j])
            for t in range(np.uint64(taps.shape[1])):
                half[at + t] += taps[j, t] * value
    for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
        cell, lower = _under(matrix, transfer, n)
        total = plus(get(x, matrix.cells[n]), 1 - lower, get(half, cell))
        total = plus(total, lower, get(half, cell + stride))
        put(x, matrix.cells[n], masked(total, get(matrix.weights, n * STRIP)))


@loop_kernel
def _clear(matrix: Matrix, s: int, plane: np.ndarray) -> None:
    for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
        put(plane, matrix.cells[n], zero(plane))


@kernel
def _of_slice(packed: Any, s: int) -> np.ndarray:
    """Return one slice's runs, from (firsts, runs, values)."""
    return packed[1][packed[0][s] : packed[0][s + 1]]


@kernel
def _planes(matrix: Matrix, transfer: Transfer, like: np.ndarray) -> Any:
    """Return three planes of zeros, and one with coarse rows."""
    size = matrix.size
    work = aligned(3 * size + (transfer.down[-1] + 3) * matrix.stride, like)
    work[:] = 0
    return work[:size], work[size : 2 * size], work[2 * size : 3 * size], work[3 * size :]


@kernel
def descend(matrix: Matrix, transfer: Transfer, frame: Any, residual: Any, coarse: Any) -> None:
    """Smooth from zero, and restrict what is left of the residual to `coarse`."""
    values = residual[2]
    rhs, x, spare, half = _planes(matrix, transfer, values)
    for s in range(matrix.firsts.size - 1):
        for vector in range(len(values) if len(_of_slice(coarse, s)) else 0):
            spread(_of_slice(residual, s), values[vector], rhs, frame)
            _smooth(matrix, s, rhs, x, spare)
            _restrict(matrix, s, transfer, (rhs, x, half), _of_slice(coarse, s), coarse[2][vector])
        _clear(matrix, s, x)
        _clear(matrix, s, spare)


@kernel
def ascend(
    matrix: Matrix, transfer: Transfer, frame: Any, residual: Any, coarse: Any, result: Any
) -> None:
    """Smooth from zero again, add the `coarse` correction, and smooth into `result`.

    Repeating the first smoothing costs less than storing it.
    """
    values = residual[2]
    rhs, x, spare, half = _planes(matrix, transfer, values)
    for s in range(matrix.firsts.size - 1):
        for vector in range(len(values) if len(_of_slice(result, s)) else 0):
            spread(_of_slice(residual, s), values[vector], rhs, frame)
            _smooth(matrix, s, rhs, x, spare)
            _interpolate(matrix, s, transfer, (x, half), _of_slice(coarse, s), coarse[2][vector])
            _relax(matrix, s, rhs, x, spare, _FIRST)
            _relax(matrix, s, rhs, spare, x, _SECOND)
            collect(_of_slice(result, s), result[2][vector], x, frame)
        _clear(matrix, s, x)
        _clear(matrix, s, spare)


@kernel
def galerkin(matrix: Matrix, transfer: Transfer, probes: Any, coarse: Any) -> None:
    """Write the square stencil of P'AP at each coarse unknown, one offset to a vector.

    A probe is 1 on a lattice of coarse cells, so that every stencil covers one of them. `probes`
    holds the interpolation of each such set of rows, and of columns.
    """
    (rows, columns), out = probes, coarse[2]
    side, sums = len(rows), np.empty(out.shape[1])
    rhs, x, _, half = _planes(matrix, transfer, rows)
    for s in range(matrix.firsts.size - 1):
        runs = _of_slice(coarse, s)
        for probe in range(side * side if len(runs) else 0):
            a, b = divmod(probe, side)
            for n in range(matrix.firsts[s], matrix.firsts[s + 1]):
                row, column = divmod(matrix.cells[n] - matrix.corner, matrix.stride)
                value = plus(zero(x), -rows[a, row], get(columns, b * matrix.stride + column))
                put(x, matrix.cells[n], masked(value, get(matrix.weights, n * STRIP)))
            _restrict(matrix, s, transfer, (rhs, x, half), runs, sums)
            for n in range(len(runs)):
                down = (a - runs[n, ROW] + transfer.top + side // 2) % side * side
                across = (b - runs[n, COLUMN] + transfer.left + side // 2) % side
                for at in range(runs[n, START], runs[n, START] + runs[n, LENGTH]):
                    out[np.uint64(down + across), np.uint64(at)] = sums[np.uint64(at)]
                    across = across - 1 if across else side - 1
        _clear(matrix, s, x)

"""Eliminating and inverting a small front in vector registers.

Most fronts have a few dozen rows, and there BLAS spends longer on packing and dispatch than on
arithmetic. Work goes in blocks of 8 rows by 4 columns. No block reads what it writes, so the last
one simply overlaps the one before, and there are no ragged edges.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from gmrfscale.kernels.jit import inner_kernel, part_kernel
from gmrfscale.kernels.lanes import Vector, intrinsic, memory_access

ROWS, COLUMNS = 8, 4
# Beyond this a panel outgrows the cache, and packing it pays.
MOST_ROWS = 320

_VECTOR = ir.VectorType(ir.DoubleType(), ROWS)


# Eight consecutive rows of a column.
_STRIP = Vector(_VECTOR)
_load, _store = memory_access(lambda _: _STRIP)


def _times(builder: Any, strip: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), ROWS)(None))
    return builder.fmul(strip, spread, flags=["contract"])


@intrinsic
def _zero(typing: Any) -> Any:
    return _STRIP(), lambda *_: _VECTOR(None)


@intrinsic
def _scaled(typing: Any, strip: Any, number: Any) -> Any:
    return _STRIP(strip, types.float64), lambda _, builder, __, args: _times(builder, *args)


@intrinsic
def _less(typing: Any, total: Any, strip: Any, number: Any) -> Any:
    """Return ``total - strip * number``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fsub(args[0], _times(builder, *args[1:]), flags=["contract"])

    return _STRIP(total, strip, types.float64), emit


@inner_kernel
def suits(m: int, s: int) -> bool:
    """Say whether these kernels can take a front of `m` rows that eliminates `s`, and should."""
    return s >= COLUMNS and m - s >= ROWS and m <= MOST_ROWS


@inner_kernel
def _subtract(block: Any, panel: np.ndarray, m: int, row: int, column: int, depth: int) -> Any:
    """Subtract a block of L L', summed over the first `depth` columns of L."""
    a, b, c, d = block
    for k in range(depth):
        strip, at = _load(panel, k * m + row), k * m + column
        a, b = _less(a, strip, panel[np.uint64(at)]), _less(b, strip, panel[np.uint64(at + 1)])
        c, d = _less(c, strip, panel[np.uint64(at + 2)]), _less(d, strip, panel[np.uint64(at + 3)])
    return a, b, c, d


@inner_kernel
def _read(matrix: np.ndarray, at: int, m: int) -> Any:
    a, b = _load(matrix, at), _load(matrix, at + m)
    return a, b, _load(matrix, at + 2 * m), _load(matrix, at + 3 * m)


@inner_kernel
def _write(matrix: np.ndarray, at: int, m: int, block: Any) -> None:
    _store(matrix, at, block[0])
    _store(matrix, at + m, block[1])
    _store(matrix, at + 2 * m, block[2])
    _store(matrix, at + 3 * m, block[3])


@part_kernel
def factorise_panel(summed: np.ndarray, panel: np.ndarray, m: int, s: int) -> bool:
    """Write the Cholesky factor's first `s` columns into `panel`; say if the pivots are positive.

    Both arrays are m x s and column-major.
    """
    for step in range(0, s, COLUMNS):
        j = min(step, s - COLUMNS)
        row = min(j, m - ROWS)
        _write(panel, j * m + row, m, _subtract(_read(summed, j * m + row, m), panel, m, row, j, j))
        # The diagonal block's factor: l below the diagonal, and r the reciprocals on it.
        p0, p1, p2, p3 = j * m + j, (j + 1) * m + j, (j + 2) * m + j, (j + 3) * m + j
        r0 = 1 / np.sqrt(panel[p0])
        l10, l20, l30 = panel[p0 + 1] * r0, panel[p0 + 2] * r0, panel[p0 + 3] * r0
        r1 = 1 / np.sqrt(panel[p1 + 1] - l10 * l10)
        l21, l31 = (panel[p1 + 2] - l20 * l10) * r1, (panel[p1 + 3] - l30 * l10) * r1
        r2 = 1 / np.sqrt(panel[p2 + 2] - l20 * l20 - l21 * l21)
        l32 = (panel[p2 + 3] - l30 * l20 - l31 * l21) * r2
        r3 = 1 / np.sqrt(panel[p3 + 3] - l30 * l30 - l31 * l31 - l32 * l32)
        if not r0 + r1 + r2 + r3 < np.inf:
            return False
        for top in range(j, m, ROWS):
            row = min(top, m - ROWS)
            a, b, c, d = _subtract(_read(summed, j * m + row, m), panel, m, row, j, j)
            a = _scaled(a, r0)
            b = _scaled(_less(b, a, l10), r1)
            c = _scaled(_less(_less(c, a, l20), b, l21), r2)
            d = _scaled(_less(_less(_less(d, a, l30), b, l31), c, l32), r3)
            _write(panel, j * m + row, m, (a, b, c, d))
    for j in range(s):
        for entry in range(np.uint64(j * m), np.uint64(j * m + j)):
            panel[entry] = 0.0
    return True


@part_kernel
def negated_square(panel: np.ndarray, update: np.ndarray, m: int, s: int, wanted: int) -> None:
    """Write the first `wanted` columns of -B B', where B is the panel's last m - s rows."""
    b, zero = m - s, _zero()
    for step in range(0, wanted, COLUMNS):
        j = min(step, b - COLUMNS)
        for top in range(j, b, ROWS):
            row = min(top, b - ROWS)
            block = _subtract((zero, zero, zero, zero), panel, m, s + row, s + j, s)
            _write(update, j * b + row, b, block)


@part_kernel
def extend_inverse(panel: np.ndarray, z: np.ndarray, inverse: np.ndarray, m: int, s: int) -> None:
    """Fill in the first `s` rows and columns of the m x m covariance `z`, given all the rest.

    Takahashi's recursion, for four columns J and the later ones R, is
    Z[:, J] L[J, J] = L[J, J]'^-1 - Z[:, R] L[R, J], where the first term is in the rows J only.
    `inverse` is room for that term, and starts as zeros.
    """
    zero = _zero()
    for step in range(s, 0, -COLUMNS):
        j = max(step - COLUMNS, 0)
        for column in range(COLUMNS):
            diagonal = (j + column) * m + j + column
            inverse[column * ROWS + column] = reciprocal = 1 / panel[diagonal]
            for row in range(column):
                total = 0.0
                for k in range(row, column):
                    total += inverse[k * ROWS + row] * panel[(j + k) * m + j + column]
                inverse[column * ROWS + row] = -total * reciprocal
        for top in range(j + COLUMNS, m, ROWS):
            _inverse_block((zero, zero, zero, zero), panel, inverse, z, m, min(top, m - ROWS), j)
        for k in range(j + COLUMNS, m):
            for column in range(COLUMNS):
                z[np.uint64(k * m + j + column)] = z[np.uint64((j + column) * m + k)]
        _inverse_block(_read(inverse, 0, ROWS), panel, inverse, z, m, j, j)
        # Rounding leaves the diagonal block unsymmetric, and that part would grow at every step.
        for column in range(j, j + COLUMNS):
            for row in range(column + 1, j + COLUMNS):
                z[np.uint64(row * m + column)] = z[np.uint64(column * m + row)]


@inner_kernel
def _inverse_block(
    block: Any, panel: np.ndarray, inverse: np.ndarray, z: np.ndarray, m: int, row: int, j: int
) -> None:
    a, b, c, d = block
    p0, p1, p2, p3 = j * m, (j + 1) * m, (j + 2) * m, (j + 3) * m
    for k in range(j + COLUMNS, m):
        strip = _load(z, k * m + row)
        a = _less(a, strip, panel[np.uint64(p0 + k)])
        b = _less(b, strip, panel[np.uint64(p1 + k)])
        c = _less(c, strip, panel[np.uint64(p2 + k)])
        d = _less(d, strip, panel[np.uint64(p3 + k)])
    d = _scaled(d, inverse[3 * ROWS + 3])
    c = _scaled(_less(c, d, panel[p2 + j + 3]), inverse[2 * ROWS + 2])
    b = _scaled(_less(_less(b, d, panel[p1 + j + 3]), c, panel[p1 + j + 2]), inverse[ROWS + 1])
    a = _less(_less(_less(a, d, panel[p0 + j + 3]), c, panel[p0 + j + 2]), b, panel[p0 + j + 1])
    _write(z, j * m + row, m, (_scaled(a, inverse[0]), b, c, d))

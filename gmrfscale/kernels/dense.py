"""Dense factorisations in place. SciPy's own wrappers of these hold the GIL.

Arrays are C-ordered, so LAPACK's lower factor L appears as an upper triangle, and a stack of
vectors is one to a row.
"""

import numpy as np

from gmrfscale.kernels import blas
from gmrfscale.kernels.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, address
from gmrfscale.kernels.jit import fast_loop_kernel, loop_kernel
from gmrfscale.kernels.random import substream

_SKETCH_HITS = 4
_BLOCK = 48


@loop_kernel
def inverse_factor(matrix: np.ndarray) -> bool:
    """Replace L L', given by its upper triangle, with L'^-1; say if it is positive definite.

    The libraries' triangular solves are several times slower than their products, so only small
    diagonal blocks are left to them.
    """
    size = len(matrix)
    for row in range(size):
        for column in range(row):
            matrix[row, column] = 0.0
    for j in range(0, size, _BLOCK):
        n = min(_BLOCK, size - j)
        rest, left = size - j - n, address(matrix, j)
        own, below = address(matrix, j * size + j), address(matrix, j * size + j + n)
        if blas.dpotrf((LOWER, n, own, size)) != 0:
            return False
        blas.dtrtri((LOWER, PLAIN, n, own, size))
        blas.dtrmm((LEFT, LOWER, PLAIN, PLAIN, n, j, 1.0, own, size, left, size))
        if rest:
            later, earlier = address(matrix, (j + n) * (size + 1)), address(matrix, j + n)
            blas.dtrmm((RIGHT, LOWER, TRANSPOSED, PLAIN, rest, n, 1.0, own, size, below, size))
            blas.dsyrk((LOWER, PLAIN, rest, n, -1.0, below, size, 1.0, later, size))
            blas.dgemm(
                (PLAIN, PLAIN, rest, j, n, -1.0, below, size, left, size, 1.0, earlier, size)
            )
            blas.dtrmm((RIGHT, LOWER, PLAIN, PLAIN, rest, n, -1.0, own, size, below, size))
    return True


@loop_kernel
def multiply(vectors: np.ndarray, upper: np.ndarray, transposed: bool) -> None:
    """Replace each vector v with v U, or with v U'."""
    (count, size), form = vectors.shape, TRANSPOSED if transposed else PLAIN
    if count and size:
        triangle, target = address(upper, 0), address(vectors, 0)
        blas.dtrmm((LEFT, LOWER, form, PLAIN, size, count, 1.0, triangle, size, target, size))


@loop_kernel
def square(upper: np.ndarray) -> None:
    """Replace U with the upper triangle of U U'."""
    blas.dlauum((LOWER, len(upper), address(upper, 0), max(len(upper), 1)))


@loop_kernel
def add_square(matrix: np.ndarray, rows: np.ndarray, factor: float) -> None:
    """Add ``factor * rows @ rows.T`` to a matrix's upper triangle."""
    size, depth = rows.shape
    if size and depth:
        source, target = address(rows, 0), address(matrix, 0)
        blas.dsyrk((LOWER, TRANSPOSED, size, depth, factor, source, depth, 1.0, target, size))


@loop_kernel
def orthonormalise(vectors: np.ndarray, least: float, pivots: np.ndarray, work: np.ndarray) -> int:
    """Pivoted QR: make the first rows a basis for all, but for parts shorter than `least`.

    Returns the number of those rows. `pivots` is zeroed int32, one for each vector.
    """
    count, size = vectors.shape
    matrix, scalars, spare = address(vectors, 0), address(work, 0), address(work, count)
    blas.dgeqp3((size, count, matrix, size, address(pivots, 0), scalars, spare, work.size - count))
    rank = 0
    while rank < min(count, size) and abs(vectors[rank, rank]) > least:
        rank += 1
    if rank:
        blas.dorgqr((size, rank, rank, matrix, size, scalars, spare, work.size - count))
    return rank


@fast_loop_kernel
def sketch(vectors: np.ndarray, weights: np.ndarray, key: np.uint64, into: np.ndarray) -> None:
    """Add each weighted vector to a few random rows of `into`, with random signs.

    This keeps the vectors' span, like a dense random mixture, at a fraction of the cost.
    """
    band = len(into) // _SKETCH_HITS
    for index in range(len(vectors)):
        for hit in range(_SKETCH_HITS):
            bits = substream(key, _SKETCH_HITS * index + hit)
            row = hit * band + np.int64(bits >> np.uint64(32)) % band
            size = 0.5 + np.int64(bits & np.uint64(1023)) / 1024
            weight = weights[index] * (size if bits & np.uint64(1024) else -size)
            for column in range(vectors.shape[1]):
                into[row, column] += weight * vectors[index, column]

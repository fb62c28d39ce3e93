"""The expectation step for Gaussian vectors with missing entries."""

import numpy as np

from gmrfscale.kernels.jit import fast_kernel


@fast_kernel
def complete(rows: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows with each NaN replaced by its conditional mean, and the sum of the
    conditional covariances. The rows have mean 0 and this precision."""
    size = len(precision)
    filled, spread = np.where(np.isnan(rows), 0.0, rows), np.zeros((size, size))
    pulls, work = filled @ precision, np.empty((size, size))
    column = np.empty(size)
    for r in range(len(rows)):
        missing = np.flatnonzero(np.isnan(rows[r]))
        count = np.uint64(missing.size)
        for i in range(count):
            for j in range(count):
                work[i, j] = precision[missing[i], missing[j]]
        # Gauss-Jordan in place, which needs no pivoting on a positive definite matrix.
        for k in range(count):
            reciprocal = 1 / work[k, k]
            work[k, k] = 1.0
            for j in range(count):
                column[j] = work[k, j] * reciprocal
            for i in range(count):
                factor = work[i, k]
                work[i, k] = 0.0
                for j in range(count):
                    work[i, j] -= factor * column[j]
            work[k, :count] = column[:count]
        for i in range(count):
            total = 0.0
            for j in range(count):
                total -= work[i, j] * pulls[r, missing[j]]
                spread[missing[i], missing[j]] += work[i, j]
            filled[r, missing[i]] = total
    return filled, spread

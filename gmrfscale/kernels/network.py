"""Triangular solves over a network of stations."""

import numpy as np

from gmrfscale.kernels.jit import fast_kernel


@fast_kernel
def _scale(row: np.ndarray, factors: np.ndarray) -> None:
    for start in range(0, row.size, factors.size):
        for n in range(factors.size):
            row[start + n] *= factors[n]


@fast_kernel
def substitute(
    order: np.ndarray, parents: np.ndarray, weights: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    """Solve U'U z = x in place, for each column of (stations, draws x dates).

    Row i of U has ``weights[i]`` at ``parents[i]``, which come before i in `order`, and on date t
    the diagonal 1 / ``pivots[i, t]``. A pivot of 0 takes the station out on that date.
    """
    own = np.empty(x.shape[1])
    for i in order[::-1]:
        _scale(x[i], pivots[i])
        own[:] = x[i]
        for n in range(parents.shape[1]):
            other, weight = parents[i, n], weights[i, n]
            for column in range(own.size):
                x[other, column] -= weight * own[column]
    for i in order:
        own[:] = x[i]
        for n in range(parents.shape[1]):
            other, weight = parents[i, n], weights[i, n]
            for column in range(own.size):
                own[column] -= weight * x[other, column]
        _scale(own, pivots[i])
        x[i] = own

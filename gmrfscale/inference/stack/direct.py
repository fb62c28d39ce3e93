"""The exact mean and variance of a small stack, from one sparse Cholesky factorisation."""

import math

import numpy as np
import scipy.sparse as sp

from gmrfscale.inference.stack.system import StackSystem
from gmrfscale.models.field import symmetric
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.solvers.cholesky import Dissection
from gmrfscale.windows import Window

_MOST_UNKNOWNS, _MOST_VALUES = 50_000, 1 << 21
_MOST_ENTRIES, _MOST_FLOPS = 5_000_000, 1.5e10


def may_be_small(stack: ObservedStack) -> bool:
    values = math.prod(stack.geometry.shape) * len(stack.slices)
    return stack.unknowns <= _MOST_UNKNOWNS and values <= _MOST_VALUES and not stack.geometry.wrap


def solve_directly(system: StackSystem) -> np.ndarray | None:
    """Return the solution and its variance as (2, slices, rows, cols), or None if too costly."""
    shape = system.stack.geometry.shape
    whole = Window(0, shape[0], 0, shape[1])
    weights = system.weights(whole)
    unknown, result = np.isfinite(weights), np.zeros((2, *weights.shape))
    if 13 * np.square(unknown.sum(axis=0)).sum() > _MOST_ENTRIES:
        return None
    if not unknown.any():
        return result
    slices, pixels = np.nonzero(unknown.reshape(len(unknown), -1))
    matrix = sp.csr_array(sp.diags_array(weights[unknown]))
    for root, term in zip(system.whiteners, system.terms(whole)[1], strict=True):
        part, coupling = sp.coo_array(term[pixels][:, pixels]), root.times(np.eye(len(unknown)))
        part.data *= coupling[slices[part.row], slices[part.col]]
        matrix = matrix + part
    matrix = symmetric(matrix)
    order = Dissection(matrix, *np.divmod(pixels, shape[1]))
    if order.widths @ np.square(order.heights, dtype=float) > _MOST_FLOPS:
        return None
    factor = order.factorise(matrix, system.data_rhs(whole, unknown))
    result[:, unknown] = factor.solution()[0], factor.variance()
    return result

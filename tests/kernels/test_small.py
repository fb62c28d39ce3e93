import numba
import numpy as np
import pytest
from scipy.sparse.linalg import splu

import gmrfscale as gs
from gmrfscale.kernels import small

SIZES = [(s, b) for s in (4, 5, 7, 8, 13, 30) for b in (8, 9, 11, 16, 21)]
GUARD = 16
# Only compiled code can call these.
factorise_panel = numba.njit(lambda *given: small.factorise_panel(*given))
negated_square = numba.njit(lambda *given: small.negated_square(*given))
extend_inverse = numba.njit(lambda *given: small.extend_inverse(*given))


def definite(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    return root @ root.T


def guarded(size):
    """Return NaNs to write over, which show both an unwritten read and a stray write."""
    whole = np.full(size + 2 * GUARD, np.nan)
    return whole[GUARD:-GUARD], whole


@pytest.mark.parametrize(("s", "b"), SIZES)
def test_a_front_matches_dense_algebra(s, b):
    m = s + b
    matrix = definite(m)
    factor, inverse = np.linalg.cholesky(matrix)[:, :s], np.linalg.inv(matrix)
    (panel, update, z), wholes = zip(*map(guarded, (m * s, b * b, m * m)), strict=True)
    assert factorise_panel(np.tril(matrix)[:, :s].ravel("F"), panel, m, s)
    np.testing.assert_allclose(panel.reshape(s, m).T, factor, atol=1e-12)
    negated_square(panel, update, m, s, b)
    expected = np.triu(-factor[s:] @ factor[s:].T)
    np.testing.assert_allclose(np.triu(update.reshape(b, b)), expected, atol=1e-11)
    z.reshape(m, m)[s:, s:] = inverse[s:, s:]
    extend_inverse(panel, z, np.zeros(small.ROWS * small.COLUMNS), m, s)
    np.testing.assert_allclose(z.reshape(m, m), inverse, atol=1e-13)
    assert all(np.isnan(np.r_[whole[:GUARD], whole[-GUARD:]]).all() for whole in wholes)


@pytest.mark.parametrize("pivot", range(6))
def test_a_negative_pivot_is_reported(pivot):
    matrix = definite(14)
    matrix[pivot, pivot] = -1.0
    assert not factorise_panel(np.tril(matrix)[:, :6].ravel("F"), np.empty(84), 14, 6)


def test_variances_hold_deep_in_a_wide_gap_of_a_smooth_field():
    rows, cols = np.indices((88, 88))
    gap, model = rows + 0.4 * cols < 95, gs.Matern(range=100, order=3)
    found = gs.fill(np.where(gap, np.nan, 0.0), model).posterior_variance.values[gap]
    precision = model.precision(gap.shape)[gap.ravel()][:, gap.ravel()]
    chosen = np.arange(0, found.size, 61)
    units = (np.arange(found.size)[:, None] == chosen).astype(float)
    expected = splu(precision.tocsc()).solve(units)[chosen].diagonal()
    np.testing.assert_allclose(found[chosen], expected, rtol=1e-4)

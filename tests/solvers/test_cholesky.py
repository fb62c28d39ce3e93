import numpy as np
import pytest
import scipy.sparse as sp

import gmrfscale as gs
from gmrfscale.solvers import backend
from gmrfscale.solvers.cholesky import Dissection, SingularError


def problem(model, cover):
    rng = np.random.default_rng(0)
    gaps = rng.random((24, 29)) < cover
    matrix = model.precision(gaps.shape)[gaps.ravel()][:, gaps.ravel()]
    return matrix, *np.nonzero(gaps), rng.normal(size=(3, gaps.sum()))


@pytest.mark.parametrize("cover", [0.1, 0.6, 1.0])
@pytest.mark.parametrize("model", [gs.Matern(9), gs.Matern(5, order=3, ratio=2, angle=20)])
def test_solution_variance_and_determinant_match_dense_algebra(model, cover):
    matrix, rows, cols, rhs = problem(model, cover)
    inverse = np.linalg.inv(matrix.toarray())
    factor = Dissection(matrix, rows, cols).factorise(matrix, rhs)
    np.testing.assert_allclose(factor.solution(), rhs @ inverse, atol=1e-9)
    np.testing.assert_allclose(factor.variance(), inverse.diagonal(), rtol=1e-10)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])


def test_a_ring_gets_the_schur_complement_and_passes_its_covariance_in():
    matrix, rows, cols, rhs = problem(gs.Matern(9), 0.8)
    dense, inverse = matrix.toarray(), np.linalg.inv(matrix.toarray())
    interface, inner = np.flatnonzero(rows < 2), np.flatnonzero(rows >= 2)
    plan = Dissection(matrix, rows, cols, inner, interface)
    update, load = plan.condense(matrix, rhs)
    response = np.linalg.solve(dense[np.ix_(inner, inner)], dense[np.ix_(inner, interface)])
    np.testing.assert_allclose(
        np.triu(update), np.triu(-dense[np.ix_(interface, inner)] @ response), atol=1e-10
    )
    np.testing.assert_allclose(load, -rhs[:, inner] @ response, atol=1e-10)
    factor = plan.factorise(matrix, rhs)
    np.testing.assert_allclose(
        factor.solution((rhs @ inverse)[:, interface]), rhs @ inverse, atol=1e-9
    )
    roots = np.sqrt(dense.diagonal()[interface])
    scaled = inverse[np.ix_(interface, interface)] * np.outer(roots, roots)
    np.testing.assert_allclose(factor.variance(scaled), inverse.diagonal())
    single = factor.variance(scaled.astype("f4"))
    assert 1e-9 < np.abs(single / inverse.diagonal() - 1).max() < 1e-5


@pytest.mark.parametrize("size", [1, 3, 4, 9, 17, 70, 135])
@pytest.mark.parametrize("count", [2, 19])
def test_a_dense_front_of_any_size_and_any_number_of_right_hand_sides(size, count):
    rng = np.random.default_rng(size)
    root, rhs = rng.normal(size=(size, 2 * size)), rng.normal(size=(count, size))
    matrix, inverse = sp.csr_array(root @ root.T), np.linalg.inv(root @ root.T)
    factor = Dissection(matrix, *np.divmod(np.arange(size), 9)).factorise(matrix, rhs)
    np.testing.assert_allclose(factor.solution(), rhs @ inverse, atol=1e-12)
    np.testing.assert_allclose(factor.variance(), inverse.diagonal(), rtol=1e-10)


def test_a_singular_matrix_is_refused():
    matrix, rows, cols, rhs = problem(gs.Intrinsic(1), 1.0)
    with pytest.raises(SingularError):
        Dissection(matrix, rows, cols).factorise(matrix, rhs)


@pytest.mark.parametrize("library", ["installed", "SuperLU"])
def test_the_libraries_match_dense_algebra(library, monkeypatch):
    if library == "SuperLU":
        monkeypatch.setattr(backend, "_cholmod", lambda: None)
        assert backend.backend_name() == "SuperLU"
    matrix, _, _, rhs = problem(gs.Matern(9), 0.6)
    factor = backend.factorise(matrix)
    np.testing.assert_allclose(factor.solve(rhs.T), np.linalg.solve(matrix.toarray(), rhs.T))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])
    with pytest.raises(gs.InputError, match="not positive definite"):
        backend.factorise(matrix - 5 * sp.eye_array(matrix.shape[0]))

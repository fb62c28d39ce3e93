import numpy as np
import pytest

import gmrfscale as gs
from gmrfscale.models import slice_covariance
from gmrfscale.models.slice_covariance import SliceCovariance
from tests.stack_support import SPATIAL, time_covariance

DAYS = np.array([0.0, 3, 4, 20, 200, 370])
BANDS = np.array([[1.0, 0.6], [0.6, 2.0]])


def test_a_separable_precision_is_a_kronecker_product():
    model = gs.SpaceTime.separable(SPATIAL, decay=9, persistent=0.4, season=0.2, bands=BANDS)
    between = np.kron(time_covariance(DAYS, 9, 0.4, 0.2), BANDS)
    expected = np.kron(np.linalg.inv(between), SPATIAL.precision((3, 4)).toarray())
    np.testing.assert_allclose(model.precision((3, 4), days=DAYS).toarray(), expected, atol=1e-9)
    assert model.spatial == SPATIAL and gs.load_model(model.to_json()) == model


def fitted_covariance(days):
    random, size = np.random.default_rng(0), 2 * len(days)
    parts = np.multiply.outer([0.2, 0.3, 0.1, 0.5, 0.1], BANDS)
    scales, factors = random.uniform(0.5, 2, size), random.normal(size=(size, 2))
    return SliceCovariance(
        parts, (3, 12), days=days, scales=scales, factors=factors, gains=(0.4, 0.1)
    )


def test_new_dates_leave_the_covariance_of_the_fitted_ones_alone():
    covariance, more = fitted_covariance(DAYS), np.union1d(DAYS, [3.5, 100, 1000])
    kept = np.repeat(np.isin(more, DAYS), 2)
    wider = covariance.matrix(more)
    np.testing.assert_allclose(wider[np.ix_(kept, kept)], covariance.matrix(DAYS), atol=1e-12)
    assert np.linalg.eigvalsh(wider).min() > 0


def test_the_precision_of_many_dates_is_close_to_the_dense_one(monkeypatch):
    days = np.cumsum(np.random.default_rng(1).integers(1, 20, 60)).astype(float)
    monkeypatch.setattr(slice_covariance, "DENSE_SLICES", 10)
    covariance = fitted_covariance(days)
    root = covariance.whitener(days)
    banded, factors = root.parts()
    precision = root.times(np.eye(120))
    np.testing.assert_allclose(banded.toarray() - factors @ factors.T, precision, atol=1e-9)
    np.testing.assert_allclose(precision @ covariance.matrix(days), np.eye(120), atol=0.02)
    assert np.abs(banded.row - banded.col).max() < 14


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gs.SpaceTime(2, 9), "three covariances"),
        (lambda: gs.SpaceTime.separable(SPATIAL, decay=3, persistent=1), "over 1"),
        (lambda: gs.SpaceTime.separable(gs.Intrinsic(), decay=3), "must be a TwoScale"),
        (lambda: gs.SpaceTime.separable(SPATIAL, decay=3, bands=[[1, 2], [2, 1]]), "covariance"),
        (lambda: gs.SpaceTime.separable(SPATIAL, decay=3).precision((2, 2), days=[2, 1]), "rising"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(gs.InputError, match=message):
        make()

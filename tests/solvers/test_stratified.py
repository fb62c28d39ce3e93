import numpy as np
import pytest

from gmrfscale.solvers.stratified import adjust_areas


def test_the_worked_example_of_olofsson_and_others():
    by_map = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    hectares = 0.09 * np.array([200_000, 150_000, 3_200_000, 6_450_000])
    found = adjust_areas(by_map.T, np.eye(4), hectares)
    np.testing.assert_allclose(found.areas, [21_158, 11_686, 285_770, 581_386], atol=1)
    assert found.upper[0] - found.areas[0] == pytest.approx(6158, abs=1)
    assert (found.accuracy, found.accuracy_sd) == pytest.approx((0.9465, 0.00943), abs=2e-5)


def test_intervals_cover_the_true_areas():
    random, mapped = np.random.default_rng(0), np.array([100.0, 300, 600])
    rates = np.array([[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.1, 0.8]])
    covered = []
    for _ in range(1000):
        found = adjust_areas(random.multinomial(150, rates).T, np.eye(3), mapped)
        covered.append((found.lower < mapped @ rates) & (mapped @ rates < found.upper))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)


def test_a_stratum_with_no_reference_widens_every_interval():
    found = adjust_areas(np.array([[50, 0], [0, 0]]), np.eye(2), np.array([90.0, 10]))
    np.testing.assert_allclose(found.areas, [90, 10])
    np.testing.assert_allclose(found.sd, 5)

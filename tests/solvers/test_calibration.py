import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import softmax

from gmrfscale.models.pooling import FLOOR, SCALES
from gmrfscale.solvers.calibration import HeldOut, estimate_shares, fit_exponent, fit_pooling
from gmrfscale.solvers.tuning import matched_folds


def draw(chances, random):
    labels = (chances.cumsum(axis=0) < random.random(chances.shape[1])).sum(axis=0)
    return HeldOut(labels, np.ones(len(labels)))


def test_the_blend_and_the_pooling_that_drew_the_labels_are_recovered():
    random = np.random.default_rng(0)
    means = np.moveaxis(random.dirichlet([0.5] * 3, (2, SCALES, 12_000)), -1, 2)
    blend, weights, offsets = np.array([0.8, 0.2]), np.zeros(SCALES), np.array([0.5, 0, -0.5])
    weights[[0, 2]] = 0.4, 1.2
    scores = np.einsum("s,skn->kn", weights, np.log(FLOOR + np.einsum("m,mskn->skn", blend, means)))
    held = draw(softmax(scores + offsets[:, None], axis=0), random)
    found, pooling = fit_pooling(means, held, np.full(2, 0.5), (np.arange(SCALES) < 4) / 4)
    assert pooling.thinness.max() < 0.05
    np.testing.assert_allclose(found, blend, atol=0.04)
    np.testing.assert_allclose(pooling.weights, weights, atol=0.1)
    np.testing.assert_allclose(pooling.offsets, offsets, atol=0.08)


def test_overconfidence_is_undone():
    random = np.random.default_rng(0)
    chances = random.dirichlet([1.0] * 4, 8000).T
    assert fit_exponent(chances**3, draw(chances, random))[0] == pytest.approx(1 / 3, rel=0.08)


def test_shares_are_recovered_as_far_as_they_are_trusted():
    random, shares, equal = np.random.default_rng(0), np.array([0.7, 0.2, 0.1]), np.full(3, 1 / 3)
    hot = random.choice(3, 8000, p=shares) == np.arange(3)[:, None]
    scores = 1.5 * (1.5 * hot + random.normal(size=hot.shape))
    np.testing.assert_allclose(estimate_shares(scores, equal, 1), shares, atol=0.025)
    np.testing.assert_allclose(estimate_shares(scores, equal, 0), equal)


def test_folds_lie_as_far_apart_as_the_map_does_from_the_training_pixels():
    random, gaps = np.random.default_rng(0), []
    places, labels = random.integers(300, size=(900, 2)), random.integers(3, size=900)
    for extent in (300, 900):
        folds = matched_folds(places, labels, random.integers(extent, size=(500, 2)))[1]
        gaps.append(np.median(KDTree(places[folds > 0]).query(places[folds == 0])[0]))
    assert gaps[1] > 1.7 * gaps[0]


def test_a_class_with_one_polygon_is_never_held_out():
    corners = [(0, 0), (0, 50), (50, 0), (50, 50), (100, 100)]
    places = np.vstack([np.argwhere(np.ones((4, 4))) + corner for corner in corners])
    labels = np.repeat([0, 1, 0, 1, 2], 16)
    np.testing.assert_array_equal(matched_folds(places, labels, places + 9)[1] < 0, labels == 2)

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import softmax
from scipy.stats import multivariate_normal

from gmrfscale.kernels.classes import impute, smooth
from gmrfscale.models.predictors import Gaussians


def covariances(random, count, size):
    factors = random.normal(size=(count, size, size + 2))
    return factors @ factors.transpose(0, 2, 1) / size


@pytest.mark.parametrize("groups", [1, 3])
def test_missing_bands_are_integrated_out(groups):
    random = np.random.default_rng(0)
    priors = np.array([0.2, 0.3, 0.5])
    model = Gaussians(random.normal(size=(3, 4)), covariances(random, groups, 4), priors)
    features = random.normal(size=(4, 1, 300)).astype(np.float32)
    features[random.random(features.shape) < 0.35] = np.nan
    expected = np.tile(np.log(priors), (300, 1))
    for logs, pixel in zip(expected, features[:, 0].T, strict=True):
        seen = ~np.isnan(pixel)
        for k in range(3 * seen.any()):
            covariance = model.covariances[k % groups][np.ix_(seen, seen)]
            logs[k] += multivariate_normal.logpdf(pixel[seen], model.means[k, seen], covariance)
    weights = model.weights(features)[:, 0].T
    np.testing.assert_allclose(weights / weights.sum(1)[:, None], softmax(expected, 1), atol=1e-6)


def test_imputed_values_are_conditional_means():
    random = np.random.default_rng(1)
    covariance, values = covariances(random, 1, 5)[0], random.normal(size=(5, 60))
    values[random.random(values.shape) < 0.4] = np.nan
    filled = values.copy()
    impute(filled, np.linalg.inv(covariance))
    for before, after in zip(values.T, filled.T, strict=True):
        seen = ~np.isnan(before)
        expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], before[seen])
        np.testing.assert_allclose(after, expected, atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (37, 21)])
def test_smoothing_is_a_gaussian_filter(shape):
    layers = np.random.default_rng(2).random((2, *shape), np.float32)
    expected = gaussian_filter(layers, 2, mode="constant", truncate=3, axes=(1, 2))
    np.testing.assert_allclose(smooth(layers, 2), expected, atol=1e-6)

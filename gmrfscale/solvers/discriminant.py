"""Fitting Gaussian classes to samples that may lack some of their features."""

import numpy as np

from gmrfscale.kernels.classes import impute
from gmrfscale.models.predictors import Gaussians

# Features have unit variance over all classes. This keeps a noiseless class from being singular.
RIDGE = 1e-6
_EM_ROUNDS = 6
_PATTERNS = 64


def complete(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Fill the NaNs of (features, n) residuals in place: the E step for missing features.

    Returns the mean covariance of what was filled in. With many patterns of gaps, it comes from
    evenly spaced samples.
    """
    gaps, doubt = np.isnan(residuals), np.zeros_like(covariance)
    incomplete = np.flatnonzero(gaps.any(axis=0))
    if not incomplete.size:
        return doubt
    precision = np.linalg.inv(covariance)
    impute(residuals, precision)
    some = incomplete[:: -(-incomplete.size // _PATTERNS)]
    for pattern, count in zip(*np.unique(gaps[:, some].T, axis=0, return_counts=True), strict=True):
        block = np.ix_(pattern, pattern)
        doubt[block] += count * np.linalg.inv(precision[block])
    return doubt * incomplete.size / (some.size * residuals.shape[1])


def _shrinkage(residuals: np.ndarray) -> float:
    from sklearn.covariance import ledoit_wolf_shrinkage

    features, size = residuals.shape
    if size < 3 or not residuals.any():
        return 1.0
    # The estimate is too hopeful when the samples are few.
    floor = min(features / size, 1) ** 2 / 10
    return float(np.clip(ledoit_wolf_shrinkage(residuals.T, assume_centered=True), floor, 1))


def _pooled(residuals: np.ndarray, doubt: np.ndarray, classes: int) -> np.ndarray:
    """Return the within-class covariance, its correlations shrunk by Ledoit and Wolf's rule."""
    features, size = residuals.shape
    if size <= classes:
        return np.eye(features)
    scatter = (residuals @ residuals.T + size * doubt) / (size - classes) + RIDGE * np.eye(features)
    variances = np.diag(scatter)
    shrinkage = _shrinkage(residuals / np.sqrt(variances)[:, None])
    return (1 - shrinkage) * scatter + shrinkage * np.diag(variances)


def _own(residuals: np.ndarray, doubt: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Return one class's covariance, shrunk towards the pooled one."""
    features, size = residuals.shape
    white = np.linalg.solve(np.linalg.cholesky(pooled), residuals)
    shrinkage = features / (features + size - 1)
    scatter = residuals @ residuals.T / max(size - 1, 1) + doubt
    # Ledoit and Wolf's target keeps the class's own overall spread.
    spread, towards = np.mean(white**2), _shrinkage(white)
    scatter = (1 - towards) * scatter + towards * spread * pooled
    return (1 - shrinkage) * scatter + shrinkage * pooled


def fit_discriminant(
    samples: np.ndarray, labels: np.ndarray, priors: np.ndarray, *, quadratic: bool
) -> Gaussians:
    """Fit LDA or QDA to (features, n) samples, among which is every class from 0 up.

    Missing features are integrated out by expectation-maximisation.
    """
    members = [np.ascontiguousarray(samples[:, labels == k], float) for k in range(len(priors))]
    means = np.stack([np.nansum(m, 1) / np.maximum((m == m).sum(1), 1) for m in members])
    pooled = np.eye(len(samples))
    for _ in range(_EM_ROUNDS if np.isnan(samples).any() else 1):
        residuals = [own - mean[:, None] for own, mean in zip(members, means, strict=True)]
        doubts = [complete(own, pooled) for own in residuals]
        for own, mean in zip(residuals, means, strict=True):
            mean += own.mean(axis=1)
            own -= own.mean(axis=1, keepdims=True)
        doubt = np.average(doubts, axis=0, weights=[own.shape[1] for own in members])
        pooled = _pooled(np.hstack(residuals), doubt, len(priors))
    if not quadratic:
        return Gaussians(means, pooled[None], priors)
    own = [_own(*pair, pooled) for pair in zip(residuals, doubts, strict=True)]
    return Gaussians(means, np.stack(own), priors)

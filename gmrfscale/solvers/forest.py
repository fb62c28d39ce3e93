"""Fitting the members of an ensemble that are not Gaussian, and the components that they see."""

from typing import Any

import numpy as np
from scipy.linalg import eigh

from gmrfscale.errors import InputError
from gmrfscale.kernels.trees import quantise
from gmrfscale.models.ensemble import Ensemble
from gmrfscale.models.features import Features, fill_bands
from gmrfscale.models.predictors import Estimator, Forest
from gmrfscale.solvers.discriminant import RIDGE, fit_discriminant
from gmrfscale.solvers.potts import pairs

COMPONENTS = 12
_COVARIANCE_PIXELS = 1 << 14
# 16-bit features then cover 16 standard deviations each way.
_STEPS_AN_SD = 2048
# This bounds the size of a tree, and so the time to predict and the size of a saved classifier.
_PIXELS_A_TREE = 2500


def empty_ensemble(standard: np.ndarray) -> Ensemble:
    """Return an ensemble with no members yet, for a standardised (bands, rows, columns) sample.

    Its components are the minimum noise fractions: those whose variance is largest beside that of
    the differences between neighbours.
    """
    seen = ~np.isnan(standard).all(axis=0)
    some = standard[:, seen][:, :: -(-int(seen.sum()) // _COVARIANCE_PIXELS)]
    one_class = np.zeros(some.shape[1], int), np.ones(1)
    covariance = fit_discriminant(some, *one_class, quadratic=False).covariances[0]
    filled, noise = fill_bands(standard, covariance), np.zeros_like(covariance)
    for here, there in pairs(seen.shape, 4):
        steps = (filled[:, *here] - filled[:, *there])[:, seen[here] & seen[there]].astype(float)
        noise += steps @ steps.T / max(2 * steps.shape[1], 1)
    noise += np.diag(1e-3 * np.diag(noise) + RIDGE * (1 + np.diag(covariance)))
    vectors = eigh(covariance, noise)[1][:, ::-1][:, :COMPONENTS]
    return Ensemble(covariance, np.ascontiguousarray(vectors.T))


def fit_forest(samples: np.ndarray, labels: np.ndarray, trees: int, *, extra: bool) -> Forest:
    """Fit a random forest, or `extra` (extremely randomised) trees, to (features, n) samples."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier

    samples = np.ascontiguousarray(samples, np.float32)
    centre = samples.mean(axis=1)
    gain = (_STEPS_AN_SD / np.maximum(samples.std(axis=1), 1e-6)).astype(np.float32)
    whole = np.empty(samples.shape, np.int16)
    for row in zip(samples, centre, gain, whole, strict=True):
        quantise(*row)
    table, size = np.asfortranarray(whole.T, np.float32), len(labels)
    kind, tried = (ExtraTreeClassifier, 0.25) if extra else (DecisionTreeClassifier, "sqrt")
    random, fitted = np.random.RandomState(0), []
    # scikit-learn's own forests spend longer on copying and checking than on trees this small.
    with config_context(skip_parameter_validation=True):
        for _ in range(trees):
            draws = np.ones(size)
            if not extra or size > _PIXELS_A_TREE:
                picks = random.randint(size, size=min(size, _PIXELS_A_TREE))
                draws = np.bincount(picks, minlength=size).astype(float)
            tree = kind(max_features=tried, random_state=random)
            fitted.append(tree.fit(table, labels, draws, check_input=False))
    return pack_forest(fitted, centre, gain)


def pack_forest(fitted: list[Any], centre: np.ndarray, gain: np.ndarray) -> Forest:
    """Convert scikit-learn's depth-first trees, which number their nodes in preorder."""
    tests, thresholds = [], []
    for tree in (each.tree_ for each in fitted):
        inner = tree.children_left >= 0
        tests.append(np.where(inner, tree.feature, -1 - tree.value[:, 0].argmax(axis=1)))
        thresholds.append(np.where(inner, np.floor(tree.threshold), 0))
    tested, limits = (np.concatenate(parts).astype(np.int16) for parts in (tests, thresholds))
    return Forest(len(fitted[0].classes_), centre, gain, tested, limits)


def fit_estimator(
    estimator: Any, samples: np.ndarray, labels: np.ndarray, features: Features
) -> Estimator:
    """Fit a copy of a scikit-learn classifier, in the bands' own units. Open seeds become 0."""
    from sklearn.base import clone

    copy = clone(estimator)
    seeds = [k for k, v in copy.get_params().items() if k.endswith("random_state") and v is None]
    copy.set_params(**dict.fromkeys(seeds, 0))
    try:
        copy.fit(features.centre + features.scale * samples.T, labels)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(copy).__name__} cannot be fitted to the training pixels ({error}). Check its "
            "settings, or choose another classifier."
        ) from None
    return Estimator(copy, int(labels.max()) + 1, features.centre, features.scale)

"""Fitting the blend of classifiers, their pooling and the classes' shares, on held-out pixels.

Every fit minimises the log loss plus a penalty that holds it near a default. Pixels of one group
err together, so the data weigh as much as their groups number: a dozen polygons barely move the
defaults, and hundreds of scattered pixels overrule them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, softmax

from gmrfscale.models.pooling import FLOOR, PLAIN_LEVELS, SCALES, Pooling

# The weights of levels 0 to 5 for a classifier that is sure and for one in doubt, and the mean
# chances of error at which it counts as each. With no guide to keep the edges, they are narrower.
_USUAL = {
    True: ([0.1, 0.7, 1.0, 0.6, 0.15, 0.02], [0.03, 0.1, 0.7, 1.0, 1.0, 0.45], 0.05, 0.3),
    False: ([1.0, 1.0, 0.5, 0.1, 0.02, 0.01], [0.03, 0.1, 1.0, 1.0, 0.7, 0.25], 0.13, 0.3),
}
_GUIDED_SHARE = 0.6
# The penalties, in groups' worth.
_BLEND_PRIOR, _SCALE_PRIOR, _OFFSET_PRIOR, _POWER_PRIOR = 20.0, 20.0, 4.0, 2.0
# In log loss: a class must gain this much to go unsmoothed.
_THIN_COST = 3.0
_USUAL_POWER = 1.5
_LEAST_WEIGHT, _LEAST_SCALE = 0.05, 0.01
_GROUPS_FOR_HALF_TRUST = 100
# Pixels a group.
_HALF_SCATTERED = 8
_EM_ROUNDS, _LEAST_SHARE = 20, 0.005
_MAJORITY_POWER = 0.1


@dataclass(frozen=True)
class HeldOut:
    """The classes of held-out pixels, and their `weights`, which sum to the number of groups."""

    labels: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, groups: np.ndarray, shares: np.ndarray) -> "HeldOut":
        """Give each class its share, and within it each group the square root of its size."""
        keys = groups * len(shares) + labels
        _, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        weights = sizes[group] ** -0.5
        weights *= shares[labels] / np.bincount(labels, weights)[labels]
        return cls(labels, weights * len(sizes) / weights.sum())

    @property
    def trust(self) -> float:
        """How far, from 0 to 1, these pixels can tell how one class is favoured over another.

        That takes more groups than the other parameters do, since each class has only its own.
        """
        return float(1 / (1 + (_GROUPS_FOR_HALF_TRUST / self.weights.sum()) ** 3))

    @property
    def scatter(self) -> float:
        """Near 1 for scattered pixels, and near 0 for polygons or a labelled region.

        Only the former look like the map, as estimating the classes' shares assumes.
        """
        return float(1 / (1 + (len(self.labels) / self.weights.sum() / _HALF_SCATTERED) ** 4))

    def loss(self, scores: np.ndarray) -> float:
        """Return the log loss of (classes, n) unnormalised log-probabilities."""
        own = log_softmax(scores, axis=0)[self.labels, np.arange(len(self.labels))]
        return -float(self.weights @ own)

    def accuracy(self, scores: np.ndarray) -> float:
        return float(np.average(scores.argmax(axis=0) == self.labels, weights=self.weights))


def doubt(means: np.ndarray, *, guided: bool) -> float:
    """Return from 0 to 1 how much pixels need wide neighbourhoods, from (scales, classes, n)."""
    (sure, doubtful), unsure = _USUAL[guided][2:], 1 - means[2].max(axis=0).mean(dtype=float)
    return float(np.clip((unsure - sure) / (doubtful - sure), 0, 1))


def usual_scales(doubt: float, *, guided: bool) -> np.ndarray:
    """Return default weights of the scales, which sum to 1."""
    weights = np.zeros(SCALES)
    weights[: 1 + PLAIN_LEVELS] = np.array([1 - doubt, doubt]) @ _USUAL[guided][:2]
    if guided:
        weights[1 + PLAIN_LEVELS :] = _GUIDED_SHARE * weights[1:PLAIN_LEVELS]
        weights[1:PLAIN_LEVELS] *= 1 - _GUIDED_SHARE
    return weights / weights.sum()


def majority_offsets(scores: np.ndarray, doubt: float) -> np.ndarray:
    """Return offsets that lean towards the classes that win most of the (classes, n) scores.

    Classifiers are often trained on equal samples of classes that are far from equally common.
    """
    shares = np.bincount(scores.argmax(axis=0), minlength=len(scores)) / scores.shape[1]
    return _MAJORITY_POWER * doubt * np.log(shares + FLOOR)


def pooled_scores(means: np.ndarray, blend: np.ndarray, pooling: Pooling) -> np.ndarray:
    """Return (classes, n) log-weights from the (members, scales, classes, n) local means."""
    mixed = np.tensordot(blend, means, 1)
    logs = np.log(FLOOR + mixed + pooling.thinness[:, None] * (mixed[0] - mixed))
    return np.tensordot(pooling.weights, logs, 1) + pooling.offsets[:, None]


def fit_pooling(
    means: np.ndarray, held: HeldOut, blend: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, Pooling]:
    """Fit the members' weights and the pooling, from defaults of both that sum to 1.

    Scales whose default is 0 stay out; the first must be in. Members and scales that end with very
    little weight are dropped.
    """
    used, classes = scales > 0, means.shape[2]
    means, usual = means[:, used].astype(float), scales[used]
    stiffness, pull = _OFFSET_PRIOR / held.trust, _SCALE_PRIOR * (1 - 0.75 * held.trust)
    truth = held.labels == np.arange(classes)[:, None]
    tested, cuts = truth.any(axis=1), np.cumsum([len(blend), len(usual), 1, classes])

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        first, second, (log_power,), offsets, thinness = np.split(parameters, cuts)
        mix, shares, power = softmax(first), softmax(second), _USUAL_POWER * np.exp(log_power)
        blended, thin = np.tensordot(mix, means, 1), thinness[:, None]
        mixed = FLOOR + blended + thin * (blended[0] - blended)
        logs = np.log(mixed)
        scores = np.tensordot(power * shares, logs, 1) + offsets[:, None]
        residuals = (softmax(scores, axis=0) - truth) * held.weights
        by_scale = power * np.tensordot(logs, residuals, 2)
        slopes = (power * shares)[:, None, None] * residuals / mixed
        by_member = np.tensordot(means, (1 - thin) * slopes, 3)
        by_member += np.tensordot(means[:, 0], thin * slopes.sum(axis=0), 2)
        penalty = (_POWER_PRIOR * log_power**2 + stiffness * offsets @ offsets) / 2
        penalty += _THIN_COST * thinness.sum()
        penalty -= _BLEND_PRIOR * blend @ np.log(mix) + pull * usual @ np.log(shares)
        return held.loss(scores) + penalty, np.r_[
            mix * (by_member - mix @ by_member) + _BLEND_PRIOR * (mix - blend),
            shares * (by_scale - shares @ by_scale) + pull * (shares - usual),
            shares @ by_scale + _POWER_PRIOR * log_power,
            (residuals.sum(axis=1) + stiffness * offsets) * tested,
            (slopes * (blended[0] - blended)).sum(axis=(0, 2)) + _THIN_COST,
        ]

    start = np.r_[np.log(blend), np.log(usual), 0, np.zeros(2 * classes)]
    bounds = [(-20, 20)] * cuts[1] + [(-4, 3)] + [(-20, 20)] * classes
    bounds += [(0, int(known)) for known in tested]
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    first, second, (log_power,), offsets, thinness = np.split(found, cuts)
    weights = np.zeros(SCALES)
    weights[used] = _USUAL_POWER * np.exp(log_power) * _pruned(softmax(second), _LEAST_SCALE)
    return _pruned(softmax(first), _LEAST_WEIGHT), Pooling(weights, offsets, thinness)


def _pruned(shares: np.ndarray, least: float) -> np.ndarray:
    kept = np.where(shares >= least, shares, 0)
    return kept / kept.sum()


def estimate_shares(scores: np.ndarray, trained: np.ndarray, trust: float) -> np.ndarray:
    """Return the classes' shares of a sample of the map, by EM on the priors.

    `scores` are (classes, n) log-probabilities that are calibrated for the shares `trained`. EM
    magnifies any error of calibration, so with little `trust` the result stays near `trained`.
    """
    shares = trained
    for _ in range(_EM_ROUNDS):
        chances = softmax(scores + np.log(shares / trained)[:, None], axis=0)
        # EM would otherwise drive a rare class that is hard to tell apart to nothing.
        shares = np.maximum(chances.mean(axis=1), np.minimum(trained, _LEAST_SHARE))
        # It would also let a class with few examples take every pixel that is unlike the others.
        shares = np.minimum(shares, len(trained) * trained)
    return softmax(trust * np.log(shares) + (1 - trust) * np.log(trained))


def fit_exponent(chances: np.ndarray, held: HeldOut) -> tuple[float, float]:
    """Return the power that calibrates (classes, n) probabilities, and its penalised log loss."""
    logs = np.log(np.maximum(chances, 1e-30), dtype=float)

    def objective(log_power: float) -> float:
        return held.loss(np.exp(log_power) * logs) + _POWER_PRIOR * log_power**2 / 2

    best = minimize_scalar(objective, bounds=(-3, 2), method="bounded")
    return float(np.exp(best.x)), float(best.fun)

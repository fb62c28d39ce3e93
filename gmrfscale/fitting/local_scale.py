"""Fitting the local scale to held-out pixels, by quantile regression."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gmrfscale.models.local_scale import FEATURES
from gmrfscale.solvers.scores import HALF_WIDTH

# The centre of the coefficients' prior, which was fitted to a range of scenes.
USUAL = {
    "pixels": np.array([0.43, 0.16, 0.18, 0.06, 0.08, -0.38, -0.1, 0.05, 0.17, -0.61, 0.38]),
    "stack": np.array([0.04, 0.15, 0.16, 0.15, 0.03, -0.03, -0.1, -0.15, 0.08, -0.26, 0.26, 0.09]),
}
# A stack can afford only a small trial, which moves it this share of the way from there.
_TRUST = {"pixels": 1.0, "stack": 0.2}
_LEVEL = 0.95
_RIDGE, _SOFTNESS, _STEPS, _LONGEST_STEP = 0.05, 0.08, 6, 0.4
_POWERS, _USUAL_POWER, _POWER_RIDGE = np.arange(0.9, 1.65, 0.05), 1.2, 1.0
_FEWEST = 100


class HeldOut(NamedTuple):
    """Hidden pixels, along the last axis.

    `variance` is the stationary field's and `noise` the measurement's. `roughness` is the truth's,
    and `half` splits the pixels into two sets of compact blocks.
    """

    features: np.ndarray
    error: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    weight: np.ndarray
    roughness: np.ndarray
    half: np.ndarray


def _quantile(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, _LEVEL * below[-1])]])


def _pinball(excess: np.ndarray, weights: np.ndarray) -> float:
    """Return the quantile loss, once the best constant is taken off."""
    excess = excess - _quantile(excess, weights)
    return float(weights @ (excess * (_LEVEL - (excess < 0))))


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Minimise the smoothed quantile loss and a ridge about `usual`, by Newton's method."""
    weights, ridge = weights / weights.sum(), np.append(1e-9, np.full(usual.size - 1, _RIDGE))
    vector = usual.copy()
    vector[0] += _quantile(y - usual @ x, weights)
    for _ in range(_STEPS):
        missed = expit((y - vector @ x) / _SOFTNESS)
        slope = x @ (weights * (1 - _LEVEL - missed)) + ridge * (vector - usual)
        curvature = (x * (weights * (missed * (1 - missed) / _SOFTNESS + 0.01))) @ x.T
        step = np.linalg.solve(curvature + np.diag(ridge), slope)
        vector -= step / max(1, np.sqrt(weights @ (step @ x) ** 2) / _LONGEST_STEP)
    return vector


def _power(logs: np.ndarray, y: np.ndarray, held: HeldOut) -> float:
    """Return the power of the scale at which the calmest and the roughest fifth are covered alike.

    The features see a gap's roughness only in part, so their regression alone would leave rough
    gaps with too little.
    """
    order, fifth = np.argsort(held.roughness, kind="stable"), y.size // 5
    calm, rough = (
        np.array([_quantile(y[at] - power * logs[at], held.weight[at]) for power in _POWERS])
        for at in (order[:fifth], order[-fifth:])
    )
    return _POWERS[np.argmin((rough - calm) ** 2 + _POWER_RIDGE * (_POWERS - _USUAL_POWER) ** 2)]


def fit_coefficients(
    kind: str, held: HeldOut, *, calibrated: bool = False
) -> tuple[np.ndarray, float]:
    """Return the coefficients, and the share of a constant scale's loss that they save.

    Each half of the pixels is scored under a fit to the other. The scale makes 95% intervals hold
    95% of the errors. If the model's sigma was `calibrated` on other hidden pixels, the two
    estimates of that level are averaged.
    """
    usual, x, weights = USUAL[kind], held.features.astype(float), held.weight
    assert len(x) == len(FEATURES[kind])
    if held.error.size < _FEWEST:
        return usual, 0.0
    needed = ((held.error / HALF_WIDTH) ** 2 - held.noise) / held.variance
    y = np.log(needed.clip(1e-6)) / 2
    crossed, first = usual @ x, held.half > 0
    if min(first.sum(), (~first).sum()) >= _FEWEST // 2:
        for own in (first, ~first):
            vector = _regress(x[:, ~own], y[~own], weights[~own], usual)
            crossed[own] = (vector - np.eye(usual.size)[0] * vector[0]) @ x[:, own]
            crossed[own] -= np.average(crossed[own], weights=weights[own])
            crossed[own] += np.average(usual @ x[:, own], weights=weights[own])
    gain = 1 - _pinball(y - crossed, weights) / max(_pinball(y, weights), 1e-12)
    vector = _regress(x, y, weights, usual)
    vector *= _power(vector @ x, y, held)
    vector[0] += _quantile(y - vector @ x, weights) - calibrated * _quantile(y, weights) / 2
    return usual + _TRUST[kind] * (vector - usual), gain

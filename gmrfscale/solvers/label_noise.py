"""How another classifier errs: the error rate of its labels, and whether its errors clump."""

import numpy as np

from gmrfscale.kernels.ballots import NODATA
from gmrfscale.solvers.potts import Lattice, pairs

_LEAST_ERROR_RATE = 1e-4
_BEND_RATIO, _LEAST_BEND = 1.7, 0.025
_OVER_CRITICAL = 1.2


def _agreements(labels: np.ndarray, core: np.ndarray) -> list[float]:
    """Return the share of pairs with equal labels, at distances of 1, 2 and 3 pixels."""
    shares = []
    for lag in (1, 2, 3):
        same = count = 0
        for image, marked in ((labels, core), (labels.T, core.T)):
            both = marked[lag:] & marked[:-lag]
            same, count = same + (image[lag:] == image[:-lag])[both].sum(), count + both.sum()
        shares.append(same / count if count else 1.0)
    return shares


def labels_err_in_clumps(labels: np.ndarray, core: np.ndarray) -> bool:
    """Return whether agreement falls much faster from 1 pixel to 2 than from 2 to 3.

    Boundaries and independent errors make it fall linearly; small clumps of errors bend it.
    """
    first, second = -np.diff(_agreements(labels, core))
    return bool(first > max(_BEND_RATIO * second, second + _LEAST_BEND))


def strongest_beta(classes: int, lattice: Lattice, core: np.ndarray) -> float:
    """Return the most that noisy labels should get: a little over the critical beta.

    Pseudo-likelihood asks for more on a smooth map, and that shrinks its small patches away.
    """
    share = 1 if lattice.strengths is None else lattice.strengths[:, core].mean(dtype=float)
    critical = np.log1p(np.sqrt(classes)) * 4 / (lattice.neighbours * share)
    return round(float(_OVER_CRITICAL * critical), 4)


def error_floor(error_rate: float, classes: int) -> float:
    """Return the likelihood of each other class, over that of a noisy label's own."""
    return error_rate / ((classes - 1) * (1 - error_rate))


def estimate_error_rate(labels: np.ndarray, core: np.ndarray, classes: int) -> float:
    """Return the share of labels that are wrong, if each errs alone and to any class alike.

    Such errors multiply the agreement of two pixels, less 1 / K, by (1 - rate K / (K - 1))^2. In
    the true map that agreement rises linearly to 1 as their distance falls to 0, so the observed
    agreements at distances 1 and 2 give the rate.
    """
    agreement = _agreements(labels, core)
    most = 1 - 1 / classes
    signal = np.sqrt(np.clip((2 * agreement[0] - agreement[1] - 1 / classes) / most, 0.01, 1))
    return max(round(float(most * (1 - signal)), 4), _LEAST_ERROR_RATE)


def error_correlation(chances: np.ndarray, labels: np.ndarray, core: np.ndarray) -> float:
    """Return the correlation of the probabilities between neighbours that have the same label.

    It is 0 if the pixels are independent given their labels, as the Potts posterior assumes.
    """
    core, residuals = core & (labels != NODATA), chances.copy()
    for label in np.unique(labels[core]):
        own = core & (labels == label)
        residuals[:, own] -= residuals[:, own].mean(axis=1, keepdims=True)
    products = squares = 0.0
    for here, there in pairs(labels.shape, 4):
        alike = core[here] & core[there] & (labels[here] == labels[there])
        first, second = residuals[:, *here][:, alike], residuals[:, *there][:, alike]
        products += (first * second).sum(dtype=float)
        squares += (first**2 + second**2).sum(dtype=float) / 2
    return products / squares if squares else 0.0

"""The stratified estimator of class areas and of accuracy (Olofsson et al. 2014).

The strata are the mapped classes. With A[i] the area mapped as i, and p[k, i] the share of its n[i]
reference pixels that are truly k,

    area[k] = sum of A[i] p[k, i],    variance[k] = sum of A[i]^2 p[k, i] (1 - p[k, i]) / (n[i] - 1)
"""

from dataclasses import dataclass

import numpy as np

_Z = 1.959964


@dataclass(frozen=True)
class AdjustedAreas:
    """Each class's true area, with a 95% interval, and the share of the map that is right."""

    areas: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    accuracy: float
    accuracy_sd: float


def adjust_areas(confusion: np.ndarray, same: np.ndarray, mapped: np.ndarray) -> AdjustedAreas:
    """Estimate from a (reference, mapped) matrix of counts. `same` is 1 where the classes match.

    A stratum with no reference pixel is taken as mapped. With none or one it shows no variance, so
    it gets the largest possible, that of p = 1/2.
    """
    sizes, total = confusion.sum(axis=0), mapped.sum()
    shares = np.where(sizes > 0, same.T @ confusion / np.maximum(sizes, 1), np.eye(len(mapped)))
    variances = np.where(sizes > 1, shares * (1 - shares) / np.maximum(sizes - 1, 1), 0.25)
    areas, sd = shares @ mapped, np.sqrt(variances @ mapped**2)
    lower, upper = (np.clip(areas + sign * _Z * sd, 0, total) for sign in (-1, 1))
    accuracy_sd = np.sqrt(np.diag(variances) @ mapped**2) / total
    accuracy = np.diag(shares) @ mapped / total
    return AdjustedAreas(areas, sd, lower, upper, float(accuracy), float(accuracy_sd))

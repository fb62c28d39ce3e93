"""The low-rank terms that regression and constraints add to a posterior."""

from dataclasses import dataclass

import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.observations.linear import Constraints


@dataclass(frozen=True)
class Correction:
    """With B the leftover regressors, then the constraints' solutions, stacked at a pixel:
    the mean gains ``weights @ B`` and the variance ``B @ covariance @ B``.

    `root` is a Cholesky factor of C, `sums` holds each constraint's sum of each R, and `gain`
    turns the amounts by which the constraints are missed into weights.
    """

    weights: np.ndarray
    covariance: np.ndarray
    root: np.ndarray
    sums: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, misfit: np.ndarray, terms: int, constraints: Constraints | None) -> "Correction":
        """`misfit` is the quadratic form between the columns; see `Problem`."""
        values, noise = (constraints.values, constraints.noise) if constraints else ((), ())
        size = terms + len(values)
        misfit = np.broadcast_to(misfit, (1 + size, 1 + size))
        regress, constrain = slice(1, 1 + terms), slice(1 + terms, None)
        spread = _inverse(
            misfit[regress, regress],
            "The observations cannot tell the trend and the covariates apart: there are too few, "
            "or one covariate is a combination of the others. Drop the trend or that covariate.",
        )
        weights, covariance = np.zeros(size), np.zeros((size, size))
        weights[:terms], covariance[:terms, :terms] = spread @ misfit[regress, 0], spread
        sums = misfit[constrain, regress]
        link = np.hstack([sums @ spread, np.eye(len(values))])
        gain = link.T @ _inverse(
            sums @ spread @ sums.T - misfit[constrain, constrain] + np.diag(np.square(noise)),
            "An exact constraint is already settled by the data or by the other constraints. "
            "Leave it out, or give it some noise.",
        )
        weights += gain @ (np.array(values) + misfit[constrain, 0] - sums @ weights[:terms])
        return cls(weights, covariance - gain @ link, np.linalg.cholesky(spread), sums, gain)


def _inverse(matrix: np.ndarray, complaint: str) -> np.ndarray:
    if not np.all(matrix.diagonal() > 0):
        raise InputError(complaint)
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    correlation = (matrix + matrix.T) / (2 * scale)
    if np.linalg.eigvalsh(correlation).min(initial=1) < 1e-10:
        raise InputError(complaint)
    return np.linalg.inv(correlation) / scale

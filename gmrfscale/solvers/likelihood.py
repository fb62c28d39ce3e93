"""Scoring a model on a patch: its likelihood or its pseudo-likelihood.

A patch that is cut from a larger field is conditioned on its boundary. By the Markov property that
is free of any edge effect where the boundary is observed. A patch that is the whole raster has no
boundary, and its likelihood is the raster's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.linalg import orth, qr

from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.lattice import Metric
from gmrfscale.solvers.cholesky import Refactoriser
from gmrfscale.solvers.patch import Candidate, Patch, PatchSolver, coarsen

# The greatest reach of a fitted model, so that all are scored on the same cells.
BOUNDARY = 3


class Evidence(NamedTuple):
    """The parts of a log-likelihood, each of which adds over independent patches.

    With S the covariance of `count` observations, they are log det S and a' S^-1 b for each pair
    of right-hand sides (the data, then the regressors).
    """

    count: int  # type: ignore[assignment]
    log_determinant: float
    misfit: np.ndarray

    @classmethod
    def total(cls, parts: Sequence[Sequence]) -> "Evidence":
        return cls(*(sum(values) for values in zip(*parts, strict=True)))

    def regression(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the generalised least-squares coefficients, their covariance and the misfit."""
        covariance = inverse(self.misfit[1:, 1:])
        coefficients = covariance @ self.misfit[1:, 0]
        return (
            coefficients,
            covariance,
            float(self.misfit[0, 0] - self.misfit[0, 1:] @ coefficients),
        )

    def log_likelihood(self, scale: float = 1.0) -> float:
        """Return the log-likelihood at the best coefficients, with S multiplied by `scale`."""
        normaliser = self.count * math.log(2 * math.pi * scale) + self.log_determinant
        return -(normaliser + self.regression()[2] / scale) / 2


def inverse(information: np.ndarray) -> np.ndarray:
    """Invert the regressors' information, passing over what the observations cannot tell apart."""
    size = np.sqrt(information.diagonal().clip(0))
    size[size <= 1e-8 * size.max(initial=0)] = np.inf
    scale = np.outer(size, size)
    return np.linalg.pinv(information / scale, 1e-8, hermitian=True) / scale


class PatchLikelihood:
    """The exact evidence of one patch under one candidate after another."""

    def __init__(self, patch: Patch) -> None:
        self.patch, self.region = patch, patch.region()
        self.known_noise = bool(patch.noise.any())
        self._boundary = patch.observed & patch.boundary(BOUNDARY)
        self.solver = PatchSolver(patch, patch.observed)
        self._edge = PatchSolver(patch, self._boundary)
        self._factorise = Refactoriser(patch.domain.shape[1])
        self._terms: dict[tuple[Metric, float], float] = {}

    def __reduce__(self) -> tuple:
        # The matrices are quicker to build again than to send.
        return type(self), (self.patch,)

    def evidence(self, candidate: Candidate) -> Evidence:
        patch, model = self.patch, coarsen(candidate.model, self.patch.step)[0]
        count = int(np.count_nonzero(patch.observed & ~self._boundary))
        prior = model.window_precision(self.region)
        found = self.solver.condition(candidate, prior)
        if self._boundary.any():
            known = self._edge.condition(candidate, prior)
            difference = found.log_determinant - known.log_determinant
            return Evidence(count, difference, found.misfit - known.misfit)
        log_determinant, nullity = self._prior_determinant(model, prior)
        return Evidence(count - nullity, found.log_determinant - log_determinant, found.misfit)

    def _prior_determinant(self, model: GaussianModel, prior: sp.csr_array) -> tuple[float, int]:
        """Return the sum of the logarithms of Q's positive eigenvalues, and the number of zeros."""
        domain = self.patch.domain
        if isinstance(model, ProductModel):
            terms = [(model.metric, shift) for shift in model.shifts]
            for term in set(terms) - self._terms.keys():
                self._terms[term] = self._log_determinant(self.region.laplacian(*term), domain)
            factors = domain.sum() * math.log(model.scale) + np.log(self.region.areas).sum()
            return sum((self._terms[t] for t in terms), factors), 0
        free, total = domain.copy(), 0.0
        if model.flat_degree >= 0:
            # With N a basis of the null space and pixels s that fix it,
            # det+ Q = det Q[not s] det N'N / det N[s]^2.
            labels, _ = ndimage.label(domain)
            for rows, cols in ndimage.value_indices(labels, ignore_value=0).values():
                basis = np.column_stack([np.ones(rows.size), rows, cols])
                basis = orth(basis[:, : 1 + 2 * model.flat_degree * self.region.uniform], 1e-10)
                pinned = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
                free[rows[pinned], cols[pinned]] = False
                total -= 2 * np.linalg.slogdet(basis[pinned])[1]
        return total + self._log_determinant(prior, free), int(np.count_nonzero(domain & ~free))

    def _log_determinant(self, matrix: sp.csr_array, keep: np.ndarray) -> float:
        if not (pixels := np.flatnonzero(keep)).size:
            return 0.0
        part = matrix if keep.all() else matrix[pixels][:, pixels]
        return self._factorise(part, pixels, np.zeros((1, pixels.size))).log_determinant


class PseudoLikelihood(PatchLikelihood):
    """Besag's product of each exact pixel's density given all the others.

    It counts the pixels that have no gap within the candidate's reach.
    """

    def evidence(self, candidate: Candidate) -> Evidence:
        patch, prior = self.patch, candidate.model.window_precision(self.region)
        # An intrinsic model says nothing of a pixel that the domain cuts off from all others.
        counted = surrounded(patch, candidate.model.reach).ravel() & (prior.diagonal() > 0)
        counted = np.flatnonzero(counted)
        diagonal = prior.diagonal()[counted]
        residuals = (prior @ patch.data.reshape(len(patch.data), -1).T)[counted]
        residuals /= np.sqrt(diagonal)[:, None]
        return Evidence(counted.size, -float(np.log(diagonal).sum()), residuals.T @ residuals)


def surrounded(patch: Patch, reach: int) -> np.ndarray:
    """Mark the observed cells with no gap or cut within `reach` rows and columns."""
    gaps = ndimage.maximum_filter(patch.domain & ~patch.observed, 2 * reach + 1)
    return patch.observed & ~gaps & ~patch.boundary(BOUNDARY)

"""The Gaussian likelihood and pseudo-likelihood of patches.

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
from gmrfscale.models.geometry import Region
from gmrfscale.models.lattice import Metric
from gmrfscale.solvers.cholesky import Dissection
from gmrfscale.solvers.patch import Candidate, Patch, PatchSolver, coarsen

# The greatest reach of a fitted model, so that all are scored on the same cells.
BOUNDARY = 3


class Evidence(NamedTuple):
    """The parts of a log-likelihood, each of which adds over independent patches.

    With S the covariance of `count` observations, they are log det S and a' S^-1 b for each pair
    of columns (the data, then the regressors).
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
        self.patch, self._region = patch, patch.region()
        self.known_noise = bool(patch.noise.any())
        self._boundary = patch.observed & patch.boundary(BOUNDARY)
        self._whole, self._edge = (
            PatchSolver(patch, patch.observed),
            PatchSolver(patch, self._boundary),
        )
        self._determinants = Determinants()

    def __reduce__(self) -> tuple:
        # The matrices are quicker to build again than to send.
        return type(self), (self.patch,)

    def evidence(self, candidate: Candidate) -> Evidence:
        patch, model = self.patch, coarsen(candidate.model, self.patch.step)[0]
        count, prior = (
            int(np.count_nonzero(patch.observed & ~self._boundary)),
            model.window_precision(self._region),
        )
        found = self._whole.condition(candidate, prior)
        if self._boundary.any():
            known = self._edge.condition(candidate, prior)
            difference = found.log_determinant - known.log_determinant
            return Evidence(count, difference, found.misfit - known.misfit)
        if isinstance(model, ProductModel):
            log_determinant, nullity = self._determinants.of(model, self._region), 0
        else:
            log_determinant, nullity = _prior_determinant(model, prior, patch.domain)
        return Evidence(count - nullity, found.log_determinant - log_determinant, found.misfit)


class PseudoLikelihood(PatchLikelihood):
    """Besag's product of each exact pixel's density given all the others.

    It counts the pixels that have no gap within the candidate's reach.
    """

    def evidence(self, candidate: Candidate) -> Evidence:
        patch, prior = self.patch, candidate.model.window_precision(self._region)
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


class Determinants:
    """log det Q of product models on one patch, factor by factor."""

    def __init__(self) -> None:
        self._orders: dict[float, Dissection] = {}
        self._known: dict[tuple[Metric, float], float] = {}

    def of(self, model: ProductModel, region: Region) -> float:
        domain = region.domain
        total = np.count_nonzero(domain) * math.log(model.scale)
        for shift in model.shifts:
            if (model.metric, shift) not in self._known:
                term = region.laplacian(model.metric, shift)
                self._known[model.metric, shift] = self._factor(term, domain, model.metric)
            total += self._known[model.metric, shift]
        return total

    def _factor(self, term: sp.csr_array, domain: np.ndarray, metric: Metric) -> float:
        pixels, turn = np.flatnonzero(domain), np.sign(metric.cross)
        if turn not in self._orders:
            places = np.divmod(np.arange(domain.size), domain.shape[1])
            self._orders[turn] = Dissection(term, *places, interior=pixels)
        return self._orders[turn].factorise(term, np.zeros((1, domain.size))).log_determinant


def _prior_determinant(
    model: GaussianModel, prior: sp.csr_array, domain: np.ndarray
) -> tuple[float, int]:
    """Return the sum of the logarithms of Q's positive eigenvalues, and the number of the rest."""
    free, total = domain.copy(), 0.0
    if model.flat_degree >= 0:
        # With N a basis of the null space and pixels s that fix it,
        # det+ Q = det Q[not s] det N'N / det N[s]^2.
        labels, _ = ndimage.label(domain)
        for rows, cols in ndimage.value_indices(labels, ignore_value=0).values():
            basis = np.column_stack([np.ones(rows.size), rows, cols])
            basis = orth(basis[:, : 1 + 2 * model.flat_degree], 1e-10)
            pinned = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
            free[rows[pinned], cols[pinned]] = False
            total -= 2 * np.linalg.slogdet(basis[pinned])[1]
    return total + _log_determinant(prior, free), int(np.count_nonzero(domain & ~free))


def _log_determinant(matrix: sp.csr_array, keep: np.ndarray) -> float:
    pixels = np.flatnonzero(keep)
    if not pixels.size:
        return 0.0
    part = matrix if keep.all() else matrix[pixels][:, pixels]
    dissection = Dissection(part, *np.divmod(pixels, keep.shape[1]))
    return dissection.factorise(part, np.zeros((1, pixels.size))).log_determinant

"""The Laplace approximation to the marginal likelihood of counts that fit in memory."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.geometry import Region
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.solvers.cholesky import Dissection
from gmrfscale.solvers.likelihood import Evidence, PatchLikelihood
from gmrfscale.solvers.patch import Candidate, Patch, coarsen
from gmrfscale.solvers.system import assemble

_TOLERANCE = 3e-3
_MAX_STEPS = 50


@dataclass(frozen=True)
class Cells:
    """Counts and sizes summed over cells of `step` by `step` pixels; the size is 0 if unobserved.

    The prior mean is `centre` plus unknown multiples of `regressors`, (terms, rows, cols).
    """

    counts: np.ndarray
    sizes: np.ndarray
    domain: np.ndarray
    regressors: np.ndarray
    centre: float
    step: int


def integrated(found: Evidence) -> float:
    """Return the log-likelihood with the mean's coefficients integrated under a flat prior."""
    information = np.linalg.eigvalsh(found.misfit[1:, 1:])
    information = information[information > 1e-12 * information.max(initial=0)]
    return found.log_likelihood() - float(np.log(information / (2 * math.pi)).sum()) / 2


class CountEvidence:
    """The log marginal likelihood of counts, as a function of the model.

    Newton's method starts from the last model's mode, whose regression `coefficients` are kept.
    """

    # The scale of the field has no closed form.
    known_noise = True

    def __init__(self, cells: Cells, likelihood: CountLikelihood) -> None:
        self._cells, self._likelihood, self._seen = cells, likelihood, cells.sizes > 0
        self._observations = cells.counts[self._seen], cells.sizes[self._seen]
        level = likelihood.level(cells.counts.sum(), cells.sizes.sum())
        self._latent = likelihood.start(*self._observations, level)
        self._dissection: Dissection | None = None
        self._region, self._turn = Region.plain(cells.domain), 0.0
        self.coefficients = np.zeros(len(cells.regressors))

    def __call__(self, model: GaussianModel) -> float:
        cells, seen, likelihood = self._cells, self._seen, self._likelihood
        model = coarsen(model, cells.step)[0]
        if self._turn != (
            turn := np.sign(model.metric.cross) if isinstance(model, ProductModel) else 0
        ):
            self._dissection, self._turn = None, turn
        prior = model.window_precision(self._region)
        for _ in range(_MAX_STEPS):
            before, target = self._latent, self._newton(prior)
            self._latent = likelihood.step(before, target)
            if np.abs(target - before).max() < _TOLERANCE:
                break
        data, precision = self._gaussian()
        variance = np.divide(1, precision, out=np.zeros(seen.shape), where=seen)
        patch = Patch(data, seen.astype(int), variance, cells.domain)
        found = PatchLikelihood(patch).evidence(Candidate(model))
        self.coefficients = found.regression()[0]
        # The Gaussian evidence holds the stand-in observations' density; swap in the counts'.
        residual = data[0, seen] + cells.centre - self._latent
        stand_in = (np.log(precision[seen] / (2 * math.pi)) - precision[seen] * residual**2) / 2
        true = likelihood.log_density(*self._observations, self._latent)
        return integrated(found) + float((true - stand_in).sum())

    def evidence(self, candidate: Candidate) -> Evidence:
        count = int(np.count_nonzero(self._seen))
        deviance = -2 * self(candidate.model) - count * math.log(2 * math.pi)
        return Evidence(count, deviance, np.zeros((1, 1)))

    def _gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pseudo-observations with the regressors, and their precision."""
        cells, seen = self._cells, self._seen
        values, precision = np.zeros((2, *seen.shape))
        values[seen], precision[seen] = self._likelihood.expand(*self._observations, self._latent)
        values[seen] -= cells.centre
        return np.concatenate([values[None], cells.regressors]), precision

    def _newton(self, prior: sp.csr_array) -> np.ndarray:
        """Return the expansion's posterior mean at the observed cells."""
        cells = self._cells
        data, precision = self._gaussian()
        system = assemble(prior, cells.domain, data, precision, complete=slice(1, None))
        if self._dissection is None:
            place = np.divmod(system.pixels, system.shape[1])
            self._dissection = Dissection(system.matrix, *place)
        change = self._dissection.factorise(system.matrix, system.rhs).solution()
        coefficients = Evidence(0, 0.0, system.misfit - system.rhs @ change.T).regression()[0]
        # A regressor starts at its own values, so minus its change is what filling leaves of it.
        mean = cells.centre + system.start[0] + change[0] - coefficients @ change[1:]
        return mean[self._seen.ravel()[system.pixels]]

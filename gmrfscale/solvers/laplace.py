"""The Laplace approximation to the marginal likelihood of counts that fit in memory."""

import math
from dataclasses import dataclass

import numpy as np

from gmrfscale.models.field import GaussianModel
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.solvers.likelihood import Evidence, PatchLikelihood
from gmrfscale.solvers.patch import Candidate, Patch, coarsen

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
        self._gaussian = PatchLikelihood(self._expansion())
        self.coefficients = np.zeros(len(cells.regressors))

    def __call__(self, model: GaussianModel) -> float:
        cells, seen, likelihood = self._cells, self._seen, self._likelihood
        candidate, solver = Candidate(coarsen(model, cells.step)[0]), self._gaussian.solver
        prior = candidate.model.window_precision(self._gaussian.region)
        for _ in range(_MAX_STEPS):
            step, before = solver.condition(candidate, prior), self._latent
            fitted = step.solution[:, seen.ravel()[step.system.pixels]]
            weights = Evidence(0, 0.0, step.misfit).regression()[0]
            target = cells.centre + fitted[0] + weights @ (cells.regressors[:, seen] - fitted[1:])
            self._latent = likelihood.step(before, target)
            solver.patch = self._expansion()
            if np.abs(target - before).max() < _TOLERANCE:
                break
        found = self._gaussian.evidence(candidate)
        self.coefficients = found.regression()[0]
        # The Gaussian evidence holds the pseudo-observations' density; swap in the counts'.
        values, precision = likelihood.expand(*self._observations, self._latent)
        pseudo = (np.log(precision / (2 * math.pi)) - precision * (values - self._latent) ** 2) / 2
        true = likelihood.log_density(*self._observations, self._latent)
        return integrated(found) + float((true - pseudo).sum())

    def evidence(self, candidate: Candidate) -> Evidence:
        count = int(np.count_nonzero(self._seen))
        deviance = -2 * self(candidate.model) - count * math.log(2 * math.pi)
        return Evidence(count, deviance, np.zeros((1, 1)))

    def _expansion(self) -> Patch:
        """Return the Gaussian pseudo-observations at the present mode, with the regressors."""
        cells, seen = self._cells, self._seen
        values, precision = self._likelihood.expand(*self._observations, self._latent)
        data, variance = np.zeros((2, *seen.shape))
        data[seen], variance[seen] = values - cells.centre, 1 / precision
        return Patch(np.array([data, *cells.regressors]), seen.astype(int), variance, cells.domain)

"""The Gaussian posterior of one slice, solved once and then read by window."""

from dataclasses import dataclass, replace

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.fitting.mean import Mean
from gmrfscale.inference.gaussian.problem import Correction, Perturbed, Problem, system_reach
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.tiled.cholesky import MultilevelCholesky, Solution
from gmrfscale.tiled.layout import Layout
from gmrfscale.windows import Window


@dataclass(frozen=True)
class Posterior:
    """The Gaussian field given a slice (or its logarithm); NaN off the domain."""

    problem: Problem
    solution: Solution
    correction: Correction

    def mean(self, window: Window) -> np.ndarray:
        values, precision, _ = self.problem.data.read(window)
        solved = np.full((1, *window.shape), np.nan)
        self.solution.put_values(window, solved, slice(1))
        solved += self.problem.mean.centre
        if self.correction.weights.size:
            solved += np.tensordot(self.correction.weights, self.basis(window), 1)
        return np.where(np.isinf(precision), values, solved[0])

    def variance(self, window: Window) -> np.ndarray:
        result = np.where(np.isinf(self.problem.data.read(window).precision), 0.0, np.nan)
        self.solution.put_variance(window, result)
        if self.correction.weights.size:
            basis = self.basis(window)
            result += (basis * np.tensordot(self.correction.covariance, basis, 1)).sum(axis=0)
        return result.clip(0)

    def basis(self, window: Window) -> np.ndarray:
        """Return the fields that `Correction` combines; they vanish where the data are exact."""
        regressors = self.problem.mean.regressors(self.problem.data, window)
        basis = np.zeros((self.correction.weights.size, *window.shape))
        basis[: len(regressors)] = regressors
        self.solution.put_values(window, basis, slice(1, None))
        basis[: len(regressors)] = regressors - basis[: len(regressors)]
        return basis


@dataclass(frozen=True)
class Draws:
    """A batch of independent draws from a posterior."""

    posterior: Posterior
    solution: Solution
    weights: np.ndarray

    def read(self, window: Window) -> np.ndarray:
        result = np.zeros((len(self.weights), *window.shape))
        self.solution.put_values(window, result, slice(len(result)))
        if self.weights.size:
            result += np.tensordot(self.weights, self.posterior.basis(window), 1)
        return result + self.posterior.mean(window)


class Conditioning:
    """A posterior with its factorisation, for draws and further solves until `release`.

    `once` promises that there will be none.
    """

    def __init__(
        self, job: Job, problem: Problem, tile: int, *, variance: bool, once: bool = False
    ) -> None:
        data = problem.data
        layout = Layout.of(data.shape, data.wrap, system_reach(data, problem.model), tile)
        layout = replace(layout, contrast=problem.contrast) if once else layout
        self._solver = MultilevelCholesky(job, layout)
        solution = self._solver.solve("posterior", problem, variance=variance)
        self.posterior = Posterior(problem, solution, problem.correction(solution.misfit))

    def draw(self, key: tuple[int, int], draws: range) -> Draws:
        """Solve for the draws with these numbers. `key` is the seed and the slice's number."""
        problem, correction = self.posterior.problem, self.posterior.correction
        perturbed = Perturbed(problem.data, problem.model, problem.mean, key, draws)
        solution = self.solve(f"draws-{draws.start}", perturbed)
        weights, white = correction.deviations(key, draws)
        if constraints := problem.data.constraints:
            missed = solution.misfit[len(draws) :, : len(draws)].T - weights @ correction.sums.T
            weights = np.pad(weights, ((0, 0), (0, problem.constraints)))
            weights += (missed + white * constraints.noise) @ correction.gain.T
        return Draws(self.posterior, solution, weights)

    def solve(self, name: str, problem: Problem) -> Solution:
        """Solve for the right-hand sides of another problem that has the same matrix."""
        return self._solver.solve(name, problem)

    def release(self) -> None:
        self._solver.release()


def pose(data: ObservedSlice, model: GaussianModel) -> Problem:
    """Return the problem, or refuse an intrinsic model that the observed pixels cannot fix."""
    found = data.statistics
    observed, domain = found.spans
    needed = (-1, 0, 0 if data.wrap else domain)[model.flat_degree + 1]
    if observed < needed and not found.readings:
        shape = ("one", "two", "three that are not on one line")[needed]
        raise SingularError(
            f"There are too few observations to fix an intrinsic model of order "
            f"{model.flat_degree + 1}: it needs at least {shape}, and the raster has "
            f"{found.observed:,}. Add observations, or use a Matern model."
        )
    return Problem(data, model, Mean.of(data, model))


def condition(
    job: Job, data: ObservedSlice, model: GaussianModel, tile: int, *, variance: bool = True
) -> Posterior:
    """Return the posterior of a slice whose statistics have been taken."""
    conditioning = Conditioning(job, pose(data, model), tile, variance=variance, once=True)
    conditioning.release()
    return conditioning.posterior

"""Gaussian fields of any precision Q, as the solution of Q x = b for a b of covariance Q.

The noise in b is keyed on the pixel, so one factorisation and the tiled solver give the same draw.
An intrinsic field is held at zero in its corners; taking out its mean or plane afterwards makes
its covariance the pseudo-inverse of Q.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Reader, StoredArray
from gmrfscale.fitting.mean import Mean
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.gaussian.posterior import Conditioning
from gmrfscale.inference.gaussian.problem import Perturbed, Problem
from gmrfscale.inference.poles import with_poles
from gmrfscale.inference.report import report
from gmrfscale.inference.simulation.sampler import Sampler
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.backend import factorise
from gmrfscale.tiled.layout import Layout
from gmrfscale.windows import Index, Tiling, Window, block_windows

# The pixels of one library factorisation, times the square of the reach.
_ONE_FACTOR = 1 << 20
_FACTOR_BYTES = 800


@dataclass(frozen=True)
class _Corners:
    """The `Source` that is `value` at these pixels and missing elsewhere."""

    pixels: tuple[Index, ...]
    width: int
    value: float

    def read(self, window: Window) -> np.ndarray:
        rows, cols = window.pixels(self.width)
        values = np.full(window.shape, np.nan)
        for row, col in self.pixels:
            values[np.ix_(rows == row, cols == col)] = self.value
        return values


@dataclass(frozen=True)
class Cholesky(Sampler):
    """The `Sampler` that is exact for every Gaussian model."""

    model: GaussianModel

    @property
    def _free_axes(self) -> list[int]:
        """The axes along which the prior leaves the slope free."""
        if not self.canvas.geometry.uniform:
            return []
        axes = (0,) if self.canvas.wrap else (0, 1)
        return [axis for axis in axes if self.model.flat_degree > 0 and self.canvas.shape[axis] > 1]

    @property
    def _problem(self) -> Problem:
        (rows, cols), mean = self.canvas.shape, self.model.mean
        corners = [(0, 0), *(((rows - 1, 0), (0, cols - 1))[axis] for axis in self._free_axes)]
        held = _Corners(tuple(corners) if self.model.flat_degree >= 0 else (), cols, mean)
        return Problem(ObservedSlice(self.canvas.geometry, held), self.model, Mean(mean))

    def _in_one_piece(self, tile: int) -> bool:
        small = self.canvas.pixels * self.model.reach**2 <= _ONE_FACTOR
        return small and self.canvas.geometry.uniform and max(self.canvas.shape) <= tile

    def plan(self, tile: int, count: int) -> Plan:
        canvas, reach = self.canvas, self.model.reach
        if self._in_one_piece(tile):
            task_bytes = canvas.pixels * (_FACTOR_BYTES * reach**2 + 32 * count)
            return Plan(tile, 1, 1, 2, 2, task_bytes, 8 * count * canvas.pixels)
        layout = Layout.of(canvas.shape, canvas.wrap, reach, tile)
        return layout.plan(tile, right_hand_sides=count, solves=2)

    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        direct = self._in_one_piece(tile)
        solved = self._direct(job, groups) if direct else self._tiled(job, tile, groups, record)
        for batch in solved:
            if self.model.flat_degree >= 0:
                windows = block_windows(self.canvas.shape)
                sums = job.fold("level", partial(self._project, batch.read), windows, add)
                batch = batch._replace(read=partial(self._levelled, batch.read, sums))
            yield batch

    def _direct(self, job: Job, groups: list[range]) -> Iterator[Batch]:
        tiling = Tiling(self.canvas.shape, max(self.canvas.shape))
        names = [f"draws-{draws.start}" for draws in groups]
        tasks = [
            (draws, job.array(name, tiling, float, (len(draws),)))
            for name, draws in zip(names, groups, strict=True)
        ]
        job.map("draws", self._solve, tasks)
        for name, (draws, array) in zip(names, tasks, strict=True):
            yield Batch(array.read, len(draws), partial(job.discard, name))

    def _solve(self, task: tuple[range, StoredArray]) -> None:
        (draws, array), problem, canvas = task, self._problem, self.canvas
        whole = array.tiling.window((0, 0))
        around = problem.around(whole)
        noise = Perturbed(problem.data, self.model, problem.mean, (canvas.seed, 0), draws)
        perturb = self.model.perturbation(problem.region(around, np.ones(around.shape, bool)))
        free = np.isnan(problem.data.values.read(whole))
        result = np.zeros((len(draws), *canvas.shape))
        if free.any():
            loads = (perturb(partial(noise._white, around, draw)) for draw in draws)
            rhs = np.array([load[whole.within(around)][free] for load in loads])
            precision = self.model.precision(canvas.shape, wrap=canvas.wrap)
            result[:, free] = factorise(precision[free.ravel()][:, free.ravel()]).solve(rhs.T).T
        array.write((0, 0), result + self.model.mean)

    def _tiled(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        conditioning = Conditioning(job, self._problem, tile, variance=False)
        solutions = []
        for draws in groups:
            solved = conditioning.draw((self.canvas.seed, 0), draws)
            solutions.append(solved.solution)
            yield Batch(
                with_poles(self._problem.data, solved.read), len(draws), solved.solution.discard
            )
        conditioning.release()
        found = report(self.model, solutions)
        record |= {
            key: found[key] for key in ("levels", "rounds", "remaining_error", "unconverged")
        }

    def _null_space(self, window: Window) -> np.ndarray:
        """Return the constant and the free slopes, which are orthonormal over the canvas."""
        basis = [np.ones(window.shape)]
        places = np.mgrid[window.slices]
        for axis in self._free_axes:
            length = self.canvas.shape[axis]
            basis.append((places[axis] - (length - 1) / 2) / np.sqrt((length**2 - 1) / 12))
        return np.array(basis) / np.sqrt(self.canvas.pixels)

    def _project(self, read: Reader, window: Window) -> np.ndarray:
        deviations = read(window) - self.model.mean
        return np.tensordot(deviations, self._null_space(window), ((1, 2), (1, 2)))

    def _levelled(self, read: Reader, sums: np.ndarray, window: Window) -> np.ndarray:
        return read(window) - np.tensordot(sums, self._null_space(window), 1)

"""Kriging one component of a `StationModel` onto the grid, from many sets of station values.

Once the table is complete every date has the same stations, so one factorisation serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.store import Store
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.posterior import Conditioning
from gmrfscale.inference.gaussian.problem import Perturbed, Problem
from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.stations import Component
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.solvers.system import Readings, WindowSystem, assemble, prior_precision
from gmrfscale.tiled.cholesky import Solution
from gmrfscale.windows import Window, split

# Up to this many stations, each one's map of kriging weights is solved for once and kept.
FEW_STATIONS = 128
_FEWEST_IN_A_SOLVE, _SOLVE_VALUES = 16, 1 << 22

Table = Callable[[], np.ndarray]


def solve_width(pixels: int) -> int:
    """Return how many right-hand sides are solved for together."""
    return max(_FEWEST_IN_A_SOLVE, _SOLVE_VALUES // pixels)


@dataclass(frozen=True)
class _Kriging(Perturbed):
    """The problem for `rows` of the stored table `name`; with a `key`, of draws about them."""

    store: Store
    name: str
    rows: range
    perturbed: bool

    def _assemble(
        self, window: Window, pixels: Pixels, readings: tuple[Readings, ...], own: np.ndarray
    ) -> WindowSystem:
        (stations,) = readings
        if self.perturbed:
            system = super()._assemble(window, pixels, readings, own)
        else:
            prior = prior_precision(self.model, self.region(window, pixels.domain))
            nothing = replace(stations, values=0 * stations.values)
            zeros = np.zeros((1, *window.shape))
            system = assemble(prior, pixels.domain, zeros, pixels.precision, (nothing,), own=own)
            rhs = np.zeros((len(self.rows), system.pixels.size))
            system = replace(system, rhs=rhs, start=rhs.copy(), misfit=np.zeros((len(rhs),) * 2))
        values = self.store.load(self.name)[self.rows.start : self.rows.stop, stations.numbers]
        system.rhs[:] += (values * stations.precision) @ stations.operator[:, system.pixels]
        return system


class Maps(NamedTuple):
    """Fields that are `solutions`, combined by any stored `mixing`, plus a regression."""

    data: ObservedSlice
    terms: Mean
    coefficients: np.ndarray
    solutions: list[tuple[Solution, int]]
    mixing: tuple[Store, str, float] | None

    def read(self, window: Window) -> np.ndarray:
        """Return (fields, rows, cols), NaN off the domain."""
        solved, start = np.full((sum(n for _, n in self.solutions), *window.shape), np.nan), 0
        for solution, count in self.solutions:
            solution.put_values(window, solved[start : (start := start + count)], slice(count))
        if self.mixing:
            store, name, scale = self.mixing
            solved = np.tensordot(store.load(name) / scale, solved, 1)
        regressors = self.terms.regressors(self.data, window)
        solved += np.tensordot(self.coefficients[:, : len(regressors)], regressors, 1)
        return solved

    def discard(self) -> None:
        for solution, _ in () if self.mixing else self.solutions:
            solution.discard()


class Regression(NamedTuple):
    """The `regressors` at the stations `kept`, of which the first are the `terms` on the grid.

    `gain` turns their values into coefficients, and `root` is that of those's covariance.
    """

    terms: Mean
    kept: np.ndarray
    regressors: np.ndarray
    gain: np.ndarray
    root: np.ndarray


class FieldMapper:
    """One component's factorisation. `noise` is the sd of a station about its pixels."""

    def __init__(
        self,
        job: Job,
        data: ObservedSlice,
        prior: Prior,
        component: Component,
        regression: Regression,
        tile: int,
        variance: bool,
    ) -> None:
        geometry, model = prior.place(data.geometry, component.field)
        sigma, self.noise = component.on_lattice(cast(TwoScale, model))
        operator = cast(PointOperator, data.operators[0])
        self.data = replace(data, geometry=geometry, operators=(operator.with_noise(self.noise),))
        self._job, self._regression, self._count = job, regression, operator.rows.placed
        self._problem = Problem(self.data, replace(cast(TwoScale, model), sigma=sigma), Mean(0.0))
        self._conditioning = Conditioning(job, self._problem, tile, variance=variance)
        self.solutions = [self._conditioning.posterior.solution]
        self._sigma = sigma

    def _solve(
        self, name: str, count: int, key: tuple[int, int] | None = None, first: int = 0
    ) -> list[tuple[Solution, int]]:
        problem, found = self._problem, []
        for rows in split(range(count), solve_width(int(np.prod(self.data.shape)))):
            draws = range(first + rows.start, first + rows.stop)
            where = self._job.store, self._job.key(f"tables/{name}"), rows
            kriging = _Kriging(
                problem.data, problem.model, problem.mean, key or (0, 0), draws, *where, bool(key)
            )
            found.append((self._conditioning.solve(f"{name}-{rows.start}", kriging), len(rows)))
        self.solutions = [max([*self.solutions, *(s for s, _ in found)], key=lambda s: s.error)]
        return found

    def _store(self, name: str, table: np.ndarray) -> None:
        self._job.store.save(self._job.key(f"tables/{name}"), table)

    @cached_property
    def _weights(self) -> list[tuple[Solution, int]]:
        self._job.once("weights", lambda: self._store("weights", self._sigma * np.eye(self._count)))
        return self._solve("weights", self._count)

    def _regress(self, name: str, table: Table, shifts: np.ndarray | float) -> np.ndarray:
        """Store the table's residuals, and return its coefficients."""

        def store() -> np.ndarray:
            (_, kept, regressors, gain, _), values = self._regression, table()
            coefficients, left = values @ gain.T + shifts, np.zeros((len(values), self._count))
            left[:, kept] = values - coefficients @ regressors.T
            self._store(name, left)
            return coefficients

        return self._job.once(name, store)

    def means(
        self, name: str, table: Table, shifts: np.ndarray | float = 0.0, *, many: bool = False
    ) -> Maps:
        """Return the field's mean given each row of a (rows, stations) table.

        `shifts` are added to the coefficients. `many` says that more rows will come than stations.
        """
        coefficients, terms = self._regress(name, table, shifts), self._regression.terms
        if many and self._count <= FEW_STATIONS:
            mixing = self._job.store, self._job.key(f"tables/{name}"), self._sigma
            return Maps(self.data, terms, coefficients, self._weights, mixing)
        return Maps(self.data, terms, coefficients, self._solve(name, len(coefficients)), None)

    def draws(self, name: str, table: Table, key: tuple[int, int], numbers: range) -> Maps:
        """Return the field given each row of a table, as the draws with these numbers."""
        root = self._regression.root
        white = normal_field(stream(*key, "regression"), np.array(numbers), np.arange(len(root)))
        coefficients = self._regress(name, table, white @ root.T)
        solutions = self._solve(name, len(numbers), key, numbers.start)
        return Maps(self.data, self._regression.terms, coefficients, solutions, None)

    def variance(self) -> "Variance":
        """Return the field's variance given its value at every station."""
        root, stations = self._regression.root, len(self._regression.kept)
        spread = self.means("spread", lambda: np.zeros((len(root), stations)), root.T)
        return Variance(self._conditioning.posterior.variance, spread)

    def release(self) -> None:
        self._conditioning.release()


class Variance(NamedTuple):
    """The variance of simple kriging, and fields whose squares add that of the regression."""

    simple: Callable[[Window], np.ndarray]
    spread: Maps

    def read(self, window: Window) -> np.ndarray:
        return self.simple(window) + np.sum(self.spread.read(window) ** 2, axis=0)

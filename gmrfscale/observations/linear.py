"""Points, averages and constraints, checked against a raster's grid and staged for its slices."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from operator import add
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import GmrfWarning, InputError, check_number, unboxed
from gmrfscale.io.align import align, domain_mask
from gmrfscale.io.dates import resolve_times
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.vectors import is_vector
from gmrfscale.models.likelihoods import CountLikelihood
from gmrfscale.models.slice_covariance import SAME_DATE
from gmrfscale.observations.averages import AverageOperator, CellAxis, block_axes
from gmrfscale.observations.given import Averages, Constraint, Points, wants_fit
from gmrfscale.observations.points import PlacedPoints, PointOperator, read_column
from gmrfscale.windows import Window, block_windows

MAX_CONSTRAINTS = 32


@dataclass(frozen=True)
class Constraints:
    """Weighted sums over the whole raster: `weights` is (constraints, rows, cols)."""

    weights: Source
    values: tuple[float, ...]
    noise: tuple[float, ...]


@dataclass(frozen=True)
class _Stacked:
    sources: tuple[Source, ...]

    def read(self, window: Window) -> np.ndarray:
        weights = np.array([source.read(window) for source in self.sources], float)
        return np.nan_to_num(weights, posinf=np.inf, neginf=-np.inf)


def aligned_slices(given: Any, raster: Raster, what: str) -> Any:
    """Return another raster on the grid, with one slice or one for each of `raster`."""
    values = align(given, raster.grid, what=what)
    if len(values) not in (1, len(raster.values)):
        raise InputError(
            f"{what} has {len(values)} slices. Give it one, or one for each of the raster's "
            f"{len(raster.values)}."
        )
    return values


def checked_noise(noise: Any, raster: Raster) -> Any:
    """Return a standard deviation as a number, or as slices on the grid. "fit" gives 0."""
    if isinstance(noise := 0 if wants_fit(noise) else unboxed(noise), Real | None):
        return check_number("noise", noise, least=0)
    return aligned_slices(noise, raster, "The noise raster")


def staged_slices(job: Job, name: str, given: Any, count: int) -> list[Source]:
    """Stage a number, or the result of `aligned_slices`, as a source for each of `count` slices."""
    slices = [Constant(given)] if isinstance(given, float) else job.stage_slices(name, given)
    return [slices[number % len(slices)] for number in range(count)]


@dataclass(frozen=True, eq=False)
class PlacedAverages:
    """`Averages` on their own grid."""

    values: Any
    noise: Any
    fit_noise: bool
    axes: tuple[CellAxis, CellAxis]

    @classmethod
    def of(cls, given: Averages, raster: Raster) -> "PlacedAverages":
        coarse, fit_noise = as_raster(given.raster), wants_fit(given.noise)
        if len(coarse.values) != len(raster.values):
            raise InputError(
                f"The averages have {len(coarse.values)} slices and the raster "
                f"{len(raster.values)}. Give one for each."
            )
        if coarse.categorical:
            raise InputError("The averages hold class codes, which are not means of anything.")
        noise = checked_noise(given.noise, coarse)
        return cls(coarse.values, noise, fit_noise, block_axes(coarse.grid, raster.grid))

    @property
    def reach(self) -> int:
        return max(axis.span for axis in self.axes) - 1

    def stage(self, job: Job, name: str) -> list[AverageOperator]:
        values = job.stage_slices(name, self.values)
        noise = staged_slices(job, f"{name}-noise", self.noise, len(values))
        return [
            AverageOperator(*pair, self.fit_noise, *self.axes)
            for pair in zip(values, noise, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class LinearObservations:
    """Linear observations on the raster's grid: averages, or the points of each slice."""

    operators: tuple[PlacedAverages | list[PlacedPoints], ...] = ()
    constraints: tuple[tuple[Constraint, Any], ...] = ()

    @classmethod
    def of(
        cls,
        observations: Sequence[object],
        raster: Raster,
        log: bool,
        counts: CountLikelihood | None,
    ) -> "LinearObservations":
        operators: list[PlacedAverages | list[PlacedPoints]] = []
        constraints: list[tuple[Constraint, Any]] = []
        for given in observations:
            if isinstance(given, Points):
                operators.append(_stations(given, raster, log, counts))
            elif not isinstance(given, Averages | Constraint):
                raise InputError(
                    "observations must be a list of Points, Averages and Constraint objects, not "
                    f"{type(given).__name__}."
                )
            elif isinstance(given, Averages):
                operators.append(PlacedAverages.of(given, raster))
            elif len(constraints) == MAX_CONSTRAINTS:
                raise InputError(
                    f"The limit is {MAX_CONSTRAINTS} constraints, as each takes a solve. Give "
                    "regular blocks as Averages."
                )
            else:
                constraints.append((given, _weights(given, raster)))
        return cls(tuple(operators), tuple(constraints))

    @property
    def reach(self) -> int:
        return max(
            (s.reach if isinstance(s, PlacedAverages) else 1 for s in self.operators), default=0
        )

    def stage_operators(self, job: Job) -> list[Sequence[AverageOperator | PointOperator]]:
        """Return, for each set of observations, its operator in each slice."""
        return [
            each.stage(job, f"averages-{number}")
            if isinstance(each, PlacedAverages)
            else [part.stage(job, f"points-{number}-{n}") for n, part in enumerate(each)]
            for number, each in enumerate(self.operators)
        ]

    def stage_constraints(
        self, job: Job, raster: Raster, domain: Source
    ) -> list[Constraints | None]:
        """Return each slice's constraints, as totals."""
        if not self.constraints:
            return [None] * len(raster.values)
        weights = _Stacked(
            tuple(
                Constant(1.0) if array is None else job.stage(f"weights-{number}", array)
                for number, (_, array) in enumerate(self.constraints)
            )
        )
        task = partial(_weight_sums, weights, domain)
        sums = job.fold("weights", task, block_windows(raster.grid.shape), add, batch=4)
        totals, noise = [], []
        for number, ((given, _), (net, gross)) in enumerate(
            zip(self.constraints, sums.T, strict=True), 1
        ):
            if not 0 < gross < np.inf or (given.total is None and abs(net) < 1e-9 * gross):
                raise InputError(
                    f"The weights of constraint {number} are infinite, or sum to zero over the "
                    "domain. Check that its region lies on the raster."
                )
            factor = net if given.total is None else 1.0
            totals.append(np.broadcast_to(given.figures, len(raster.values)) * factor)
            noise.append(given.noise * abs(factor))
        return [Constraints(weights, tuple(each), tuple(noise)) for each in np.transpose(totals)]


def _weight_sums(weights: Source, domain: Source, window: Window) -> np.ndarray:
    inside = weights.read(window)[:, domain.read(window)]
    return np.array([inside.sum(axis=1), np.abs(inside).sum(axis=1)])


def _stations(
    given: Points, raster: Raster, log: bool, counts: CountLikelihood | None
) -> list[PlacedPoints]:
    if given.time is not None:
        return _by_date(given, raster, log, counts)
    columns: list[Any] = (
        list(given.value) if isinstance(given.value, list | tuple) else [given.value]
    )
    if len(columns) != len(raster.values):
        raise InputError(
            f"The raster has {len(raster.values)} slices, and the points {len(columns)} columns of "
            "values. Name one column for each slice."
        )
    result = []
    for column in columns:
        result.append(PlacedPoints.of(given, read_column(given, column), raster.grid, log, counts))
        result[-1].rows.warn(column)
    return result


def _by_date(
    given: Points, raster: Raster, log: bool, counts: CountLikelihood | None
) -> list[PlacedPoints]:
    """Give each slice the rows of its date; of its day, if none is of the very moment."""
    dates = raster.dates
    if dates is None or len(dates.days) != len(raster.values) or not isinstance(given.value, str):
        raise InputError("Points with time need one value, and a raster with dates and one band.")
    table = read_column(given, given.value)
    times, which = np.unique(cast(np.ndarray, table.times), return_inverse=True)
    days = resolve_times(dates, times).days[:, None]
    matches = np.abs(days - dates.days) < SAME_DATE
    matches |= ~matches.any(axis=1, keepdims=True) & (np.floor(days) == np.floor(dates.days))
    placed = PlacedPoints.of(given, table, raster.grid, log, counts)
    placed.rows.warn(given.value)
    parts = [placed.at(each[which], first=not n) for n, each in enumerate(matches.T)]
    empty = sum(not part.rows.placed for part in parts)
    if empty == len(parts) or (empty and placed.fit_noise):
        remedy = "Check the dates" if empty == len(parts) else "Give the points' noise"
        raise InputError(f"No point has the date of {empty} of {len(parts)} slices. {remedy}.")
    if lost := np.count_nonzero(~matches.any(axis=1)[which]):
        message = f"Left out of the rows for {given.value}: {lost:,} on dates without a slice."
        warnings.warn(message, GmrfWarning, stacklevel=2)
    return parts


def _weights(given: Constraint, raster: Raster) -> Any:
    if len(given.figures) not in (1, len(raster.values)):
        raise InputError(
            f"A constraint has {len(given.figures)} figures, and the raster "
            f"{len(raster.values)} slices. Give one figure, or one for each slice."
        )
    if given.weights is None or is_vector(given.weights):
        return domain_mask(given.weights, raster)
    bands = align(given.weights, raster.grid, what="A constraint's weights")
    if len(bands) != 1:
        raise InputError(f"A constraint's weights have {len(bands)} bands. Give them one.")
    return bands[0]

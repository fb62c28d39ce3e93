"""The posterior of stations over time: that of their table, and the maps that follow from it.

Given the complete table, the lasting fields and each date's anomalies are independent krigings.
So a map's variance is the exact one of those, plus that of their means over draws of the table.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import spsolve_triangular

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, StoredArray
from gmrfscale.engine.store import Store
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.prior import Prior
from gmrfscale.fitting.stations import StationTable
from gmrfscale.inference.gaussian.exact import Batch, in_data_units, moments
from gmrfscale.inference.slices import Plane, ResultArray
from gmrfscale.inference.stations.fields import (
    FEW_STATIONS,
    FieldMapper,
    Maps,
    Regression,
    Variance,
)
from gmrfscale.models.stations import StationModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.completion import MAX_ITERATIONS, Completed, Completion, replicates
from gmrfscale.solvers.network import NetworkRoot
from gmrfscale.windows import BLOCK, Index, Shape, Tiling, Window, split

_TASK_VALUES, _WINDOW_VALUES, _GROUP_VALUES = 1 << 20, 1 << 23, 1 << 24
_ADAPTING_ROUNDS, _ADAPTING_DRAWS = 2, 4
# The effort that the draws for variances may take: in entries of the table, and in pixels.
_DRAWN_ENTRIES, _DRAWN_PIXELS = 4_000_000, 16_000_000
_FEWEST_DRAWS, _MOST_DRAWS, _WIDEST = 16, 128, 8


def table_width(entries: int) -> int:
    """Return how many draws of a table are solved for together: a power of two."""
    return 1 << int(np.clip(_TASK_VALUES // entries, 1, _WIDEST)).bit_length() - 1


def variance_draws(stations: int, dates: int, pixels: int) -> tuple[int, int]:
    """Return how many draws the stations' variances rest on, and how many of them are mapped."""
    drawn, mapped = (
        _WIDEST * round(np.clip(budget / (size * dates), _FEWEST_DRAWS, _MOST_DRAWS) / _WIDEST)
        for budget, size in ((_DRAWN_ENTRIES, stations), (_DRAWN_PIXELS, pixels))
    )
    return drawn, min(drawn, mapped * (4 if stations <= FEW_STATIONS else 1))


class StationPosterior:
    """The client's side of the posterior. `table` has every date, and `wanted` are the result's."""

    def __init__(
        self,
        job: Job,
        data: ObservedSlice,
        prior: Prior,
        table: StationTable,
        model: StationModel,
        terms: tuple[Mean, np.ndarray],
        wanted: np.ndarray,
        tile: int,
    ) -> None:
        self._job, self._data, self._prior, self._tile = job, data, prior, tile
        self.table, self.model, self.wanted = table, model, wanted
        completion = table.completion(model)
        if model.empirical and np.isnan(table.values).any():
            weights = job.map("adapting", partial(_adapted, model), [completion])[0]
            completion = replace(completion, space=NetworkRoot(table.network, weights))
        self.completion, self.basis = completion, completion.basis
        self.mean = Completed(*job.map("table", Completion.mean, [completion])[0])
        self.converged, self.variances = self.mean.converged, np.zeros(0)
        self._width = table_width(table.values.size)
        constant = Mean(0.0, ("constant",), (0.0,), (1.0,)), terms[1], table.regressors[:, :1]
        self.regressions = [
            Regression(
                *terms, table.regressors, *table.network.root(each).regression(table.regressors)
            )
            for each in model.components
        ]
        level = table.network.root(model.fading).regression(
            constant[2], max(model.level, 1e-6 * model.sigma)
        )
        self._level = Regression(*constant, *level)
        self.mappers: list[FieldMapper] = []
        self.record: dict[str, Any] = {}

    @property
    def shape(self) -> Shape:
        return self._data.shape

    @property
    def unconverged(self) -> list[str]:
        message = (
            f"After {MAX_ITERATIONS} iterations the stations' missing dates have not converged. "
            "Leave out the shortest records, or ask for fewer new dates."
        )
        return [] if self.converged else [message]

    @property
    def date_variances(self) -> np.ndarray:
        """The factor on the anomalies' variance at each date."""
        memory = self.model.memory
        return memory.scales_on(self.table.days) ** 2 * np.sum(memory.bands)

    def _prepare(self, variance: bool) -> None:
        """Factorise each lasting component, and last the anomalies."""
        parts = zip(
            [*self.model.components, self.model.fading],
            [*self.regressions, self._level],
            strict=True,
        )
        self.mappers = [
            FieldMapper(
                self._job.scope(f"field-{n}"), self._data, self._prior, *part, self._tile, variance
            )
            for n, part in enumerate(parts)
        ]

    def _draw_tables(self, seed: int, groups: list[range]) -> np.ndarray:
        """Store draws of the table's deviations, and return their sum of variances."""
        task = partial(_deviations, self.completion, self._job.store, self._job.key("tables"), seed)
        variances, converged = self._job.fold("drawing", task, groups, _joined)
        self.converged &= converged
        return variances

    def _rows(
        self, part: int, groups: list[range], columns: np.ndarray, *, mean: bool
    ) -> np.ndarray:
        """Return (columns x draws, stations) of the anomalies (0) or the lasting terms (1)."""
        store, folder = self._job.store, self._job.key("tables")
        tables = [self.mean] * mean + [store.load(f"{folder}/{group.start}") for group in groups]
        joined = np.concatenate([each[part][..., columns] for each in tables], axis=1)
        return joined.T.reshape(-1, len(joined))

    def _terms(self, number: int) -> np.ndarray:
        return np.flatnonzero(self.model.owners == number)

    def _tiling(self, planes: int) -> Tiling:
        planes += FEW_STATIONS
        return Tiling(self.shape, int(np.clip(math.isqrt(_WINDOW_VALUES // planes), 16, BLOCK)))

    def _moments(self, variance: bool, seed: int) -> list[StoredArray]:
        job, pixels, stations = self._job, math.prod(self.shape), len(self.table.values)
        drawn, mapped = variance_draws(stations, len(self.basis), pixels) if variance else (0, 0)
        groups = split(range(drawn), self._width)
        if variance:
            self.variances = self._draw_tables(seed, groups) / drawn
            self.record |= {"size": mapped, "seed": seed}
        groups, depth = groups[: mapped // self._width], 1 + mapped
        *lasting, fading = self.mappers
        fixed = [
            each.means(
                "terms",
                partial(self._rows, 1, groups, self._terms(n), mean=True),
                many=depth > stations,
            )
            for n, each in enumerate(lasting)
        ]
        variances = [each.variance() for each in self.mappers] if variance else []
        count = int(np.clip(_GROUP_VALUES // (pixels * depth), 1, len(self.wanted)))
        array = job.array(
            "moments", self._tiling((count + self.basis.shape[1]) * depth), float, (2,)
        )
        weights = np.column_stack(
            [
                *((self.basis[:, self._terms(n)] ** 2).sum(axis=1) for n in range(len(lasting))),
                self.date_variances,
            ]
        )
        for numbers in split(range(len(self.wanted)), count):
            dates, name = self.wanted[numbers], f"dates-{numbers.start}"
            rows = partial(self._rows, 0, groups, dates, mean=True)
            maps = fading.means(name, rows, many=len(self.wanted) * depth > stations)
            targets = [array.slice(number) for number in numbers]
            task = partial(
                _add_moments, maps, fixed, self.basis[dates], variances, weights[dates], targets
            )
            job.map(name, task, array.tiling.indices())
            maps.discard()
        return [array.slice(number) for number in range(len(self.wanted))]

    def moments(
        self, *, variance: bool, draws: int | None, seed: int
    ) -> list[dict[str, ResultArray]]:
        """Return each wanted date's mean and variance, in the data's units."""
        self._prepare(variance := variance or self._data.link is not None)
        arrays, data = self._moments(variance, seed), self.mappers[-1].data
        self._release()
        return [moments(data, Plane(each, 0).read, Plane(each, 1).read) for each in arrays]

    def batches(self, size: int, seed: int) -> Iterator[list[Batch]]:
        """Yield the same draws of every wanted date, a batch at a time."""
        self._prepare(False)
        job, means, dates = self._job, self._moments(False, seed), len(self.basis)
        self.record |= {"size": size, "seed": seed}
        *lasting, fading = self.mappers
        groups = split(range(size), self._width)
        self._draw_tables(seed, groups)
        for group in groups:
            name, fixed = f"draws-{group.start}", []
            for number, each in enumerate(lasting):
                terms = self._terms(number)
                rows = partial(self._by_draw, 1, group, terms)
                numbers = range(group.start * terms.size, group.stop * terms.size)
                fixed.append(each.draws(name, rows, (seed, 1 + number), numbers))
            rows = partial(self._by_draw, 0, group, np.arange(dates))
            maps = fading.draws(
                name, rows, (seed, 0), range(group.start * dates, group.stop * dates)
            )
            array = job.array(name, self._tiling(2 * dates * len(group)), float, (len(group),))
            targets = [array.slice(number) for number in range(len(self.wanted))]
            root = self.completion.time.triangle
            task = partial(_add_draws, maps, fixed, root, self.basis, self.wanted, targets)
            job.map(name, task, array.tiling.indices())
            for spent in (maps, *fixed):
                spent.discard()
            readers = (
                partial(_about, mean.read, own.read)
                for mean, own in zip(means, targets, strict=True)
            )
            discard = partial(job.discard, name)
            yield [Batch(in_data_units(fading.data, read), len(group), discard) for read in readers]
        self._release()

    def _by_draw(self, part: int, group: range, columns: np.ndarray) -> np.ndarray:
        """Return (draws x columns, stations), with the anomalies white in time."""
        rows = self._rows(part, [group], columns, mean=False).reshape(columns.size, -1)
        rows = rows if part else self.completion.time.triangle @ rows
        stations = len(self.table.values)
        return rows.reshape(columns.size, -1, stations).swapaxes(0, 1).reshape(-1, stations)

    def _release(self) -> None:
        for number, each in enumerate(self.mappers):
            each.release()
            self._job.discard(f"field-{number}")
        self._job.discard("tables")


def _adapted(model: StationModel, completion: Completion) -> np.ndarray:
    """Return the weights of the anomalies' root, with the covariance that the stations show."""
    network, (count, dates) = completion.space.network, completion.values.shape
    width = min(table_width(count * dates), _ADAPTING_DRAWS)
    for number in range(_ADAPTING_ROUNDS):
        tables = completion.tables(range(number * width, (number + 1) * width)).reshape(-1, dates)
        shown = replicates(tables, completion.basis, completion.time).reshape(count, -1)
        if not shown.size:
            break
        space = network.root(model.fading, model.level, shown, model.empirical)
        completion = replace(completion, space=space)
    return completion.space.weights


def _deviations(
    completion: Completion, store: Store, folder: str, seed: int, draws: range
) -> tuple[np.ndarray, bool]:
    """Store some draws. Return their sum of variances, and whether they converged."""
    found, variances = completion.deviations(seed, draws)
    store.save(f"{folder}/{draws.start}", [each.astype(np.float32) for each in found[:2]])
    return variances, found.converged


def _joined(one: Any, other: Any) -> tuple[np.ndarray, bool]:
    return one[0] + other[0], one[1] and other[1]


def _add_moments(
    anomalies: Maps,
    lasting: list[Maps],
    basis: np.ndarray,
    variances: list[Variance],
    weights: np.ndarray,
    targets: list[StoredArray],
    index: Index,
) -> None:
    """Write some dates' moments on a tile. Each term's maps are its mean, then its deviations."""
    window = targets[0].tiling.window(index)
    fields = anomalies.read(window).reshape(len(basis), -1, *window.shape)
    terms = np.concatenate([each.read(window) for each in lasting]).reshape(-1, *fields.shape[1:])
    exact = np.array([each.read(window) for each in variances])
    for target, own, waves, shares in zip(targets, fields, basis, weights, strict=True):
        own += np.tensordot(waves, terms, 1)
        spread = (
            np.tensordot(shares, exact, 1) + np.mean(own[1:] ** 2, axis=0)
            if variances
            else 0 * own[0]
        )
        target.write(index, np.array([own[0], spread]))


def _add_draws(
    anomalies: Maps,
    lasting: list[Maps],
    root: Any,
    basis: np.ndarray,
    wanted: np.ndarray,
    targets: list[StoredArray],
    index: Index,
) -> None:
    """Write the wanted dates' deviations on a tile. `root` made the anomalies white in time."""
    window, count = targets[0].tiling.window(index), targets[0].leading[0]

    def by_term(maps: Maps) -> np.ndarray:
        fields = maps.read(window).reshape(count, -1, math.prod(window.shape)).swapaxes(0, 1)
        return fields.reshape(len(fields), -1)

    solve: Any = solve_triangular
    if sp.issparse(root):
        root = sp.csr_array(root)
        # SciPy 1.14 takes only 32-bit indices here, and this constructor narrows them.
        root, solve = sp.csr_matrix((root.data, root.indices, root.indptr)), spsolve_triangular
    fields = solve(root, np.nan_to_num(by_term(anomalies)), lower=True)[wanted]
    fields += basis[wanted] @ np.concatenate([by_term(each) for each in lasting])
    for target, own in zip(targets, fields, strict=True):
        target.write(index, own.reshape(count, *window.shape))


def _about(moments: Reader, deviations: Reader, window: Window) -> np.ndarray:
    return moments(window)[0] + deviations(window)

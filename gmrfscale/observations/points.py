"""Points as observations of the pixels around them.

They are sorted into buckets in the scratch store, so that a task reads only those near its window.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant
from gmrfscale.engine.store import Store
from gmrfscale.errors import GmrfWarning, InputError, check_number, unboxed
from gmrfscale.io.grid import Grid
from gmrfscale.io.tables import PointTable, locate_points, read_points
from gmrfscale.io.wide import read_named
from gmrfscale.models.likelihoods import LIKELIHOODS, CountLikelihood
from gmrfscale.observations.given import Points, wants_fit
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Tiling, Window

_POINTS_A_BUCKET = 4096
_MOST_BUCKETS = 1024
_SMALLEST_BUCKET = 128
_ONE_GROUP = 400
_GROUP, _GROUPS = 128, 16


def onto_lattice(
    rows: np.ndarray, cols: np.ndarray, shape: Shape, wrap: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Move positions in the outer half of an edge pixel to its centre line."""
    # The second remainder turns a tiny negative column, which rounds to the width, into 0.
    cols = cols % shape[1] % shape[1] if wrap else cols.clip(0, shape[1] - 1)
    return rows.clip(0, shape[0] - 1), cols


def corners(rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and bilinear weights of the pixels around points, each (n, 4)."""
    down, across = (rows % 1)[:, None], (cols % 1)[:, None]
    lower, right = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], bool)
    return (
        np.where(lower, np.ceil(rows)[:, None], np.floor(rows)[:, None]).astype(int),
        np.where(right, np.ceil(cols)[:, None], np.floor(cols)[:, None]).astype(int),
        np.where(lower, down, 1 - down) * np.where(right, across, 1 - across),
    )


def nearest(position: np.ndarray) -> np.ndarray:
    return np.floor(position + 0.5).astype(int)


class Rows(NamedTuple):
    """How many of a table's rows are on the grid, off it, and without a value or a place."""

    placed: int
    outside: int
    skipped: int

    def warn(self, value: str) -> None:
        _, outside, skipped = self
        counts = {"outside the grid": outside, "without a value or a place": skipped}
        if reasons := [f"{count:,} {reason}" for reason, count in counts.items() if count]:
            warnings.warn(
                f"Left out of the {sum(self):,} rows for {value}: {' and '.join(reasons)}.",
                GmrfWarning,
                stacklevel=2,
            )


@dataclass(frozen=True)
class PointOperator:
    """The observation operator of points. `noise` is their median sd, for reports.

    A bucket's record holds their rows, columns, values, known noise and numbers, sorted by row.
    For `counts`, the exposure or trials replace the noise there, and the precision in `readings`.
    """

    store: Store
    folder: str
    buckets: Tiling
    wrap: bool
    bilinear: bool
    fit_noise: bool
    rows: Rows
    noise: Constant
    counts: bool
    fitted: float = 0.0

    @property
    def reach(self) -> int:
        return 1

    def with_noise(self, sd: float) -> "PointOperator":
        return replace(self, fitted=sd, noise=Constant(sd))

    def groups(self) -> list[np.ndarray]:
        """Return the bounded sample of the points that a model is fitted to."""
        return self.store.load(f"{self.folder}/groups")

    def inside(self, window: Window) -> np.ndarray:
        """Return the records of the points that read only pixels of a window."""
        return np.concatenate(list(self._inside(window)), axis=1)

    def _inside(self, window: Window) -> Iterator[np.ndarray]:
        width = self.buckets.shape[1]
        for turn in range(window.left // width * width, window.right, width):
            left, right = max(window.left - turn, 0), min(window.right - turn, width)
            for row, col in self.buckets.covering(window._replace(left=left, right=right)):
                points = self.store.load(f"{self.folder}/{row}.{col}")
                start = np.searchsorted(points[0], window.top)
                stop = np.searchsorted(points[0], window.bottom - 1, "right")
                cols = points[1, start:stop]
                inside = (np.floor(cols) + turn >= window.left) & (
                    np.ceil(cols) + turn < window.right
                )
                yield points[:, start:stop][:, inside] + [[0], [turn], [0], [0], [0]]

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        points = self.inside(window)
        points[:2] -= [[window.top], [window.left]]
        rows, cols, values, known, numbers = points[:, domain[tuple(nearest(points[:2]))]]
        down, across, weights = corners(rows, cols)
        weights *= domain[down, across]
        weights /= weights.sum(axis=1, keepdims=True)
        pixels, starts = down * window.shape[1] + across, 4 * np.arange(len(rows) + 1)
        operator = sp.csr_array((weights.ravel(), pixels.ravel(), starts), (len(rows), domain.size))
        operator.eliminate_zeros()
        with np.errstate(divide="ignore", over="ignore"):
            precision = known if self.counts else 1 / (known**2 + self.fitted**2)
        anchors = nearest(rows) * window.shape[1] + nearest(cols)
        return Readings(operator, values[None], precision, anchors, numbers.astype(np.int64))


@dataclass(frozen=True, eq=False)
class PlacedPoints:
    """One column of a table, placed on a grid. `points` is laid out like an operator's record."""

    points: np.ndarray
    shape: Shape
    wrap: bool
    bilinear: bool
    fit_noise: bool
    counts: bool
    rows: Rows
    table: PointTable

    @classmethod
    def of(
        cls, given: Points, table: PointTable, grid: Grid, log: bool, counts: CountLikelihood | None
    ) -> "PlacedPoints":
        rows, cols, inside = locate_points(table, grid)
        rows, cols, values = rows[inside], cols[inside], table.values[inside]
        if given.interpolation == "nearest":
            rows, cols = np.floor(rows + 0.5), np.floor(cols + 0.5)
        # A point at a pixel's centre must not touch the next pixel through rounding error.
        rows, cols = onto_lattice(rows.round(9), cols.round(9), grid.shape, grid.wraps)
        known = _noise_or_sizes(given, table, counts)[inside]
        if counts:
            counts.refuse(counts.faults(values, known), "points")
        if faulty := np.count_nonzero(~(known >= 0)):
            raise InputError(
                f"The column {given.noise!r} is empty or negative for {faulty:,} points. It is a "
                "standard deviation: give every point one that is zero or more."
            )
        if log and (faulty := np.count_nonzero(values <= 0)):
            raise InputError(
                f"The log transform needs positive values, and {faulty:,} points are zero or "
                "negative. Leave those cells empty, or leave the transform out."
            )
        points = [rows, cols, np.log(values) if log else values, known, np.flatnonzero(inside)]
        # With no exposure or no trial, a point has no value.
        placed = np.array(points, float)[:, known > 0 if counts else slice(None)]
        if not (count := placed.shape[1]):
            raise InputError("No point on the grid has any exposure or trials. Check that column.")
        return cls(
            placed,
            grid.shape,
            grid.wraps,
            given.interpolation == "bilinear",
            wants_fit(given.noise) and not counts,
            counts is not None,
            Rows(count, int(np.count_nonzero(~inside)), table.skipped + values.size - count),
            table,
        )

    def at(self, chosen: np.ndarray, *, first: bool) -> "PlacedPoints":
        """Return the `chosen` rows of the table. The `first` part counts those left out."""
        points = self.points[:, chosen[self.points[4].astype(int)]]
        rows = Rows(points.shape[1], first * self.rows.outside, first * self.rows.skipped)
        return replace(self, points=points, rows=rows)

    def stage(self, job: Job, name: str) -> PointOperator:
        count = min(1 + self.points.shape[1] // _POINTS_A_BUCKET, _MOST_BUCKETS)
        side = max(math.sqrt(math.prod(self.shape) / count), max(self.shape) / count)
        buckets = Tiling(self.shape, max(math.ceil(side), _SMALLEST_BUCKET))
        folder = job.key(name)
        job.once(name, partial(self._write, job.store, folder, buckets))
        noise = Constant(float(np.median(self.points[3])) if self.points.size else 0.0)
        form = self.wrap, self.bilinear, self.fit_noise
        return PointOperator(job.store, folder, buckets, *form, self.rows, noise, self.counts)

    def _write(self, store: Store, folder: str, buckets: Tiling) -> None:
        down, across = (self.points[:2] // buckets.size).astype(int)
        bucket = down * buckets.counts[1] + across
        order = np.lexsort((self.points[0], bucket))
        parts = np.split(order, np.searchsorted(bucket[order], np.arange(1, len(buckets))))
        for (row, col), part in zip(buckets.indices(), parts, strict=True):
            store.save(f"{folder}/{row}.{col}", self.points[:, part])
        store.save(f"{folder}/groups", point_groups(self.points))


def _noise_or_sizes(given: Points, table: PointTable, counts: CountLikelihood | None) -> np.ndarray:
    """Return each point's known noise, or for counts its exposure or trials."""
    for each in LIKELIHOODS.values():
        if each is not counts and getattr(given, each.size_name) is not None:
            raise InputError(f"The points' {each.size_name} needs likelihood={each.name!r}.")
    known = 0.0 if wants_fit(given.noise) else given.noise
    if counts:
        if known:
            raise InputError(
                f"The points' noise cannot be combined with likelihood={counts.name!r}. Give "
                f"their {counts.size_name} in its place."
            )
        if not isinstance(known := unboxed(getattr(given, counts.size_name)), str):
            name = f"The points' {counts.size_name} (unless it names a column)"
            known = check_number(name, 1 if known is None else known, above=0)
    return table.columns[known] if isinstance(known, str) else np.full(len(table.values), known)


def read_column(given: Points, value: str, others: Sequence[str] = ()) -> PointTable:
    """Read one column of measurements, with any of their noise, exposure, trials or `others`."""
    if isinstance(given.table, PointTable):
        return given.table
    about: dict[str, Any] = {"x": given.x, "y": given.y, "crs": given.crs}
    about["columns"] = [*given.columns, *others]
    if given.stations is None or given.time is None:
        return read_points(given.table, value=value, time=given.time, **about)
    time = [given.time] if isinstance(given.time, str) else given.time
    return read_named(given.table, given.stations, value=value, time=time, **about)


def point_groups(points: np.ndarray) -> list[np.ndarray]:
    """Return clusters of neighbours among all the points, and among ever thinner samples of them.

    The dense clusters show the noise and the roughness, and the thin ones the range.
    """
    count = points.shape[1]
    if count <= _ONE_GROUP:
        return [points]
    random = np.random.default_rng(0)
    # Sorting first makes the sample, and so the model, independent of the order of the rows.
    points = points[:, np.lexsort(points[:3])[random.permutation(count)]]
    dense = min(_GROUPS * 5 // 8, math.ceil(count / _GROUP))
    groups, free = [], np.ones(count, bool)
    for _ in range(dense):
        groups.append(_cluster(points, np.flatnonzero(free)))
        free[groups[-1]] = False
    thin = min(_GROUPS - dense, dense)
    for size in np.geomspace(_GROUP, count, thin + 1)[:-1].astype(int):
        groups.append(_cluster(points, random.choice(count, size, replace=False)))
    return [points[:, group] for group in groups]


def _cluster(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    distance = np.hypot(*(points[:2, among] - points[:2, among[:1]]))
    return among[np.argpartition(distance, min(_GROUP, len(among)) - 1)[:_GROUP]]

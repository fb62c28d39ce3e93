"""A table of stations over time, as stations by dates on a grid."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.dates import resolve_times
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster
from gmrfscale.io.tables import PointTable, locate_points
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.points import Rows

MAX_ENTRIES, MAX_DATES = 20_000_000, 20_000
TIME = "time"


def split_covariates(given: Any) -> tuple[Any, tuple[str, ...]]:
    """Part the rasters from the names of columns, which are words that name no file."""

    def is_column(item: Any) -> bool:
        return isinstance(item, str) and not ({*item} & {*"./\\"} or os.path.exists(item))

    if isinstance(given, dict):
        rasters = {name: item for name, item in given.items() if not is_column(item)}
        return rasters or None, tuple(filter(is_column, given.values()))
    items = list(given) if isinstance(given, list | tuple) else [given]
    columns = tuple(filter(is_column, items))
    return [item for item in items if not is_column(item)] or None if columns else given, columns


@dataclass(frozen=True, eq=False)
class StationSeries:
    """Stations, each of which is one place, on the `axes` of the dates observed or asked for.

    `stations` holds their places and mean values, and `places` their rows and columns. `values`
    is (stations, dates) with NaN gaps, and `columns` their covariates by name.
    """

    stations: PointTable
    places: np.ndarray
    values: np.ndarray
    columns: dict[str, np.ndarray]
    axes: StackAxes
    rows: Rows

    @classmethod
    def of(cls, table: PointTable, blank: Raster, times: Any, log: bool) -> "StationSeries":
        """`blank` is an empty raster on the grid. Readings at one place and date are averaged."""
        assert table.times is not None
        rows, cols, inside = locate_points(table, blank.grid)
        values, dated = table.values[inside], table.times[inside]
        if log and (faulty := np.count_nonzero(values <= 0)):
            raise InputError(
                f"The log transform needs positive values, and {faulty:,} points are zero or "
                "negative. Leave those cells empty, or leave the transform out."
            )
        places = (table.x + 1j * table.y)[inside]
        _, first, station = np.unique(places, return_index=True, return_inverse=True)
        dates, date = np.unique(dated, return_inverse=True)
        _check_size(first.size, dates.size)
        axes = _axes(blank, dates, times)
        _check_size(first.size, axes.days.size)
        shape = first.size, axes.days.size
        cell = station * shape[1] + np.flatnonzero(axes.given[:, 0] >= 0)[date]
        means = _means(cell, np.log(values) if log else values, shape[0] * shape[1]).reshape(shape)
        chosen = np.flatnonzero(inside)[first]
        stations = PointTable(
            table.x[chosen], table.y[chosen], _means(station, values, first.size), table.crs
        )
        spots = np.array([rows[chosen], cols[chosen]])
        columns = {
            name: _completed(name, _means(station, column[inside], first.size), spots)
            for name, column in table.columns.items()
        }
        counts = Rows(values.size, int(np.count_nonzero(~inside)), table.skipped)
        return cls(stations, spots, means, columns, axes, counts)


def _check_size(stations: int, dates: int) -> None:
    if stations * dates > MAX_ENTRIES or dates > MAX_DATES:
        raise InputError(
            f"There are {stations:,} places and {dates:,} dates. The limit is {MAX_DATES:,} dates "
            f"and {MAX_ENTRIES:,} pairs. Round the dates to days or months, or split the record."
        )


def _means(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    known = np.isfinite(values)
    sums, counts = (np.bincount(groups[known], w, count) for w in (values[known], None))
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def _completed(name: str, column: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give a station that lacks a covariate that of the nearest station with one."""
    known = np.isfinite(column)
    if not known.any() or not np.ptp(column[known]):
        raise InputError(f"The covariate {name!r} does not vary between stations. Leave it out.")
    if not known.all():
        message = (
            f"{np.count_nonzero(~known):,} stations have no {name}, and get their neighbour's."
        )
        warnings.warn(message, GmrfWarning, stacklevel=2)
        column[~known] = column[known][KDTree(places.T[known]).query(places.T[~known])[1]]
    return column


def _axes(blank: Raster, dates: np.ndarray, times: Any) -> StackAxes:
    if TIME in blank.grid.dims:
        raise InputError(f"The template has a spatial dimension named {TIME!r}. Rename it.")
    exact = dates.astype("datetime64[ns]")
    coordinate = xr.Variable(TIME, exact if (exact.astype(dates.dtype) == dates).all() else dates)
    dated = replace(
        blank, dims=(TIME, *blank.dims), slice_shape=dates.shape, slice_coords={TIME: coordinate}
    )
    assert dated.dates is not None
    cube = dated.at_dates(dated.dates)
    return StackAxes.of(
        cube, None if times is None else resolve_times(cube.dates, times), required=True
    )


def spots_in_space(grid: Grid, places: np.ndarray, metres: float | None) -> np.ndarray:
    """Return (stations, 3) places whose distances are in units of so many `metres`, or pixels."""
    if metres and grid.surface:
        return grid.surface.positions(*places).T / metres
    rows, cols = places
    if not grid.wraps:
        return np.column_stack([rows, cols, 0 * rows])
    radius = grid.shape[1] / (2 * np.pi)
    return np.column_stack([rows, radius * np.cos(cols / radius), radius * np.sin(cols / radius)])

"""Reading tables of points, and placing them on a grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import shapely
from rasterio.crs import CRS

from gmrfscale.errors import InputError
from gmrfscale.io.columns import DEGREE_NAMES, Wanted, bare_name, find_column
from gmrfscale.io.delimited import Sheet, parse_numbers, read_sheet
from gmrfscale.io.grid import Grid, parse_crs
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.stations import blank_codes, labelled_totals, summary_rows, warn_if_pooled
from gmrfscale.io.table_dates import parse_dates
from gmrfscale.io.vectors import is_vector, load_vectors

_SAMPLE = 200
_PARQUET = (".parquet", ".pq", ".geoparquet")


@dataclass(frozen=True, eq=False)
class PointTable:
    """The rows that have a place and a value, and how many were `skipped` for lack of either.

    `columns` holds the further columns that were asked for, NaN where they are empty, and `labels`
    the rows' index in a DataFrame or their lines in a text file. `times` are the rows' dates, in
    UTC, if a column was named for them.
    """

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    crs: CRS | None
    skipped: int = 0
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    labels: pd.Index | None = None
    times: np.ndarray | None = None


def load_table(source: Any, wanted: Callable[[Sequence[Any]], list[int]]) -> Sheet | pd.DataFrame:
    """Return a whole table, or from text the columns that are `wanted` of its header."""
    if isinstance(source, pd.DataFrame):
        return source
    if not is_path(source):
        raise InputError(f"Give a DataFrame or a path, not {type(source).__name__}.")
    location = Location.of(source).require()
    try:
        if location.suffix in _PARQUET:
            schema = pyarrow.parquet.read_schema(location.path, filesystem=location.fs)
            if b"geo" not in (schema.metadata or {}):
                return pd.read_parquet(location.path, filesystem=location.fs)
        if is_vector(source):
            return load_vectors(source)
        with location.fs.open(location.path, compression="infer") as file:
            return read_sheet(file.read(), wanted)
    except (OSError, EOFError, pyarrow.ArrowException) as error:
        raise InputError(f"It is damaged, or not a table ({error}).") from None


def _from_geometry(frame: Any, wanted: Wanted) -> pd.DataFrame:
    shapes = np.asarray(frame.geometry.values)
    single = shapely.get_num_coordinates(shapes) <= 1
    if not single.all():
        raise InputError(
            f"It holds a {shapes[~single][0].geom_type}, and only points can be gridded. "
            "Take the centroids, or name coordinate columns with --x and --y."
        )
    table = pd.DataFrame(frame).iloc[
        :, [find_column(list(frame), name) for name in (*wanted.others, *wanted.time)]
    ]
    for number, axis in enumerate(shapely.bounds(shapes).T[:2]):
        table.insert(number, "xy"[number], axis, allow_duplicates=True)
    return table


def _numbers(sheet: Sheet, required: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns x, y, value, ... as rows of floats, and the table rows that they hold."""
    parsed = [
        (column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
        if pd.api.types.is_numeric_dtype(column)
        else parse_numbers(column, sheet.separator, sheet.mark)
        for _, column in sheet.cells.items()
    ]
    numbers, unreadable = (np.array(part) for part in zip(*parsed, strict=True))
    # Rows of units, repeated headers and closing notes hold no number where a station would.
    note = np.isnan(numbers[:required]).all(axis=0)
    blank = np.isnan(numbers[:required]) & ~unreadable[:required]
    note |= sheet.cells.index.isin(labelled_totals(sheet.sample)) & unreadable.any(axis=0)
    note |= unreadable[:2].any(axis=0) & blank[:2].any(axis=0)  # A row of totals.
    wrong = unreadable & ~note & ~blank.any(axis=0)
    if note.all():
        wrong = unreadable
    if wrong.any():
        row, column = np.argwhere(wrong.T)[0]
        raise InputError(
            f"{sheet.cells.iat[row, column]!r} (column {sheet.cells.columns[column]}, row "
            f"{sheet.cells.index[row]}) is not a number. Correct the cell or leave it empty."
        )
    return np.where(np.isinf(numbers), np.nan, numbers)[:, ~note], np.flatnonzero(~note)


def _check_degrees(x: np.ndarray, y: np.ndarray) -> None:
    if np.abs(y).max() <= 90 and np.abs(x).max() <= 360:
        return
    if np.abs(x).max() <= 90 and np.abs(y).max() <= 360:
        raise InputError(
            f"Its latitudes reach {y[np.abs(y).argmax()]:g}, so latitude and longitude seem to be "
            "swapped. Name the right columns with --x (longitude) and --y (latitude)."
        )
    raise InputError(
        f"Its coordinates reach ({x[np.abs(x).argmax()]:g}, {y[np.abs(y).argmax()]:g}), which "
        "cannot be degrees. Give their CRS with --crs, or correct the row."
    )


def _sheet(source: Any, wanted: Wanted, crs: CRS | None) -> tuple[Sheet, CRS | None]:
    table = load_table(source, wanted)
    if isinstance(table, Sheet):
        return table, crs
    plain = pd.DataFrame(table)
    sample = plain if len(plain) <= 2 * _SAMPLE else plain.iloc[np.r_[:_SAMPLE, -_SAMPLE:0]]
    if is_vector(table) and wanted.x is None and wanted.y is None:
        return Sheet(_from_geometry(table, wanted), ",", None, sample), crs or parse_crs(table.crs)
    return Sheet(plain.iloc[:, wanted(list(table))], ",", None, sample), crs


def _read_points(source: Any, wanted: Wanted, crs: CRS | None) -> PointTable:
    sheet, crs = _sheet(source, wanted, crs)
    count, valued = 2 + len(wanted.others), wanted.required == 3
    numbers, rows = _numbers(replace(sheet, cells=sheet.cells.iloc[:, :count]), wanted.required)
    cells = sheet.cells.iloc[rows]
    stations = ~summary_rows(numbers[: wanted.required], cells.index, sheet.sample)
    numbers, cells = numbers[:, stations], cells[stations]
    for number, column in enumerate(numbers):
        blank_codes(column, str(cells.columns[number]), cells.index, coordinate=number < 2)
    usable, times = np.isfinite(numbers[: wanted.required]).all(axis=0), None
    if wanted.time and usable.any():
        times = parse_dates(cells[usable].iloc[:, count:])
        usable[usable], times = ~np.isnat(times), times[~np.isnat(times)]
    if not usable.any():
        needed = f" and a value for {wanted.others[0]}" if valued else ""
        raise InputError(f"No row has both coordinates{needed}{' and a date' * bool(wanted.time)}.")
    x, y, *others = numbers[:, usable]
    values = others.pop(0) if valued else np.zeros(len(x))
    names = [bare_name(name) for name in sheet.cells.columns[:2]]
    if crs is None and all(name in (*DEGREE_NAMES[0], *DEGREE_NAMES[1]) for name in names):
        crs = CRS.from_epsg(4326)
    if crs is not None and crs.is_geographic:
        _check_degrees(x, y)
    if valued and not wanted.time:
        warn_if_pooled(x, y, sheet.sample)
    columns = dict(zip(wanted.others[valued:], others, strict=True))
    skipped = int((~usable).sum())
    return PointTable(x, y, values, crs, skipped, columns, cells.index[usable], times)


def read_points(
    source: Any,
    *,
    value: str | None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    columns: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
) -> PointTable:
    """Read stations from a DataFrame, a GeoDataFrame, or a CSV, Parquet or vector file.

    Parameters
    ----------
    value, columns
        The column of measurements (None for places alone), and further numeric columns to return.
    x, y
        The coordinate columns; by default the geometry, or columns with the usual names.
    crs
        The CRS of the coordinates; by default the file's, or EPSG:4326 for columns named as
        longitude and latitude, or none.
    time
        The column of dates, or the columns of year, month and, if there are any, day and hour.
    """
    crs = parse_crs(crs)
    measured = () if value is None else (value,)
    dated = () if time is None else (time,) if isinstance(time, str) else tuple(time)
    degrees = crs is not None and crs.is_geographic
    wanted = Wanted(x, y, (*measured, *columns), degrees, 2 + len(measured), dated)
    try:
        return _read_points(source, wanted, crs)
    except InputError as error:
        what = Location.of(source) if is_path(source) else "the table"
        raise InputError(f"Cannot read points from {what}. {error}") from None


def locate_points(points: PointTable, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points' fractional rows and columns on a grid, and which of them lie on it.

    Whole numbers are pixel centres. Points with no CRS are taken to be in the grid's.
    """

    def place(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = grid.locate(x, y, points.crs)
        return rows, columns, grid.covers(rows, columns)

    if points.crs is not None and grid.unplaced:
        raise InputError(
            "The points are places on a map, and the raster has no coordinates. Give it a CRS and "
            "a transform, or its 2-D longitudes and latitudes."
        )
    if points.crs is None and (grid.geographic or grid.by_mesh(None)):
        try:
            _check_degrees(points.x, points.y)
        except InputError as error:
            raise InputError(f"The grid is in degrees, but the table is not. {error}") from None
    rows, columns, inside = place(points.x, points.y)
    swapped = place(points.y, points.x)[2].mean() if inside.mean() < 0.5 else 0
    if swapped > 10 * inside.mean() and (swapped > 0.5 or not inside.any()):
        raise InputError(
            f"{inside.sum()} of the {len(inside)} points lie on the grid, but {swapped:.0%} would "
            "if x and y (longitude and latitude) were swapped. Name the columns with --x and --y."
        )
    if not inside.any():
        raise InputError(f"None of the {len(inside)} points lies on the grid. {_why(points, grid)}")
    return rows, columns, inside


def _why(points: PointTable, grid: Grid) -> str:
    degrees = np.abs(points.x).max() <= 360 and np.abs(points.y).max() <= 90
    if (
        degrees
        and not (grid.geographic or grid.mesh)
        and not (points.crs and points.crs.is_geographic and grid.crs)
    ):
        remedy = "Pass --crs EPSG:4326." if grid.crs else "Give the template a CRS."
        return f"They look like degrees, and the grid is in projected units. {remedy}"
    x, y, _ = grid.place(grid.shape[0] / 2, grid.shape[1] / 2)
    return (
        f"They lie around ({np.median(points.x):g}, {np.median(points.y):g}), and the grid around "
        f"({x:g}, {y:g}). Check --crs, which is the CRS of the points."
    )

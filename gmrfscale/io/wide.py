"""Records whose stations are named, with their places in a second table.

A wide record has a column for each station, and a long one a column of their names.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.columns import Wanted, find_column
from gmrfscale.io.delimited import Sheet, parse_numbers
from gmrfscale.io.stations import blank_codes
from gmrfscale.io.table_dates import parse_dates
from gmrfscale.io.tables import PointTable, load_table, read_points


def _every_column(check: Callable[[Sequence[Any]], Any], header: Sequence[Any]) -> list[int]:
    check(header)
    return list(range(len(header)))


def _whole(source: Any, check: Callable[[Sequence[Any]], Any], what: str) -> Sheet:
    """Return all the columns of a table whose header passes `check`, and its index as one more."""
    try:
        table = load_table(source, partial(_every_column, check))
    except InputError as error:
        raise InputError(f"Cannot read {what}. {error}") from None
    if isinstance(table, Sheet):
        return table
    plain = isinstance(table.index, pd.RangeIndex) or table.index.name in table.columns
    return Sheet(table.reset_index(drop=plain), ",", None, table.head())


def _names(cells: Any) -> pd.Index:
    return pd.Index([str(cell).strip() for cell in cells])


def _places(stations: Any, about: dict[str, Any]) -> tuple[PointTable, list[pd.Index]]:
    """Return the stations' places, and each column that could hold their names."""
    sheet = _whole(stations, Wanted(about["x"], about["y"], (), False), "the stations")
    parsed = isinstance(sheet.cells.index, pd.RangeIndex)
    places = read_points(sheet.cells if parsed else stations, value=None, **about)
    columns = [_names(column) for _, column in sheet.cells.loc[places.labels].items()]
    return places, [names for names in columns if names.is_unique]


def read_named(
    source: Any, stations: Any, *, value: str, time: Sequence[str], **about: Any
) -> PointTable:
    """Return a row for each reading. `about` holds `read_points`'s keywords for the stations."""
    places, candidates = _places(stations, about)

    def dated(header: Sequence[Any]) -> list[int]:
        return [find_column(header, name) for name in time]

    sheet = _whole(source, dated, "the record")
    cells, when = sheet.cells, dated(list(sheet.cells))
    others = cells.iloc[:, np.delete(np.arange(cells.shape[1]), when)]
    wide = value not in _names(others.columns)
    given = (
        [_names(others.columns)] if wide else [_names(c) for n, c in others.items() if n != value]
    )
    matches = (names.get_indexer(each) for each in given for names in candidates)
    found = max(matches, key=lambda at: np.unique(at[at >= 0]).size, default=np.array([-1]))
    if (found < 0).all():
        raise InputError(
            "No column of the stations holds the record's names, each once. The record needs a "
            "column for each station, or a column of their names beside that of the values."
        )
    if lost := np.count_nonzero(found < 0):
        what = "columns" if wide else "rows"
        message = f"Left out of the record: {lost:,} {what} that name no station with a place."
        warnings.warn(message, GmrfWarning, stacklevel=2)
    if wide:
        column = pd.Series(others.iloc[:, found >= 0].to_numpy().ravel(), name=value)
        rows, station = (
            np.repeat(np.arange(len(cells)), (found >= 0).sum()),
            np.tile(found[found >= 0], len(cells)),
        )
    else:
        rows = np.flatnonzero(found >= 0)
        column, station = others.iloc[rows, find_column(list(others), value)], found[rows]
    values, labels = _numbers(column, sheet, cells.index[rows]), cells.index[rows]
    times = parse_dates(cells.iloc[:, when])[rows]
    if not (usable := np.isfinite(values) & ~np.isnat(times)).any():
        raise InputError("No row of the record has both a date and a value.")
    station = station[usable]
    return replace(
        places,
        x=places.x[station],
        y=places.y[station],
        values=values[usable],
        skipped=0 if wide else int(np.count_nonzero(~usable)),
        columns={name: each[station] for name, each in places.columns.items()},
        labels=labels[usable],
        times=times[usable],
    )


def _numbers(column: pd.Series, sheet: Sheet, labels: pd.Index) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        values = np.array(column.to_numpy(float, na_value=np.nan))
    else:
        values, unreadable = parse_numbers(column, sheet.separator, sheet.mark)
        if unreadable.any():
            at = int(unreadable.argmax())
            raise InputError(
                f"{column.iloc[at]!r} (row {labels[at]} of the record) is not a number. Correct "
                "the cell or leave it empty."
            )
    blank_codes(values, str(column.name), labels, coordinate=False)
    return values

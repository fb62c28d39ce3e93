"""Rows of a station table that are no measurement: codes, totals, strays and repeats."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gmrfscale.errors import GmrfWarning
from gmrfscale.io.codes import isolated_codes, tally
from gmrfscale.io.columns import bare_name
from gmrfscale.io.delimited import TAIL_ROWS
from gmrfscale.io.table_dates import looks_dated

_TOTAL = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totale|sum|summe|suma|somme|gesamt|mean|average|avg|mittel"
    r"|mittelwert|moyenne|median|min|max|minimum|maximum|count|std|stdev)\W*",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r".*(date|datum|fecha|timestamp).*|(obs)?time|year|month|day|doy|jahr")
_LEAST_PLACES = 8
_STRAY_SHARE = 0.05
_STRAY_RATIO = 6


def _listed(labels: Any) -> str:
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"row{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:10]))}{more}"


def _warn(message: str) -> None:
    warnings.warn(message, GmrfWarning, stacklevel=3)


def blank_codes(column: np.ndarray, name: str, labels: pd.Index, *, coordinate: bool) -> None:
    """Put NaN in place of the codes for missing in a column, with a warning."""
    for code in isolated_codes(tally(column[np.isfinite(column)])):
        rows = column == code.value
        found = f"{name} is {code} in {rows.sum():,} rows ({_listed(labels[rows])})"
        if code.sure:
            column[rows] = np.nan
            _warn(f"{found}. That is taken as a code for missing; empty the cells to confirm it.")
        elif not coordinate:
            _warn(f"{found}, which are used as they are. If that means missing, empty the cells.")


def labelled_totals(sample: pd.DataFrame) -> list[Any]:
    """Return the labels of closing rows that have a word such as Total where no other row has."""
    found = []
    for column in (sample.index, *(column for _, column in sample.items())):
        marked = np.array([isinstance(c, str) and bool(_TOTAL.fullmatch(c)) for c in column])
        closing = int(marked.sum())
        if 0 < closing <= min(TAIL_ROWS, len(marked) / 3) and marked[-closing:].all():
            found += list(sample.index[-closing:])
    return found


def _sums_up(row: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a row is the sum or the mean of the others in both coordinates."""
    others = others[:, np.isfinite(others[:2]).all(axis=0)]
    if others.shape[1] < 4 or not np.isfinite(row).all() or np.isnan(others).all(axis=1).any():
        return False
    slack = 1e-3 * (np.nanmax(others, axis=1) - np.nanmin(others, axis=1))
    summed = np.abs(row - np.nansum(others, axis=1)) <= slack + 1e-4 * np.abs(row)
    beyond = (row > np.nanmax(others, axis=1)) | (row < np.nanmin(others, axis=1))
    # A station may well stand at the centre, so a mean must also agree in its value, closely.
    averaged = np.abs(row - np.nanmean(others, axis=1)) <= slack / 100
    exact = len(row) > 2 and averaged.all() and (row != np.round(row, 3)).any()
    return bool((summed[:2].all() and beyond[:2].any()) or exact)


def summary_rows(numbers: np.ndarray, labels: pd.Index, sample: pd.DataFrame) -> np.ndarray:
    """Return which rows of (x, y, value) close a spreadsheet with totals, and warn of them."""
    found = np.zeros(len(labels), bool)
    found[-TAIL_ROWS:] = labels[-TAIL_ROWS:].isin(labelled_totals(sample))
    placed = np.flatnonzero(np.isfinite(numbers[:2]).all(axis=0))
    for row in placed[-TAIL_ROWS:]:
        found[row] |= _sums_up(numbers[:, row], numbers[:, :row][:, ~found[:row]])
    if placed.size and not found.any():  # Totals may also head the table.
        found[placed[0]] = _sums_up(numbers[:, placed[0]], numbers[:, placed[0] + 1 :])
    if (left := found & np.isfinite(numbers).all(axis=0)).any():
        _warn(f"The table's totals or averages are left out: {_listed(labels[left])}.")
    return found


def warn_if_pooled(x: np.ndarray, y: np.ndarray, sample: pd.DataFrame) -> None:
    """Warn if stations repeat in a table that has several dates."""
    places = len(pd.unique(x + 1j * y))
    if places > 0.9 * len(x):
        return
    for name, column in sample.items():
        dated = _DATE_NAME.fullmatch(bare_name(name)) or looks_dated(column)
        if dated and column.astype(str).nunique() > 1:
            _warn(
                f"The table has {len(x):,} rows at {places:,} places, and dates in the column "
                f"{name!r}. All dates are pooled as repeated readings of one map. For a map of "
                f"each date pass --time {name} (in Python, time={name!r}), or keep one date's rows."
            )
            return


def _around_the_globe(x: np.ndarray) -> np.ndarray:
    """Return longitudes in the turn that spans least, if that is much less than they span now."""
    ordered = np.unique(x % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if 360 - gaps.max() >= np.ptp(x) - 90:
        return x
    west = ordered[(gaps.argmax() + 1) % len(ordered)]
    turned = np.where(x % 360 < west, x % 360 + 360, x % 360)
    return turned - 360 * (turned.max() > 360)


def _strays(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return which few points lie several times further from the middle than all the others."""
    places = np.unique(x + 1j * y)
    if len(places) < _LEAST_PLACES:
        return np.zeros(len(x), bool)
    middle = np.median(places.real) + 1j * np.median(places.imag)
    outer = np.sort(np.abs(places - middle))[-1 - max(2, int(_STRAY_SHARE * len(places))) :]
    jumps = np.flatnonzero(outer[1:] > _STRAY_RATIO * outer[:-1])
    return np.abs(x + 1j * y - middle) > (outer[jumps[0]] if jumps.size else np.inf)


def extent(
    x: np.ndarray, y: np.ndarray, labels: pd.Index | None, geographic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' lowest and highest (x, y), without a few strays, which draw a warning."""
    stray = _strays(_around_the_globe(x) if geographic else x, y)
    if stray.any():
        rows = _listed(np.flatnonzero(stray) if labels is None else labels[stray])
        _warn(
            f"The grid leaves out {rows}, which at ({x[stray][0]:g}, {y[stray][0]:g}) is far from "
            "all other points. Correct the coordinates, or give --bounds that include them."
        )
    x, y = _around_the_globe(x[~stray]) if geographic else x[~stray], y[~stray]
    return np.array([x.min(), y.min()]), np.array([x.max(), y.max()])

"""The time axis of a raster, in any CF calendar."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.errors import InputError

MAX_DATES = 100_000
_EPOCH = "days since 1970-01-01"
_TIME_NAMES = {"time", "times", "t", "date", "dates", "datetime"}
_GREGORIAN_YEAR = 365.2425
_YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_UNIT_DAYS = {"week": 7.0, "day": 1.0, "d": 1.0, "hour": 1 / 24, "hr": 1 / 24, "h": 1 / 24}
_UNIT_DAYS |= {"minute": 1 / 1440, "min": 1 / 1440, "second": 1 / 86400, "sec": 1 / 86400}
_UNIT_DAYS |= {"millisecond": 1e-3 / 86400, "microsecond": 1e-6 / 86400, "nanosecond": 1e-9 / 86400}
_ISO = re.compile(
    r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?Z?)?)?)?"
)


@dataclass(frozen=True, eq=False)
class Dates:
    """The dates along the dimension `dim`, in the raster's order, which need not be sorted.

    `days` are float64 days since 1970-01-01 in `calendar`, whose year has `year` days. An axis of
    plain numbers has neither: its `days` are those numbers, or the positions if it is bare.
    `coordinate` holds the dates as the user has them, under `name`.
    """

    dim: str
    days: np.ndarray
    year: float | None
    calendar: str | None
    name: str
    coordinate: xr.Variable

    def labels(self, form: str = "") -> list[str]:
        """Return the dates as text in a strftime `form`: by default the shortest distinct one."""
        if self.calendar is None:
            return [f"{day:g}" for day in self.days]
        moments = cftime.num2date(
            np.rint(self.days * 86400), "seconds since 1970-1-1", self.calendar
        )
        for each in [form] if form else ["%Y-%m-%d", "%Y-%m-%dT%H%M%S"]:
            labels = [moment.strftime(each) for moment in moments]
            if len(set(labels)) == len(labels):
                break
        return labels


def _year(calendar: str) -> float:
    return _YEARS.get(calendar, _GREGORIAN_YEAR)


def _cf_axis(attrs: Mapping[Any, Any]) -> tuple[str, float, float] | None:
    """Return the calendar, and the origin and the unit in days, of ``UNIT since DATE``."""
    unit, since, origin = str(attrs.get("units", "")).partition(" since ")
    if not since:
        return None
    try:
        start = cftime.num2date(0, f"days since {origin}", str(attrs.get("calendar", "standard")))
    except (ValueError, TypeError):
        return None
    year = _year(start.calendar)
    length = (_UNIT_DAYS | {"year": year, "month": year / 12}).get(unit.lower().removesuffix("s"))
    if length is None:
        return None
    return start.calendar, float(cftime.date2num(start, _EPOCH, start.calendar)), length


def _measure(coordinate: xr.Variable) -> tuple[np.ndarray, str | None] | None:
    """Return a coordinate's days and calendar, or None if it holds neither dates nor numbers."""
    values = coordinate.values
    if values.dtype.kind == "O" and all(isinstance(v, cftime.datetime) for v in values):
        calendar = values[0].calendar
        return np.asarray(cftime.date2num(values, _EPOCH, calendar), float), calendar
    if values.dtype.kind in "OUT" and all(
        isinstance(v, datetime.date) or (isinstance(v, str) and len(v) > 5 and _ISO.fullmatch(v))
        for v in values
    ):
        stamps = pd.to_datetime(values.tolist(), utc=True, format="ISO8601", errors="coerce")
        values = stamps.tz_localize(None).to_numpy()
    if values.dtype.kind == "M":
        elapsed = values.astype("datetime64[us]") - np.datetime64("1970-01-01")
        return elapsed / np.timedelta64(1, "D"), "proleptic_gregorian"
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), None
    if values.dtype.kind not in "iuf":
        return None
    calendar, origin, unit = _cf_axis(coordinate.attrs) or (None, 0.0, 1.0)
    return origin + unit * values.astype(float), calendar


def find_dates(coords: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> Dates | None:
    """Return the time axis among the dimensions in `sizes`, or None if there is none.

    Calendar dates come before plain numbers, a longer axis before one of a single date, and a
    dimension's own coordinate before another along it. A coordinate that lacks a date is not used.
    """
    named = [dim for dim in sizes if str(dim).lower() in _TIME_NAMES]
    bare = {dim: xr.Variable(dim, np.arange(sizes[dim])) for dim in named if dim not in coords}
    found = []
    for name, coordinate in {**coords, **bare}.items():
        if coordinate.ndim != 1 or (dim := str(coordinate.dims[0])) not in sizes:
            continue
        timed = str(name).lower() in _TIME_NAMES or coordinate.attrs.get("axis") == "T"
        # Catalogues attach dates of processing as text, beside the date of acquisition.
        if coordinate.dtype.kind in "UT" and not timed and name != dim:
            continue
        days, calendar = _measure(coordinate) or (np.array(np.nan), None)
        if np.isfinite(days).all() and (calendar or timed):
            year = _year(calendar) if calendar else None
            found.append(Dates(dim, days, year, calendar, name, coordinate))
    return min(
        found,
        key=lambda dates: (dates.calendar is None, len(dates.days) == 1, dates.name != dates.dim),
        default=None,
    )


def dates_of(array: xr.DataArray | xr.Dataset, spatial: Iterable[Any] = ()) -> Dates | None:
    """Return the time axis of an xarray object, leaving out the `spatial` dimensions."""
    coords = {str(name): coord.variable for name, coord in array.coords.items()}
    return find_dates(coords, {str(d): n for d, n in array.sizes.items() if d not in spatial})


def _moment(given: Any, calendar: str) -> cftime.datetime:
    date: Callable[..., cftime.datetime] = cftime.datetime
    try:
        if isinstance(given, str) and (match := _ISO.fullmatch(given.strip())):
            year, *rest = match.groups()
            parts = [int(part or n < 2) for n, part in enumerate(rest)]
            return date(int(year), *parts, calendar=calendar)
        if isinstance(given, Real) or (isinstance(given, str) and not re.match(r"\d{4}", given)):
            raise ValueError
        if not isinstance(stamp := given, cftime.datetime):
            stamp = pd.Timestamp(given)
            stamp = stamp.tz_convert(None) if stamp.tzinfo else stamp
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        return date(*(getattr(stamp, field) for field in fields), calendar=calendar)
    except (ValueError, TypeError):
        raise InputError(
            f"{given!r} in times is not a date of the raster's {calendar} calendar. Write dates as "
            "2020-08-15 or 2020-08-15T12:00, or give a frequency such as 10D."
        ) from None


def _at_frequency(dates: Dates, frequency: str) -> list[Any]:
    ends = np.rint(np.array([dates.days.min(), dates.days.max()]) * 86400e6).astype(np.int64)
    unit = "microseconds since 1970-01-01"
    start, end = cftime.num2date(ends, unit, dates.calendar or "standard")
    span: dict[str, Any] = {"freq": frequency, "calendar": dates.calendar, "use_cftime": True}
    if dates.coordinate.dtype.kind == "M":  # pandas knows more frequencies, such as weeks.
        start, end, span = start.isoformat(), end.isoformat(), {"freq": frequency}
    try:
        first, second = xr.date_range(start, periods=2, **span)
        step = (second - first).total_seconds() / 86400
        if step <= 0:
            raise ValueError
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"times must be dates, or a frequency such as 10D, 12h or MS, not {frequency!r}."
        ) from None
    if np.ptp(dates.days) > MAX_DATES * step:
        raise InputError(f"times={frequency!r} gives over {MAX_DATES:,} dates. Use a longer step.")
    return list(xr.date_range(start, end, **span))


def _plain_values(dates: Dates, times: list[Any]) -> np.ndarray:
    try:
        if dates.coordinate.dtype.kind == "m":
            return pd.to_timedelta(times).to_numpy()
        return np.array([float(time) for time in times])
    except (ValueError, TypeError):
        raise InputError(
            f"The raster's {dates.dim} holds no dates, so times must be numbers along it, not "
            f"{times[0]!r}. To use dates, give the raster a coordinate of dates."
        ) from None


def _calendar_values(dates: Dates, times: list[Any], calendar: str) -> np.ndarray:
    like = dates.coordinate
    if like.dtype.kind in "iuf" and (axis := _cf_axis(like.attrs)):
        if all(isinstance(time, Real) for time in times):
            return np.array(times, float)
        days = cftime.date2num([_moment(time, calendar) for time in times], _EPOCH, calendar)
        return np.round((np.asarray(days, float) - axis[1]) / axis[2], 9)
    moments = [_moment(time, calendar) for time in times]
    if isinstance(like.values[0], cftime.datetime):
        counts = cftime.date2num(moments, "microseconds since 1970-01-01", calendar)
        return cftime.num2date(counts, "microseconds since 1970-01-01", calendar)
    values = np.array([moment.isoformat() for moment in moments], "datetime64[us]")
    finest = values.astype("datetime64[ns]")
    return finest if (finest.astype(values.dtype) == values).all() else values


def resolve_times(dates: Dates | None, times: Any) -> Dates:
    """Return the dates that a user asks for, in the calendar and the form of the raster's own.

    `times` is one date or a list of them, in the order wanted, or a pandas frequency such as
    "10D", which runs from the raster's first date to its last. Text may list dates with commas.
    """
    if dates is None:
        raise InputError("times needs a raster with dates, and this one has no time dimension.")
    if isinstance(times, str) and dates.calendar and re.fullmatch(r"[\d.]*[A-Za-z][\w-]*", times):
        times = [times] if re.match(r"\d{8}T", times) else _at_frequency(dates, times)
    elif isinstance(times, str):
        times = [part.strip() for part in times.split(",")]
    times = list(np.ravel(times if hasattr(times, "dtype") else np.array(times, object)))
    if not 0 < len(times) <= MAX_DATES:
        raise InputError(f"times gives {len(times):,} dates. It must give 1 to {MAX_DATES:,}.")
    if dates.calendar is None:
        values = _plain_values(dates, times)
    else:
        values = _calendar_values(dates, times, dates.calendar)
    attrs = {k: v for k, v in dates.coordinate.attrs.items() if k not in ("bounds", "actual_range")}
    coordinate = xr.Variable(dates.dim, values, attrs)
    days = (_measure(coordinate) or (np.array(np.nan),))[0]
    if not np.isfinite(days).all() or len(np.unique(days)) < len(days):
        raise InputError("times holds a date twice, or one that is missing. Give each date once.")
    return replace(dates, days=days, coordinate=coordinate)

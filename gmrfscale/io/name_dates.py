"""Dates inside the names of files and bands."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_CLOCK = r"(?P<hour>\d\d)[-:_.h]?(?P<minute>\d\d)(?:[-:_.m]?(?P<second>\d\d)(?:\.\d+(?=Z|$))?)?"
_TIME = rf"(?:(?:[T ]|(?=\d{{6}})|[_.-](?=\d{{6}}(?!\d)|\d\d[:h]\d\d)){_CLOCK}Z?|T(?P<only>\d\d))?"
_DAY = rf"{_YEAR}(?P<gap>[-_./]?)(?P<month>\d\d)(?P=gap)(?P<day>\d\d){_TIME}"
_ORDINAL = rf"{_YEAR}(?P<ordinal>\d{{3}})"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH_NAME = rf"(?<![a-z])(?P<word>{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_PAIR = r"(?P<{}>\d\d)[-_.](?P<{}>\d\d)[-_.]" + _YEAR
# From the most to the least certain. The first is Landsat's scene identifier before the
# collections, and the second the day of the year of MODIS and VIIRS.
_WHOLE_DAYS = (
    rf"L[COTEM]\d{{7}}{_ORDINAL}(?=[A-Z]{{3}}\d\d)",
    rf"(?<![a-z])(?:A|doy){_ORDINAL}(?:[._]?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?)?",
    _DAY,
    rf"{_ORDINAL}(?:T{_CLOCK})?",
    rf"{_YEAR}[-_.](?:doy|d)?(?P<ordinal>\d{{3}})",
    rf"(?P<day>\d\d?)[-_. ]?{_MONTH_NAME}[-_. ]?{_YEAR}",
    rf"{_YEAR}(?P<gap>[-_.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
)
_EITHER_ORDER = tuple(
    _PAIR.replace("{}", first, 1).replace("{}", second, 1)
    for first, second in (("day", "month"), ("month", "day"))
)
_PERIODS = (
    rf"{_YEAR}[-_./]?(?P<month>\d\d)",
    rf"{_YEAR}[-_. ]?{_MONTH_NAME}",
    rf"{_MONTH_NAME}[-_. ]?{_YEAR}",
    rf"(?<!\d[-_.]){_YEAR}(?![-_.]\d)",
)

Dated = tuple[np.datetime64, str]


def _date(fields: dict[str, str | None]) -> np.datetime64:
    def number(name: str, default: int = 0) -> int:
        return int(fields.get(name) or default)

    month = _MONTHS.index(word.lower()) + 1 if (word := fields.get("word")) else number("month", 1)
    clock = number("hour", number("only")), number("minute"), number("second")
    start = datetime.datetime(number("year"), month, number("day", 1), *clock)
    moment = start + datetime.timedelta(number("ordinal", 1) - 1)
    if moment.year != start.year:
        raise ValueError
    return np.datetime64(moment, "ns")


def _search(name: str, patterns: Sequence[str]) -> Dated | None:
    for pattern in patterns:
        for match in re.finditer(rf"(?<!\d){pattern}(?!\d)", name, re.IGNORECASE):
            with suppress(ValueError):
                return _date(match.groupdict()), f"{name[: match.start()]}_{name[match.end() :]}"
    return None


def dates_in_names(names: Sequence[str], *, periods: bool = True) -> list[Dated | None]:
    """Return each name's first date and the rest of the name, or None where it has no date.

    Dates that end in the year are read only if day first or month first fits all, and not both.
    With `periods`, names that hold no day are searched for a month or a year.
    """
    orders = [[_search(name, [order]) for name in names] for order in _EITHER_ORDER]
    fitting = [found for found in orders if all(found)]
    # The last four digits of one date and the start of what follows may look like another.
    if len(fitting) == 1 or (fitting and fitting[0] == fitting[1]):
        return fitting[0]
    found = [_search(name, _WHOLE_DAYS) for name in names]
    if any(found) or any(map(any, orders)) or not periods:
        return found
    return [_search(name, _PERIODS) for name in names]


def band_dates(descriptions: Sequence[str]) -> np.ndarray | None:
    """Return the dates of bands whose descriptions each hold one of their own, or else None."""
    found = dates_in_names(descriptions, periods=False)
    if not all(found) and all(re.fullmatch(r"\d{4}-\d\d", text) for text in descriptions):
        found = dates_in_names(descriptions)  # Any other number may be a wavelength.
    dates = [each[0] for each in found if each]
    return np.array(dates) if len(set(dates)) == len(descriptions) else None

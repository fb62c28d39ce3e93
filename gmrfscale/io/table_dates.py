"""Dates as people and spreadsheets spell them. A column that could mean two things is refused."""

import datetime
import re
import warnings
from contextlib import suppress
from typing import NoReturn

import numpy as np
import pandas as pd

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.delimited import MISSING, tidy

# The first letters of the months in English, German, French, Spanish, Italian and Portuguese.
_MONTHS = (
    *("jan|ene|gen|jän", "f[eé][bv]", "m[aä]r|mrz", "a[pvb]r", "ma[yig]", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]"),
)
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d\d?)(?::|(?=\s*[ap]\.?m))(\d\d)?(?::(\d\d(?:[.,]\d+)?))?"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)?(\d\d)?z?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_EXCEL_ORIGIN = datetime.datetime(1899, 12, 30)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def _split_clock(text: str) -> tuple[str, datetime.timedelta]:
    """Return the text without its time of day, and that time in UTC."""
    if match := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
    if not (match := _CLOCK.search(text := re.sub(r"(\dt\d\d)$", r"\1:00", text))):
        return text, datetime.timedelta()
    hour, minute, second, half, sign, hours, minutes = match.groups("0")
    if int(hour) > (24 if half == "0" else 12) or int(minute) > 59:
        raise ValueError
    clock = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    east = (60 * int(hours) + int(minutes)) * (-1 if sign == "-" else 1)
    seconds = float(second.replace(",", "."))
    return text[: match.start()], datetime.timedelta(
        hours=clock, minutes=int(minute) - east, seconds=seconds
    )


def _parse(text: str, order: str) -> datetime.datetime:
    """Read one date. `order` decides only what its own form leaves open."""
    text, clock = _split_clock(_WEEKDAY.sub("", text))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]", " ", text)
    numbers, words = re.findall(r"\d+", text), re.findall(r"[^\W\d_]+", text)
    named = [n for word in words for n, month in enumerate(_MONTHS, 1) if re.match(month, word)]
    if len(words) > 1 or len(named) != len(words) or not 2 <= len(numbers) + len(named) <= 3:
        raise ValueError
    long = [len(number) == 4 for number in numbers]
    if len(numbers) + len(named) == 2:  # A month. "Jan-05" may be a day, so a year has four digits.
        roles = "".join("y" if is_year else "m" for is_year in long)
    elif named:
        roles = (
            "yd" if long[0] or (order == "ymd" and not any(long) and text[0].isdigit()) else "dy"
        )
    else:
        roles = "ymd" if long[0] else "dmy" if long[2] and order == "ymd" else order
    parts = dict(zip(roles, numbers, strict=True))
    if len(parts.get("y", "")) not in (2, 4) or (named and "m" in parts):
        raise ValueError
    year = int(parts["y"])
    year += 0 if len(parts["y"]) == 4 else 1900 if year >= 69 else 2000
    month = named[0] if named else int(parts.get("m", 0))
    return datetime.datetime(year, month, int(parts.get("d", 1))) + clock


def _attempt(text: str, order: str) -> datetime.datetime | None:
    with suppress(ValueError, OverflowError):
        return _parse(text, order)
    return None


def _from_numbers(texts: list[str], name: str) -> list[datetime.datetime | None] | None:
    """Read years, YYYYMM, a spreadsheet's day numbers or Unix times; None for other forms."""
    if not all(re.fullmatch(r"\d+([.,]\d*)?", text) for text in texts):
        return None
    numbers = np.array([text.replace(",", ".") for text in texts], float)
    low, high, whole = numbers.min(), numbers.max(), not (numbers % 1).any()
    if whole and low >= 1600 and high <= 2300:
        return [datetime.datetime(int(n), 1, 1) for n in numbers]
    if whole and low >= 160001 and high <= 230012:
        return [_attempt(f"{n // 100:.0f}-{n % 100:.0f}", "ymd") for n in numbers]
    compact = [_attempt(f"{n:.0f}", "ymd") for n in numbers]
    if whole and all(date and 1600 <= date.year <= 2300 for date in compact):
        return compact
    if low >= 367 and high < 80_000:
        origin, seconds, kind = _EXCEL_ORIGIN, numbers * 86400, "a spreadsheet's day numbers"
    elif low >= 1e8 and high < 1e13:
        unit = 1 if high < 1e10 else 1000
        origin, seconds, kind = datetime.datetime(1970, 1, 1), numbers / unit, "Unix times"
    else:
        return compact
    dates = [origin + datetime.timedelta(seconds=round(second)) for second in seconds]
    warnings.warn(
        f"The numbers in {name} are read as {kind}, so {texts[0]} is {dates[0]:%Y-%m-%d}. If that "
        "is wrong, write the dates as 2020-06-11.",
        GmrfWarning,
        stacklevel=2,
    )
    return list(dates)


def _from_texts(texts: list[str], name: str, rows: list[object]) -> list[datetime.datetime | None]:
    def refuse(number: int, problem: str) -> NoReturn:
        raise InputError(
            f"{texts[number]!r} (column {name}, row {rows[number]}) {problem}. Write the dates as "
            "2020-06-11, or pass a DataFrame in which they are parsed."
        )

    numeric = _from_numbers(texts, name)
    readings = [numeric] if numeric else [[_attempt(t, order) for t in texts] for order in _ORDERS]
    whole = [dates for dates in readings if all(dates)]
    if not whole:
        refuse(min(readings, key=lambda dates: dates.count(None)).index(None), "is not a date")
    # Beside the name of a month, two digits at the end are the year, as spreadsheets write it.
    for other in [] if re.search("[a-z]{3}", texts[0]) else whole[1:]:
        for number, (one, two) in enumerate(zip(whole[0], other, strict=True)):
            if one != two:
                refuse(number, f"is ambiguous: it may be {one:%Y-%m-%d} or {two:%Y-%m-%d}")
    return whole[0]


def _joined(columns: pd.DataFrame) -> pd.Series:
    """Return the columns year, month, day and hour, or date and time, as one of text."""
    parts = [tidy(c.astype("string")).str.removesuffix(".0") for _, c in columns.items()]
    text = parts[0]
    for number, part in enumerate(parts[1:], 1):
        clock = number == 3 or part.str.contains(":").any()
        text = text + (" " if clock else "-") + part + (":00" if number == 3 else "")
    return text.mask(np.any([part.isin({*MISSING, "nat"}) for part in parts], axis=0), "")


def parse_dates(columns: pd.DataFrame) -> np.ndarray:
    """Return the dates that one column or several hold as datetime64, NaT where they are empty."""
    column, name = columns.iloc[:, 0], ", ".join(map(str, columns.columns))
    if columns.shape[1] == 1 and pd.api.types.is_datetime64_any_dtype(column):
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
    codes, texts = pd.factorize(_joined(columns))
    firsts = columns.index[np.unique(codes, return_index=True)[1]]
    given, dates = np.flatnonzero(texts != ""), np.full(len(texts), "NaT", "datetime64[us]")
    if given.size:
        dates[given] = _from_texts(list(texts[given]), name, list(firsts[given]))
    return dates[codes]


def looks_dated(column: pd.Series) -> bool:
    """Return whether most cells are dates with a day, a month and a year."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    texts = [cell.strip().lower() for cell in map(str, column) if len(cell) >= 8]
    full = [text for text in texts if not re.fullmatch(r"-?\d*[.,]\d*", text)]
    return sum(any(_attempt(text, order) for order in _ORDERS) for text in full) > len(column) / 2

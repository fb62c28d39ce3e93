"""Codes for missing data that no tag declares, such as -9999, told apart from real extremes.

A value counts as a code if it is one of the usual ones and a wide gap parts it from all the other
values. So a depth of -9999 m among depths of -9990 m is a measurement.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.packing import Packing

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(4)]
_TYPE_ENDS = [-32768, -32767, 32767, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, 1e20, 9.96921e36]
# Nothing but a code takes these values at the far end of a data set.
_PLAIN = np.array(
    [*_TYPE_ENDS, -8888, -7777, -6999, *(-n for n in _NINES if n != 99)]
    + [n for n in _NINES if n > 10_000 or (n > 999 and n % 1)]
)
# A measurement or a saturated sensor may take these, so they need a wider gap.
_DOUBTFUL = np.array([-99, 99.9, 99.99, 255, 999, 9999, 65535])
_HUGE = 1e19
_MOST_CODES = 8

Tally = dict[str, Any]


@dataclass(frozen=True)
class Code:
    """A `stored` code that reads as `value` in `count` places. It is `sure`, or only likely."""

    stored: float
    value: float
    count: int
    sure: bool

    def __str__(self) -> str:
        single = abs(self.stored) >= _HUGE and abs(self.stored) < 3.5e38
        return f"{self.stored:.7g}" if single else f"{self.stored:.12g}"


def usual_code(value: float, *, plain: bool = False) -> float | None:
    """Return the usual code that a stored value is, allowing for single precision, or None."""
    codes = _PLAIN if plain else np.concatenate([_PLAIN, _DOUBTFUL])
    nearest = codes[np.abs(codes - value).argmin()]
    if abs(nearest - value) <= 2e-7 * abs(nearest):
        return float(nearest)
    return float(value) if _HUGE <= abs(value) < np.inf else None


def _stored(value: float, packing: Packing | None) -> float | None:
    """Return the code that a physical value stands for, as it is or before any band's scaling."""
    forms = [value]
    if packing is not None and packing.scaled:
        unpacked = (value - np.asarray(packing.offset)) / np.asarray(packing.scale)
        forms = [*(unpacked if packing.dtype.kind == "f" else np.rint(unpacked)), value]
    return next((code for form in forms if (code := usual_code(form)) is not None), None)


def tally(values: np.ndarray, packing: Packing | None = None) -> Tally:
    """Return the usual codes at the two ends of finite values, and the range of the others."""
    found: list[tuple[float, float, int]] = []
    while True:
        ends = [float(values.min()), float(values.max())] if values.size else []
        codes = {end: code for end in ends if (code := _stored(end, packing)) is not None}
        if not codes or len(found) >= _MOST_CODES:
            return {
                "codes": np.reshape(found, (-1, 3)),
                "range": np.array(ends or [np.inf, -np.inf]),
            }
        for value, code in codes.items():
            found.append((code, value, int(np.count_nonzero(same := values == value))))
            values = values[~same]


def join_tallies(one: Mapping[str, Any], other: Mapping[str, Any]) -> Tally:
    """Return the tally of two sets of values together."""
    rows = np.concatenate([one["codes"], other["codes"]])
    keys, index = np.unique(rows[:, :2], axis=0, return_inverse=True)
    counts = np.bincount(index.ravel(), rows[:, 2], len(keys))
    (low, high), (lower, higher) = one["range"], other["range"]
    return {
        "codes": np.column_stack([keys, counts]),
        "range": np.array([min(low, lower), max(high, higher)]),
    }


def isolated_codes(counted: Mapping[str, Any]) -> list[Code]:
    """Return the codes of a tally that lie far from the other values."""
    (low, high), found = counted["range"], []
    for stored, value, count in np.asarray(counted["codes"]).tolist():
        plain = usual_code(stored, plain=True) is not None
        if low >= high:  # A constant or a mask has no spread to measure the gap by.
            gap = np.inf if plain and (low > high or abs(value - low) > abs(low)) else 0.0
        else:
            gap = max(low - value, value - high) / (high - low)
        if stored < 0 <= low and value < 0:
            gap = max(gap, 0.5 if plain else 1.5)  # Amounts are never negative.
        if gap > (0.25 if plain else 1):
            sure = plain or (gap > 5 and stored not in (255, 99.9, 99.99))
            found.append(Code(stored, value, int(count), sure))
    return found


def check_codes(counted: Mapping[str, Any], packing: Packing | None, what: str) -> None:
    """Refuse a raster that surely holds untagged codes, and warn if it is only likely."""
    codes = [] if packing is not None and packing.trusted else isolated_codes(counted)
    if not codes:
        return
    sure = [code for code in codes if code.sure]
    codes, (low, high) = sure or codes, counted["range"]
    tagged = [f"{code:.12g}" for code in (packing.codes if packing else ()) if np.isfinite(code)]
    listed = ",".join(dict.fromkeys([*map(str, codes), *tagged]))
    rest = f", while its other values lie from {low:g} to {high:g}" if low <= high else ""
    message = (
        f"{what} holds {' and '.join(map(str, codes))} in {sum(c.count for c in codes):,} pixels"
        f"{rest}. If that means missing, pass --nodata {listed} (in Python, "
        f"open_raster(raster, nodata=[{listed}])); if it is a measurement, --nodata nan."
    )
    if sure:
        raise InputError(message)
    warnings.warn(f"{message} It is used as data.", GmrfWarning, stacklevel=2)

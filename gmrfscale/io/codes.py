"""Codes for missing data that no tag declares, such as -9999, told apart from real extremes.

A value counts as a code if it is one of the usual ones and a wide gap parts it from all the other
values. So a depth of -9999 m among depths of -9990 m is a measurement.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.packing import Packing
from gmrfscale.windows import Shape, Window, block_windows

_NINES = [float("9" * digits) for digits in range(2, 11)]
_NINES += [
    float(f"{'9' * whole}.{'9' * part}") for whole in range(2, 6) for part in range(1, 7 - whole)
]
_TYPE_ENDS = [-32768, -32767, 32767, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -9.99e8]
# Nothing but a code takes these values at the far end of a data set.
_PLAIN = np.array(
    [*_TYPE_ENDS, -8888, -7777, -6999, *(-n for n in _NINES if n != 99)]
    + [n for n in _NINES if n > 10_000 or (n > 999 and n % 1)]
)
# A measurement or a saturated sensor may take these, so they need a wider gap.
_DOUBTFUL = np.array([-99, 99.9, 99.99, 255, 999, 9999, 65535])
_HUGE, _ABSURD = 1e19, 1e35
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
    # In single precision the longest runs of nines become powers of ten, which are no codes.
    if value == nearest or (value == float(np.float32(nearest)) and abs(value) % 10**8):
        return float(nearest)
    if not _HUGE <= abs(value) < np.inf:
        return None
    rounded = f"{abs(value):.6g}".partition("e")[0]
    return float(value) if abs(value) > _ABSURD or rounded in ("1", "9.99", "9.999") else None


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
        # Nor is 999 a code among pressures of 980 to 982.
        nearest = low if value < low else high
        if low < high and abs(value - nearest) <= abs(nearest) * (0.25 if plain else 1):
            continue
        if stored < 0 <= low and value < 0:
            gap = max(gap, 0.5 if plain else 1.5)  # Amounts are never negative.
        if gap > (0.25 if plain else 1):
            sure = plain or (gap > 5 and stored not in (255, 99.9, 99.99))
            found.append(Code(stored, value, int(count), sure))
    return found


def _described(codes: list[Code], counted: Mapping[str, Any], what: str) -> str:
    low, high = counted["range"]
    rest = f", while its other values lie from {low:g} to {high:g}" if low <= high else ""
    count = sum(code.count for code in codes)
    return f"{what} holds {' and '.join(map(str, codes))} in {count:,} pixels{rest}."


def check_codes(counted: Mapping[str, Any], packing: Packing) -> None:
    """Refuse a raster that surely holds untagged codes, and warn if it is only likely."""
    if packing.trusted or not (codes := isolated_codes(counted)):
        return
    sure = [code for code in codes if code.sure]
    tagged = [f"{code:.12g}" for code in packing.codes if np.isfinite(code)]
    listed = ",".join(dict.fromkeys([*map(str, sure or codes), *tagged]))
    message = (
        f"{_described(sure or codes, counted, 'The raster')} If that means missing, pass --nodata "
        f"{listed} (in Python, open_raster(raster, nodata=[{listed}])); if it is a measurement, "
        "--nodata nan."
    )
    if sure:
        raise InputError(message)
    warnings.warn(f"{message} It is used as data.", GmrfWarning, stacklevel=2)


def warn_of_codes(counted: Mapping[str, Any], what: str) -> None:
    """Warn of untagged codes in a side input, to which ``--nodata`` does not apply."""
    if codes := isolated_codes(counted):
        warnings.warn(
            f"{_described(codes, counted, what)} That is used as data. If it means missing, tag it "
            f"as nodata, or pass open_raster(path, nodata={codes[0]}) in its place.",
            GmrfWarning,
            stacklevel=2,
        )


def _tally_window(read: Callable[[Window], Any], packing: Packing, window: Window) -> Tally:
    values = read(window)[0]
    return tally(values[np.isfinite(values)], packing)


def scan_for_codes(job: Job, read: Callable[[Window], Any], shape: Shape, packing: Packing) -> None:
    """Apply `check_codes` in a pass of its own. `read` gives a window's values first."""
    task = partial(_tally_window, read, packing)
    check_codes(job.fold("codes", task, block_windows(shape, 256), join_tallies, batch=16), packing)

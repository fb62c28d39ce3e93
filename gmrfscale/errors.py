"""Errors and warnings. Each message names the cause and the remedy."""

import math
import re
from numbers import Integral, Real
from typing import Any


class GmrfError(Exception):
    """A failure that the user can act on; the command line prints it without a traceback."""


class InputError(GmrfError, ValueError):
    """The data, the model or an option cannot be used as given."""


class JobError(GmrfError, RuntimeError):
    """The cluster or the storage failed. The job can be resumed."""


class GmrfWarning(UserWarning):
    """The result may not be what the user intends."""


class ConvergenceWarning(GmrfWarning):
    """An iteration stopped short of its tolerance, or a chain has not mixed."""


def unboxed(value: Any) -> Any:
    """Return an array with no dimensions, such as ``raster.std()``, as its number."""
    return value.__array__().item() if getattr(value, "ndim", None) == 0 else value


def check_switches(**switches: Any) -> None:
    """Refuse a switch such as "no", which Python would take as true."""
    for name, value in switches.items():
        if not isinstance(switch := unboxed(value), int | None) or switch not in (None, 0, 1):
            raise InputError(f"{name} must be True or False, not {value!r}.")


def check_number(
    name: str, value: object, *, above: float | None = None, least: float | None = None
) -> float:
    """Return `value` as a finite float that is greater than `above` and at least `least`."""
    value = unboxed(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        bound = "positive" if above == 0 else f"greater than {above:g}"
        raise InputError(f"{name} must be {bound}, not {number:g}.")
    if least is not None and number < least:
        bound = "not be negative" if least == 0 else f"be at least {least:g}"
        raise InputError(f"{name} must {bound}; it is {number:g}.")
    return number


def check_count(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`."""
    value = unboxed(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    count = int(value)
    if count < least or (most is not None and count > most):
        bound = f"at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be {bound}, not {count}.")
    return count


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not any(isinstance(value, str | Real | None) and value == choice for choice in choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def redact(text: str) -> str:
    """Remove passwords and signed queries from any URL in `text`."""
    return re.sub(r"(://[^\s?]*)\?\S*", r"\1", re.sub(r"://[^/\s]*@", "://", text))

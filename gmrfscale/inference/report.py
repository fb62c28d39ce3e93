"""The slices' reports, as warnings and as the result's attributes."""

import json
import warnings
from typing import Any

from gmrfscale._version import __version__
from gmrfscale.errors import ConvergenceWarning, GmrfWarning
from gmrfscale.inference.slices import Estimate
from gmrfscale.models.base import Model
from gmrfscale.tiled.cholesky import TOLERANCE, Solution

_WORST = ("levels", "rounds", "remaining_error", "max_rhat", "iterations")
_LEAST = ("min_ess", "acceptance_rate")
_SUMMED: tuple[str, ...] = (
    "observed_pixels",
    "gap_pixels",
    "points_used",
    "points_outside",
    "points_without_value",
)
_SUMMED += ("censored", "outliers")
_MOST_WARNINGS = 5


def report(model: Model, solutions: list[Solution], **more: Any) -> dict[str, Any]:
    """Return a slice's report. `unconverged` and `warnings` in it are lists of messages."""
    result: dict[str, Any] = {"model": model.to_dict(), "unconverged": [], "warnings": []}
    if solutions:
        worst = max(solutions, key=lambda solution: solution.error)
        result |= {"levels": worst.depth, "rounds": worst.rounds, "remaining_error": worst.error}
        if not worst.error <= 2 * TOLERANCE:
            result["unconverged"].append(
                f"After {worst.rounds} rounds the result may still be off by {worst.error:.2g} "
                "posterior sd, where rounding error stops it. Shorten the model's range, lower its "
                "order, or check that its sigma suits the data."
            )
    for key, value in more.items():
        result[key] = result[key] + value if key in ("unconverged", "warnings") else value
    return result


def announce(
    operation: str, estimates: list[Estimate | None], *, fitted: bool, part: str = "slice"
) -> dict[str, Any]:
    """Give the reports' warnings, and return them all as flat attributes.

    What differs between slices becomes a JSON list with one entry a slice, null for an empty one.
    `part` is what the warnings call a slice.
    """
    reports = [estimate.report if estimate else None for estimate in estimates]
    present = [each for each in reports if each]
    _warn([each["unconverged"] if each else [] for each in reports], ConvergenceWarning, part)
    _warn([_warnings(each, fitted) if each else [] for each in reports], GmrfWarning, part)
    attrs: dict[str, Any] = {
        "gmrfscale_operation": operation,
        "gmrfscale_version": __version__,
        "converged": int(not any(each["unconverged"] for each in present)),
    }
    for key in dict.fromkeys(key for each in present for key in each):
        values = [each.get(key) for each in present]
        if key in _WORST + _LEAST:
            attrs[key] = (max if key in _WORST else min)(
                value for value in values if value is not None
            )
        elif key in _SUMMED:
            attrs[key] = sum(each[key] for each in present)
        elif key not in ("unconverged", "warnings"):
            same = all(value == values[0] for value in values)
            value = values[0] if same else [each and each.get(key) for each in reports]
            attrs[key] = value if isinstance(value, str | int | float) else json.dumps(value)
    return attrs


def _warnings(report: dict[str, Any], fitted: bool) -> list[str]:
    from_fit = (report["model"].get("fit") or {}).get("warnings", []) if fitted else []
    return [*from_fit, *report["warnings"]]


def _warn(by_slice: list[list[str]], category: type[Warning], part: str) -> None:
    slices: dict[str, list[int]] = {}
    for number, messages in enumerate(by_slice):
        for message in messages:
            slices.setdefault(message, []).append(number)
    for message, numbers in list(slices.items())[:_MOST_WARNINGS]:
        others = f" and {len(numbers) - 1} more" if len(numbers) > 1 else ""
        where = f"{part.title()} {numbers[0]}{others}: " if len(by_slice) > 1 else ""
        warnings.warn(where + message, category, stacklevel=4)
    if len(slices) > _MOST_WARNINGS:
        more = len(slices) - _MOST_WARNINGS
        warnings.warn(
            f"There are {more} more such warnings on other {part}s.", category, stacklevel=4
        )

"""Telling from CF metadata that a raster's values are angles."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_DIRECTIONS = re.compile(r".*_(from|to)_direction.*|direction_of_.*|.*azimuth_angle|(.*_)?aspect")
_BEARINGS = ("degree_true", "degrees_true", "degreet", "degreest", "degree_t", "degrees_t")


def angle_period(attrs: Mapping[str, Any]) -> float | None:
    """Return the period that `modulo`, or the standard name and the units, imply, if any."""
    with suppress(KeyError, TypeError, ValueError):
        if 0 < (modulo := float(attrs["modulo"])) < math.inf:
            return modulo
    units = str(attrs.get("units", "degree")).strip().lower().replace(" ", "_")
    if not (units in _BEARINGS or _DIRECTIONS.fullmatch(str(attrs.get("standard_name")))):
        return None
    return 360.0 if units.startswith("deg") else 2 * math.pi if units.startswith("rad") else None

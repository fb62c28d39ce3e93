"""A model's sigma or range as a raster, placed on the grid of the data."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.io.align import align
from gmrfscale.io.grid import Grid

# Beyond this ratio to the typical value, the precision matrix loses too many digits.
_WIDEST = 1e3


def place_coefficients(
    rasters: Mapping[str, Any], grid: Grid, domain: Any = None
) -> tuple[dict[str, float], dict[str, Any]]:
    """Return each raster's geometric mean, and its ratio to that as a factor of a `Geometry`.

    A raster may be missing only outside the `domain`, if that is a mask and not a name.
    """
    typical, factors = {}, {}
    for name, given in rasters.items():
        bands = align(given, grid, what=f"The {name} raster", resampling="bilinear")
        if len(bands) != 1:
            raise InputError(f"The {name} raster has {len(bands)} bands. Give it one.")
        values = bands[0].astype(float)
        inside = (
            True if domain is None else ~np.isnan(values) if isinstance(domain, str) else domain
        )
        usable = (values > 0) & inside
        logs = np.log(np.where(usable, values, 1.0))
        ends = np.where(usable, logs, np.inf).min(), np.where(usable, logs, -np.inf).max()
        faults, count, total, low, high = dask.compute(
            (~usable & inside).sum(), usable.sum(), logs.sum(), *ends
        )
        if faults or not count:
            raise InputError(
                f"The {name} raster is missing, zero or negative at {faults:,} pixels of the "
                "domain. Give it a positive value everywhere, or narrow the domain."
            )
        if high - low > 2 * np.log(_WIDEST):
            raise InputError(
                f"The {name} raster runs from {np.exp(low):.3g} to {np.exp(high):.3g}. Keep it "
                f"within a factor of {_WIDEST**2:,.0f}."
            )
        typical[name] = float(np.exp(total / count))
        factors[f"{name}_factor"] = np.where(usable, values / typical[name], 1.0)
    return typical, factors

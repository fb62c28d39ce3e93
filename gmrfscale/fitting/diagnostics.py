"""What a fit says besides its parameters: warnings, and the size of a pixel on the map."""

import math
from typing import Any

import numpy as np

from gmrfscale.fitting.families import Space
from gmrfscale.io.grid import Grid, axis_attrs

CONSTANT = (
    "The observed pixels all have one value, so the fit is degenerate: gaps get that value and "
    "next to no variance. Give a model if the field varies."
)
TOO_FEW = (
    "There are too few observations to fit a model, so its range and sigma are guesses from the "
    "raster's size and the values' spread. Give a model."
)
UNFINISHED = (
    "The search for the greatest likelihood stopped at its limit of steps. Choose a family, or "
    "leave the anisotropy or the noise out of the fit."
)
_NEAR = 0.02


def at_bounds(space: Space, x: np.ndarray) -> list[str]:
    """Return a warning for each parameter that the search could move no further.

    A two-scale model's shortest short range and longest long range are ordinary limits of that
    family (first-order and intrinsic fields), and so is a noise of zero.
    """
    low, high = x <= space.bounds[0] + _NEAR, x >= space.bounds[1] - _NEAR
    messages = []
    if space.lengths and x[1 : 1 + space.lengths].max() < 0:
        messages.append(
            "The fitted range is under a pixel, at or near its lower bound: neighbouring pixels "
            "say nothing of each other, and gaps get the mean. If the data are noisy, fit the "
            "noise."
        )
    if space.lengths and high[1]:
        messages.append(
            f"The fitted range is at its upper bound of {math.exp(x[1]):.0f} pixels, so range and "
            "sigma mean little apart, and variances far from the data may be off. Try a linear "
            "trend."
        )
    if (low | high)[space.turns].any():
        messages.append(
            "The fitted anisotropy is at its bound. Check the raster for stripes, or turn the "
            "anisotropy off."
        )
    if space.noise and high[-1]:
        messages.append(
            "The fitted noise is at its upper bound: the data show next to no spatial structure. "
            "Give the noise if it is known."
        )
    return messages


def map_units(grid: Grid) -> dict[str, Any]:
    """Return the map vectors of a step along a row and down a column, and their units."""
    if grid.transform is None or grid.transform.is_identity:
        return {}
    a, b, _, d, e, _ = grid.transform[:6]
    units = "degrees" if grid.geographic else axis_attrs(grid.crs)[0].get("units", "map units")
    return {"pixel": [[a, d], [b, e]], "map_units": units}

"""Class areas. They are summed as whole numbers, so that the tiling cannot change them."""

from typing import Any

import numpy as np

from gmrfscale.inference.regions.measures import has_ground_area
from gmrfscale.inference.regions.measures import pixel_areas as pixel_areas
from gmrfscale.io.grid import Grid

_STEPS = 1 << 24


def _unit(grid: Grid) -> float:
    """Return the square metres that a weight of 1 stands for, on a longitude-latitude grid."""
    return float(pixel_areas(grid, np.arange(grid.shape[0])).max()) / _STEPS


def row_weights(grid: Grid, top: int, bottom: int) -> np.ndarray:
    """Return whole numbers in proportion to the area of a pixel in each of these rows."""
    if not has_ground_area(grid):
        return np.ones(bottom - top, np.int64)
    return np.rint(pixel_areas(grid, np.arange(top, bottom)) / _unit(grid)).astype(np.int64)


def class_areas(grid: Grid, weighted: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the areas that sums of `row_weights` stand for, and their attributes."""
    if has_ground_area(grid):
        return weighted * _unit(grid), {"units": "m2"}
    if grid.crs is not None and grid.crs.is_projected:
        return weighted * grid.pixel_area * grid.crs.linear_units_factor[1] ** 2, {"units": "m2"}
    return weighted * grid.pixel_area, {"comment": "in the square of the coordinates' unit"}

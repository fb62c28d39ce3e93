"""Class areas. They are summed as whole numbers, so that the tiling cannot change them."""

from typing import Any

import numpy as np

from gmrfscale.io.areas import Areas
from gmrfscale.io.grid import Grid
from gmrfscale.windows import Window

_STEPS = 1 << 24


def weighted_counts(grid: Grid, window: Window, labels: np.ndarray, classes: int) -> np.ndarray:
    """Return each class's pixels in a window, then whole numbers in proportion to its area."""
    counts = np.bincount(labels.ravel(), minlength=classes)[:classes]
    if (areas := Areas.of(grid)) is None:
        return np.tile(counts, 2)
    weights = np.rint(areas.read(window).ravel() * (_STEPS / areas.typical))
    return np.r_[counts, np.bincount(labels.ravel(), weights, classes)[:classes].astype(np.int64)]


def class_areas(grid: Grid, weighted: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the areas that sums of `weighted_counts` stand for, and their attributes."""
    if areas := Areas.of(grid):
        return weighted * (areas.typical / _STEPS), {"units": "m2"}
    if grid.crs is not None and grid.crs.is_projected:
        return weighted * grid.pixel_area * grid.crs.linear_units_factor[1] ** 2, {"units": "m2"}
    return weighted * grid.pixel_area, {"comment": "in the square of the coordinates' unit"}

"""The columns of the region table."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from affine import Affine

from gmrfscale.inference.regions import measures
from gmrfscale.io.areas import Areas
from gmrfscale.io.grid import Grid


def legend(attrs: Mapping[str, Any], key: str) -> dict[int, str]:
    """Return the "class_names" or the "class_colors" of a label raster by code, if it has them."""
    with suppress(KeyError, TypeError, ValueError):
        if key == "class_names" and key not in attrs:
            entries = attrs["flag_meanings"].split() if "flag_values" in attrs else []
        else:
            entries = json.loads(attrs[key]) if isinstance(attrs[key], str) else attrs[key]
        codes = np.ravel(attrs.get("flag_values", range(len(entries))))
        return {int(code): str(entry) for code, entry in zip(codes, entries, strict=True)}
    return {}


def describe(values: np.ndarray, grid: Grid, *, confidence: bool) -> dict[str, np.ndarray]:
    """Return the columns that describe regions with these measures."""
    box, centroid, central = measures.shapes(values)
    size = values[measures.SIZE]
    columns = {"pixels": size.astype(np.int64), "area": size * grid.pixel_area}
    if Areas.of(grid):
        columns["area_m2"] = values[measures.GROUND]
    columns["centroid_x"], columns["centroid_y"] = grid.to_map(*centroid)
    if grid.mesh:
        columns["centroid_lon"], columns["centroid_lat"] = grid.mesh.to_degrees(*centroid)
    x, y = grid.to_map(box[[0, 0, 2, 2]] - 0.5, box[[1, 3, 1, 3]] - 0.5)
    columns |= {"min_x": x.min(0), "min_y": y.min(0), "max_x": x.max(0), "max_y": y.max(0)}
    a, b, _, d, e, _ = (grid.transform or Affine.identity())[:6]
    down, both, across = (central[powers] / size for powers in ((2, 0), (1, 1), (0, 2)))
    columns["moment_xx"] = a * a * across + 2 * a * b * both + b * b * down
    columns["moment_xy"] = a * d * across + (a * e + b * d) * both + b * e * down + 0.0
    columns["moment_yy"] = d * d * across + 2 * d * e * both + e * e * down
    for number, invariant in enumerate(measures.hu_invariants(central), 1):
        columns[f"hu_{number}"] = invariant + 0.0  # No negative zeros.
    if confidence:
        with np.errstate(invalid="ignore"):
            columns["mean_confidence"] = values[measures.CONFIDENCE] / values[measures.RATED]
    return columns

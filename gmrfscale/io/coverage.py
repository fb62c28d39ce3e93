"""The exact fraction of each pixel that a polygon covers."""

import numpy as np
import shapely

from gmrfscale.windows import Window

_NEGLIGIBLE = 1e-9


def _cut_at_grid_lines(ring: np.ndarray) -> np.ndarray:
    """Return a ring's (x, y) vertices, with one more wherever it crosses the edge of a pixel."""
    start, end = ring[:-1], ring[1:]
    places = [np.arange(len(ring), dtype=float)]
    for axis in (0, 1):
        first = np.floor(np.minimum(start, end)[:, axis]) + 1
        counts = (np.ceil(np.maximum(start, end)[:, axis]) - first).clip(0).astype(int)
        edge = np.repeat(np.arange(len(start)), counts)
        line = first[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
        places.append(edge + (line - start[edge, axis]) / (end - start)[edge, axis])
    along = np.sort(np.concatenate(places))
    return np.column_stack([np.interp(along, places[0], ring[:, axis]) for axis in (0, 1)])


def covered_fractions(shape: shapely.Geometry, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat pixels of a window that a valid polygon touches, and the share of each.

    The polygon is in pixel coordinates. By Green's theorem each piece of its outline adds its
    height to all the pixels to its right, and a trapezium to its own, so rows are running sums.
    """
    frame = shapely.box(window.left, window.top, window.right, window.bottom)
    parts = shapely.get_parts(shapely.get_parts(shapely.intersection(shape, frame)))
    if not (parts := parts[shapely.area(parts) > 0]).size:
        return np.zeros(0, int), np.zeros(0)
    left, top, right, bottom = shapely.total_bounds(parts)
    corner = np.floor([left, top]).clip([window.left, window.top]).astype(int)
    width = min(int(np.ceil(right)), window.right) - corner[0]
    height = min(int(np.ceil(bottom)), window.bottom) - corner[1]
    steps = np.zeros((height, width + 1))
    for part in parts:
        for number, ring in enumerate(shapely.get_rings(part)):
            points = _cut_at_grid_lines(shapely.get_coordinates(ring) - corner)
            middle, rise = (points[1:] + points[:-1]) / 2, np.diff(points[:, 1])
            rise *= -1 if shapely.is_ccw(ring) == (number == 0) else 1  # Holes are taken away.
            column, row = np.floor(middle).astype(int).clip(0, [width - 1, height - 1]).T
            np.add.at(steps, (row, column), rise * (column + 1 - middle[:, 0]))
            np.add.at(steps, (row, column + 1), rise * (middle[:, 0] - column))
    shares = steps.cumsum(axis=1)[:, :-1]
    rows, columns = np.nonzero(shares > _NEGLIGIBLE)
    pixels = (rows + corner[1] - window.top) * window.shape[1] + columns + corner[0] - window.left
    return pixels, shares[rows, columns].clip(max=1)

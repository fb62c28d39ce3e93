"""The true areas of cells, on grids that are placed by longitude and latitude."""

import numpy as np
import pyproj

from gmrfscale.io.grid import Grid
from gmrfscale.models.surface import Rectilinear, Surface
from gmrfscale.windows import Window


class Areas:
    """The square metres of a grid's cells. It is small enough to send with every task."""

    def __init__(self, surface: Surface, ellipsoid: tuple[float, float] | None) -> None:
        self._surface, self._ellipsoid = surface, ellipsoid

    @classmethod
    def of(cls, grid: Grid) -> "Areas | None":
        """Return None if the cells are equal on a projected map, or of no known size."""
        surface = grid.surface
        if surface is None or not (grid.geographic or grid.mesh or grid.centres):
            return None
        if not (grid.crs and grid.geographic):
            return cls(surface, None)
        earth = pyproj.CRS.from_wkt(grid.crs.to_wkt()).get_geod()
        return cls(surface, (earth.b, max(earth.es**0.5, 1e-9)) if earth else None)

    @property
    def typical(self) -> float:
        return abs(float(np.linalg.det(self._surface.typical)))

    def read(self, window: Window) -> np.ndarray:
        surface = self._surface
        rows, cols = np.ix_(*window.pixels(surface.shape[1]))
        if self._ellipsoid is None or not isinstance(surface, Rectilinear):
            return surface.cells(rows, cols)[0]
        minor, e = self._ellipsoid
        sine = np.sin(np.radians([surface.row_edges(rows), surface.row_edges(rows + 1)]))
        top, bottom = minor**2 / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)
        return np.abs(top - bottom) * np.radians(surface.widths(cols))

"""Grids that are placed by a longitude and a latitude at every pixel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.models.surface import EARTH_RADIUS, Curvilinear, unit_vectors

_LONGITUDE = {"lon", "long", "longitude", "xlong", "nav_lon", "degrees_east", "degree_east"}
_LATITUDE = {"lat", "latitude", "xlat", "nav_lat", "degrees_north", "degree_north"}
# The cells' shapes are tabulated at this many rows and columns, and interpolated between.
_KNOTS = 257
_MOST_REPEATS, _FEWEST_COLUMNS = 4, 8
_NEWTON_STEPS = 6
# In cells: how far a place may be from the nearest centre, and from where it is put.
_FURTHEST, _MISS = 2.0, 0.05


def _coordinate(array: xr.DataArray, dims: tuple[Any, Any], clues: set[str]) -> xr.Variable | None:
    for name, coord in array.coords.items():
        told = {str(c).lower() for c in (name, *map(coord.attrs.get, ("standard_name", "units")))}
        if told & clues and set(dims) <= set(coord.dims) and coord.dtype.kind in "iuf":
            # WRF repeats its coordinates at every date.
            first = {dim: 0 for dim in coord.dims if dim not in dims}
            return coord.variable.isel(first).transpose(*dims)
    return None


@dataclass(frozen=True, eq=False)
class Mesh:
    """The 2-D coordinates, in degrees. With `wrap`, the last column touches the first."""

    longitude: xr.Variable
    latitude: xr.Variable
    wrap: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, dims: tuple[Any, Any]) -> "Mesh | None":
        """Return an array's mesh if it has one, without reading it."""
        lon, lat = (_coordinate(array, dims, clues) for clues in (_LONGITUDE, _LATITUDE))
        return None if lon is None or lat is None or min(lon.shape) < 2 else cls(lon, lat)

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.longitude, self.latitude, self.wrap)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The longitudes from -180 to 180, and the latitudes; NaN where a pixel has no place."""
        lon, lat = (np.asarray(each.values, float) for each in (self.longitude, self.latitude))
        placed = (np.abs(lon) <= 720) & (np.abs(lat) <= 90.001)
        return np.where(placed, [(np.where(placed, lon, 0) + 180) % 360 - 180, lat], np.nan)

    def points(self, rows: Any, cols: Any) -> np.ndarray:
        """Return (3, ...) unit vectors, bilinear between the centres and beyond them."""
        (height, width), (rows, cols) = self.longitude.shape, np.broadcast_arrays(rows, cols)
        top, left = np.floor(rows).clip(0, height - 2), np.floor(cols)
        left = left if self.wrap else left.clip(0, width - 2)
        total = np.zeros((3, *rows.shape))
        for row, down in ((top, top + 1 - rows), (top + 1, rows - top)):
            for col, across in ((left, left + 1 - cols), (left + 1, cols - left)):
                corner = unit_vectors(*self.degrees[:, row.astype(int), col.astype(int) % width])
                total += np.where(down * across == 0, 0, down * across * corner)
        return total / np.linalg.norm(total, axis=0)

    def to_degrees(self, rows: Any, cols: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of fractional pixel positions."""
        x, y, z = self.points(rows, cols)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    @cached_property
    def _tree(self) -> tuple[Any, np.ndarray]:
        from scipy.spatial import KDTree

        placed = np.isfinite(self.degrees[0])
        return KDTree(unit_vectors(*self.degrees[:, placed]).T), np.flatnonzero(placed)

    def _steps(self, rows: Any, cols: Any, size: float = 1.0) -> np.ndarray:
        """Return the steps down and across, by central differences: (2, 3, ...)."""
        half = size / 2
        down = self.points(rows + half, cols) - self.points(rows - half, cols)
        across = self.points(rows, cols + half) - self.points(rows, cols - half)
        return np.array([down, across]) / size

    def to_pixels(self, longitude: Any, latitude: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractional rows and columns of places, NaN for those well off the mesh."""
        wanted, (tree, pixels) = unit_vectors(longitude, latitude), self._tree
        known = np.isfinite(wanted).all(axis=0)
        target = wanted[:, known]
        apart, nearest = tree.query(target.T)
        place = np.array(np.divmod(pixels[nearest], self.longitude.shape[1]), float)
        side = np.linalg.norm(self._steps(*place), axis=1).max(axis=0)
        for _ in range(_NEWTON_STEPS):
            steps = np.nan_to_num(self._steps(place[0], place[1], 0.01)).transpose(2, 1, 0)
            missed = np.nan_to_num(target - self.points(*place)).T
            place += np.einsum("nij,nj->in", np.linalg.pinv(steps), missed).clip(-1, 1)
        missed = np.linalg.norm(target - self.points(*place), axis=0)
        found = np.full((2, *known.shape), np.nan)
        found[:, known] = np.where(
            (apart <= _FURTHEST * side) & (missed <= _MISS * side), place, np.nan
        )
        return found[0], found[1]

    def closed(self) -> "tuple[Mesh, int] | None":
        """If the columns form a ring, return it and how many columns at its end are repeats."""
        if (width := self.longitude.shape[1]) < _FEWEST_COLUMNS or self.wrap:
            return None
        rows = np.arange(self.longitude.shape[0])
        first, second = self.points(rows, 0), self.points(rows, 1)
        if not (placed := np.isfinite(step := np.linalg.norm(second - first, axis=0))).any():
            return None
        for repeats in (*range(1, _MOST_REPEATS + 1), 0):
            apart = np.linalg.norm(self.points(rows, width - (repeats or 1)) - first, axis=0)
            if np.mean((apart < (0.1 if repeats else 1.5) * step)[placed]) > 0.9:
                lon, lat = (each[:, : width - repeats] for each in (self.longitude, self.latitude))
                return replace(self, longitude=lon, latitude=lat, wrap=True), repeats
        return None

    def _frames(self, rows: np.ndarray, cols: np.ndarray) -> list[np.ndarray]:
        down, across = EARTH_RADIUS * self._steps(rows, cols)
        width = np.linalg.norm(across, axis=0).clip(1e-3)
        area = (np.cross(down, across, axis=0) * self.points(rows, cols)).sum(axis=0)
        return [width, area / width, (down * across).sum(axis=0) / width]

    @cached_property
    def surface(self) -> Curvilinear | None:
        """The cells, unless the coordinates are mostly missing or give them no area."""
        from scipy.ndimage import distance_transform_edt

        shape = self.longitude.shape[0], self.longitude.shape[1]
        down, across = (np.linspace(0, n - 1, min(n, _KNOTS)).round() for n in shape)
        rows, cols = down[:, None], across[None]
        width, height, _ = self._frames(rows, cols)
        planes = [np.abs(width * height), *self._frames(rows, cols + 0.5)]
        planes += [*self._frames(rows + 0.5, cols), *(EARTH_RADIUS * self.points(rows, cols))]
        table = np.array(planes, np.float32)
        usable = np.isfinite(table).all(axis=0) & (np.abs(table[[0, 2, 5]]) > 0).all(axis=0)
        if usable.mean() < 0.1:
            return None
        # Scans that overlap fold the mesh, and a fold is given the turn of the whole.
        table[[2, 5]] = np.copysign(table[[2, 5]], np.median(table[2][usable]))
        nearest = distance_transform_edt(~usable, return_distances=False, return_indices=True)
        return Curvilinear(shape, self.wrap, down, across, table[:, nearest[0], nearest[1]])

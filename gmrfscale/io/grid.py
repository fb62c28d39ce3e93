"""The grid of a raster: its shape, transform and CRS."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from gmrfscale.errors import InputError, check_count, check_number
from gmrfscale.io.axes import metres_in_unit
from gmrfscale.io.mesh import Mesh
from gmrfscale.models.surface import Axis, Equal, Rectilinear, Surface

GRID_MAPPING = "spatial_ref"
MAX_SIDE = 10_000_000
DEGREES = "EPSG:4326"


@lru_cache(maxsize=16)
def _parse_text(text: str) -> CRS:
    return CRS.from_wkt(pyproj.CRS.from_user_input(text).to_wkt())


def parse_crs(crs: Any) -> CRS | None:
    """Return the CRS for an EPSG code, a WKT or PROJ string, or another library's object."""
    if crs is None or isinstance(crs, CRS):
        return crs or None
    try:
        if isinstance(crs, str):
            return _parse_text(crs)
        return CRS.from_wkt(pyproj.CRS.from_user_input(crs).to_wkt())
    except (pyproj.exceptions.CRSError, ValueError):
        raise InputError(f"{crs!r} is not a CRS. Give a code such as EPSG:4326, or WKT.") from None


def reproject(x: Any, y: Any, source: CRS | None, target: CRS | None) -> tuple[Any, Any]:
    """Move map coordinates to another CRS; they are NaN where it does not reach."""
    if source is None or target is None or source == target:
        return x, y
    try:
        transformer = pyproj.Transformer.from_crs(source.to_wkt(), target.to_wkt(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"No transformation leads from the CRS {source} to {target}.") from None
    x, y = (np.array(axis, float, order="C") for axis in np.broadcast_arrays(x, y))
    x, y = transformer.transform(x, y, inplace=True)
    reached = np.isfinite(x) & np.isfinite(y)
    return np.where(reached, x, np.nan), np.where(reached, y, np.nan)


def apply(transform: Affine, first: Any, second: Any) -> tuple[Any, Any]:
    """Apply a transform to arrays, keeping the axes apart when it has no rotation."""
    a, b, c, d, e, f = transform[:6]
    if b == d == 0:
        return a * first + c, e * second + f
    return a * first + b * second + c, d * first + e * second + f


@dataclass(frozen=True, eq=False)
class Grid:
    """A raster's rows and columns and their place on the map.

    A south-up grid with a CRS is worked on north-up (`flipped`), and a global grid without its
    `repeated` last columns. `shape` and `transform` describe that working form; `coords`
    are the user's, whose array has x before y if it is `transposed`.
    `centres` holds the working y and x coordinates if they are unevenly spaced, and `mesh`
    the longitude and latitude of each pixel of a grid that has them in place of a CRS.
    """

    shape: tuple[int, int]
    transform: Affine | None = None
    crs: CRS | None = None
    dims: tuple[str, str] = ("y", "x")
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    flipped: bool = False
    repeated: int = 0
    transposed: bool = False
    centres: tuple[np.ndarray, np.ndarray] | None = None
    mesh: Mesh | None = None

    @classmethod
    def from_shape(cls, shape: Sequence[int]) -> "Grid":
        """Return a grid of (rows, columns) with no place on a map."""
        if not isinstance(shape, Sequence | np.ndarray) or len(shape) != 2:
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        rows, columns = (check_count("each side of shape", n, most=MAX_SIDE) for n in shape)
        return cls((rows, columns))

    @classmethod
    def from_bounds(cls, bounds: Sequence[float], resolution: float, crs: Any = None) -> "Grid":
        """Return the north-up grid of square pixels that covers (west, south, east, north)."""
        size = check_number("resolution", resolution, above=0)
        if len(bounds) != 4:
            raise InputError(f"bounds must be (west, south, east, north), not {bounds!r}.")
        west, south, east, north = (check_number("each of bounds", edge) for edge in bounds)
        if west >= east or south >= north:
            raise InputError(f"bounds {tuple(bounds)} must have west < east and south < north.")
        sides = (north - south) / size, (east - west) / size
        if max(sides) > MAX_SIDE:
            raise InputError(
                f"A resolution of {size:g} gives {max(sides):.3g} pixels a side, and the limit is "
                f"{MAX_SIDE:,}. The resolution is in the units of the CRS."
            )
        rows, columns = (max(1, math.ceil(side - 1e-6)) for side in sides)
        transform, crs = Affine(size, 0, west, 0, -size, north), parse_crs(crs)
        return cls((rows, columns), transform, crs, coords=axes((rows, columns), transform, crs))

    @property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def unplaced(self) -> bool:
        """Whether it has no coordinates but its rows and columns."""
        return not (self.crs or self.mesh) and (self.transform or Affine.identity()).is_identity

    @property
    def rotated(self) -> bool:
        return self.transform is not None and (self.transform.b != 0 or self.transform.d != 0)

    @property
    def wraps(self) -> bool:
        """Whether the columns go round the globe, so that the last one touches the first."""
        if self.mesh:
            return self.mesh.wrap
        width = self.pixel_size[1]
        if not self.geographic or self.transform is None or self.rotated or self.shape[1] < 3:
            return False
        return abs(self.shape[1] * width - 360) < 0.25 * width

    @cached_property
    def surface(self) -> Surface | None:
        """The cells on the ground, if the coordinates tell their size. A projection's are flat."""
        if self.mesh or self.transform is None:
            return self.mesh.surface if self.mesh else None
        a, b, c, d, e, f = self.transform[:6]
        if self.geographic and self.rotated:
            places = self.to_map(*np.indices(self.shape))
            return Mesh(
                xr.Variable(self.dims, places[0]), xr.Variable(self.dims, places[1])
            ).surface
        if self.crs is None:
            metres = metres_in_unit(self.coords.get(self.dims[1]))
        else:
            metres = self.crs.linear_units_factor[1] if self.crs.is_projected else None
        if not (unit := 1.0 if self.geographic else metres):
            return None
        if not self.geographic and self.centres is None:
            return Equal(self.shape, False, unit * np.array([[a, b], [-d, -e]]))
        down, across = [unit * each for each in self.centres] if self.centres else (None, None)
        y, x = Axis(unit * (f + e / 2), unit * e, down), Axis(unit * (c + a / 2), unit * a, across)
        if self.geographic and np.abs(y.at(np.array([0, self.shape[0] - 1]))).max() > 90 + abs(e):
            return None  # A tag of degrees on coordinates that are none.
        return Rectilinear(self.shape, self.wraps, y, x, self.geographic)

    @property
    def curved(self) -> bool:
        """Whether the cells differ so much that a model is fitted on the ground, not in pixels."""
        return self.surface is not None and (self.surface.curved or bool(self.mesh and self.wraps))

    def closed(self) -> "Grid":
        """Return a mesh that goes round the globe as a grid that wraps, and any other as it is."""
        if not (self.mesh and (ring := self.mesh.closed())):
            return self
        shape = self.shape[0], self.shape[1] - ring[1]
        centres = self.centres and (self.centres[0], self.centres[1][: shape[1]])
        return replace(self, shape=shape, mesh=ring[0], repeated=ring[1], centres=centres)

    def by_mesh(self, crs: CRS | None) -> bool:
        """Whether places in this CRS are found through the mesh.

        With none they are longitudes and latitudes, unless the grid has other map coordinates.
        """
        return self.mesh is not None and (crs is not None or self.pixel_size == (1, 1))

    def locate(self, x: Any, y: Any, crs: CRS | None) -> tuple[Any, Any]:
        """Return the fractional rows and columns of places in any CRS, by default the grid's."""
        if self.mesh and self.by_mesh(crs):
            return self.mesh.to_pixels(*reproject(x, y, crs, parse_crs(DEGREES)))
        return self.to_pixels(*reproject(x, y, crs, self.crs))

    def place(self, rows: Any, columns: Any) -> tuple[Any, Any, CRS | None]:
        """Return x, y and their CRS for fractional pixel positions: the inverse of `locate`."""
        if self.mesh:
            return *self.mesh.to_degrees(rows, columns), parse_crs(DEGREES)
        return *self.to_map(rows, columns), self.crs

    @property
    def pixel_size(self) -> tuple[float, float]:
        """The height and width of a pixel in map units; ones if there is no transform."""
        a, b, _, d, e, _ = (self.transform or Affine.identity())[:6]
        return math.hypot(b, e), math.hypot(a, d)

    @property
    def pixel_area(self) -> float:
        return abs((self.transform or Affine.identity()).determinant)

    @property
    def user_shape(self) -> tuple[int, int]:
        return self.shape[0], self.shape[1] + self.repeated

    @property
    def user_transform(self) -> Affine | None:
        if self.transform is None or not self.flipped:
            return self.transform
        return flip(self.transform, self.shape[0])

    def to_map(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Return x and y of fractional pixel positions; whole numbers are pixel centres."""
        if self.centres is not None:
            y, x = (
                _interpolate(position, np.arange(len(centres)), centres)
                for position, centres in zip((rows, columns), self.centres, strict=True)
            )
            return x, y
        return apply(self.transform or Affine.identity(), columns + 0.5, rows + 0.5)

    def to_pixels(self, x: Any, y: Any, *, turn: bool = True) -> tuple[Any, Any]:
        """Return the fractional rows and columns of map coordinates: the inverse of `to_map`.

        With `turn`, longitudes move by whole turns to lie nearest the grid.
        """
        if turn and self.geographic:
            middle = self.to_map((self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2)[0]
            x = x - 360 * np.floor((x - middle + 180) / 360)
        if self.centres is not None:
            rows, columns = (
                _interpolate(position, centres, np.arange(len(centres)))
                for position, centres in zip((y, x), self.centres, strict=True)
            )
            return rows, columns
        columns, rows = apply(~(self.transform or Affine.identity()), x, y)
        return rows - 0.5, columns - 0.5

    def covers(self, rows: Any, columns: Any) -> Any:
        """Return which fractional pixel positions lie on the grid, its outer edge included."""
        inside = [
            np.abs(position - (length - 1) / 2) <= length / 2 + 1e-6
            for position, length in zip((rows, columns), self.shape, strict=True)
        ]
        if self.wraps and isinstance(surface := self.surface, Rectilinear):
            # The outer rows of a Gaussian grid reach the poles.
            south, north = sorted(surface.row_edges(np.array([0, self.shape[0]])))
            latitude = surface.y.at(np.nan_to_num(rows, nan=-1e9))
            inside[0] = inside[0] | ((south <= latitude) & (latitude <= north))
        return inside[0] & (np.isfinite(columns) if self.wraps else inside[1])

    def unwrap(self, values: Any) -> Any:
        """Turn (..., rows, columns) in the user's layout into the working form."""
        values = values[..., ::-1, :] if self.flipped else values
        return values[..., : -self.repeated] if self.repeated else values

    def wrap(
        self,
        values: Any,
        *,
        name: str | None = None,
        attrs: Mapping[str, Any] | None = None,
        leading: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Return (*leading, rows, columns) values as a DataArray on the user's grid.

        `leading` maps each extra dimension to its coordinates, or to None.
        """
        if self.repeated:
            values = np.concatenate([values, values[..., : self.repeated]], axis=-1)
        if self.flipped:
            values = values[..., ::-1, :]
        leading = leading or {}
        coords = {dim: labels for dim, labels in leading.items() if labels is not None}
        coords.update(self.coords)
        placed = self.crs is not None or self.transform is not None
        if placed:
            coords[GRID_MAPPING] = grid_mapping(self.crs, self.user_transform)
        array = xr.DataArray(values, coords, (*leading, *self.dims), attrs=dict(attrs or {}))
        array.name = name  # Given to the constructor, None would become the Dask array's name.
        if placed:
            array.encoding["grid_mapping"] = GRID_MAPPING
        return array


def flip(transform: Affine, rows: int) -> Affine:
    """Return the transform of an unrotated grid with its rows reversed."""
    a, b, c, d, e, f = transform[:6]
    return Affine(a, b, c, d, -e, f + e * rows)


def _interpolate(position: Any, knots: np.ndarray, values: np.ndarray) -> Any:
    """Interpolate linearly, going on beyond the ends at the slope of the last interval."""
    if knots[0] > knots[-1]:
        knots, values = knots[::-1], values[::-1]
    left = np.clip(np.searchsorted(knots, position) - 1, 0, len(knots) - 2)
    slope = (values[left + 1] - values[left]) / (knots[left + 1] - knots[left])
    return values[left] + slope * (position - knots[left])


def axis_attrs(crs: CRS | None) -> tuple[dict[str, str], dict[str, str]]:
    """Return the CF attributes of the y and x coordinates."""
    y, x = {"axis": "Y"}, {"axis": "X"}
    if crs is not None and crs.is_geographic:
        y.update(standard_name="latitude", units="degrees_north")
        x.update(standard_name="longitude", units="degrees_east")
    elif crs is not None:
        metres = crs.linear_units_factor[1] if crs.is_projected else 1
        units = "m" if metres == 1 else f"{metres} m"
        y.update(standard_name="projection_y_coordinate", units=units)
        x.update(standard_name="projection_x_coordinate", units=units)
    return y, x


def axes(shape: tuple[int, int], transform: Affine, crs: CRS | None) -> dict[str, xr.Variable]:
    """Return the y and x coordinates of the pixel centres; a rotated grid has none."""
    if transform.b != 0 or transform.d != 0:
        return {}
    x, y = apply(transform, np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    y_attrs, x_attrs = axis_attrs(crs)
    return {"y": xr.Variable("y", y, y_attrs), "x": xr.Variable("x", x, x_attrs)}


@lru_cache(maxsize=16)
def _cf_attrs(wkt: str) -> dict[str, Any]:
    return {**pyproj.CRS.from_wkt(wkt).to_cf(), "crs_wkt": wkt, "spatial_ref": wkt}


def grid_mapping(crs: CRS | None, transform: Affine | None) -> xr.Variable:
    """Return the scalar variable in which CF, GDAL and rioxarray look for a CRS and a transform."""
    attrs: dict[str, Any] = {}
    if crs is not None:
        attrs = dict(_cf_attrs(crs.to_wkt()))
    if transform is not None:
        attrs["GeoTransform"] = " ".join(repr(float(term)) for term in transform.to_gdal())
    return xr.Variable((), np.int32(0), attrs)

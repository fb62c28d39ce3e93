"""Finding the grid of a DataArray, from its names, coordinates and CF metadata."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.axes import centred, mark_corners, metres_in_unit
from gmrfscale.io.grid import GRID_MAPPING, Grid, apply, flip, parse_crs
from gmrfscale.io.mesh import Mesh

_LONGITUDE = {"lon", "long", "longitude", "lons", "degrees_east", "degree_east", "degrees_e"}
_LATITUDE = {"lat", "latitude", "lats", "degrees_north", "degree_north", "degrees_n"}
_X = _LONGITUDE | {"x", "easting", "col", "cols", "column", "columns", "rlon", "xc", "west_east"}
_Y = _LATITUDE | {"y", "northing", "row", "rows", "rlat", "yc", "south_north"}
_X |= {"projection_x_coordinate", "grid_longitude"}
_Y |= {"projection_y_coordinate", "grid_latitude"}
_NOT_SPATIAL = {"band", "bands", "channel", "time", "t", "date", "class", "draw", "variable"}
_FALSE_ORIGIN = ("false_easting", "false_northing")
CRS_ATTRS = ("crs", "crs_wkt", "spatial_ref", "_CRS", "proj:code", "proj:epsg", "esri_pe_string")


def _clues(array: xr.DataArray, dim: Any) -> set[str]:
    attrs = array.coords[dim].attrs if dim in array.coords else {}
    clues = [dim, *(attrs.get(key, "") for key in ("axis", "standard_name", "units"))]
    return {str(clue).lower() for clue in clues}


def named_dims(array: xr.DataArray) -> tuple[Any, Any]:
    """Return the row and column dimensions that names or CF metadata mark, or None for each."""
    y = next((dim for dim in reversed(array.dims) if _clues(array, dim) & _Y), None)
    x = next((dim for dim in reversed(array.dims) if dim != y and _clues(array, dim) & _X), None)
    return y, x


def spatial_dims(array: xr.DataArray) -> tuple[Any, Any]:
    """Return the row and column dimensions: those marked as such, else the last two."""
    if array.ndim < 2:
        raise InputError(
            f"A raster needs rows and columns, but this array has the shape {array.shape}. "
            "Give a single row the shape (1, n)."
        )
    y, x = named_dims(array)
    others = [dim for dim in array.dims if dim not in (y, x)]
    others.sort(key=lambda dim: not _clues(array, dim) & _NOT_SPATIAL)
    x = others.pop() if x is None else x
    return others.pop() if y is None else y, x


def mapping_names(array: xr.DataArray) -> list[Any]:
    """Return the coordinates that describe the CRS, the one that the array names first."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    named = array.encoding.get("grid_mapping", array.attrs.get("grid_mapping", GRID_MAPPING))
    names = [name for name, coord in array.coords.items() if marks & set(coord.attrs)]
    return sorted(names, key=lambda name: name != named)


def _find_crs(array: xr.DataArray, mapping: dict[str, Any], metres: float) -> CRS | None:
    for attrs in (mapping, array.attrs):
        for value in (attrs[key] for key in CRS_ATTRS if key in attrs):
            with suppress(InputError):
                return parse_crs(value.get("wkt") if isinstance(value, dict) else value)
        if "grid_mapping_name" in attrs:
            with suppress(pyproj.exceptions.CRSError, KeyError):
                # CF gives the false origin in the unit of the coordinates, and pyproj wants metres.
                origin = {k: attrs[k] * metres for k in _FALSE_ORIGIN if k in attrs}
                return parse_crs(pyproj.CRS.from_cf({**attrs, **origin}))
    code = array.coords.get("epsg")  # stackstac's, which outlives the attributes.
    with suppress(InputError):
        return (
            parse_crs(int(code))
            if code is not None and code.dtype.kind in "iu" and not code.ndim
            else None
        )
    return None


def _stored_transform(array: xr.DataArray, mapping: dict[str, Any]) -> Affine | None:
    with suppress(KeyError, TypeError, ValueError):
        if "GeoTransform" in mapping:
            return Affine.from_gdal(*map(float, str(mapping["GeoTransform"]).split()))
        return Affine(*tuple(array.attrs["transform"])[:6])
    return None


def _centres(
    array: xr.DataArray, dim: Any, crs: CRS | None, *, longitude: bool
) -> tuple[np.ndarray, float] | None:
    """Return the coordinates along a dimension, and how far rounding may have moved them."""
    if dim not in array.coords or array.coords[dim].dtype.kind not in "iuf":
        return None
    stored = array.coords[dim].values
    centres = centred(array[dim].variable, crs).values.astype(float)
    if longitude and len(centres) > 2:
        centres = np.unwrap(centres, period=360)
    steps = np.diff(centres)
    if not (np.isfinite(centres).all() and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(
            f"The {dim} coordinates are not in order, so neighbouring pixels are not neighbours "
            f"on the map. Sort them with .sortby({dim!r}) and drop any duplicates."
        )
    rounding = np.finfo(stored.dtype).eps if stored.dtype.kind == "f" else 0
    return centres, float(2 * rounding * np.abs(centres).max())


def _fit_axis(
    centres: np.ndarray, rounding: float, stored: tuple[float, float] | None
) -> tuple[float, float, bool]:
    """Return an axis's edge and step, and whether its spacing is even."""
    offsets = np.arange(len(centres)) + 0.5

    def misfit(edge: float, step: float) -> float:
        return (np.abs(edge + step * offsets - centres).max() - rounding) / abs(step)

    # Slicing leaves a stored transform stale, but while it holds it is exact to the last bit.
    if stored is not None and stored[1] != 0 and misfit(*stored) < 1e-6:
        return *stored, True
    step = stored[1] if stored is not None and stored[1] != 0 else 1.0
    if len(centres) > 1:
        step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    edge = float(centres[0]) - step / 2
    return edge, step, misfit(edge, step) < 0.05


def _rotated_transform(array: xr.DataArray, dims: tuple[Any, Any], stored: Affine) -> Affine:
    """Follow any slicing of a rotated raster through the 2-D coordinates that rioxarray adds."""
    if not all(name in array.coords and array[name].ndim == 2 for name in ("xc", "yc")):
        return stored
    x, y = (array[name].variable.transpose(*dims)[:2, :2].values for name in ("xc", "yc"))
    columns, rows = apply(~stored, x, y)
    across, down = round(columns[0, -1] - columns[0, 0]) or 1, round(rows[-1, 0] - rows[0, 0]) or 1
    left, top = round(columns[0, 0] - across / 2, 3), round(rows[0, 0] - down / 2, 3)
    a, b, _, d, e, _ = stored[:6]
    c, f = apply(stored, left, top)
    return Affine(a * across, b * down, c, d * across, e * down, f)


def _in_degrees(array: xr.DataArray, dims: tuple[Any, Any]) -> bool:
    return all(
        _clues(array, dim) & clues
        and dim in array.coords
        and array[dim].dtype.kind in "iuf"
        and np.abs(array[dim].values).max() <= limit
        for dim, clues, limit in zip(dims, (_LATITUDE, _LONGITUDE), (90.001, 720), strict=True)
    )


def _place(grid: Grid, array: xr.DataArray, stored: Affine | None) -> Grid:
    """Add the transform, which the coordinates decide if there are any."""
    if stored is not None and stored.is_degenerate:
        stored = None
    if stored is not None and (stored.b != 0 or stored.d != 0):
        return replace(grid, transform=_rotated_transform(array, grid.dims, stored))
    y = _centres(array, grid.dims[0], grid.crs, longitude=False)
    x = _centres(array, grid.dims[1], grid.crs, longitude=grid.geographic)
    if y is None or x is None:
        return replace(grid, transform=stored)
    top, height, even_y = _fit_axis(*y, None if stored is None else (stored.f, stored.e))
    left, width, even_x = _fit_axis(*x, None if stored is None else (stored.c, stored.a))
    grid = replace(grid, transform=Affine(width, 0, left, 0, height, top))
    return grid if (even_y and even_x) or 1 in grid.shape else replace(grid, centres=(y[0], x[0]))


def _working_form(grid: Grid) -> Grid:
    if grid.transform is None or grid.rotated:
        return grid
    rows, columns = grid.shape
    if grid.crs is not None and grid.transform.e > 0:
        centres = grid.centres and (grid.centres[0][::-1], grid.centres[1])
        grid = replace(grid, transform=flip(grid.transform, rows), flipped=True, centres=centres)
    centres = grid.centres and (grid.centres[0], grid.centres[1][:-1])
    shorter = replace(grid, shape=(rows, columns - 1), repeated=1, centres=centres)
    return shorter if shorter.wraps else grid


def find_grid(array: xr.DataArray) -> Grid:
    """Return the grid of an array, reading only its coordinates."""
    dims = spatial_dims(array)
    if array.size == 0:
        raise InputError(f"The raster has no pixels: its shape is {array.shape}.")
    array, mappings = mark_corners(array, dims), mapping_names(array)
    mapping = dict(array.coords[mappings[0]].attrs) if mappings else {}
    stored = _stored_transform(array, mapping)
    # rioxarray gives a raster the CRS of its control points, in which its pixels are not placed.
    by_points = "gcps" in mapping and (stored is None or stored.is_identity)
    metres = metres_in_unit(array.coords.get(dims[1])) or 1
    crs = None if by_points else _find_crs(array, mapping, metres)
    if crs is None and _in_degrees(array, dims):
        crs = CRS.from_epsg(4326)
    coords = {
        str(name): coord.variable
        for name, coord in array.coords.items()
        if coord.dims and set(coord.dims) <= set(dims)
    }
    grid = Grid((array.sizes[dims[0]], array.sizes[dims[1]]), None, crs, dims, coords)
    grid = replace(grid, transposed=array.dims.index(dims[1]) < array.dims.index(dims[0]))
    grid = replace(grid, mesh=None if crs else Mesh.of(array, dims))
    return _working_form(_place(grid, array, stored))


def warn_if_uneven(grid: Grid) -> None:
    """Warn that a model in pixels does not follow the spacing of the coordinates."""
    if grid.centres is not None:
        remedy = 'Use units="km"' if grid.surface else "Give the raster a CRS"
        warnings.warn(
            f"The {grid.dims[0]} and {grid.dims[1]} coordinates are unevenly spaced, but the model "
            f"treats all pixels as equal in size. {remedy} if that matters.",
            GmrfWarning,
            stacklevel=3,
        )


def warn_of_control_points() -> None:
    warnings.warn(
        "The raster is placed by control points, which the result does not keep. "
        "Warp it to a map grid first if you need them.",
        GmrfWarning,
        stacklevel=3,
    )


def warn_if_crs_lost(array: xr.DataArray, grid: Grid) -> None:
    if grid.crs is None and any("gcps" in coord.attrs for coord in array.coords.values()):
        warn_of_control_points()
    name = array.attrs.get("grid_mapping")
    if grid.crs is None and name and name not in array.coords:
        warnings.warn(
            f"The array's CRS is in the variable {name!r}, which did not come with it, so the "
            'result has none. Open the dataset with decode_coords="all", or use open_raster.',
            GmrfWarning,
            stacklevel=3,
        )

"""Coordinates that are not pixel centres in the CRS's unit: kilometres, scan angles, corners."""

import re
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

# An attribute of coordinates that mark corners: what to add to them to reach the pixel centres.
TO_CENTRE = "gmrfscale_to_centre"
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6, "urad": 1e-6}


def _unit(coordinate: Any) -> tuple[float, str]:
    text = str(getattr(coordinate, "attrs", {}).get("units", "")).lower().strip()
    match = re.fullmatch(r"(\d+\.?\d*)?\s*(\w+?)s?", text)
    return (float(match[1] or 1), match[2]) if match else (1.0, "")


def metres_in_unit(coordinate: Any) -> float | None:
    """Return the length of a coordinate's unit, or None if it is no length."""
    count, name = _unit(coordinate)
    return count * _METRES[name] if name in _METRES else None


def _unit_factor(coordinate: xr.Variable, crs: CRS | None) -> float:
    """Return what turns a coordinate into the unit of a projected CRS."""
    if crs is None or not crs.is_projected:
        return 1.0
    (count, name), metres = _unit(coordinate), metres_in_unit(coordinate)
    if name in _RADIANS:  # The scan angle of a geostationary satellite, times its height.
        height = pyproj.CRS.from_wkt(crs.to_wkt()).to_cf().get("perspective_point_height")
        metres = height and height * count * _RADIANS[name]
    factor = metres / crs.linear_units_factor[1] if metres else 1.0
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # "feet" may be either kind of foot.


def _on_edges(values: np.ndarray, edge: float, step: float, *, strided: bool) -> bool:
    positions = (values - edge) / step
    adjacent = strided or np.allclose(np.abs(np.diff(positions)), 1)
    return adjacent and bool(np.abs(positions - np.rint(positions)).max() < 1e-3)


def mark_corners(array: xr.DataArray, dims: tuple[Any, Any]) -> xr.DataArray:
    """Give coordinates that mark the pixels' upper left corners, as stackstac's do, `TO_CENTRE`.

    They are known by lying on the pixel edges of the `transform` attribute. Where arithmetic has
    dropped that, stackstac's `epsg` coordinate remains, and its edges are multiples of the step.
    """
    if not all(dim in array.coords and array[dim].dtype.kind in "iuf" for dim in dims):
        return array
    y, x = (array[dim].variable for dim in dims)
    if TO_CENTRE in x.attrs or not ("transform" in array.attrs or "epsg" in array.coords):
        return array
    try:
        a, b, c, d, e, f = Affine(*tuple(array.attrs["transform"])[:6])[:6]
    except (KeyError, TypeError, ValueError):
        placed = any("GeoTransform" in coord.attrs for coord in array.coords.values())
        if placed or "epsg" not in array.coords or min(x.size, y.size) < 2:
            return array
        a, e = abs(float(x[1]) - float(x[0])), -abs(float(y[1]) - float(y[0]))
        b = c = d = f = 0
    spans = ((y.values, f, e), (x.values, c, a))
    if (
        b
        or d
        or not (a and e)
        or not all(_on_edges(*s, strided="spec" in array.attrs) for s in spans)
    ):
        return array
    return array.assign_coords(
        {
            dim: array[dim].assign_attrs({TO_CENTRE: step / 2}).variable
            for dim, step in zip(dims, (e, a), strict=True)
        }
    )


def centred(coordinate: xr.Variable, crs: CRS | None) -> xr.Variable:
    """Return a coordinate at the pixel centres and in the unit of the CRS, as GDAL expects it."""
    shift, factor = coordinate.attrs.get(TO_CENTRE, 0), _unit_factor(coordinate, crs)
    if (shift, factor) == (0, 1):
        return coordinate
    attrs = {k: v for k, v in coordinate.attrs.items() if k != TO_CENTRE} if factor == 1 else {}
    return xr.Variable(coordinate.dims, (coordinate.values.astype(float) + shift) * factor, attrs)

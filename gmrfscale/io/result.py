"""Restoring a reopened result to the Dataset or DataArray that its operation returned."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import InputError
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.gdal import BAND_DATE, BAND_NAME
from gmrfscale.io.paths import is_path
from gmrfscale.io.raster import as_array
from gmrfscale.io.read import find_variable

_FILLED = ("posterior_mean", "posterior_variance", "observed", "latent_mean", "latent_variance")
_VARIABLES = {
    "fill": (*_FILLED, "edges", "local_scale", "outlier"),
    "grid": (*_FILLED, "local_scale", "outlier"),
    "segment": ("label", "confidence"),
    "regularize": ("label", "confidence"),
    "regions": ("label", "region"),
}
_STACKED = {"sample": "draw", "simulate": "draw", "exceedance": "threshold"}


def as_result(result: Any) -> Any:
    """Undo what a file format did to a result. Anything else comes back as it is.

    A GeoTIFF opens as one array of all the bands, with text for attributes, and a result that was
    one array opens from NetCDF or Zarr as a Dataset.
    """
    operation = getattr(result, "attrs", {}).get("gmrfscale_operation")
    if isinstance(result, xr.DataArray) and operation in _VARIABLES:
        result = _dataset(result, _VARIABLES[operation])
    main = _VARIABLES.get(str(operation), ())[:1]
    if isinstance(result, xr.Dataset) and main and main[0] not in result:
        raise InputError(f"This part of a result has no {main[0]}. Give the whole result.")
    if isinstance(result, xr.DataArray) and operation in _STACKED:
        return _restacked(result, _STACKED[operation])
    if isinstance(result, xr.Dataset) and operation == "exceedance":
        return pick_variable(result, raster_names(result)[0], "The result")
    return result


def _number(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError):
            return kind(value)
    return value


def _band_names(array: xr.DataArray) -> list[str]:
    """Return the bands' descriptions, which `open_raster` and rioxarray keep in other places."""
    if BAND_NAME in array.coords:
        return np.ravel(array[BAND_NAME]).tolist()
    return np.ravel(array.attrs.get("long_name", "")).tolist()


def _dataset(array: xr.DataArray, known: tuple[str, ...]) -> xr.Dataset:
    source, name = array.encoding.get("source"), str(array.name)
    attrs = {key: _number(value) for key, value in array.attrs.items()}
    names = np.array([each.partition(":")[0] for each in _band_names(array)])
    array = as_array(array).drop_vars([BAND_NAME, BAND_DATE], errors="ignore")
    if name in known or len(names) != array.sizes.get("band", 1) or names[0] not in known:
        parts = {name if name in known else known[0]: array}
    elif len(names) == 1:
        parts = {str(names[0]): array}
    else:
        array = array.drop_attrs(deep=False)
        parts = {key: array.isel(band=names == key) for key in known if key in names}
    parts = {key: _unbanded(part) for key, part in parts.items()}
    first = next(iter(parts.values()))
    for key in known if is_path(source) else ():
        # Variables of another type are in files beside this one.
        beside = None if key in parts else find_variable(str(source), key)
        if beside is not None and _same_place(beside := _unbanded(beside), first):
            parts[key] = beside.variable  # type: ignore[assignment]
    return xr.Dataset(parts, attrs=attrs)


def _same_place(one: xr.DataArray, other: xr.DataArray) -> bool:
    """Return False if the array has been cropped, flipped or moved since it was opened."""
    return one.sizes == other.sizes and all(
        np.allclose(one[dim], other[dim], rtol=1e-12) for dim in one.dims
    )


def _unbanded(array: xr.DataArray) -> xr.DataArray:
    array = array.drop_vars(["band", BAND_NAME, BAND_DATE], errors="ignore")
    return array.squeeze("band") if array.sizes.get("band") == 1 else array


def _restacked(array: xr.DataArray, dim: str) -> xr.DataArray:
    """Return the first slice of each draw or threshold, if the array is a GeoTIFF's bands."""
    if dim in array.coords or dim in array.dims:
        return array
    if dim in array.attrs:
        return array.assign_coords({dim: _number(array.attrs[dim])})
    prefix = f"{array.attrs['gmrfscale_operation']}:"
    labels = [_number(name.removeprefix(prefix).partition(":")[0]) for name in _band_names(array)]
    if len(labels) != array.sizes.get("band") or any(isinstance(each, str) for each in labels):
        return array
    firsts = sorted(np.unique(labels, return_index=True)[1])
    array = array.isel(band=firsts).drop_vars(["band", BAND_NAME, BAND_DATE], errors="ignore")
    return array.rename(band=dim).assign_coords({dim: np.take(labels, firsts)})

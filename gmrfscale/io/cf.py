"""Reading NetCDF files and Zarr stores."""

import os
import re
import socket
import warnings
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfError, GmrfWarning, InputError, JobError, redact
from gmrfscale.io.bounds import attach_bounds
from gmrfscale.io.chunks import choose_chunks
from gmrfscale.io.classic import SIGNATURES as CLASSIC_SIGNATURES
from gmrfscale.io.classic import open_classic
from gmrfscale.io.codes import usual_code
from gmrfscale.io.georeference import CRS_ATTRS, mapping_names, named_dims, spatial_dims
from gmrfscale.io.packing import PACKING_ATTRS, Reading, decode
from gmrfscale.io.paths import Location
from gmrfscale.io.remote import RangeFile
from gmrfscale.io.zarr_store import fill_value, is_zarr, open_zarr

FORMAT_ATTR, FORMAT_VERSION = "gmrfscale_format", 1
NETCDF_SIGNATURES = (*CLASSIC_SIGNATURES, b"\x89HDF")


def raster_names(dataset: xr.Dataset) -> list[str]:
    """Return the variables that have rows and columns, leaving out cell bounds and the like."""
    auxiliary = {
        name
        for variable in dataset.variables.values()
        for key in ("bounds", "coordinates", "climatology")
        for name in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    names = [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "biufc" and name not in auxiliary
    ]
    return [name for name in names if None not in named_dims(dataset[name])] or names


def _choose(dataset: xr.Dataset, variable: str | None, what: str) -> str:
    names = raster_names(dataset)
    if variable in dataset.data_vars or (variable is None and len(names) == 1):
        return variable or names[0]
    if not names:
        raise InputError(
            f"{what} holds no variable with rows and columns. "
            "Name one that is inside a group as --variable GROUP/NAME."
        )
    problem = "holds several variables" if variable is None else f"has no variable {variable!r}"
    raise InputError(
        f"{what} {problem}. Choose with --variable (in Python, variable= or dataset[name]; for a "
        f"mask or another side input, FILE/NAME) from: {', '.join(names)}."
    )


def pick_variable(dataset: xr.Dataset, variable: str | None, what: str) -> xr.DataArray:
    """Return the named variable, or the only raster, with the dataset's CRS attached."""
    name = _choose(dataset, variable, what)
    mapping = dataset[name].attrs.get("grid_mapping", dataset[name].encoding.get("grid_mapping"))
    candidates = (str(mapping).partition(":")[0], "spatial_ref", "crs")
    held = [key for key in candidates if key in dataset.variables and dataset[key].size == 1]
    array = dataset[name]
    if held and held[0] not in array.coords:
        array = array.assign_coords({held[0]: ((), 0, dataset[held[0]].attrs)})
    if not mapping_names(array):
        shared = {key: dataset.attrs[key] for key in CRS_ATTRS if key in dataset.attrs}
        array = array.assign_attrs({**shared, **array.attrs})
    return attach_bounds(array, dataset, spatial_dims(array)) if array.ndim > 1 else array


def _open_group(location: Location, group: str, variable: str | None, *, zarr: bool) -> xr.Dataset:
    options: dict[str, Any] = {"decode_cf": False, "cache": False, "group": group or None}
    if zarr:
        return open_zarr(location / group if group else location, variable)
    if location.head(4) in CLASSIC_SIGNATURES:
        # This also refuses a file that is cut short, whose rest netCDF4 would read as zeros.
        dataset = open_classic(location)
        if not location.local and not group:
            return dataset
    if location.local:
        return xr.open_dataset(location.path, engine="netcdf4", **options)
    return xr.open_dataset(RangeFile(location), engine="h5netcdf", **options)


def open_undecoded(
    location: Location, group: str, variable: str | None, *, zarr: bool
) -> xr.Dataset:
    """Return a group, with the coordinates, CRS and attributes of the groups above it."""
    dataset = _open_group(location, group, variable, zarr=zarr)
    for each in dataset.variables.values():
        for key in {"coordinates", "grid_mapping", "bounds"} & each.attrs.keys():
            each.attrs[key] = re.sub(r"\S*/", "", str(each.attrs[key]))  # Such as "../crs".
    while group:
        group = group.rpartition("/")[0]
        try:
            above = _open_group(location, group, None, zarr=zarr)
        except (InputError, FileNotFoundError):  # A folder that is no group, or cannot be listed.
            continue
        rasters = raster_names(above)
        named = " ".join(str(v.attrs.get("coordinates", "")) for v in dataset.variables.values())
        inherited = {
            name: each
            for name, each in above.variables.items()
            if name not in dataset.variables
            and (name not in rasters or name in named.split())
            and all(dataset.sizes.get(dim, length) == length for dim, length in each.sizes.items())
        }
        dataset = dataset.assign(inherited).assign_attrs(above.attrs | dataset.attrs)
    return dataset


def check_version(attrs: Mapping[Any, Any], location: Location) -> None:
    version = str(attrs.get(FORMAT_ATTR, FORMAT_VERSION))
    if version.isdigit() and int(version) > FORMAT_VERSION:
        raise InputError(f"{location} is in version {version} of the format. Upgrade gmrfscale.")


@lru_cache
def _require_store(store: Location) -> None:
    """Zarr would read every chunk of a store that it cannot see as missing data."""
    if not is_zarr(store):
        raise JobError(
            f"{socket.gethostname()} cannot see the input {store}. Put it in a folder or bucket "
            "that every worker sees, then run again."
        )


def _read_chunk(source: str, store: Location | None, stored: Any, key: Any, **_: Any) -> np.ndarray:
    if store is not None:
        _require_store(store)
    try:
        return np.asarray(stored[key])
    except GmrfError:
        raise
    except (RuntimeError, ValueError, OSError, zlib.error) as error:
        raise InputError(
            f"Cannot read part of {source}: {redact(str(error))}. It is damaged or cut short."
        ) from None


def _decode_coordinates(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Decode everything but the raster's own packing, which `decode` applies with more care."""
    attrs = dataset.variables[name].attrs
    packing = {key: attrs.pop(key) for key in PACKING_ATTRS if key in attrs}
    try:
        decoded = xr.decode_cf(dataset, decode_timedelta=False)
    except (ValueError, OverflowError):  # Such as "months since", which fixes no dates.
        decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    decoded.variables[name].attrs.update(packing)
    return decoded


def _chunk(array: xr.DataArray, store: Location | None) -> xr.DataArray:
    y, x = spatial_dims(array)
    stored = array.encoding.get("preferred_chunks", {})
    shape = array.sizes[y], array.sizes[x]
    slices, rows, columns = choose_chunks(
        shape,
        (stored.get(y, 1), stored.get(x, 1)),
        max(1, array.size // max(1, shape[0] * shape[1])),
    )
    chunks = {y: rows, x: columns}
    for dim in reversed([dim for dim in array.dims if dim not in chunks]):
        chunks[dim] = max(1, min(slices, array.sizes[dim]))
        slices //= chunks[dim]
    read = partial(_read_chunk, array.encoding["source"], store)
    return array.chunk(chunks, from_array_kwargs={"getitem": read})


def _unwritten(attrs: Mapping[Any, Any], dtype: np.dtype) -> list[Any]:
    """Return NetCDF's own code for values that were never written, if it applies."""
    default = netCDF4.default_fillvals.get(dtype.str[1:])
    return [] if default is None or dtype.itemsize == 1 or "_FillValue" in attrs else [default]


def with_zarr_fill(array: xr.DataArray) -> xr.DataArray:
    """Count as missing what the unwritten chunks of Zarr 3 read as, if that is a usual code."""
    fill = array.encoding.get("fill_value")
    if not isinstance(fill, int | float | np.number) or usual_code(float(fill), plain=True) is None:
        return array
    described = {**array.encoding, **array.attrs}
    if any(fill in np.ravel(described.get(key, [])) for key in ("_FillValue", "missing_value")):
        return array
    warnings.warn(
        f"The store's unwritten chunks read as {fill:g}, which no attribute tags as missing. It is "
        f"taken as missing; --nodata {fill:g} confirms that, and --nodata nan makes it data.",
        GmrfWarning,
        stacklevel=2,
    )
    code = np.array([fill], array.dtype)
    if array.dtype.kind == "f":  # The same steps as xarray's give the same bits.
        code *= array.encoding.get("scale_factor", 1)
        code += array.encoding.get("add_offset", 0)
    return array.assign_attrs(
        missing_value=[*np.ravel(array.attrs.get("missing_value", [])), *code]
    )


def restore_netcdf_metadata(array: xr.DataArray) -> xr.DataArray:
    """Add what `xarray.open_dataset` leaves in the file: the grid mapping, and unwritten values."""
    encoding = array.encoding
    if "original_shape" not in encoding or "rasterio_dtype" in encoding:
        return array
    array = array.copy(deep=False)
    stored = np.dtype(encoding.get("dtype", array.dtype))
    if unwritten := _unwritten({**array.attrs, **encoding}, stored):
        codes = np.array(unwritten, array.dtype)
        if array.dtype.kind == "f":  # The same steps as xarray's give the same bits.
            codes *= encoding.get("scale_factor", 1)
            codes += encoding.get("add_offset", 0)
        array.attrs["missing_value"] = [*np.ravel(array.attrs.get("missing_value", [])), *codes]
        array.encoding.setdefault("missing_value", unwritten)
    name = str(array.attrs.get("grid_mapping", "")).partition(":")[0]
    if name and not mapping_names(array) and os.path.isfile(source := str(encoding.get("source"))):
        with suppress(OSError, KeyError), xr.open_dataset(source, decode_cf=False) as file:
            array.coords[name] = ((), 0, file[name].attrs)
    return array


def read_cf(
    location: Location, variable: str | None, reading: Reading, *, zarr: bool
) -> xr.DataArray:
    """Return one variable, lazy and decoded. `variable` may be ``group/name``."""
    group, _, name = (variable or "").rpartition("/")
    try:
        dataset = open_undecoded(location, group.strip("/"), name or None, zarr=zarr)
    except GmrfError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read {location} as {'Zarr' if zarr else 'NetCDF'}: {redact(str(error))}. "
            "It is damaged, cut short or of another kind."
        ) from None
    check_version(dataset.attrs, location)
    name = _choose(dataset, name or None, str(location))
    array = pick_variable(_decode_coordinates(dataset, name), name, str(location))
    if array.size == 0:
        raise InputError(f"{name} in {location} has no pixels: its shape is {array.shape}.")
    if not zarr and (unwritten := _unwritten(array.attrs, array.dtype)):
        array.attrs["missing_value"] = [*np.ravel(array.attrs.get("missing_value", [])), *unwritten]
    if zarr and "fill_value" not in array.encoding:
        array.encoding["fill_value"] = fill_value(location, f"{group}/{name}".strip("/"))
    array.encoding["source"] = str(location)
    array = with_zarr_fill(array) if reading.nodata is None else array
    return decode(_chunk(array, location if zarr and is_zarr(location) else None), reading)

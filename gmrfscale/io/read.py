"""Choosing the reader for a file, by its contents."""

import os
from contextlib import suppress

import numpy as np
import xarray as xr

from gmrfscale.aliases import PathLike
from gmrfscale.errors import InputError
from gmrfscale.io.cf import FORMAT_ATTR, is_zarr, open_undecoded, read_cf
from gmrfscale.io.gdal import read_gdal
from gmrfscale.io.packing import Nodata
from gmrfscale.io.paths import Location, sibling

_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_file(
    path: PathLike | Location, variable: str | None = None, nodata: Nodata = None
) -> xr.DataArray:
    """Return the raster in a file or store, lazy and decoded, reading none of its pixels."""
    location = path if isinstance(path, Location) else Location.of(path)
    if variable is None and location.local and os.path.isfile(location.parent.path):
        location, variable = location.parent, location.name  # FILE/NAME, as in a Zarr store.
    location.require()
    if location.suffix == ".zarr" or location.fs.isdir(location.path):
        if is_zarr(location):
            return read_cf(location, variable, nodata, zarr=True)
        if not (location / "hdr.adf").exists():
            raise InputError(
                f"{location} is not a raster file or a finished Zarr store: it has no Zarr "
                "metadata. Name a file, or finish the job that writes it."
            )
        return read_gdal(location, variable, nodata)
    try:
        signature = location.head(4)
    except OSError as error:
        raise InputError(f"Cannot read {location}: {error.strerror or 'access failed'}.") from None
    if not signature:
        raise InputError(f"{location} is empty (0 bytes). Copy or download it again.")
    if signature in _NETCDF_SIGNATURES:
        return read_cf(location, variable, nodata, zarr=False)
    try:
        return read_gdal(location, variable, nodata)
    except InputError:
        if variable and variable.isidentifier():
            # A result saved as GeoTIFF keeps its variables of other types in files beside it.
            with suppress(InputError):
                beside = (location.parent / sibling(location.name, variable)).require()
                if FORMAT_ATTR in read_gdal(location, None, None).attrs:
                    return read_gdal(beside, variable, nodata)
        raise


def find_variable(path: PathLike, variable: str) -> xr.DataArray | None:
    """Return the variable of this name, or None if the file has none that can be read."""
    try:
        return read_file(path, variable)
    except InputError:
        return None


def is_result(location: Location) -> bool:
    """Return whether a file or a store was written by `save`."""
    with suppress(OSError, ValueError):
        if is_zarr(location) or location.head(4) in _NETCDF_SIGNATURES:
            return FORMAT_ATTR in open_undecoded(location, None, zarr=is_zarr(location)).attrs
        return FORMAT_ATTR in read_gdal(location, None, None).attrs
    return False


def read_matrix(path: PathLike) -> np.ndarray:
    """Return the rows of numbers in a small text file, parted by commas or spaces."""
    place = Location.of(path).require()
    try:
        text = place.fs.cat_file(place.path, start=0, end=4 << 20).decode("utf-8-sig")
        return np.loadtxt(text.replace(",", " ").splitlines() or ["nan"], ndmin=2)
    except (ValueError, OSError) as error:
        raise InputError(f"{place} must hold equal rows of numbers: {error}") from None

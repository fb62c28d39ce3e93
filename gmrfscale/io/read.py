"""Choosing the reader for a file, by its contents."""

import os
from contextlib import suppress

import numpy as np
import xarray as xr

from gmrfscale.aliases import PathLike
from gmrfscale.errors import InputError
from gmrfscale.io.calibration import calibrated, warn_if_unused
from gmrfscale.io.cf import FORMAT_ATTR, NETCDF_SIGNATURES, open_undecoded, read_cf
from gmrfscale.io.gdal import read_gdal
from gmrfscale.io.gdal_names import Subdataset, split_subdataset
from gmrfscale.io.packing import AS_TAGGED, SOURCE_PACKING, Reading
from gmrfscale.io.paths import Location, is_path, sibling
from gmrfscale.io.zarr_store import is_zarr

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".nc", ".nc4", ".img", ".asc", ".zarr")


def read_file(
    path: PathLike | Location, variable: str | None = None, reading: Reading = AS_TAGGED
) -> xr.DataArray:
    """Return the raster in a file or store, lazy and decoded, reading none of its pixels."""
    part = split_subdataset(os.fspath(path)) if is_path(path) else Subdataset("")  # type: ignore[arg-type]
    location = path if isinstance(path, Location) else Location.of(part.file or path)
    if part.variable and variable:
        raise InputError(f"{path} names its variable already. Leave --variable out.")
    variable = variable or part.variable
    if part.template:
        return read_gdal(location.require(), variable, reading, part.template)
    if variable is None and location.local and os.path.isfile(location.parent.path):
        location, variable = location.parent, location.name  # FILE/NAME, as in a Zarr store.
    array = _read(location, variable, calibrated(location, reading))
    if reading.scale is None and not array.encoding[SOURCE_PACKING].scaled:
        warn_if_unused(location)
    return array


def _read(location: Location, variable: str | None, reading: Reading) -> xr.DataArray:
    # A web server may have nothing at a store's own address, or a page that lists its files.
    stored = location.suffix == ".zarr" or (location.web and not location.suffix)
    if (stored or location.is_folder()) and is_zarr(location):
        return read_cf(location, variable, reading, zarr=True)
    if location.web and not location.exists() and is_zarr(location):
        return read_cf(location, variable, reading, zarr=True)
    location.require()
    if location.archive and not location.path:
        return _read(_only_raster(location), variable, reading)
    if location.suffix == ".zarr" or location.is_folder():
        if not (location / "hdr.adf").exists():
            raise InputError(
                f"{location} is not a raster file or a finished Zarr store: it has no Zarr "
                "metadata. Name a file, or finish the job that writes it."
            )
        return read_gdal(location, variable, reading)
    try:
        signature = location.head(4)
    except OSError as error:
        raise InputError(f"Cannot read {location}: {error.strerror or 'access failed'}.") from None
    if not signature:
        raise InputError(f"{location} is empty (0 bytes). Copy or download it again.")
    if signature in NETCDF_SIGNATURES:
        return read_cf(location, variable, reading, zarr=False)
    if signature == b"PK\x03\x04":
        return _read(Location.of(f"zip://::{location.url}"), variable, reading)
    return _read_bands(location, variable, reading)


def _read_bands(location: Location, variable: str | None, reading: Reading) -> xr.DataArray:
    try:
        return read_gdal(location, variable, reading)
    except InputError:
        if variable and variable.isidentifier():
            # A result saved as GeoTIFF keeps its variables of other types in files beside it.
            with suppress(InputError):
                beside = (location.parent / sibling(location.name, variable)).require()
                if FORMAT_ATTR in read_gdal(location).attrs:
                    return read_gdal(beside, variable, reading)
        raise


def _only_raster(archive: Location) -> Location:
    names = [name for name in archive.files() if "__MACOSX" not in name]
    stores = {name.partition(".zarr/")[0] + ".zarr" for name in names if ".zarr/" in name}
    rasters = sorted(stores) + [name for name in names if name.lower().endswith(RASTER_SUFFIXES)]
    if len(rasters) != 1:
        raise InputError(
            f"{archive.archive} holds {len(rasters)} rasters. Name one as zip://NAME::ARCHIVE"
            + (f", such as {archive.at(rasters[0])}." if rasters else ".")
        )
    return archive.at(rasters[0])


def find_variable(path: PathLike, variable: str) -> xr.DataArray | None:
    """Return the variable of this name, or None if the file has none that can be read."""
    try:
        return read_file(path, variable)
    except InputError:
        return None


def is_result(location: Location) -> bool:
    """Return whether a file or a store was written by `save`."""
    with suppress(OSError, ValueError):
        if (zarr := is_zarr(location)) or location.head(4) in NETCDF_SIGNATURES:
            return FORMAT_ATTR in open_undecoded(location, "", None, zarr=zarr).attrs
        return FORMAT_ATTR in read_gdal(location).attrs
    return False


def read_matrix(path: PathLike) -> np.ndarray:
    """Return the rows of numbers in a small text file, parted by commas or spaces."""
    place = Location.of(path).require()
    try:
        text = place.head(4 << 20).decode("utf-8-sig")
        return np.loadtxt(text.replace(",", " ").splitlines() or ["nan"], ndmin=2)
    except (ValueError, OSError) as error:
        raise InputError(f"{place} must hold equal rows of numbers: {error}") from None

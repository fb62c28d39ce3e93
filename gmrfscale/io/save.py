"""Saving a result as GeoTIFF, Zarr or NetCDF."""

import math
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

from gmrfscale.aliases import PathLike
from gmrfscale.engine.job import Job, start_job
from gmrfscale.errors import InputError, check_choice, check_switches
from gmrfscale.io.cf import FORMAT_ATTR
from gmrfscale.io.destination import check_destination, resolve
from gmrfscale.io.gdal import read_gdal
from gmrfscale.io.georeference import spatial_dims
from gmrfscale.io.packing import SOURCE_PACKING
from gmrfscale.io.paths import Location, sibling, writing
from gmrfscale.io.product import Product, prepare
from gmrfscale.io.publish import PendingOutput
from gmrfscale.io.write_geotiff import check_bands, share_out, write_geotiff
from gmrfscale.io.write_netcdf import write_netcdf
from gmrfscale.io.write_table import write_table
from gmrfscale.io.write_zarr import write_zarr

DTYPES = ("keep", "float32", "float64")
_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".zarr": "Zarr", ".nc": "NetCDF"}
_FORMATS |= {".nc4": "NetCDF"}
_SIBLINGS = ("confidence", "probability", "posterior_variance", "observed", "region")
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")


def _format(path: PathLike) -> str:
    location = Location.of(path)
    if location.suffix not in _FORMATS:
        raise InputError(
            f"Cannot tell the format of {location} from its extension. Use .tif, .zarr or .nc."
        )
    return _FORMATS[location.suffix]


def _siblings(target: Location) -> list[Location]:
    return [target.parent / sibling(target.name, variable) for variable in _SIBLINGS]


def check_output(path: PathLike, inputs: Iterable[Any] = (), overwrite: bool = False) -> None:
    """Refuse an output that `save` could not write, or that would destroy one of `inputs`."""
    kind, target, inputs = _format(path), resolve(path), list(inputs)
    for place in [target, *(_siblings(target) if kind == "GeoTIFF" else [])]:
        check_destination(place, inputs, overwrite, store=kind == "Zarr")


def check_dtype(array: xr.DataArray, path: PathLike, dtype: str | None) -> None:
    """Refuse a `path` and `dtype` in which a result made from `array` could not be saved."""
    check_choice("dtype", dtype, (None, *DTYPES))
    if _format(path) == "GeoTIFF" and array.ndim > 2:
        check_bands(
            math.prod(n for dim, n in array.sizes.items() if dim not in spatial_dims(array))
        )
    packing = array.encoding.get(SOURCE_PACKING)
    if dtype == "keep" and packing is not None and packing.per_band and _format(path) != "GeoTIFF":
        raise InputError(
            f"The bands have different scales and offsets, which {_format(path)} cannot hold. "
            "Write a GeoTIFF, or leave out --dtype keep."
        )


def _remove_leftovers(target: Location, written: list[str]) -> None:
    """Remove what describes the replaced result: GDAL's side files, and siblings of ours."""
    for name in written:
        for suffix in _GDAL_SIDECARS:
            (target.parent / (name + suffix)).remove()
    for place in _siblings(target):
        if place.name not in written and place.exists():
            with suppress(InputError):
                if FORMAT_ATTR in read_gdal(place, None, None).attrs:
                    place.remove()


def _stage_files(
    product: Product, target: Location, staging: PendingOutput, job: Job, kind: str
) -> list[str]:
    """These formats have one writer and need a local file, so the client writes them."""
    write = write_geotiff if kind == "GeoTIFF" else write_netcdf
    with writing(target), tempfile.TemporaryDirectory(prefix="gmrfscale-") as scratch:
        staging.new.remove()
        folder = staging.new.path if target.local else scratch
        os.makedirs(folder, exist_ok=True)
        names = [os.path.basename(file) for file in write(product, f"{folder}/{target.name}", job)]
        for name in () if target.local else names:
            target.fs.put_file(f"{folder}/{name}", (staging.new / name).path)
    return names


def _write(product: Product, target: Location, job: Job, kind: str, zarr_format: int) -> None:
    with writing(target):
        staging = PendingOutput.beside(target, job)
    try:
        if kind == "Zarr":
            keys, metadata = write_zarr(product, staging, job, zarr_format)
        else:
            keys = _stage_files(product, target, staging, job, kind)
    except BaseException:
        if not (job.resumable and kind == "Zarr"):
            with suppress(OSError):
                staging.clear()
        raise
    with writing(target):
        if kind == "Zarr":
            staging.publish_store(keys, metadata, target)
        else:
            staging.publish_files(keys, target)
        if kind == "GeoTIFF":
            _remove_leftovers(target, keys)
        staging.clear()


def save(
    result: xr.Dataset | xr.DataArray | pd.DataFrame,
    path: PathLike,
    *,
    overwrite: bool = False,
    zarr_format: int = 2,
    dtype: str | None = None,
) -> None:
    """Write a result in bounded memory. It appears at `path` whole, or not at all.

    Parameters
    ----------
    result
        What an operation returned, or any raster; in memory or Dask-backed.
    path
        A path or fsspec URL that ends in ``.tif``, ``.zarr`` or ``.nc``. A GeoTIFF has one type,
        so variables of another type go beside it, as in ``map.confidence.tif``. A table
        goes to ``.csv`` or ``.parquet``.
    overwrite
        Replace an existing result, once the new one is whole.
    zarr_format : {2, 3}
        GDAL reads version 2.
    dtype : {"keep", "float32", "float64"}, optional
        The type of the floating-point variables. "keep" stores the first variable in the type,
        packing and nodata value of the raster that it was made from.

    Examples
    --------
    >>> import tempfile, numpy as np, xarray as xr, gmrfscale as gs
    >>> height = xr.DataArray(np.eye(2), dims=("y", "x"), name="height")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gs.save(height, f"{folder}/height.zarr", dtype="float32")
    ...     xr.open_zarr(f"{folder}/height.zarr")["height"].dtype
    dtype('float32')
    """
    check_choice("zarr_format", zarr_format, (2, 3))
    check_choice("dtype", dtype, (None, *DTYPES))
    check_switches(overwrite=overwrite)
    if isinstance(result, pd.DataFrame):
        write_table(result, path, overwrite=overwrite)
        return
    kind, target = _format(path), resolve(path)
    check_output(path, (), overwrite)
    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    for array in (array for array in arrays if isinstance(array, xr.DataArray)):
        check_dtype(array, path, dtype)
    job = start_job("save", lazy=any(getattr(array, "chunks", None) for array in arrays))
    job = job.scope(f"{zarr_format}-{dtype}")
    product = prepare(result, dtype, job)
    for name in share_out(product, target.name) if kind == "GeoTIFF" else ():
        check_destination(target.parent / name, (), overwrite)
    _write(product, target, job, kind, zarr_format)

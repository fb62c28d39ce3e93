"""Saving a result as GeoTIFF, Zarr or NetCDF."""

import math
import os
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.aliases import PathLike
from gmrfscale.engine.job import Job, start_job
from gmrfscale.errors import InputError, check_choice, check_switches
from gmrfscale.io.by_date import existing_files, file_names, has_date_field, split_by_date
from gmrfscale.io.cf import FORMAT_ATTR
from gmrfscale.io.destination import check_destination, resolve
from gmrfscale.io.gdal import read_gdal
from gmrfscale.io.georeference import spatial_dims
from gmrfscale.io.packing import SOURCE_PACKING
from gmrfscale.io.paths import Location, sibling, writing
from gmrfscale.io.product import Product, prepare
from gmrfscale.io.publish import PendingOutput
from gmrfscale.io.write_geotiff import check_bands, fields_by_file, write_geotiff
from gmrfscale.io.write_netcdf import write_netcdf
from gmrfscale.io.write_table import write_table
from gmrfscale.io.write_zarr import write_zarr

DTYPES = ("keep", "float32", "float64")
_FORMATS = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".zarr": "Zarr", ".nc": "NetCDF"}
_FORMATS |= {".nc4": "NetCDF"}
_SIBLINGS: tuple[str, ...] = (
    "confidence",
    "probability",
    "posterior_variance",
    "observed",
    "region",
)
_SIBLINGS += ("local_scale", "latent_mean", "latent_variance", "outlier", "posterior_quantile")
_GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")
Writer = Callable[[Product, str], list[str]]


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
    check_destination(target, inputs, overwrite, store=kind == "Zarr")
    if not has_date_field(target):
        others = _siblings(target) if kind == "GeoTIFF" else []
    elif kind == "GeoTIFF":
        others = existing_files(target)
    else:
        raise InputError(f"{kind} holds all dates in one cube. Leave {{date}} out, or write .tif.")
    for place in others:
        check_destination(place, inputs, overwrite)


def check_cog(path: PathLike, cog: bool | None) -> None:
    if cog is not None and _FORMATS.get(Location.of(path).suffix) != "GeoTIFF":
        raise InputError(f"--cog and --no-cog apply to a GeoTIFF, not to {Location.of(path)}.")


def check_dtype(array: xr.DataArray, path: PathLike, dtype: str | None) -> None:
    """Refuse a `path` and `dtype` in which a result made from `array` could not be saved."""
    check_choice("dtype", dtype, (None, *DTYPES))
    if has_date_field(target := Location.of(path)):
        file_names(target, array)
    elif _format(path) == "GeoTIFF" and array.ndim > 2:
        check_bands(
            math.prod(n for dim, n in array.sizes.items() if dim not in spatial_dims(array))
        )
    packing = array.encoding.get(SOURCE_PACKING)
    if dtype == "keep" and packing is not None and packing.per_band and _format(path) != "GeoTIFF":
        raise InputError(
            f"The bands have different scales and offsets, which {_format(path)} cannot hold. "
            "Write a GeoTIFF, or leave out --dtype keep."
        )


def _remove_leftovers(target: Location, written: Collection[str]) -> None:
    """Remove the side files of a replaced GeoTIFF: GDAL's, and those of its other variables."""
    for place in (target, *_siblings(target)):
        if place.name in written:
            for name in {place.name + suffix for suffix in _GDAL_SIDECARS}.difference(written):
                (target.parent / name).remove()
        elif place.exists():
            with suppress(InputError):
                if FORMAT_ATTR in read_gdal(place).attrs:
                    place.remove()


def _stage_files(
    parts: Iterable[tuple[str, Product]], write: Writer, target: Location, staging: PendingOutput
) -> list[str]:
    """Write each named product. These formats need one writer and a local file: the client's."""
    names = []
    with writing(target), tempfile.TemporaryDirectory(prefix="gmrfscale-") as scratch:
        staging.new.remove()
        folder = staging.new.path if target.local else scratch
        os.makedirs(folder, exist_ok=True)
        for name, product in parts:
            for file in write(product, f"{folder}/{name}"):
                names.append(os.path.basename(file))
                if not target.local:
                    target.fs.put_file(file, (staging.new / names[-1]).path)
                    os.remove(file)
    return names


@contextmanager
def _pending(target: Location, job: Job, keep: bool = False) -> Iterator[PendingOutput]:
    """Yield the folder in which an output is built. With `keep`, a failure leaves it to resume."""
    with writing(target):
        staging = PendingOutput.beside(target, job)
    try:
        yield staging
    except BaseException:
        if not keep and not staging.holds_old():
            with suppress(OSError):
                staging.clear()
        raise
    with writing(target):
        staging.clear()


def _save_store(product: Product, target: Location, job: Job, zarr_format: int) -> None:
    with _pending(target, job, keep=job.resumable) as staging:
        keys, metadata = write_zarr(product, staging, job, zarr_format)
        with writing(target):
            staging.publish_store(keys, metadata, target)


def _save_files(
    names: list[str], products: Iterable[Product], write: Writer, target: Location, job: Job
) -> list[str]:
    with _pending(target, job) as staging:
        written = _stage_files(zip(names, products, strict=True), write, target, staging)
        with writing(target):
            staging.publish_files(written, target.parent)
    return written


def _save_geotiff(product: Product, target: Location, job: Job, overwrite: bool, cog: bool) -> None:
    names, products = [target.name], [product]
    if has_date_field(target):
        field = product.fields[0]
        bare = {
            dim: np.arange(n) for dim, n in zip(field.dims[:-2], field.values.shape, strict=False)
        }
        dates, names = file_names(target, xr.Dataset(coords=bare | dict(product.frame.coords)))
        products = list(split_by_date(product, dates, job))
    for name in names:
        for file in fields_by_file(products[0], name):
            check_destination(target.parent / file, (), overwrite)

    def write(part: Product, path: str) -> list[str]:
        return write_geotiff(part, path, job.scope(job.unique("date")) if names[1:] else job, cog)

    written = set(_save_files(names, products, write, target, job))
    with writing(target):
        for name in names:
            _remove_leftovers(target.parent / name, written)


def save(
    result: xr.Dataset | xr.DataArray | pd.DataFrame,
    path: PathLike,
    *,
    overwrite: bool = False,
    zarr_format: int = 2,
    dtype: str | None = None,
    cog: bool | None = None,
) -> None:
    """Write a result in bounded memory. It appears at `path` whole, or not at all.

    Parameters
    ----------
    result
        What an operation returned, or any raster; in memory or Dask-backed.
    path
        A path or fsspec URL that ends in ``.tif``, ``.zarr`` or ``.nc``. A GeoTIFF has one type,
        so variables of another type go beside it, as in ``map.confidence.tif``. A table
        goes to ``.csv`` or ``.parquet``. A name such as ``ndvi_{date}.tif`` or
        ``{date:%Y%m%d}.tif`` gives one GeoTIFF a date.
    overwrite
        Replace an existing result, once the new one is whole.
    zarr_format : {2, 3}
        GDAL reads version 2.
    dtype : {"keep", "float32", "float64"}, optional
        The type of the floating-point variables. "keep" stores the first variable in the type,
        packing and nodata value of the raster that it was made from.
    cog
        A GeoTIFF is cloud-optimised, with overviews. False writes a plain tiled one, which is
        quicker and smaller.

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
    check_switches(overwrite=overwrite, cog=cog)
    check_cog(path, cog)
    if isinstance(result, pd.DataFrame):
        write_table(result, path, overwrite=overwrite)
        return
    kind, target = _format(path), resolve(path)
    check_output(path, (), overwrite)
    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    for array in (array for array in arrays if isinstance(array, xr.DataArray)):
        if array.ndim > 2 or not has_date_field(target):
            check_dtype(array, path, dtype)
    job = start_job("save", lazy=any(getattr(array, "chunks", None) for array in arrays))
    job = job.scope(f"{zarr_format}-{dtype}")
    product = prepare(result, dtype, job)
    if kind == "Zarr":
        _save_store(product, target, job, zarr_format)
    elif kind == "GeoTIFF":
        _save_geotiff(product, target, job, overwrite, cog is None or bool(cog))
    else:
        _save_files([target.name], [product], partial(write_netcdf, job=job), target, job)

"""Writing GeoTIFF, cloud-optimised or plain: its files, bands and metadata."""

import json
import math
import os
import tempfile
import warnings
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, chain
from itertools import product as combinations
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import NotGeoreferencedWarning

from gmrfscale.engine.job import Job
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.blocks import block_side
from gmrfscale.io.gdal import BAND_NAME, CRS_TAG, gdal_settings
from gmrfscale.io.paths import sibling
from gmrfscale.io.product import OutputVariable, Product
from gmrfscale.io.tiff_layout import Directory, read_directory, write_tiff
from gmrfscale.io.tiff_tiles import Pyramid

MAX_BANDS = 65535


def fields_by_file(product: Product, name: str) -> dict[str, list[OutputVariable]]:
    """Return the fields of each file. The bands of a GeoTIFF have one type and one nodata value."""
    first, *others = (field for field in product.fields if not field.auxiliary)

    def plain(field: OutputVariable) -> bool:
        return field.values.dtype == bool or (field.fill is not None and np.isnan(field.fill))

    files, limited = {name: [first]}, "limits" in product.frame.attrs
    room = sum(math.prod(field.values.shape[:-2]) for field in (first, *others)) <= MAX_BANDS
    for field in others:
        # What a fit or the metadata may add must not change the bands that a program expects.
        added = field.name == "local_scale" or (limited and field.name.startswith("latent_"))
        together = room and plain(first) and plain(field) and not added
        files.setdefault(name if together else sibling(name, field.name), []).append(field)
    return files


def check_bands(count: int) -> None:
    if count > MAX_BANDS:
        raise InputError(
            f"The result has {count:,} bands, and a GeoTIFF holds at most {MAX_BANDS:,}. "
            "Write .zarr or .nc instead."
        )


def _labels(product: Product, dim: str, length: int) -> list[str]:
    coords = product.frame.coords
    values = coords[dim].values if dim in coords else np.arange(1, length + 1)
    labels = [
        str(v) for v in (pd.Index(values).astype(str) if values.dtype.kind == "M" else values)
    ]
    if BAND_NAME in coords and coords[BAND_NAME].dims == (dim,):
        return [str(a or b) for a, b in zip(coords[BAND_NAME].values, labels, strict=True)]
    return labels


def _band_names(product: Product, field: OutputVariable) -> list[str]:
    slices = zip(field.dims[:-2], field.values.shape[:-2], strict=True)
    labels = [_labels(product, dim, length) for dim, length in slices if length > 1]
    return [":".join([field.name, *parts]) for parts in combinations(*labels)]


def _unsigned(field: OutputVariable) -> OutputVariable:
    """Move class codes to a type that can have a colour table, if they fit one."""
    codes = np.ravel(field.attrs.get("flag_values", []))
    if field.values.dtype.kind != "i" or codes.dtype.kind != "i" or codes.min() < 0:
        return field
    for dtype in (np.uint8, np.uint16):
        if codes.max() < (fill := np.iinfo(dtype).max):
            values = np.where(field.values == field.fill, dtype(fill), field.values.astype(dtype))
            return replace(field, values=values, fill=fill)
    return field


def _colour_table(field: OutputVariable) -> dict[int, tuple[int, ...]]:
    colours = json.loads(field.attrs["class_colors"])
    codes = np.ravel(field.attrs.get("flag_values", range(len(colours)))).tolist()
    return {
        int(code): (*bytes.fromhex(colour[1:7]), 255)
        for code, colour in zip(codes, colours, strict=False)
    }


def _tags(attrs: dict[Any, Any]) -> dict[str, str]:
    reserved = ("bidx", "ns", "Conventions")
    return {
        key: value if isinstance(value, str) else " ".join(map(str, np.ravel(value)))
        for key, value in attrs.items()
        if key not in reserved
    }


def _describe(file: Any, product: Product, fields: list[OutputVariable]) -> None:
    frame = product.frame
    # One threshold makes no dimension, so no band is named after it.
    single = "threshold" in frame.coords and frame["threshold"].size == 1
    level = {"threshold": frame["threshold"].values} if single else {}
    file.update_tags(**_tags(frame.attrs | level))
    names, scales, offsets = [], [], []
    for field in fields:
        tags = _tags({k: v for k, v in field.attrs.items() if not k.startswith("gmrfscale_")})
        for name in _band_names(product, field):
            names.append(name)
            file.update_tags(len(names), **tags)
            file.set_band_unit(len(names), str(field.attrs.get("units", "")))
        slices = (*field.values.shape[:-2], 1, 1)
        scales += np.broadcast_to(field.scale, slices).ravel().tolist()
        offsets += np.broadcast_to(field.offset, slices).ravel().tolist()
    file.descriptions, file.scales, file.offsets = names, scales, offsets
    paletted = file.count == 1 and file.dtypes[0] in ("uint8", "uint16")
    if paletted and "class_colors" in fields[0].attrs:
        file.write_colormap(1, _colour_table(fields[0]))


def _directory(
    product: Product, fields: list[OutputVariable], pyramid: Pyramid, bands: int
) -> Directory:
    """Return the tags that GDAL gives such an image."""
    (height, width), side = pyramid.shape, pyramid.side
    profile = {"height": height, "width": width, "count": bands, "dtype": pyramid.dtype.name}
    profile.update(tiled=True, blockxsize=side, blockysize=side, interleave="band")
    profile.update(compress="deflate", predictor=3 if pyramid.dtype.kind == "f" else 1)
    profile.update(crs=product.grid.crs, transform=product.grid.user_transform, nodata=pyramid.fill)
    profile.update(photometric="minisblack", bigtiff="yes", endianness="little", sparse_ok=True)
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", **profile) as file:
            _describe(file, product, fields)
        return read_directory(memory.read())


def _write_file(
    path: str, product: Product, fields: list[OutputVariable], job: Job, cog: bool
) -> None:
    fields = [_unsigned(field) for field in fields]
    *firsts, bands = accumulate((math.prod(f.values.shape[:-2]) for f in fields), initial=0)
    check_bands(bands)
    dtype = np.result_type(*(field.values.dtype for field in fields))
    dtype = np.dtype(np.uint8) if dtype == np.bool_ else dtype
    fill = np.nan if dtype.kind == "f" and fields[0].fill is None else fields[0].fill
    shape = product.grid.user_shape
    side = min(max(16, 1 << (max(shape) - 1).bit_length()), *(block_side(f.values) for f in fields))
    pyramid = Pyramid(shape, side, dtype, fill, cog)
    tags = _directory(product, fields, pyramid, bands)
    tiles = chain.from_iterable(
        pyramid.tiles(field.values, first, job, field.name)
        for field, first in zip(fields, firsts, strict=True)
    )
    with open(path, "wb") as file, tempfile.TemporaryFile(dir=os.path.dirname(path)) as spool:
        write_tiff(file, spool, tags, bands, pyramid.levels, tiles, cog=cog)


@lru_cache(maxsize=16)
def _keys_hold(wkt: str) -> bool:
    """Return whether a CRS comes back from a GeoTIFF's own keys as the same projection."""
    crs, profile = CRS.from_wkt(wkt), {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with gdal_settings(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", crs=crs, transform=Affine.scale(2, -2), **profile).close()
        with memory.open() as file:
            kept = file.crs
    return bool(kept) and (kept == crs or kept.to_dict() == crs.to_dict())


def _write_crs_beside(path: str, crs: CRS) -> str:
    """Write the side file in which GDAL looks for a CRS, and return its path."""
    root = ElementTree.Element("PAMDataset")
    ElementTree.SubElement(root, "SRS").text = crs.to_wkt()
    ElementTree.ElementTree(root).write(beside := f"{path}.aux.xml", "utf-8")
    return beside


def write_geotiff(product: Product, path: str, job: Job, cog: bool) -> list[str]:
    """Write the product as local files, and return their paths."""
    if product.grid.centres is not None:
        warnings.warn(
            "A GeoTIFF cannot hold unevenly spaced coordinates, so it is given their mean spacing. "
            "Write .zarr or .nc to keep them.",
            GmrfWarning,
            stacklevel=3,
        )
    if product.grid.transform is None and (lost := [f.name for f in product.fields if f.auxiliary]):
        warnings.warn(
            f"A GeoTIFF cannot hold the coordinates {', '.join(lost)}, so it has no place on a "
            "map. Write .zarr or .nc to keep them.",
            GmrfWarning,
            stacklevel=3,
        )
    files, crs, beside = fields_by_file(product, path), product.grid.crs, []
    if crs is not None and not _keys_hold(crs.to_wkt()):
        warnings.warn(
            "A GeoTIFF's keys cannot hold this CRS, so GDAL finds it in an .aux.xml file beside "
            "the output. Keep the two together, or write .zarr or .nc.",
            GmrfWarning,
            stacklevel=3,
        )
        beside = [_write_crs_beside(name, crs) for name in files]
        frame = product.frame.assign_attrs({CRS_TAG: crs.to_wkt()})
        product = replace(product, frame=frame, grid=replace(product.grid, crs=None))
    with (
        warnings.catch_warnings(),
        gdal_settings(GDAL_PAM_ENABLED="NO"),
    ):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        for name, fields in files.items():
            _write_file(name, product, fields, job, cog)
    return [*files, *beside]

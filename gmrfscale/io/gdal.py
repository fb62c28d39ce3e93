"""Reading the formats that GDAL knows: GeoTIFF, VRT, JPEG 2000, ESRI ASCII and others."""

import json
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import dask.array
import numpy as np
import rasterio
import xarray as xr
from dask.base import tokenize
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from gmrfscale.errors import GmrfError, InputError, JobError, redact
from gmrfscale.io.cf import check_version
from gmrfscale.io.chunks import choose_chunks
from gmrfscale.io.georeference import find_grid, warn_of_control_points
from gmrfscale.io.grid import Grid, axes, parse_crs
from gmrfscale.io.name_dates import band_dates
from gmrfscale.io.packing import (
    AS_TAGGED,
    PACKING_ATTRS,
    SOURCE_PACKING,
    Packing,
    Reading,
    override,
    read_packing,
)
from gmrfscale.io.paths import Location
from gmrfscale.io.remote import RemoteFiles
from gmrfscale.io.resample import resample
from gmrfscale.io.tags import band_attrs, cf_name, packing_tags, parsed_flags

BAND_NAME, BAND_DATE = "band_name", "band_date"
CRS_TAG = "crs_wkt"  # Holds a CRS that a GeoTIFF's keys cannot.
_FILTER_LOCK = threading.Lock()


def gdal_settings(**options: Any) -> rasterio.Env:
    """Return a context with these GDAL options."""
    # With AWS keys in the environment, which GDAL reads itself, rasterio would otherwise spend
    # 50 ms on a boto3 session for every file and chunk.
    return rasterio.Env(session=DummySession(), **options)


def _open(name: str, opener: RemoteFiles | None, placed: bool) -> Any:
    if placed:
        return rasterio.open(name, opener=opener)
    with _FILTER_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(name, opener=opener)


@contextmanager
def _dataset(location: Location, template: str = "{}", placed: bool = False) -> Iterator[Any]:
    """Open a file, or the part of it that `template` names.

    `placed` says that it has a transform, so that rasterio's warning need not be suppressed.
    """
    opener, reason = None if location.local else RemoteFiles(location), None
    if opener and template != "{}":
        raise InputError(f"A part of {location} can be read only from a local copy. Download it.")
    name = template.replace("{}", location.path)
    try:
        # GDAL's short cut for reading a whole PNG returns zeros for one that is cut short.
        with gdal_settings(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"), _open(name, opener, placed) as dataset:
            yield dataset
    except (RasterioError, CPLE_BaseError) as error:
        reason = redact(str(error.__cause__ or error)).rstrip(". \n")
    failure = opener and opener.failure
    if isinstance(failure, Exception) and not isinstance(failure, GmrfError):
        failure = JobError(redact(f"Reading {location} failed: {failure}. Check the storage."))
    if failure is None and reason is not None:
        failure = InputError(
            f"Cannot read {location} as a raster: {reason}. The file is damaged, cut short or of "
            f"another kind{', or this process has no access to it' if opener else ''}."
        )
    if failure is not None:
        try:
            raise failure
        finally:
            # GDAL's own errors cannot be unpickled, so a worker could not send one as the context.
            failure.__context__ = None


@dataclass(frozen=True)
class _Reader:
    """Reads one chunk. The file is closed each time, which empties GDAL's block cache."""

    location: Location
    template: str
    bands: tuple[int, ...]
    packings: tuple[Packing, ...]
    alpha: int | None
    masked: bool
    placed: bool
    dtype: np.dtype

    def __call__(self, block_info: Any = None) -> np.ndarray:
        *slices, rows, columns = block_info[None]["array-location"]
        chosen = slice(*slices[0]) if slices else slice(1)
        bands, window = list(self.bands[chosen]), (rows, columns)
        values = np.empty((len(bands), rows[1] - rows[0], columns[1] - columns[0]), self.dtype)
        with _dataset(self.location, self.template, self.placed) as dataset:
            if len(set(dataset.dtypes)) == 1:
                stored = dataset.read(bands, window=window)
            else:
                stored = [dataset.read(band, window=window) for band in bands]
            for number, packing in enumerate(self.packings[chosen]):
                values[number] = packing.decode(stored[number], packing.scale[0], packing.offset[0])
            if self.alpha is not None:
                values[:, dataset.read(self.alpha, window=window) == 0] = np.nan
            if self.masked:
                values[dataset.read_masks(bands, window=window) == 0] = np.nan
        return values if slices else values[0]


def _alpha_band(dataset: Any) -> int | None:
    kinds = dataset.colorinterp
    return len(kinds) if len(kinds) > 1 and kinds[-1] == ColorInterp.alpha else None


def _has_mask(dataset: Any) -> bool:
    flags = set(dataset.mask_flag_enums[0])
    return not flags & {MaskFlags.all_valid, MaskFlags.alpha} and flags != {MaskFlags.nodata}


def _choose_part(dataset: Any, variable: str | None, location: Location) -> str:
    """Return GDAL's name for a subdataset, with ``{}`` for the file."""
    names = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("NAME")]
    parts = {
        name.rpartition(":")[2].strip('"/'): name.replace(location.path, "{}") for name in names
    }
    if variable not in parts:
        remedy = f"Pass --variable one of: {', '.join(parts)}" if parts else "Convert it to GeoTIFF"
        raise InputError(f"{location} has no raster bands of its own. {remedy}.")
    return parts[variable]


def _choose_bands(dataset: Any, variable: str | None, location: Location) -> list[int]:
    alpha, names = _alpha_band(dataset), [name or "" for name in dataset.descriptions]
    bands = [band for band in dataset.indexes if band != alpha]
    if variable is None:
        return bands
    chosen = [b for b in bands if variable in (names[b - 1], names[b - 1].partition(":")[0])]
    chosen = chosen or [band for band in bands if str(band) == str(variable)]
    if not chosen:
        known = ", ".join(dict.fromkeys(names[b - 1].partition(":")[0] or str(b) for b in bands))
        raise InputError(f"{location} has no band {variable!r}. Pass --variable one of: {known}.")
    return chosen


def _least_length(dataset: Any) -> int:
    """Return where the last pixel ends in the file, or 0 if the format does not say."""
    if (
        dataset.driver == "ENVI"
        and (tags := dataset.tags(ns="ENVI")).get("file_compression") != "1"
    ):
        pixel = sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes)
        return int(tags.get("header_offset", 0)) + dataset.height * dataset.width * pixel
    if dataset.driver != "GTiff":
        return 0
    row, column = (
        (n - 1) // b for n, b in zip(dataset.shape, dataset.block_shapes[0], strict=True)
    )
    return sum(
        int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=dataset.count) or 0)
        for item in ("OFFSET", "SIZE")
    )


def _check_length(dataset: Any, location: Location) -> None:
    """Refuse a file that is cut short. GDAL would read the rest of an ENVI file as zeros."""
    least = _least_length(dataset)
    if least and least > (size := location.size()):
        raise InputError(
            f"{location} is truncated: it has {size:,} bytes of at least {least:,}. "
            "Copy or download it again."
        )


def _palette(dataset: Any) -> dict[str, str]:
    if dataset.colorinterp[0] != ColorInterp.palette:
        return {}
    colours = list(dataset.colormap(1).values())[:256]
    return {"class_colors": json.dumps(["#{:02x}{:02x}{:02x}".format(*c) for c in colours])}


def _attrs(dataset: Any, bands: list[int]) -> dict[str, Any]:
    tags = {**_palette(dataset), **dataset.tags()}
    if len(bands) == 1:
        tags.update(dataset.tags(bands[0]))
    if len(units := {dataset.units[band - 1] for band in bands}) == 1 and all(units):
        tags["units"] = units.pop()
    packed = packing_tags(tags).keys()
    attrs = {k: v for k, v in tags.items() if k not in PACKING_ATTRS and cf_name(k) not in packed}
    return attrs | parsed_flags(attrs)


def _band_packings(dataset: Any, bands: list[int], reading: Reading) -> list[Packing]:
    facts = SimpleNamespace(tags=dataset.tags, count=dataset.count)
    for name in ("dtypes", "nodatavals", "scales", "offsets"):
        setattr(facts, name, getattr(dataset, name))  # rasterio visits every band for each.
    if any("complex" in facts.dtypes[band - 1] for band in bands):
        raise InputError("The raster holds complex numbers. Take the amplitude first.")
    shared = {key: value for key, value in dataset.tags().items() if cf_name(key.split("#")[-1])}
    with warnings.catch_warnings(action="ignore") if reading.scale else nullcontext():
        packings = [read_packing(band_attrs(facts, b, shared), facts.dtypes[b - 1]) for b in bands]
    applied = {packing: override(packing, reading) for packing in set(packings)}
    return [applied[packing] for packing in packings]


def _grid(dataset: Any) -> Grid:
    if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs):
        warn_of_control_points()
    crs, transform = dataset.crs or parse_crs(dataset.tags().get(CRS_TAG)), dataset.transform
    return Grid(dataset.shape, transform, crs, coords=axes(dataset.shape, transform, crs))


def _names(descriptions: list[str]) -> tuple[str | None, list[str]]:
    """Split descriptions such as ``probability:forest`` into the variable and the bands."""
    parts = [description.partition(":") for description in descriptions]
    if len(parts) == 1 or (len({part[:2] for part in parts}) == 1 and parts[0][0].isidentifier()):
        return parts[0][0] or None, [part[2] for part in parts]
    return None, descriptions


def read_gdal(
    location: Location,
    variable: str | None = None,
    reading: Reading = AS_TAGGED,
    template: str = "{}",
) -> xr.DataArray:
    """Return a file's data bands, lazy and decoded. `variable` picks bands by name or number.

    In a container such as a GeoPackage, it picks the subdataset.
    """
    with _dataset(location, template) as dataset:
        if dataset.count == 0 and template == "{}":
            return read_gdal(location, None, reading, _choose_part(dataset, variable, location))
        bands = _choose_bands(dataset, variable, location)
        if template == "{}":
            _check_length(dataset, location)
        packings = _band_packings(dataset, bands, reading)
        dtype = np.result_type(*{packing.physical_dtype for packing in packings})
        traits = _alpha_band(dataset), _has_mask(dataset), not dataset.transform.is_identity
        reader = _Reader(location, template, tuple(bands), tuple(packings), *traits, dtype)
        grid, attrs, descriptions = _grid(dataset), _attrs(dataset, bands), dataset.descriptions
        chunks = choose_chunks(grid.shape, dataset.block_shapes[0], len(bands))
    check_version(attrs, location)
    name, names = _names([descriptions[band - 1] or "" for band in bands])
    leading = {"band": np.arange(1, len(bands) + 1)} if len(bands) > 1 else {}
    values = _lazy(reader, (len(bands), *grid.shape) if leading else grid.shape, chunks)
    array = grid.wrap(values, name=name, attrs=attrs, leading=leading)
    if leading and any(names):
        array.coords[BAND_NAME] = ("band", names)
        if (dates := band_dates(names)) is not None:
            array.coords[BAND_DATE] = ("band", dates)
    array.encoding["source"] = str(location)
    array.encoding[SOURCE_PACKING] = replace(
        packings[0],
        dtype=np.result_type(*{packing.dtype for packing in packings}),
        scale=tuple(packing.scale[0] for packing in packings),
        offset=tuple(packing.offset[0] for packing in packings),
    )
    return array


def _lazy(reader: _Reader, shape: tuple[int, ...], chunks: tuple[int, ...]) -> Any:
    location = reader.location
    version = location.info()
    return dask.array.map_blocks(
        reader,
        name=f"read-{tokenize(location.url, str(version), repr(reader), chunks)}",
        chunks=dask.array.core.normalize_chunks(chunks[-len(shape) :], shape),
        dtype=reader.dtype,
        meta=np.empty((0,) * len(shape), reader.dtype),
    )


def restore_file_masks(array: xr.DataArray) -> xr.DataArray:
    """Apply what `rioxarray.open_rasterio` leaves in the file: alpha band, mask and palette."""
    source = array.encoding.get("source")
    if "rasterio_dtype" not in array.encoding or not os.path.isfile(str(source)):
        return array
    location = Location.of(str(source))
    with _dataset(location) as dataset:
        alpha, masked, palette = _alpha_band(dataset), _has_mask(dataset), _palette(dataset)
    array = array.assign_attrs(palette)
    if "band" in array.dims and array.sizes["band"] > 1 and alpha in array["band"].values:
        array = array.drop_sel(band=alpha)
    if alpha is None and not masked:
        return array
    first = read_gdal(location, "1", Reading(np.nan, (1, 0)))
    grid, whole = find_grid(array), find_grid(first)
    seen = resample(whole.unwrap(first.data)[None], whole, grid, "nearest", "The file's mask")[0]
    seen = grid.wrap(seen if array.chunks else seen.compute()).notnull().variable
    return array.copy(deep=False, data=array.variable.where(seen).transpose(*array.dims).data)

"""Reading the formats that GDAL knows: GeoTIFF, VRT, JPEG 2000, ESRI ASCII and others."""

import json
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import rasterio
import xarray as xr
from dask.base import tokenize
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from gmrfscale.errors import InputError, redact
from gmrfscale.io.cf import check_version
from gmrfscale.io.chunks import choose_chunks
from gmrfscale.io.georeference import find_grid, warn_of_control_points
from gmrfscale.io.grid import Grid, axes, parse_crs
from gmrfscale.io.name_dates import band_dates
from gmrfscale.io.packing import (
    PACKING_ATTRS,
    SOURCE_PACKING,
    Nodata,
    Packing,
    override,
    read_packing,
)
from gmrfscale.io.paths import Location
from gmrfscale.io.remote import RemoteFiles
from gmrfscale.io.resample import resample

BAND_NAME, BAND_DATE = "band_name", "band_date"
CRS_TAG = "crs_wkt"  # Holds a CRS that a GeoTIFF's keys cannot.
_FILTER_LOCK = threading.Lock()


def _open(location: Location, placed: bool) -> Any:
    opener = None if location.local else RemoteFiles(location.fs)
    if placed:
        return rasterio.open(location.path, opener=opener)
    with _FILTER_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(location.path, opener=opener)


@contextmanager
def _dataset(location: Location, placed: bool = False) -> Iterator[Any]:
    """Open a file. Unless it is known to be `placed` on a map, rasterio must be kept quiet."""
    try:
        # GDAL's short cut for reading a whole PNG returns zeros for one that is cut short.
        with rasterio.Env(GDAL_PNG_WHOLE_IMAGE_OPTIM="NO"), _open(location, placed) as dataset:
            yield dataset
    except RasterioError as error:
        remote = "" if location.local else ", or this process has no access to it"
        reason = redact(str(error.__cause__ or error)).rstrip(". \n")
        raise InputError(
            f"Cannot read {location} as a raster: {reason}. "
            f"The file is damaged, cut short or of another kind{remote}."
        ) from None


@dataclass(frozen=True)
class _Reader:
    """Reads one chunk. The file is closed each time, which empties GDAL's block cache."""

    location: Location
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
        with _dataset(self.location, self.placed) as dataset:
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


def _choose_bands(dataset: Any, variable: str | None, location: Location) -> list[int]:
    if dataset.count == 0:
        raise InputError(f"{location} holds no raster bands. Convert the part you need to GeoTIFF.")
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
    if least and least > (size := location.fs.size(location.path)):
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
    attrs = {key: value for key, value in tags.items() if key not in PACKING_ATTRS}
    return attrs | parsed_flags(attrs)


def parsed_flags(attrs: dict[Any, Any]) -> dict[str, np.ndarray]:
    """Return the lists of CF flags that GDAL's metadata hold as text."""
    flags = {}
    for key in ("flag_values", "flag_masks"):
        text = attrs[key] if isinstance(attrs.get(key), str) else ""
        numbers = text.strip("[]{}()").replace(",", " ").split()
        if numbers and all(number.lstrip("-").isdigit() for number in numbers):
            flags[key] = np.array(numbers, int)
    return flags


def _band_packings(dataset: Any, bands: list[int], nodata: Nodata) -> list[Packing]:
    dtypes, codes = dataset.dtypes, dataset.nodatavals
    scales, offsets, packings = dataset.scales, dataset.offsets, []
    for band in bands:
        if "complex" in dtypes[band - 1]:
            raise InputError("The raster holds complex numbers. Take the amplitude first.")
        attrs = {"scale_factor": scales[band - 1], "add_offset": offsets[band - 1]}
        tags = dataset.tags(band)
        if attrs == {"scale_factor": 1, "add_offset": 0}:
            attrs.update({key: tags[key] for key in attrs if key in tags})
        packing = read_packing({**attrs, "_FillValue": codes[band - 1]}, dtypes[band - 1])
        packings.append(override(packing, nodata))
    return packings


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


def read_gdal(location: Location, variable: str | None, nodata: Nodata) -> xr.DataArray:
    """Return a file's data bands, lazy and decoded. `variable` picks bands by name or number."""
    with _dataset(location) as dataset:
        bands = _choose_bands(dataset, variable, location)
        _check_length(dataset, location)
        packings = _band_packings(dataset, bands, nodata)
        dtype = np.result_type(*{packing.physical_dtype for packing in packings})
        traits = _alpha_band(dataset), _has_mask(dataset), not dataset.transform.is_identity
        reader = _Reader(location, tuple(bands), tuple(packings), *traits, dtype)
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
    version = location.fs.info(location.path)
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
    first = read_gdal(location, "1", np.nan)
    grid, whole = find_grid(array), find_grid(first)
    seen = resample(whole.unwrap(first.data)[None], whole, grid, "nearest", "The file's mask")[0]
    seen = grid.wrap(seen if array.chunks else seen.compute()).notnull().variable
    return array.copy(deep=False, data=array.variable.where(seen).transpose(*array.dims).data)

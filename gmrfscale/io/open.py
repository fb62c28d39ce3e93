"""Opening a raster: one file, a stack of files, or the bands of a Dataset."""

import os
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal

import rioxarray  # noqa: F401  (registers the .rio accessor on what is returned)
import xarray as xr

from gmrfscale.aliases import MaskLike, PathLike
from gmrfscale.errors import InputError, check_choice, check_number
from gmrfscale.io.foreign import decoded
from gmrfscale.io.masks import PRESETS, apply_mask, apply_polygons
from gmrfscale.io.packing import Reading
from gmrfscale.io.raster import as_array
from gmrfscale.io.read import read_file
from gmrfscale.io.stacks.datasets import join_bands, read_dataset, read_masked_dataset
from gmrfscale.io.stacks.files import FileStack
from gmrfscale.io.stacks.listing import list_files
from gmrfscale.io.stacks.roles import cloud_mask
from gmrfscale.io.vectors import is_vector


def open_raster(
    path: PathLike | Sequence[PathLike] | xr.Dataset | xr.DataArray,
    *,
    variable: str | Sequence[str] | None = None,
    nodata: float | Sequence[float] | None = None,
    mask: MaskLike | Literal[False] | None = None,
    mask_preset: str | None = None,
    scale: float | tuple[float, float] | Literal["metadata"] | None = None,
) -> xr.DataArray:
    """Open a raster or a stack lazily, in physical units, with NaN where it is missing.

    Parameters
    ----------
    path
        A NetCDF file, a Zarr store or any raster that GDAL reads, as a path or an fsspec URL. A
        list, a glob or a folder of them, or a Dataset with one variable a band, is a stack.
    variable
        The variable of a NetCDF file or Zarr store, or the name or number of a band. Several, as a
        list or parted by commas, become the bands of the result.
    nodata
        The stored value or values that mean missing, in place of the file's own tag. NaN says that
        no value does, not even one that looks like a code.
    mask
        A raster or a stack that is not zero where pixels are to be dropped, on any grid; the name
        of a band of `path` that is such a mask; or polygons that cover the pixels. By default a
        product's cloud mask among the bands of a stack is applied, which False prevents.
    mask_preset : {"sentinel2-scl", "landsat-qa-pixel", "hls-fmask", "cbers-cmask"}, optional
        Read `mask` as that product's quality band. A mask in a stack is known by its name.
    scale
        A scale, or a scale and an offset, in place of the file's own. "metadata" takes them from
        the metadata file of a Sentinel-2 or Landsat Collection 2 product.

    Returns
    -------
    xarray.DataArray
        Floats with the coordinates and the CRS; no pixel of a file has been read. One band of one
        file is 2-D. A stack is (time, band, y, x), without `band` if it has only one.

    Examples
    --------
    >>> import tempfile, numpy as np, xarray as xr, gmrfscale as gs
    >>> stored = np.array([[10, -1], [30, 40]], "int16")
    >>> packed = xr.DataArray(stored, attrs={"_FillValue": -1, "scale_factor": 0.5})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gs.save(packed, f"{folder}/scene.tif")
    ...     gs.open_raster(f"{folder}/scene.tif").values.tolist()
    [[5.0, nan], [15.0, 20.0]]
    """
    reading = Reading(_check_nodata(nodata), _check_scale(scale))
    check_choice("mask_preset", mask_preset, (None, *PRESETS))
    if mask_preset is not None and (mask is None or mask is False):
        raise InputError("--mask-preset says how to read a mask. Name its file with --mask.")
    listed = isinstance(variable, list | tuple)
    variables = [] if variable is None else list(map(str, variable)) if listed else [str(variable)]
    read = partial(_read, reading=reading)
    band = mask if isinstance(mask, str) and _is_name(mask) else None
    codes, preset, dated = None, None, False
    if isinstance(path, xr.Dataset | xr.DataArray) and scale == "metadata":
        raise InputError('scale="metadata" needs the paths of the files. Give the numbers instead.')
    if isinstance(path, xr.DataArray):
        if variables:
            raise InputError(
                "variable applies to files and Datasets. Select from the array instead."
            )
        array = decoded(path, reading)
    elif isinstance(path, xr.Dataset):
        if mask is None:
            return read_masked_dataset(path, _split(variables), reading)
        array = read_dataset(path, _split(variables), reading, without=band)
        codes = read_dataset(path, [band]) if band else None
    elif (files := list_files(path)) is None:
        array, codes = _part_mask(partial(_read, path), reading, variables, band)
    elif mask is None:
        return FileStack(files).open_masked(_split(variables), read)
    elif (stack := FileStack(files)) and band and stack.has(band):
        array, codes = stack.open(_split(variables), read, without=band), stack.open([band])
        preset, dated = stack.preset(band), True
    else:
        array, codes = _part_mask(partial(_read_stack, stack), reading, _split(variables), band)
    if mask is None or mask is False:
        return array
    if band and codes is not None:
        preset = preset or (cloud_mask(band) or (None, None))[1]
        return apply_mask(array, codes, mask_preset or preset, dated=dated)
    return _with_mask(array, mask, mask_preset)


def _check_nodata(nodata: Any) -> Any:
    codes = [] if nodata is None else nodata if isinstance(nodata, list | tuple) else [nodata]
    if any(isinstance(code, bool) or not isinstance(code, Real) for code in codes):
        raise InputError(f"nodata must be a number or a list of numbers, not {nodata!r}.")
    return nodata


def _check_scale(scale: Any) -> Any:
    if scale is None or (isinstance(scale, str) and scale == "metadata"):
        return scale
    factors = [*scale, 0][:2] if isinstance(scale, list | tuple) and len(scale) < 3 else [scale, 0]
    if isinstance(scale, str) or not check_number("scale", factors[0]):
        raise InputError(f'scale must be "metadata" or a number other than 0, not {scale!r}.')
    return float(factors[0]), check_number("The offset", factors[1])


def _split(variables: Sequence[str]) -> list[str]:
    return [part.strip() for variable in variables for part in variable.split(",")]


def _is_name(mask: str) -> bool:
    """Return whether a mask is given as the name of a band, and not as a path."""
    return not os.path.exists(mask) and not set(mask) & set("/\\.*?[")


def _read(path: Any, variables: Sequence[str], reading: Reading) -> xr.DataArray:
    """Return one file, or some of its variables as bands."""
    if len(variables) < 2:
        try:
            return read_file(path, variables[0] if variables else None, reading)
        except InputError:
            if len(_split(variables)) < 2:  # A band's own name may hold a comma.
                raise
    return join_bands({name: read_file(path, name, reading) for name in _split(variables)})


def _read_stack(stack: FileStack, variables: Sequence[str], reading: Reading) -> xr.DataArray:
    return stack.open(variables, partial(_read, reading=reading))


def _part_mask(
    read: Any, reading: Reading, variables: list[str], band: str | None
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Return the data, and the mask if it is a `band` or a variable inside the same files."""
    array = read(variables, reading)
    if band is None:
        return array, None
    try:
        codes = read([band], Reading())
    except InputError as error:
        raise InputError(
            f"The mask {band} does not exist as a file or as a band. {error}"
        ) from None
    if not variables and "band" in array.dims:
        names = array.coords.get("band_name", array["band"]).values.astype(str)
        kept = (names != band) & (array["band"].values.astype(str) != band)
        array = array.isel(band=kept if kept.sum() > 1 else kept.argmax())
    return array, codes


def _with_mask(array: xr.DataArray, mask: Any, preset: str | None) -> xr.DataArray:
    if is_vector(mask):
        if preset is not None:
            raise InputError("--mask-preset describes a raster, but the mask holds polygons.")
        return apply_polygons(array, mask)
    if (files := list_files(mask)) is None:
        return apply_mask(array, as_array(mask), preset)
    stack = FileStack(files)
    return apply_mask(array, stack.open(), preset or stack.preset(), dated=True)

"""Opening a raster file."""

from numbers import Real

import rioxarray  # noqa: F401  (registers the .rio accessor on what is returned)
import xarray as xr

from gmrfscale.aliases import MaskLike, PathLike
from gmrfscale.errors import InputError, check_choice
from gmrfscale.io.masks import PRESETS, apply_mask
from gmrfscale.io.read import read_file


def open_raster(
    path: PathLike,
    *,
    variable: str | None = None,
    nodata: float | None = None,
    mask: MaskLike | None = None,
    mask_preset: str | None = None,
) -> xr.DataArray:
    """Open a raster lazily, in physical units, with NaN where it is missing.

    Parameters
    ----------
    path
        A NetCDF file, a Zarr store or any raster that GDAL reads, as a path or an fsspec URL.
    variable
        The variable of a NetCDF file or Zarr store, or the name or number of a band.
    nodata
        The stored value that means missing, in place of the file's own tag.
    mask
        A raster (a path or an array) that is not zero where pixels are to be dropped, on any grid,
        or polygons that cover them.
    mask_preset : {"sentinel2-scl", "landsat-qa-pixel"}, optional
        Read `mask` as that product's quality band.

    Returns
    -------
    xarray.DataArray
        Dask-backed floats, with the file's coordinates and CRS. A one-band file is 2-D.
        No pixel has been read.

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
    if nodata is not None and (isinstance(nodata, bool) or not isinstance(nodata, Real)):
        raise InputError(f"nodata must be a number, not {nodata!r}.")
    check_choice("mask_preset", mask_preset, (None, *PRESETS))
    if mask_preset is not None and mask is None:
        raise InputError("--mask-preset says how to read a mask. Name its file with --mask.")
    array = read_file(path, None if variable is None else str(variable), nodata)
    return array if mask is None else apply_mask(array, mask, mask_preset)

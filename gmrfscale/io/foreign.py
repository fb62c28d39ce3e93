"""Arrays that other libraries opened, completed with what those leave out."""

import numpy as np
import xarray as xr

from gmrfscale.io.cf import restore_netcdf_metadata, with_zarr_fill
from gmrfscale.io.gdal import BAND_DATE, restore_file_masks
from gmrfscale.io.name_dates import band_dates
from gmrfscale.io.packing import AS_TAGGED, Reading, decode
from gmrfscale.io.tags import cf_name, packing_tags, parsed_flags


def _with_band_dates(array: xr.DataArray) -> xr.DataArray:
    """Add the dates in the bands' descriptions, which rioxarray lists in `long_name`."""
    names = array.attrs.get("long_name")
    if not isinstance(names, tuple) or "band" not in array.indexes or BAND_DATE in array.coords:
        return array
    numbers, dates = array["band"].values, band_dates([str(name) for name in names])
    if dates is None or not np.isin(numbers, np.arange(1, len(names) + 1)).all():
        return array
    return array.assign_coords({BAND_DATE: ("band", dates[numbers.astype(int) - 1])})


def decoded(array: xr.DataArray, reading: Reading = AS_TAGGED) -> xr.DataArray:
    """Return an array from any reader in physical units, with NaN where it is missing."""
    ranges = {k: v for k, v in packing_tags(array.attrs).items() if k.startswith("valid_")}
    if parsed := ranges | parsed_flags(array.attrs):
        array = array.assign_attrs(parsed)
        array.attrs = {
            k: v for k, v in array.attrs.items() if k in ranges or cf_name(k) not in ranges
        }
    array = _with_band_dates(restore_netcdf_metadata(restore_file_masks(array)))
    array = array if reading.nodata is not None else with_zarr_fill(array)
    return decode(array, reading)

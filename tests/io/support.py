"""One small clean raster, and ways of storing it."""

import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

from gmrfscale.io.raster import as_raster

CRS = "EPSG:32632"
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
SHAPE = (24, 36)


def whole_numbers(shape=SHAPE, seed=0):
    """Return values from 20 to 219, which every type holds, with a block and some pixels NaN."""
    rng = np.random.default_rng(seed)
    values = rng.integers(20, 220, shape).astype(float)
    values[rng.random(shape) < 0.05] = np.nan
    values[..., 5:9, 7:15] = np.nan
    return values


def coded(values, code, dtype):
    return np.where(np.isnan(values), np.asarray(code), values).astype(dtype)


def write(path, values, *, driver="GTiff", crs=CRS, transform=TRANSFORM, edit=None, **options):
    """Write a file with rasterio; `edit` is given the open dataset."""
    values = values[None] if values.ndim == 2 else values
    count, height, width = values.shape
    with rasterio.open(
        path, "w", driver, width, height, count, crs, transform, values.dtype, **options
    ) as file:
        file.write(values)
        if edit:
            edit(file)
    return path


def placed(values, transform=TRANSFORM, crs=CRS, dims=("y", "x")):
    """Return a DataArray with coordinates and a CRS, made by rioxarray."""
    rows, columns = values.shape[-2:]
    y = transform.f + transform.e * (np.arange(rows) + 0.5)
    x = transform.c + transform.a * (np.arange(columns) + 0.5)
    array = xr.DataArray(values, {"y": y, "x": x}, dims, name="height")
    return array.rio.write_crs(crs) if crs else array


def globe(values, longitudes):
    latitudes = np.linspace(80, -80, values.shape[-2])
    return xr.DataArray(values, {"lat": latitudes, "lon": longitudes}, ("lat", "lon"), name="sst")


def pixels(obj):
    """Return the (slices, rows, columns) that an operation would see."""
    return np.asarray(as_raster(obj).values)


def filled(obj):
    """Return a stand-in for the result of `fill`, in which every gap is 100."""
    raster = as_raster(obj)
    gaps = np.isnan(raster.values)
    return xr.Dataset(
        {
            "posterior_mean": raster.wrap(np.where(gaps, 100, raster.values), attrs=raster.attrs),
            "posterior_variance": raster.wrap(gaps.astype(raster.values.dtype)),
            "observed": raster.wrap(~gaps),
        },
        attrs={"gmrfscale_operation": "fill"},
    )


def never_compute(*args, **kwargs):
    raise AssertionError("A pixel was read.")

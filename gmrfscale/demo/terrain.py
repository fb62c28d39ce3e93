"""A real raster with made-up clouds, for trying things out."""

import numpy as np
import xarray as xr
from affine import Affine
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter

from gmrfscale.io.grid import Grid, axes, parse_crs

_CLOUD_COVER = 0.25


def jacksboro() -> xr.DataArray:
    """Return the elevation model of the Jacksboro fault, Tennessee, that matplotlib ships."""
    with np.load(str(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as sample:
        height = sample["elevation"].astype(np.float32)
        north = max(float(sample["ymin"]), float(sample["ymax"]))
        transform = Affine(
            float(sample["dx"]), 0, float(sample["xmin"]), 0, -float(sample["dy"]), north
        )
    crs = parse_crs("EPSG:4326")
    grid = Grid(height.shape, transform, crs, coords=axes(height.shape, transform, crs))
    return grid.wrap(height, name="elevation", attrs={"units": "m"})


def clouded(raster: xr.DataArray) -> xr.DataArray:
    """Hide a quarter of a raster under ragged patches."""
    white = np.random.default_rng(0).normal(size=raster.shape)
    density = sum(width * gaussian_filter(white, width) for width in (2, 5, 12))
    return raster.where(density < np.quantile(density, 1 - _CLOUD_COVER))

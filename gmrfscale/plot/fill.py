"""The picture of a filled raster or of gridded stations."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gmrfscale.io.raster import as_raster
from gmrfscale.plot.panels import colour_limits, literal, panels, show, thin

_SLICES_SEARCHED = 20


def draw(result: xr.Dataset, truth: xr.DataArray | None = None) -> Figure:
    """Draw the observed pixels, the mean, the sd, and the error if the `truth` is known."""
    count = len(as_raster(result.posterior_mean).values)
    for number in range(min(count, _SLICES_SEARCHED)):
        mean, extent = thin(result.posterior_mean, number)
        if np.isfinite(mean).any():
            break
    seen = np.zeros(mean.shape, bool)
    if "observed" in result:
        seen = thin(result.observed.astype("uint8"), number)[0] > 0
    units, limits = str(result.posterior_mean.attrs.get("units", "")), colour_limits(mean)
    maps = [("Observed pixels", np.where(seen, mean, np.nan), limits)] if seen.any() else []
    maps.append(("Posterior mean", mean, limits))
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance, number)[0])
        maps.append(("Posterior sd", sd, {"cmap": "magma", **colour_limits(sd), "vmin": 0}))
    if truth is not None:
        error = mean - thin(truth, number)[0]
        widest = colour_limits(np.abs(error[~seen])).get("vmax", 1)
        maps.append(
            ("Mean minus truth", error, {"cmap": "RdBu_r", "vmin": -widest, "vmax": widest})
        )
    shape = (2, 2) if len(maps) == 4 else (1, len(maps))
    figure, axes = panels(*shape, aspect=abs((extent[3] - extent[2]) / (extent[1] - extent[0])))
    for each, (title, image, style) in zip(axes, maps, strict=True):
        show(each, image, extent, title, bar=units, **style)
    if count > 1:
        figure.suptitle(literal(f"Slice {number} of {count}, counting from 0"))
    return figure

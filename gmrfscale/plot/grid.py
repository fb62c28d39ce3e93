"""The picture of gridded stations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from gmrfscale.io.raster import as_raster
from gmrfscale.plot.panels import colour_limits, show_maps, thin

_MOST_STATIONS = 5000


def _stations(result: xr.Dataset, extent: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres of the pixels that hold a point, in the picture's coordinates."""
    raster = as_raster(result.observed.astype("uint8"))
    rows, cols = (np.asarray(axis) for axis in np.nonzero(raster.values[0] > 0))
    if extent == (0, raster.grid.shape[1], raster.grid.shape[0], 0):
        return cols + 0.5, rows + 0.5
    return raster.grid.to_map(rows, cols)


def _scale(image: np.ndarray, log: bool, **limits: float) -> dict[str, Any]:
    if not (log and np.any(image > 0)):
        return colour_limits(image) | limits
    # Far from the stations a lognormal mean and sd grow by orders of magnitude.
    return {"norm": LogNorm(*np.percentile(image[image > 0], [0.5, 90]))}


def draw(result: xr.Dataset) -> Figure:
    """Draw the mean and the sd, with the stations unless they would hide the map."""
    mean, extent = thin(result.posterior_mean)
    attrs, log = result.posterior_mean.attrs, bool(result.attrs.get("log"))
    title = str(attrs.get("long_name", "posterior mean"))
    maps = [(title[:1].upper() + title[1:], mean, _scale(mean, log))]
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance)[0])
        maps.append(("Posterior sd", sd, {"cmap": "magma", **_scale(sd, log, vmin=0)}))
    figure, axes = show_maps(maps, extent, bar=str(attrs.get("units", "")))
    if 0 < (count := int(result.attrs.get("points_used", 0))) <= _MOST_STATIONS:
        stations, size = _stations(result, extent), float(np.clip(1500 / count, 1, 12))
        for each in axes:
            each.scatter(*stations, s=size, c="white", edgecolors="black", linewidths=size / 25)
    return figure

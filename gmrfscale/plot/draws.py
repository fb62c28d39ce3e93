"""The picture of draws, from a model or from a posterior."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gmrfscale.io.cf import raster_names
from gmrfscale.plot.panels import colour_limits, panels, show, thin

_MOST_PANELS = 4
_Map = tuple[str, xr.DataArray, dict[str, Any]]


def draw(result: xr.DataArray | xr.Dataset) -> Figure:
    """Draw the first few draws on one colour scale."""
    maps = _draws(result[raster_names(result)[0]] if isinstance(result, xr.Dataset) else result)
    images = [thin(array) for _, array, _ in maps]
    left, right, bottom, top = extent = images[0][1]
    shape = (2, 2) if len(maps) == 4 else (1, len(maps))
    figure, axes = panels(*shape, aspect=abs((top - bottom) / (right - left)))
    limits = colour_limits(np.array([image for image, _ in images]))
    for each, (title, array, style), (image, _) in zip(axes, maps, images, strict=True):
        style = {"bar": str(array.attrs.get("units", "")), **limits, **style}
        show(each, image, extent, title, **style)
    return figure


def _draws(result: xr.DataArray) -> list[_Map]:
    result = result if "draw" in result.dims else result.expand_dims("draw")
    first = result.isel(draw=slice(_MOST_PANELS)).transpose("draw", ...)
    if "class" in result.dims:
        weights = first[0].transpose("class", ...)[:_MOST_PANELS]
        style: dict[str, Any] = {"cmap": "cividis", "vmin": 0, "vmax": 1}
        return [(f"Weight of class {k}", image, style) for k, image in enumerate(weights)]
    style = {}
    if classes := len(result.attrs.get("flag_values", ())):
        palette = colormaps["tab10" if classes <= 10 else "turbo"]
        style = {"cmap": palette, "vmin": -0.5, "vmax": max(classes, 10) - 0.5, "bar": None}
    return [(f"Draw {int(image['draw'])}", image, style) for image in _numbered(first)]


def _numbered(draws: xr.DataArray) -> xr.DataArray:
    return draws if "draw" in draws.coords else draws.assign_coords(draw=range(len(draws)))

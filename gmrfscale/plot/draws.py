"""The picture of draws, from a model or from a posterior."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gmrfscale.io.cf import raster_names
from gmrfscale.plot.panels import colour_limits, show_maps, thin

_MOST_PANELS = 4
_Map = tuple[str, xr.DataArray, dict[str, Any]]


def draw(result: xr.DataArray | xr.Dataset) -> Figure:
    """Draw the first few draws on one colour scale."""
    maps = _draws(result[raster_names(result)[0]] if isinstance(result, xr.Dataset) else result)
    images = [(title, thin(array)[0], style) for title, array, style in maps]
    limits, first = colour_limits(np.array([image for _, image, _ in images])), maps[0][1]
    return show_maps(images, thin(first)[1], bar=str(first.attrs.get("units", "")), **limits)[0]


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

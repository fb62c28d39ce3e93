"""Pictures of draws, and of the exceedance probabilities and zone means taken from them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gmrfscale.io.cf import raster_names
from gmrfscale.plot.panels import Map, colour_limits, literal, panels, show_maps, thin

_MOST_PANELS = 4
_MOST_THRESHOLDS = 3
_MOST_ZONES = 30
_MOST_SERIES = 8


def draw(result: xr.DataArray | xr.Dataset) -> Figure:
    """Draw the first few draws on one colour scale."""
    maps = _draws(result[raster_names(result)[0]] if isinstance(result, xr.Dataset) else result)
    images = [(title, thin(array)[0], style) for title, array, style in maps]
    limits, first = colour_limits(np.array([image for _, image, _ in images])), maps[0][1]
    return show_maps(images, thin(first)[1], bar=str(first.attrs.get("units", "")), **limits)[0]


def _draws(result: xr.DataArray) -> list[tuple[str, xr.DataArray, dict[str, Any]]]:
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


def draw_exceedance(result: xr.DataArray) -> Figure:
    """Draw the first slice for each of the first thresholds."""
    result = result if "threshold" in result.dims else result.expand_dims("threshold")
    parts = result.transpose("threshold", ...)[:_MOST_THRESHOLDS]
    maps: list[Map] = [(f"Probability above {float(p.threshold):g}", thin(p)[0], {}) for p in parts]
    return show_maps(maps, thin(parts[0])[1], cmap="cividis", vmin=0, vmax=1)[0]


def draw_zones(table: pd.DataFrame) -> Figure:
    """Draw the means of the first zones, with 95% intervals: as series, if there are dates."""
    if "time" in table and table["time"].nunique() > 1 and list(table).index("zone") == 1:
        return _draw_series(table)
    shown = table.head(_MOST_ZONES)
    labels = [", ".join(map(literal, row)) for row in shown.loc[:, :"zone"].itertuples(index=False)]
    figure, (axes,) = panels(1, 1, aspect=len(shown) / 20)
    axes.errorbar(
        shown["mean"], range(len(shown)), xerr=1.96 * shown["mean_sd"], fmt="o", capsize=3
    )
    axes.set_yticks(range(len(shown)), labels, fontsize=8)
    axes.invert_yaxis()
    part = f", first {len(shown)} of {len(table)}" if len(shown) < len(table) else ""
    axes.set(xlabel="mean, with its 95% interval", title=f"Zones{part}")
    return figure


def _draw_series(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 1, aspect=0.5)
    for name, rows in list(table.sort_values("time").groupby("zone"))[:_MOST_SERIES]:
        half, time = 1.96 * rows["mean_sd"], rows["time"]
        time = time.astype(str) if time.dtype == object else time
        axes.plot(time, rows["mean"], label=literal(name))
        axes.fill_between(time, rows["mean"] - half, rows["mean"] + half, alpha=0.3, linewidth=0)
    axes.tick_params(axis="x", labelrotation=30)
    axes.set(ylabel="mean, with its 95% band")
    axes.legend(title="zone", fontsize=8, frameon=False)
    return figure

"""The pictures of a table of regions and of a map of them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, is_color_like
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gmrfscale.errors import InputError
from gmrfscale.inference.regions.table import legend
from gmrfscale.plot.panels import literal, panels, show, thin

_MOST_CLASSES = 20
_MOST_MARKERS = 5000


def draw(result: pd.DataFrame | xr.Dataset) -> Figure:
    """Draw a map's classes and regions, or a table's centroids and sizes."""
    return _draw_table(result) if isinstance(result, pd.DataFrame) else _draw_map(result)


def _palette(codes: np.ndarray, given: dict[int, str]) -> list[Any]:
    if all(is_color_like(given.get(int(code), "")) for code in codes):
        return [given[int(code)] for code in codes]
    colours = colormaps["tab10" if len(codes) <= 10 else "tab20"]
    return [colours(number % colours.N) for number in range(len(codes))]


def _add_legend(axes: Axes, codes: np.ndarray, colours: list[Any], names: dict[int, str]) -> None:
    if 0 < len(codes) <= _MOST_CLASSES:
        texts = [literal(names.get(int(code)) or int(code))[:30] for code in codes]
        patches = [Patch(color=colour) for colour in colours]
        axes.legend(patches, texts, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)


def _title(count: int, attrs: Any) -> str:
    unit = attrs.get("min_pixels", 1)
    merged = f", merged below {unit:,} pixels" if unit > 1 else ""
    return f"{count:,} region{'s' * (count != 1)}{merged}"


def _draw_map(result: xr.Dataset) -> Figure:
    if not {"label", "region"} <= set(result.data_vars):
        raise InputError("The picture needs both label and region. Plot the whole map.")
    (labels, extent), (numbers, _) = thin(result["label"]), thin(result["region"])
    figure, (left, right) = panels(1, 2, aspect=labels.shape[0] / labels.shape[1])
    codes, attrs = np.unique(labels[np.isfinite(labels)]), result["label"].attrs
    colours = _palette(codes, legend(attrs, "class_colors"))
    ranks = np.where(np.isnan(labels), np.nan, np.searchsorted(codes, labels))
    style = {"cmap": ListedColormap(colours or ["white"]), "vmin": -0.5, "vmax": len(codes) - 0.5}
    show(left, ranks, extent, "Classes", bar=None, **style)
    _add_legend(left, codes, colours, legend(attrs, "class_names"))
    # Multiples of the golden ratio keep regions with close numbers far apart in colour.
    hues = numbers * (5**0.5 - 1) / 2 % 1
    title = _title(int(result.attrs["regions"]), result.attrs)
    show(right, hues, extent, title, bar=None, cmap="turbo", vmin=0, vmax=1)
    return figure


def _draw_table(table: pd.DataFrame) -> Figure:
    figure, (left, right) = panels(1, 2)
    codes, shown = np.unique(table["class"]), table.nlargest(_MOST_MARKERS, "pixels")
    colours = _palette(codes, {})
    left.scatter(
        shown["centroid_x"],
        shown["centroid_y"],
        s=2 + 400 * shown["pixels"] / shown["pixels"].max(),
        c=[colours[rank] for rank in np.searchsorted(codes, shown["class"])],
        alpha=0.7,
        linewidths=0,
    )
    part = f" of the {len(shown):,} largest" if len(shown) < len(table) else ""
    left.set(title=f"Centroids{part}, sized by area", aspect="equal", adjustable="datalim")
    left.yaxis.set_inverted("crs" not in table.attrs)
    left.tick_params(labelsize=7)
    left.ticklabel_format(style="plain", useOffset=False)
    left.xaxis.set_major_locator(MaxNLocator(4))
    edges = 2.0 ** np.arange(int(np.max(table["pixels"].to_numpy(), initial=1)).bit_length() + 1)
    if 0 < len(codes) <= _MOST_CLASSES:
        sizes = [table["pixels"][table["class"] == code] for code in codes]
        right.hist(sizes, edges.tolist(), stacked=True, color=colours)
    else:
        right.hist(table["pixels"], edges.tolist())
    right.set(xscale="log", xlabel="pixels", ylabel="regions")
    right.set_title(_title(len(table), table.attrs))
    names = dict(zip(table["class"], table.get("class_name", ()), strict=False))
    _add_legend(right, codes, colours, names)
    return figure

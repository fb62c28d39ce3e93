"""The picture of a class map."""

import json

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gmrfscale.plot.panels import literal, panels, show, thin

_MOST_ENTRIES = 40
_LONGEST_NAME = 28


def draw(result: xr.Dataset) -> Figure:
    """Draw the labels, with a legend of the classes and their shares, and the confidence."""
    attrs = result.label.attrs
    codes, colours = np.ravel(attrs["flag_values"]), json.loads(attrs["class_colors"])
    labels, extent = thin(result.label)
    indices = np.full(labels.shape, np.nan)
    for number, code in enumerate(codes):
        indices[labels == code] = number
    aspect = abs((extent[3] - extent[2]) / (extent[1] - extent[0]))
    figure, axes = panels(1, 1 + ("confidence" in result), aspect=aspect)
    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(codes) - 0.5}
    title = "Class"
    if "overall_accuracy" in result.attrs:
        title += f" (accuracy {float(result.attrs['overall_accuracy']):.1%})"
    show(axes[0], indices, extent, title, bar=None, **style)
    if "confidence" in result:
        confidence = thin(result.confidence)[0]
        title = "Confidence" + " (not calibrated)" * (result.attrs.get("calibration") == "none")
        show(axes[1], confidence, extent, title, cmap="magma", vmin=1 / len(codes), vmax=1)
    # A GeoTIFF does not keep the areas.
    areas = np.asarray(result.get("class_area", [np.sum(labels == code) for code in codes]))
    names, shares = json.loads(attrs["class_names"]), areas / areas.sum()
    largest = np.sort(np.argsort(-shares, kind="stable")[:_MOST_ENTRIES])
    figure.legend(
        [Patch(color=colours[k]) for k in largest],
        [literal(f"{names[k][:_LONGEST_NAME]} ({shares[k]:.1%})") for k in largest],
        loc="outside lower center",
        ncols=min(len(largest), 4),
        title=f"The {_MOST_ENTRIES} largest classes" if len(largest) < len(codes) else None,
        frameon=False,
        fontsize=9,
    )
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(largest) // 4))
    return figure

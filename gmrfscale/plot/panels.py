"""Map panels, shared by all the pictures."""

import io
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmrfscale.io.raster import as_raster

MAX_PIXELS_A_SIDE = 1000

# A title, an image and the keywords of `show`.
Map = tuple[str, np.ndarray, dict[str, Any]]


class Picture(Figure):
    """A figure that a notebook shows by itself, with no pyplot state."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return str(text).replace("$", r"\$")


def panels(rows: int, cols: int, aspect: float = 0.8) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes, for maps of this height over width."""
    height = 3.7 * min(max(aspect, 0.5), 1.4) + 0.6
    figure = Picture(figsize=(4.9 * cols, height * rows), dpi=100, layout="compressed")
    return figure, list(figure.subplots(rows, cols, squeeze=False).flat)


def thin(array: xr.DataArray, number: int = 0) -> tuple[np.ndarray, tuple[float, ...]]:
    """Return every n-th pixel of one slice, NaN where missing, and its extent for `imshow`."""
    raster = as_raster(array)
    rows, cols = raster.grid.shape
    step = -(-max(rows, cols) // MAX_PIXELS_A_SIDE)
    image = np.asarray(raster.values[number, ::step, ::step], dtype=float)
    transform = raster.grid.transform
    if transform is None or transform.is_identity or transform.b or transform.d:
        return image, (0, cols, rows, 0)
    left, top = transform.c, transform.f
    right, bottom = left + transform.a * cols, top + transform.e * rows
    if top < bottom:
        image, top, bottom = image[::-1], bottom, top
    return image, (left, right, bottom, top)


def colour_limits(image: np.ndarray) -> dict[str, Any]:
    """Return `vmin` and `vmax` that a few outliers do not rule."""
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    return {"vmin": low, "vmax": high} if high > low else {}


def show(
    axes: Axes,
    image: np.ndarray,
    extent: tuple[float, ...],
    title: str,
    *,
    bar: str | None = "",
    cmap: Any = "viridis",
    **style: Any,
) -> None:
    """Draw one map, missing pixels in grey. `bar` labels the colour bar; None leaves it out."""
    colours = colormaps.get_cmap(cmap).with_extremes(bad="0.85")
    left, right, bottom, top = extent
    drawn = axes.imshow(
        image, extent=(left, right, bottom, top), cmap=colours, interpolation="nearest", **style
    )
    axes.set_title(literal(title), fontsize=11)
    axes.tick_params(labelsize=7)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    if bar is not None:
        axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=literal(bar))


def show_maps(
    maps: list[Map], extent: tuple[float, ...], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure of maps in a row, or of four in a square, and its axes."""
    shape = (2, 2) if len(maps) == 4 else (1, len(maps))
    figure, axes = panels(*shape, aspect=abs((extent[3] - extent[2]) / (extent[1] - extent[0])))
    for each, (title, image, style) in zip(axes, maps, strict=True):
        show(each, image, extent, title, **(shared | style))
    return figure, axes

"""The picture of a rate or a probability with its latent field, or of a field with its edges."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gmrfscale.io.raster import as_raster
from gmrfscale.plot.panels import colour_limits, literal, panels, show, thin

_SLICES_SEARCHED = 20
_Map = tuple[str, np.ndarray, dict[str, Any]]


def draw(result: xr.Dataset) -> Figure:
    """Draw the first slice that has data."""
    count = len(as_raster(result.posterior_mean).values)
    for number in range(min(count, _SLICES_SEARCHED)):
        mean, extent = thin(result.posterior_mean, number)
        if np.isfinite(mean).any():
            break
    maps = _maps(result, number, mean)
    shape = (2, 2) if len(maps) == 4 else (1, len(maps))
    figure, axes = panels(*shape, aspect=abs((extent[3] - extent[2]) / (extent[1] - extent[0])))
    for each, (title, image, style) in zip(axes, maps, strict=True):
        show(each, image, extent, title, **style)
    if count > 1:
        figure.suptitle(literal(f"Slice {number} of {count}, counting from 0"))
    return figure


def _maps(result: xr.Dataset, number: int, mean: np.ndarray) -> list[_Map]:
    likelihood, units = result.attrs.get("likelihood"), result.posterior_mean.attrs.get("units", "")
    bar = "" if likelihood else str(units)
    limits = {"vmin": 0.0, "vmax": 1.0} if likelihood == "binomial" else colour_limits(mean)
    if likelihood == "binomial" and np.ptp(mean[np.isfinite(mean)]) < 0.5:
        limits = colour_limits(mean)
    title = {"poisson": "Rate", "binomial": "Probability"}.get(str(likelihood), "Posterior mode")
    seen = np.where(np.isnan(mean), np.nan, thin(result.observed.astype("uint8"), number)[0])
    maps: list[_Map] = [
        ("Observed pixels (black)", seen, {"cmap": "Greys", "vmin": 0, "vmax": 1, "bar": None}),
        (title, mean, {"bar": bar, **limits}),
    ]
    maps = maps if (seen == 0).any() else maps[1:]
    if "edges" in result:
        edges = thin(result.edges, number)[0]
        maps.append(("Edges", edges, {"cmap": "Greys", "vmin": 0, "vmax": 1}))
    else:
        latent, link = thin(result.latent_mean, number)[0], likelihood == "poisson"
        style = {"cmap": "cividis", **colour_limits(latent)}
        maps.append((f"Latent field ({'log rate' if link else 'log odds'})", latent, style))
    if "posterior_variance" in result:
        sd = np.sqrt(thin(result.posterior_variance, number)[0])
        name = "Sd, given these edges" if "edges" in result else f"Sd of the {title.lower()}"
        maps.append((name, sd, {"bar": bar, "cmap": "magma", **colour_limits(sd), "vmin": 0}))
    return maps

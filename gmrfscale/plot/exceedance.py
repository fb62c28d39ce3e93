"""The picture of exceedance probabilities."""

import xarray as xr
from matplotlib.figure import Figure

from gmrfscale.plot.panels import Map, show_maps, thin

_MOST_PANELS = 3


def draw(result: xr.DataArray) -> Figure:
    """Draw the first slice for each of the first thresholds."""
    result = result if "threshold" in result.dims else result.expand_dims("threshold")
    parts = result.transpose("threshold", ...)[:_MOST_PANELS]
    maps: list[Map] = [(f"Probability above {float(p.threshold):g}", thin(p)[0], {}) for p in parts]
    return show_maps(maps, thin(parts[0])[1], cmap="cividis", vmin=0, vmax=1)[0]

"""One picture for each kind of result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gmrfscale.errors import InputError
from gmrfscale.io.result import as_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = {
    "fill": "fill",
    "grid": "fill.draw_grid",
    "sample": "draws",
    "exceedance": "draws.draw_exceedance",
    "zonal": "draws.draw_zones",
    "simulate": "draws",
    "segment": "segment",
    "regularize": "segment",
    "regions": "regions",
    "validate": "validate",
}


def plot(result: Any) -> "Figure":
    """Draw the result of an operation. A large raster is thinned, never loaded whole."""
    operation = result.attrs.get("gmrfscale_operation")
    if operation not in _PICTURES:
        raise InputError(
            "This is not a result of gmrfscale (it has no gmrfscale_operation attribute). "
            "Plot the whole result, or use xarray's own .plot() for one variable."
        )
    module, _, name = _PICTURES[operation].partition(".")
    return getattr(import_module(f"gmrfscale.plot.{module}"), name or "draw")(as_result(result))

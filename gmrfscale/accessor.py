"""The ``.gmrf`` accessor of xarray objects and DataFrames, which forwards to the functions."""

from collections.abc import Callable
from functools import partial, update_wrapper
from importlib import import_module
from inspect import signature
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPERATIONS = (
    "fill",
    "fit",
    "validate",
    "segment",
    "regularize",
    "sample",
    "exceedance",
    "zonal",
    "regions",
    "predict",
    "save",
)
_TABLE_OPERATIONS = ("grid", "fit", "validate", "sample", "exceedance", "zonal")


def _bound(name: str, *arguments: Any, **keywords: Any) -> Callable[..., Any]:
    """Return a public function with these arguments filled in, and with its own help."""
    function = getattr(import_module("gmrfscale"), name)
    bound = partial(function, *arguments, **keywords)
    parameters = signature(bound)
    update_wrapper(bound, function).__signature__ = parameters  # type: ignore[attr-defined]
    return bound


@xr.register_dataarray_accessor("gmrf")
@xr.register_dataset_accessor("gmrf")
class Accessor:
    """``raster.gmrf.fill(...)`` is ``gmrfscale.fill(raster, ...)``, and so for each operation."""

    def __init__(self, raster: xr.DataArray | xr.Dataset) -> None:
        self._raster = raster

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in (*_OPERATIONS, "simulate", "grid"):
            raise AttributeError(f".gmrf has no {name!r}; it has {', '.join(dir(self))}.")
        if name in ("simulate", "grid"):
            return _bound(name, **{"like" if name == "grid" else "shape": self._raster})
        return _bound(name, self._raster)

    def __dir__(self) -> list[str]:
        return sorted([*_OPERATIONS, "simulate", "grid", "plot"])

    def plot(self) -> "Figure":
        """Draw a result and return the matplotlib Figure. A large raster is thinned."""
        from gmrfscale.plot import plot

        return plot(self._raster)


@pd.api.extensions.register_dataframe_accessor("gmrf")
class TableAccessor:
    """``stations.gmrf.grid(...)`` is ``gmrfscale.grid(stations, ...)``; `plot` draws a result."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _TABLE_OPERATIONS:
            raise AttributeError(f".gmrf has no {name!r}; it has {', '.join(dir(self))}.")
        return _bound(name, self._table)

    def __dir__(self) -> list[str]:
        return sorted([*_TABLE_OPERATIONS, "plot"])

    def plot(self) -> "Figure":
        """Draw a result and return the matplotlib Figure."""
        from gmrfscale.plot import plot

        return plot(self._table)

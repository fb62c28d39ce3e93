"""The ``.gmrf`` accessor of DataArrays and Datasets, which forwards to the functions."""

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


@xr.register_dataarray_accessor("gmrf")
@xr.register_dataset_accessor("gmrf")
class Accessor:
    """``raster.gmrf.fill(...)`` is ``gmrfscale.fill(raster, ...)``, and so for each operation."""

    def __init__(self, raster: xr.DataArray | xr.Dataset) -> None:
        self._raster = raster

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in (*_OPERATIONS, "simulate", "grid"):
            raise AttributeError(f".gmrf has no {name!r}; it has {', '.join(dir(self))}.")
        function = getattr(import_module("gmrfscale"), name)
        if name == "simulate":
            bound = partial(function, shape=self._raster)
        else:
            bound = (
                partial(function, like=self._raster)
                if name == "grid"
                else partial(function, self._raster)
            )
        parameters = signature(bound)
        update_wrapper(bound, function).__signature__ = parameters  # type: ignore[attr-defined]
        return bound

    def __dir__(self) -> list[str]:
        return sorted([*_OPERATIONS, "simulate", "grid", "plot"])

    def plot(self) -> "Figure":
        """Draw a result and return the matplotlib Figure. A large raster is thinned."""
        from gmrfscale.plot import plot

        return plot(self._raster)


@pd.api.extensions.register_dataframe_accessor("gmrf")
class TableAccessor:
    """``table.gmrf.plot()`` for the tables of `zonal` and `regions`."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def plot(self) -> "Figure":
        """Draw a result and return the matplotlib Figure."""
        from gmrfscale.plot import plot

        return plot(self._table)

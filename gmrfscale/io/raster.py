"""`Raster`: any accepted input as decoded slices on a grid, with its coordinates."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.border import warn_of_border
from gmrfscale.io.bounds import REFERENCES
from gmrfscale.io.dates import Dates, find_dates
from gmrfscale.io.foreign import decoded
from gmrfscale.io.georeference import (
    CRS_ATTRS,
    find_grid,
    mapping_names,
    warn_if_crs_lost,
    warn_if_uneven,
)
from gmrfscale.io.grid import Grid
from gmrfscale.io.packing import SOURCE_PACKING, Packing
from gmrfscale.io.paths import is_path
from gmrfscale.io.read import read_file
from gmrfscale.io.stacks.datasets import read_masked_dataset
from gmrfscale.io.stacks.files import FileStack
from gmrfscale.io.stacks.listing import list_files

MAX_SLICES = 100_000
_IMAGE_SIDE = 16
_CATEGORICAL_ATTRS = {"flag_values", "flag_masks", "flag_meanings", "class_names", "class_colors"}
_STALE_ATTRS = {*CRS_ATTRS, "grid_mapping", "coordinates", "transform", "actual_range"}
_STALE_ATTRS |= {*REFERENCES, "spec"}


@dataclass(frozen=True, eq=False)
class Raster:
    """Physical values as (slices, rows, columns), NaN where missing.

    `values` may be the user's own array: never write to it. `dims` is the user's order of
    dimensions, and `slice_coords` holds the scalar coordinates and those along the slices.
    """

    values: Any
    grid: Grid
    name: str | None
    attrs: Mapping[str, Any]
    dims: tuple[str, ...]
    slice_shape: tuple[int, ...]
    slice_coords: Mapping[str, xr.Variable]
    packing: Packing

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def slice_dims(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.dims if dim not in self.grid.dims)

    @property
    def categorical(self) -> bool:
        """Whether the values are class codes: there is a palette, a class list or CF flags."""
        coded = str(self.attrs.get("units", "")).lower() in ("ids", "class", "classes", "category")
        coded |= str(self.attrs.get("LAYER_TYPE")) == "thematic"
        return coded or not _CATEGORICAL_ATTRS.isdisjoint(self.attrs)

    @cached_property
    def dates(self) -> Dates | None:
        """The time axis, or None if the slices are not dated."""
        sizes = dict(zip(self.slice_dims, self.slice_shape, strict=True))
        return find_dates(self.slice_coords, sizes)

    @property
    def valid_range(self) -> tuple[float, float]:
        """The least and greatest physical value that the metadata allow; infinite if unstated."""
        return self.packing.physical_range

    def at_dates(self, dates: Dates) -> "Raster":
        """Return an empty raster like this one on other dates, whose `wrap` labels a result."""
        shape = tuple(
            len(dates.days) if dim == dates.dim else length
            for dim, length in zip(self.slice_dims, self.slice_shape, strict=True)
        )
        coords = {k: c for k, c in self.slice_coords.items() if dates.dim not in c.dims}
        whole, blank = (math.prod(shape), *self.grid.shape), np.array(np.nan, self.values.dtype)
        if self.lazy:
            values = dask.array.full(whole, np.nan, dtype=blank.dtype, chunks=(1, 4096, 4096))
        else:
            values = np.broadcast_to(blank, whole)
        coords[dates.name] = dates.coordinate
        return replace(self, values=values, slice_shape=shape, slice_coords=coords)

    def closed(self) -> "Raster":
        """Return the raster on `Grid.closed`."""
        grid = self.grid.closed()
        return replace(self, grid=grid, values=self.values[..., : grid.shape[1]])

    def slice_labels(self, number: int) -> dict[str, Any]:
        """Return a slice's place on each dimension: its coordinate, or else its position."""
        position = np.unravel_index(number, self.slice_shape) if self.slice_shape else ()
        return {
            dim: self.slice_coords[dim].values[at] if dim in self.slice_coords else at
            for dim, at in zip(self.slice_dims, position, strict=True)
        }

    def warn_of_border(self) -> None:
        """Warn of a border that looks like untagged missing data. This reads a few windows."""
        if not self.categorical and not self.packing.trusted:
            warn_of_border(self.values, self.packing)

    def wrap(
        self,
        values: Any,
        *,
        name: str | None = None,
        attrs: Mapping[str, Any] | None = None,
        leading: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Return (*leading, slices, rows, columns) values in the layout of the input."""
        leading = dict(leading or {})
        if clash := set(leading) & set(self.dims):
            raise InputError(f"The raster already has a dimension {clash.pop()!r}. Rename it.")
        shape = (*values.shape[: len(leading)], *self.slice_shape, *self.grid.shape)
        dims = {**leading, **dict.fromkeys(self.slice_dims)}
        array = self.grid.wrap(_reshape(values, shape), name=name, attrs=attrs, leading=dims)
        coords = {key: coord for key, coord in self.slice_coords.items() if key not in leading}
        array = array.assign_coords(coords).transpose(*leading, *self.dims)
        array.encoding[SOURCE_PACKING] = self.packing
        return array


def _reshape(values: Any, shape: tuple[int, ...]) -> Any:
    if values.shape == shape:
        return values
    # Indexing keeps Dask's chunks as they are, and is far quicker to plan than a reshape.
    if values.shape == (1, *shape):
        return values[0]
    return values[None] if (1, *values.shape) == shape else values.reshape(shape)


def as_array(obj: Any) -> xr.DataArray:
    """Return any accepted form of raster as a decoded DataArray, reading no lazy pixels."""
    if files := list_files(obj):
        return FileStack(files).open_masked()
    if is_path(obj):
        return read_file(obj)
    if isinstance(obj, xr.Dataset):
        return read_masked_dataset(obj)
    if isinstance(obj, list | tuple):
        try:
            obj = np.array(obj, float)
        except (TypeError, ValueError):
            raise InputError("A raster given as lists needs equal rows of numbers.") from None
    if isinstance(obj, np.ndarray) or (dask.is_dask_collection(obj) and hasattr(obj, "chunks")):
        obj = obj if isinstance(obj, xr.DataArray) else _label(obj)
    if not isinstance(obj, xr.DataArray):
        raise InputError(
            f"A raster must be a DataArray, a NumPy or Dask array, or a path, "
            f"not {type(obj).__name__}."
        )
    if not obj.ndim:
        raise InputError("A raster needs rows and columns, and this is a single number.")
    return decoded(obj)


def _label(values: Any) -> xr.DataArray:
    if np.isnan(values.shape).any():
        raise InputError("The Dask array's shape is unknown. Call .compute_chunk_sizes() first.")
    if values.ndim == 3 and values.shape[2] in (3, 4) and min(values.shape[:2]) >= _IMAGE_SIDE:
        warnings.warn(
            "The array is read as {} bands of {} x {} pixels. If its bands come last, as in an "
            "image, pass np.moveaxis(array, -1, 0).".format(*values.shape),
            GmrfWarning,
            stacklevel=2,
        )
    slices = ["band"] if values.ndim == 3 else [f"dim_{n}" for n in range(values.ndim - 2)]
    dims = [*slices, "y", "x"][-values.ndim :] if values.ndim else []
    return xr.DataArray(values, dims=dims).rename(None)


def as_raster(obj: Any) -> Raster:
    """Return an array, a Dataset of bands, a file, or a list, glob or folder as a `Raster`."""
    if isinstance(obj, Raster):
        return obj
    array = as_array(obj)
    grid = find_grid(array)
    if grid.centres and not grid.surface:
        warn_if_uneven(grid)
    warn_if_crs_lost(array, grid)
    ordered = array.variable.transpose(..., *grid.dims)
    slices = math.prod(ordered.shape[:-2])
    if slices > MAX_SLICES:
        raise InputError(
            f"The raster has {slices:,} slices of {grid.shape[0]} x {grid.shape[1]} pixels, and "
            f"the limit is {MAX_SLICES:,}. Name its spatial dimensions y and x, or split it."
        )
    skipped = {*grid.coords, *mapping_names(array)}
    return Raster(
        values=_reshape(grid.unwrap(ordered.data), (slices, *grid.shape)),
        grid=grid,
        name=None if array.name is None else str(array.name),
        attrs={
            str(key): value
            for key, value in array.attrs.items()
            if key not in _STALE_ATTRS and not str(key).startswith(("STATISTICS_", "gmrfscale_"))
        },
        dims=array.dims,  # type: ignore[arg-type]
        slice_shape=ordered.shape[:-2],
        slice_coords={str(k): c.variable for k, c in array.coords.items() if k not in skipped},
        packing=array.encoding[SOURCE_PACKING],
    )

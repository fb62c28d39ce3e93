"""A result made ready for any file format: CF metadata, stored types and codes for missing."""

import datetime
import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale._version import __version__
from gmrfscale.engine.job import Job
from gmrfscale.engine.sharing import compute_in_reach
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.axes import centred
from gmrfscale.io.blocks import Block, Blocks, computed_together
from gmrfscale.io.bounds import REFERENCES, restore_bounds, without_dangling
from gmrfscale.io.cf import FORMAT_ATTR, FORMAT_VERSION, pick_variable, raster_names
from gmrfscale.io.georeference import CRS_ATTRS, find_grid, mapping_names
from gmrfscale.io.grid import GRID_MAPPING, Grid, axes, axis_attrs, grid_mapping
from gmrfscale.io.packing import SOURCE_PACKING, Packing, band_factors, blockwise

_DANGLING_ATTRS = {*CRS_ATTRS, "grid_mapping", "coordinates", "transform", "actual_range", "dtype"}


@dataclass(frozen=True)
class OutputVariable:
    """A variable as it is stored: (..., rows, columns), with `fill` where it is missing.

    `scale` and `offset` broadcast against the values.
    """

    name: str
    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]
    fill: Any
    scale: Any = 1
    offset: Any = 0
    auxiliary: bool = False


@dataclass(frozen=True)
class Product:
    """The rasters of a result, and its `frame`: the coordinates, attributes and small variables."""

    fields: tuple[OutputVariable, ...]
    frame: xr.Dataset
    grid: Grid

    def cf_attrs(self, field: OutputVariable) -> dict[str, Any]:
        """Return a field's attributes for NetCDF and Zarr, but for `_FillValue`."""
        attrs = dict(field.attrs)
        if np.any(field.scale != 1) or np.any(field.offset != 0):
            attrs.update(scale_factor=field.scale, add_offset=field.offset)
        if field.values.dtype == bool:
            attrs["dtype"] = "bool"  # CF has no booleans; this is xarray's mark for them.
        if field.auxiliary:
            return attrs
        others = {str(name): coord.dims for name, coord in self.frame.coords.items()}
        others.update({other.name: other.dims for other in self.fields if other.auxiliary})
        named = [n for n, dims in others.items() if dims != (n,) and set(dims) <= set(field.dims)]
        if named:
            attrs["coordinates"] = " ".join(named)
        if GRID_MAPPING in self.frame.coords:
            attrs["grid_mapping"] = GRID_MAPPING
        return attrs


def _safe_name(name: Any) -> str:
    return re.sub(r"^\W|[/\\\s]", "_", str(name))


def _plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep what every format can hold: text, numbers and lists of numbers."""
    plain = {}
    for key, value in attrs.items():
        if value is None or key in _DANGLING_ATTRS or str(key).startswith("_"):
            continue
        items = value if isinstance(value, list | tuple | np.ndarray) else [value]
        numeric = len(items) > 0 and all(
            np.ndim(item) == 0 and np.asarray(item).dtype.kind in "iuf" for item in items
        )
        if not numeric and not isinstance(value, str):
            value = json.dumps(value.tolist() if hasattr(value, "tolist") else value, default=str)
        plain[_safe_name(key)] = value
    return plain


def _holds_objects(coordinate: xr.DataArray) -> bool:
    values = coordinate.values
    return values.dtype.kind == "O" and not all(isinstance(v, cftime.datetime) for v in values.flat)


def _as_text(coordinate: xr.Variable) -> xr.Variable:
    """Return a coordinate of objects, such as a catalogue's properties, in a storable type."""

    def plain(item: Any) -> Any:
        return sorted(item, key=str) if isinstance(item, set | frozenset) else str(item)

    items = [None if pd.isna(item) is True else item for item in coordinate.values.flat]
    if all(isinstance(item, datetime.date) for item in items):
        values = pd.to_datetime(items, utc=True).tz_localize(None).to_numpy()
    elif all(item is None or isinstance(item, Real) for item in items):
        values = np.array(items, float)
    else:
        texts = [
            "" if i is None else i if isinstance(i, str) else json.dumps(i, default=plain)
            for i in items
        ]
        values = np.array(texts, str)
    return xr.Variable(coordinate.dims, values.reshape(coordinate.shape), coordinate.attrs)


def _frame(dataset: xr.Dataset, grid: Grid, rasters: list[Any]) -> xr.Dataset:
    frame = restore_bounds(compute_in_reach(dataset.copy())[0].compute())
    frame = frame.assign_coords(
        {dim: centred(grid.coords[dim], grid.crs) for dim in grid.dims if dim in grid.coords}
    )
    frame = frame.assign_coords(
        {k: _as_text(c.variable) for k, c in frame.coords.items() if _holds_objects(c)}
    ).copy()
    for variable in frame.variables.values():
        named = {key: variable.encoding[key] for key in REFERENCES if key in variable.encoding}
        attrs = without_dangling(named | variable.attrs, [*frame.variables, *rasters])
        variable.attrs = _plain_attrs(attrs)
        timed = variable.dtype.kind in "MO"
        kept = {k: v for k, v in variable.encoding.items() if timed and k in ("units", "calendar")}
        if kept and np.dtype(variable.encoding.get("dtype", int)).kind == "f":
            kept["dtype"] = float  # Its dates may fall between whole units.
        variable.encoding = {**kept, "_FillValue": None}
        if timed and "units" not in kept and attrs.keys() & {"bounds", "climatology"}:
            variable.encoding["units"] = "seconds since 1970-01-01"  # Its bounds must share them.
    transform = grid.user_transform
    derived = axes(grid.user_shape, transform, grid.crs) if transform is not None else {}
    for dim, axis, attrs in zip(grid.dims, "yx", axis_attrs(grid.crs), strict=True):
        if dim not in frame.coords and derived:
            frame.coords[dim] = xr.Variable(dim, derived[axis].values, {}, {"_FillValue": None})
        if dim in frame.coords:
            frame[dim].attrs = {**attrs, **frame[dim].attrs}
    if grid.crs is not None or transform is not None:
        frame.coords[GRID_MAPPING] = grid_mapping(grid.crs, transform)
    frame.attrs = {
        **_plain_attrs(frame.attrs),
        "Conventions": "CF-1.9",
        FORMAT_ATTR: FORMAT_VERSION,
    }
    frame.attrs.setdefault("gmrfscale_version", __version__)
    return frame


def _field(array: xr.DataArray, dtype: str | None, auxiliary: bool) -> OutputVariable:
    values, fill = array.data, array.attrs.get("_FillValue")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{array.name} holds {values.dtype}, and only real numbers can be saved.")
    if values.dtype.kind == "f":
        wanted = values.dtype if auxiliary or dtype in (None, "keep") else dtype
        values = values.astype(np.promote_types(wanted, np.float32), copy=False)
        fill = np.nan if fill is None else fill
    attrs = _plain_attrs(array.attrs)
    if not isinstance(attrs.get("flag_values", ""), str):
        attrs["flag_values"] = np.asarray(attrs["flag_values"], values.dtype)
    scale, offset = attrs.pop("scale_factor", 1), attrs.pop("add_offset", 0)
    dims = tuple(map(str, array.dims))
    return OutputVariable(
        _safe_name(array.name), dims, values, attrs, fill, scale, offset, auxiliary
    )


def _ends_used(ends: tuple[int, int], block: Block) -> np.ndarray:
    stored = np.rint(block.compute())
    return np.array([np.isnan(stored).any(), (stored <= ends[0]).any(), (stored >= ends[1]).any()])


def _with_code(packing: Packing, stored: Any, job: Job) -> Packing:
    """Give an integer type a code for missing if it needs one, and an unused one if possible."""
    limits = np.iinfo(packing.dtype)
    scan = partial(_ends_used, (limits.min, limits.max))
    missing, low, high = job.fold("codes", scan, Blocks(stored, job, "unpacked"), np.logical_or)
    if not missing:
        return packing
    if low and high:
        warnings.warn(
            f"The result has missing pixels and the input no nodata value, so {limits.min} now "
            f"means missing, and true values of {limits.min} are stored as {limits.min + 1}.",
            GmrfWarning,
            stacklevel=2,
        )
    return replace(packing, codes=(limits.max if low and not high else limits.min,))


def _repacked(field: OutputVariable, array: xr.DataArray, job: Job) -> OutputVariable:
    """Store a field in the type and packing of the raster that it was made from."""
    packing = array.encoding.get(SOURCE_PACKING)
    if packing is None or field.values.dtype.kind != "f":
        raise InputError(
            f"dtype='keep' needs the result of fill or sample as it was returned, and {field.name} "
            "carries no record of its input's type. Leave dtype out."
        )
    if packing.dtype == bool:
        packing = replace(packing, dtype=np.dtype(np.uint8))
    scale, offset = band_factors(packing, array, "band")
    if packing.dtype.kind != "f" and not packing.codes:
        packing = _with_code(packing, (field.values - offset) / scale, job)
    values = blockwise(packing.encode, field.values, (scale, offset), packing.dtype)
    fill = packing.codes[0] if packing.codes else np.nan if packing.dtype.kind == "f" else None
    real = np.float32 if packing.single else np.float64
    return replace(field, values=values, fill=fill, scale=real(scale), offset=real(offset))


def prepare(result: Any, dtype: str | None, job: Job) -> Product:
    """Return a Dataset or DataArray as a `Product`. "keep" applies to its first raster."""
    if isinstance(result, xr.DataArray):
        name = "value" if result.name is None or result.name in result.coords else result.name
        result = result.to_dataset(name=name).assign_attrs(
            {key: value for key, value in result.attrs.items() if key.startswith("gmrfscale")}
        )
    if not isinstance(result, xr.Dataset) or not (names := raster_names(result)):
        raise InputError("Only a Dataset or DataArray with rows and columns can be saved.")
    first = pick_variable(result, names[0], "The result")
    grid = find_grid(first)
    rasters = [n for n in (*result.data_vars, *result.coords) if {*grid.dims} <= {*result[n].dims}]
    arrays = [result[name].transpose(..., *grid.dims).copy(deep=False) for name in rasters]
    for array, values in zip(arrays, computed_together([a.data for a in arrays], job), strict=True):
        array.data = values
        array.attrs = without_dangling(array.attrs, list(result.variables))
    fields = [_field(array, dtype, array.name in result.coords) for array in arrays]
    if dtype == "keep":
        fields[0] = _repacked(fields[0], arrays[0], job)
    rest = result.drop_vars([*rasters, *mapping_names(first)], errors="ignore")
    return Product(tuple(fields), _frame(rest, grid, rasters), grid)

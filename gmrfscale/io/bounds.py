"""CF attributes that name other variables: cell bounds, and references that must not dangle."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.io.axes import TO_CENTRE

# A DataArray cannot hold the extra dimension of bounds, so they travel as two coordinates.
_BOUNDS_OF = "gmrfscale_bounds_of"
REFERENCES = ("ancillary_variables", "cell_measures", "bounds", "climatology", "formula_terms")


def attach_bounds(
    array: xr.DataArray, dataset: xr.Dataset, spatial: Collection[Any]
) -> xr.DataArray:
    """Give an array the bounds of its dates and levels, and mark x and y if they lie on an edge."""
    for dim in [dim for dim in array.dims if dim in array.coords]:
        coordinate = array[dim].variable.copy(deep=False)
        described = {**coordinate.encoding, **coordinate.attrs}
        key = "climatology" if "climatology" in described else "bounds"
        name = str(described.get(key))
        if name not in dataset.variables or dataset.variables[name].shape != (coordinate.size, 2):
            continue
        lower, upper = dataset.variables[name].values.T
        if dim not in spatial:
            coordinate.attrs.pop(key, None), coordinate.encoding.pop(key, None)
            attrs = {_BOUNDS_OF: f"{dim} {key}"}
            ends = {f"{name}_lower": (dim, lower, attrs), f"{name}_upper": (dim, upper, attrs)}
            array = array.assign_coords({dim: coordinate, **ends})
        elif coordinate.dtype.kind in "iuf":
            shifts, half = (lower + upper) / 2 - coordinate.values, np.abs(upper - lower) / 2
            if half.all() and np.allclose(shifts, np.copysign(half[0], shifts[0]), 1e-2, 0):
                coordinate.attrs[TO_CENTRE] = float(shifts.mean())
                array = array.assign_coords({dim: coordinate})
    return array


def restore_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Turn the pairs of coordinates that `attach_bounds` made into CF bounds again."""
    for lower in [str(name) for name in dataset.coords if str(name).endswith("_lower")]:
        name = lower.removesuffix("_lower")
        dim, _, key = str(dataset[lower].attrs.get(_BOUNDS_OF, "")).rpartition(" ")
        if dim in dataset.coords and f"{name}_upper" in dataset.coords:
            ends = np.stack([dataset[lower].values, dataset[f"{name}_upper"].values], axis=-1)
            bounds = xr.Variable((*dataset[lower].dims, "bnds"), ends)
            dataset = dataset.drop_vars([lower, f"{name}_upper"]).assign({name: bounds})
            dataset = dataset.assign_coords({dim: dataset[dim].assign_attrs({key: name}).variable})
    return dataset


def without_dangling(attrs: Mapping[Any, Any], names: Collection[Any]) -> dict[Any, Any]:
    """Return attributes whose references are only to variables among `names`."""
    kept = dict(attrs)
    for key in REFERENCES:
        # An entry is a name, or "term: name".
        entries = re.findall(r"((?:\S+:\s+)?(\S+))", str(kept.pop(key, "")))
        held = [entry for entry, name in entries if name in names]
        if held and (key != "formula_terms" or len(held) == len(entries)):
            kept[key] = " ".join(held)
    return kept

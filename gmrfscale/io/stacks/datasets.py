"""A Dataset with one variable a band, as odc-stac gives, as one stack."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gmrfscale.errors import InputError
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.foreign import decoded
from gmrfscale.io.masks import apply_mask, warn_of_mask
from gmrfscale.io.packing import AS_TAGGED, SOURCE_PACKING, Reading
from gmrfscale.io.stacks.assemble import shared_attrs, shared_packing
from gmrfscale.io.stacks.roles import cloud_mask, quality_band

_FLAGS = {"flag_values", "flag_masks", "flag_meanings", "flags_definition"}


def join_bands(bands: dict[str, xr.DataArray]) -> xr.DataArray:
    """Return decoded arrays of one grid along a new `band`, just before the rows and columns."""
    first, *others = arrays = list(bands.values())
    if not others:
        return first
    for name, array in bands.items():
        if dict(array.sizes) != dict(first.sizes):
            raise InputError(
                f"{name} has the dimensions {dict(array.sizes)} and {next(iter(bands))} has "
                f"{dict(first.sizes)}, so they are not bands of one stack. Choose one."
            )
    if "band" in first.coords and first["band"].size == 1:
        first, *others = arrays = [
            (array.squeeze("band") if "band" in array.dims else array).drop_vars("band")
            for array in arrays
        ]
    if "band" in first.dims:
        raise InputError(f"Each of {', '.join(bands)} has bands of its own. Choose one.")
    axis = max(first.ndim - 2, 0)
    values = np.stack([array.variable.transpose(*first.dims).data for array in arrays], axis)
    dims = (*first.dims[:axis], "band", *first.dims[axis:])
    coords = {**first.coords, "band": list(bands)}
    stack = xr.DataArray(values, coords, dims, attrs=shared_attrs(arrays)).rename(None)
    stack.encoding = {key: first.encoding[key] for key in ["grid_mapping"] if key in first.encoding}
    stack.encoding[SOURCE_PACKING] = shared_packing([[array] for array in arrays], stack.dtype)
    return stack


def _unlike(dataset: xr.Dataset, names: list[str]) -> str | None:
    """Return why these variables are not bands of one thing, or None if they may be."""
    if "gmrfscale_operation" in dataset.attrs:
        return "it is a result"
    ancillary = " ".join(str(dataset[n].attrs.get("ancillary_variables", "")) for n in names)
    for name in names:
        array = dataset[name]
        flagged = array.dtype == bool or not _FLAGS.isdisjoint(array.attrs)
        if flagged or name in ancillary.split() or quality_band(name, statistics=True):
            return f"{name} is a mask or a measure of quality"
        if set(array.dims) != set(dataset[names[0]].dims):
            return f"{name} and {names[0]} have different dimensions"
    for key in ("units", "standard_name"):
        if len({str(dataset[n].attrs[key]) for n in names if key in dataset[n].attrs}) > 1:
            return f"they differ in {key}"
    return None


def read_dataset(
    dataset: xr.Dataset,
    variables: Sequence[str] = (),
    reading: Reading = AS_TAGGED,
    *,
    without: str | None = None,
) -> xr.DataArray:
    """Return `variables` as bands, or else all but the cloud mask, if they are of one kind."""
    names = list(variables) or [name for name in raster_names(dataset) if name != without]
    if not variables and len(names) > 1:
        names = [name for name in names if not cloud_mask(name)] or names
        if len(names) > 1 and (reason := _unlike(dataset, names)):
            raise InputError(
                f"The dataset holds several variables that are not bands of one thing: {reason}. "
                "Choose with dataset[name], or open_raster(dataset, variable=[...], mask=name), "
                f"from: {', '.join(raster_names(dataset))}."
            )
    arrays = [pick_variable(dataset, name, "The dataset") for name in names or [None]]  # type: ignore[list-item]
    return join_bands({str(array.name): decoded(array, reading) for array in arrays})


def read_masked_dataset(
    dataset: xr.Dataset,
    variables: Sequence[str] = (),
    reading: Reading = AS_TAGGED,
) -> xr.DataArray:
    """Return `read_dataset`'s stack under the product's own cloud mask, if that is a variable."""
    stack, names = read_dataset(dataset, variables, reading), raster_names(dataset)
    masks = {name: known[1] for name in names if (known := cloud_mask(name))}
    if len(masks) == len(names) or not masks.keys().isdisjoint(variables):
        return stack
    for name, preset in masks.items():
        warn_of_mask(name)
        stack = apply_mask(stack, read_dataset(dataset, [name]), preset)
    return stack

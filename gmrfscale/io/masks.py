"""Cloud and quality masks."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.dates import Dates, dates_of
from gmrfscale.io.georeference import find_grid
from gmrfscale.io.grid import Grid
from gmrfscale.io.packing import SOURCE_PACKING
from gmrfscale.io.regrid import regrid
from gmrfscale.io.resample import coverage
from gmrfscale.io.vectors import burn, read_vectors

# The greatest code of each product.
PRESETS = {"sentinel2-scl": 11, "landsat-qa-pixel": 65535, "hls-fmask": 255, "cbers-cmask": 255}
# No data, saturated or defective, dark area or cast shadow, cloud shadow, cloud of medium and of
# high probability, thin cirrus.
_SCL_MASKED = (0, 1, 2, 3, 8, 9, 10)
# Landsat: fill, dilated cloud, cirrus, cloud, shadow. HLS: cirrus, cloud, beside either, shadow.
_MASKED_BITS = {"landsat-qa-pixel": 0b11111, "hls-fmask": 0b1111}
# Clear is 0 in the older CBERS cubes, and 127 in the newer.
_CMASK_CLEAR = (0, 127)


def _hidden(preset: str | None, nodata: float, codes: np.ndarray) -> np.ndarray:
    """Return 1 where the codes hide a pixel and 0 where they do not."""
    absent = np.isnan(codes)
    codes = np.where(absent, 0, codes)
    if preset is None:
        marks = codes[codes != 0]
        if marks.size and marks.min() != marks.max():
            raise InputError(
                f"The mask holds several codes, among them {marks.min():g} and {marks.max():g}. "
                f"Pass --mask-preset ({', '.join(PRESETS)}), or a mask of 0 (clear) and 1."
            )
        return ((codes != 0) | (absent & (abs(nodata) > 0))).astype(np.float32)
    last = PRESETS[preset]
    if (wrong := codes[(codes < 0) | (codes > last) | (codes != np.rint(codes))]).size:
        raise InputError(
            f"The mask holds {wrong[0]:g}, but {preset} codes are whole numbers from 0 to {last}. "
            "Check the file and --mask-preset."
        )
    if preset == "sentinel2-scl":
        return np.isin(codes, _SCL_MASKED).astype(np.float32)
    if preset == "cbers-cmask":
        return (~np.isin(codes, _CMASK_CLEAR) | (absent & (abs(nodata) > 0))).astype(np.float32)
    return (absent | (codes.astype(np.uint16) & _MASKED_BITS[preset] != 0)).astype(np.float32)


def _date_positions(wanted: Dates, held: Dates) -> np.ndarray:
    """Return which of the mask's dates goes with each of the raster's: the same, or the day's."""
    if np.array_equal(wanted.days, held.days):
        return np.arange(len(held.days))
    positions = []
    for day, label in zip(wanted.days, wanted.labels(), strict=True):
        found = np.flatnonzero(np.abs(held.days - day) < 1 / 86400)
        found = found if found.size else np.flatnonzero(np.floor(held.days) == np.floor(day))
        if found.size != 1:
            raise InputError(
                f"The mask {'repeats' if found.size else 'lacks'} some of the raster's dates, "
                f"such as {label}. Give one mask for each date."
            )
        positions.append(found[0])
    return np.array(positions)


def _match_slices(
    hidden: xr.DataArray, array: xr.DataArray, grid: Grid, dated: bool
) -> xr.Variable:
    """Give the mask's slices the raster's dimensions, by their labels where both have them."""
    wanted, held = dates_of(array, grid.dims), dates_of(hidden, grid.dims)
    if wanted and held and wanted.calendar and held.calendar and (dated or len(held.days) > 1):
        hidden = hidden.isel({held.dim: _date_positions(wanted, held)})
        along = [name for name, coord in hidden.coords.items() if held.dim in coord.dims]
        hidden = hidden.drop_vars(along).swap_dims({held.dim: wanted.dim})
    single = [dim for dim, n in hidden.sizes.items() if n == 1 and dim not in grid.dims]
    hidden = hidden.squeeze(single, drop=True)
    sizes = {d: n for d, n in hidden.sizes.items() if d not in grid.dims}
    ours = {d: n for d, n in array.sizes.items() if d not in grid.dims and n > 1}
    if len(sizes) == 1 and (dim := next(iter(sizes))) not in array.dims:
        alike = [other for other, length in ours.items() if length == sizes[dim]]
        hidden = hidden.swap_dims({dim: alike[0]}) if len(alike) == 1 else hidden
    for dim in [dim for dim in hidden.dims if dim not in grid.dims]:
        if dim != "band" and dim in hidden.indexes and dim in array.indexes:
            labels, given = array.indexes[dim], hidden.indexes[dim]
            if not given.equals(labels) and not (given.is_unique and labels.isin(given).all()):
                raise InputError(f"The mask lacks some of the raster's {dim} labels. Add them.")
            hidden = hidden if given.equals(labels) else hidden.sel({dim: labels})
        if hidden.sizes[dim] != array.sizes.get(dim):
            raise InputError(
                f"The mask has the slices {sizes} and the raster {ours or 'only one'}. "
                "Give one mask for all slices, or one for each."
            )
    return hidden.variable


def _hide(array: xr.DataArray, hidden: xr.Variable) -> xr.DataArray:
    if array.chunks:
        hidden = hidden.chunk({dim: array.chunksizes[dim] for dim in hidden.dims})
    return array.copy(deep=False, data=array.variable.where(~hidden).transpose(*array.dims).data)


def apply_polygons(array: xr.DataArray, polygons: Any) -> xr.DataArray:
    """Return a decoded array with NaN in the pixels whose centres the polygons hold."""
    grid = find_grid(array)
    shapes = read_vectors(polygons, grid).geometry
    return _hide(array, grid.wrap(burn(shapes, np.ones(len(shapes), int), grid) > 0).variable)


def apply_mask(
    array: xr.DataArray, mask: xr.DataArray, preset: str | None, *, dated: bool = False
) -> xr.DataArray:
    """Return a decoded array with NaN in every pixel that any part of a decoded mask hides.

    A mask of one date serves all dates, unless it is `dated`.
    """
    grid, own = find_grid(array), find_grid(mask)
    mask = mask.transpose(..., *own.dims)
    codes = own.unwrap(mask.data).reshape(-1, *own.shape)
    rule = partial(_hidden, preset, (*mask.encoding[SOURCE_PACKING].codes, np.nan)[0])
    flags = codes.map_blocks(rule, dtype="f4") if mask.chunks else rule(codes)
    shares = regrid(flags, own, grid, "average", "The mask")
    if None not in (own.transform, grid.transform) and (share := coverage(own, grid)) < 0.99:
        warnings.warn(
            f"The mask covers about {share:.0%} of the raster. The rest is taken as clear.",
            GmrfWarning,
            stacklevel=3,
        )
    leading = dict.fromkeys(map(str, mask.dims[:-2]))
    hidden = grid.wrap((shares > 0).reshape(*mask.shape[:-2], *grid.shape), leading=leading)
    labels = {k: c.variable for k, c in mask.coords.items() if c.ndim == 1 and c.dims[0] in leading}
    return _hide(array, _match_slices(hidden.assign_coords(labels), array, grid, dated))


def warn_of_mask(name: str) -> None:
    """Say that a product's own cloud mask was found among the bands and applied."""
    warnings.warn(
        f"{name} is a cloud mask and not a band, so the pixels that it marks are dropped. To "
        f"confirm, pass --mask {name} (in Python, open_raster(..., mask={name!r})); to keep those "
        "pixels, --mask none (mask=False).",
        GmrfWarning,
        stacklevel=3,
    )

"""Cloud and quality masks."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.align import align
from gmrfscale.io.georeference import find_grid
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.resample import coverage
from gmrfscale.io.vectors import burn, is_vector, read_vectors

PRESETS = ("sentinel2-scl", "landsat-qa-pixel")
# No data, saturated or defective, dark area or cast shadow, cloud shadow, cloud of medium and of
# high probability, thin cirrus.
_SCL_MASKED = (0, 1, 2, 3, 8, 9, 10)
_SCL_LAST = 11
# Fill, dilated cloud, cirrus, cloud, cloud shadow.
_QA_PIXEL_BITS = 0b11111


def _hidden(preset: str | None, nodata: float, codes: np.ndarray) -> np.ndarray:
    """Return 1 where the codes hide a pixel and 0 where they do not."""
    absent = np.isnan(codes)
    codes = np.where(absent, 0, codes)
    if preset is None:
        marks = codes[codes != 0]
        if marks.size and marks.min() != marks.max():
            raise InputError(
                f"The mask holds several codes, among them {marks.min():g} and {marks.max():g}. "
                f"Pass --mask-preset ({' or '.join(PRESETS)}), or a mask of 0 (clear) and 1."
            )
        return ((codes != 0) | (absent & (abs(nodata) > 0))).astype(np.float32)
    last = _SCL_LAST if preset == "sentinel2-scl" else 65535
    if (wrong := codes[(codes < 0) | (codes > last) | (codes != np.rint(codes))]).size:
        raise InputError(
            f"The mask holds {wrong[0]:g}, but {preset} codes are whole numbers from 0 to {last}. "
            "Check the file and --mask-preset."
        )
    if preset == "sentinel2-scl":
        return np.isin(codes, _SCL_MASKED).astype(np.float32)
    return (absent | (codes.astype(np.uint16) & _QA_PIXEL_BITS != 0)).astype(np.float32)


def _match_slices(hidden: Any, mask: Raster, array: xr.DataArray, grid: Grid) -> xr.Variable:
    """Give the mask's slices the raster's dimensions, by their labels where both have them."""
    sizes = {d: n for d, n in zip(mask.slice_dims, mask.slice_shape, strict=True) if n > 1}
    ours = {d: n for d, n in array.sizes.items() if d not in grid.dims and n > 1}
    dims = list(sizes)
    if len(dims) == 1 and dims[0] not in array.dims:
        alike = [str(dim) for dim, length in ours.items() if length == sizes[dims[0]]]
        dims = alike if len(alike) == 1 else dims
    labels = [mask.slice_coords.get(dim) for dim in dims]
    shaped = grid.wrap(
        hidden.reshape(*sizes.values(), *grid.shape), leading=dict(zip(dims, labels, strict=True))
    )
    for dim in dims:
        if dim != "band" and dim in shaped.indexes and dim in array.indexes:
            wanted, held = array.indexes[dim], shaped.indexes[dim]
            if not held.equals(wanted) and not (held.is_unique and wanted.isin(held).all()):
                raise InputError(f"The mask lacks some of the raster's {dim} labels. Add them.")
            shaped = shaped if held.equals(wanted) else shaped.sel({dim: wanted})
        if shaped.sizes[dim] != array.sizes.get(dim):
            raise InputError(
                f"The mask has the slices {sizes} and the raster {ours or 'only one'}. "
                "Give one mask for all slices, or one for each."
            )
    return shaped.variable


def apply_mask(array: xr.DataArray, mask: Any, preset: str | None) -> xr.DataArray:
    """Return a decoded array with NaN in every pixel that any part of the mask hides."""
    grid = find_grid(array)
    if is_vector(mask):
        if preset is not None:
            raise InputError("--mask-preset describes a raster, but the mask holds polygons.")
        shapes = read_vectors(mask, grid.crs).geometry
        hidden = grid.wrap(burn(shapes, np.ones(len(shapes), int), grid) > 0).variable
    else:
        codes = as_raster(mask)
        rule = partial(_hidden, preset, (*codes.packing.codes, np.nan)[0])
        flags = codes.values.map_blocks(rule, dtype="f4") if codes.lazy else rule(codes.values)
        shares = align(replace(codes, values=flags), grid, what="The mask", resampling="average")
        placed = None not in (codes.grid.transform, grid.transform)
        if placed and (share := coverage(codes.grid, grid)) < 0.99:
            warnings.warn(
                f"The mask covers about {share:.0%} of the raster. The rest is taken as clear.",
                GmrfWarning,
                stacklevel=3,
            )
        hidden = _match_slices(shares > 0, codes, array, grid)
    hidden = hidden.chunk({dim: array.chunksizes[dim] for dim in hidden.dims})
    return array.copy(deep=False, data=array.variable.where(~hidden).transpose(*array.dims).data)

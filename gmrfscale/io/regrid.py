"""Moving values from one grid to another: by coordinates, or by position if there are none."""

from typing import Any

import dask.array
import numpy as np
from affine import Affine

from gmrfscale.errors import InputError
from gmrfscale.io.grid import Grid
from gmrfscale.io.resample import resample, same_pixels

_IN_MEMORY_PIXELS = 1 << 24


def regrid(
    values: Any, source: Grid, grid: Grid, resampling: str, what: str, *, bare: bool = False
) -> Any:
    """Return (slices, rows, columns) on `grid`. A `bare` array is in the user's layout of it."""
    if source.mesh or grid.mesh:
        if _by_mesh(source, grid):
            return resample(values, source, grid, resampling, what)
        if source.user_shape == grid.user_shape and source.transform == grid.transform:
            return _by_position(values, source, grid, what, bare)
    if source.transform is None or grid.transform is None:
        return _by_position(values, source, grid, what, bare)
    if same_pixels(source, grid):
        return values
    unplaced = [g.crs is None and g.transform == Affine.identity() for g in (source, grid)]
    if (source.crs is None) != (grid.crs is None) or any(unplaced):
        lacking = "it" if source.crs is None and not unplaced[1] else "the raster"
        raise InputError(
            f"{what} is not on the raster's grid, and cannot be resampled because {lacking} has "
            "no CRS. Give both a CRS and a transform, or put them on the same grid."
        )
    large = grid.shape[0] * grid.shape[1] > max(_IN_MEMORY_PIXELS, values.size)
    if large and isinstance(values, np.ndarray):
        values = dask.array.from_array(values, chunks=(-1, 1024, 1024))
    return resample(values, source, grid, resampling, what)


def _by_mesh(source: Grid, grid: Grid) -> bool:
    """Whether both grids have a place on the globe, and are not one and the same mesh."""
    if source.mesh and grid.mesh and source.user_shape == grid.user_shape:
        ours, theirs = source.mesh.degrees[..., : grid.shape[1]], grid.mesh.degrees
        return not np.allclose(ours, theirs, rtol=0, atol=1e-4, equal_nan=True)
    return all(each.mesh or (each.crs and each.transform) for each in (source, grid))


def _by_position(values: Any, source: Grid, grid: Grid, what: str, bare: bool) -> Any:
    values = source.wrap(values, leading={"slice": None}).data
    if bare and grid.transposed and values.shape[1:] == grid.user_shape[::-1]:
        values = values.swapaxes(1, 2)
    if values.shape[1:] != grid.user_shape:
        raise InputError(
            "{} has {} x {} pixels and the raster {} x {}, and without coordinates on both it "
            "cannot be resampled. Give it the raster's shape.".format(
                what, *values.shape[1:], *grid.user_shape
            )
        )
    return grid.unwrap(values)

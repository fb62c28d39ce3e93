"""Joining dated scenes into one array of (time, band, y, x)."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.gdal import BAND_NAME
from gmrfscale.io.georeference import find_grid, spatial_dims
from gmrfscale.io.grid import Grid
from gmrfscale.io.packing import SOURCE_PACKING, Packing
from gmrfscale.io.resample import same_pixels
from gmrfscale.io.stacks.scenes import Scene


def shared_attrs(arrays: Sequence[xr.DataArray]) -> dict[Any, Any]:
    """Return the attributes that are the same in all the arrays."""
    return {
        key: value
        for key, value in arrays[0].attrs.items()
        if all(key in each.attrs and np.array_equal(each.attrs[key], value) for each in arrays[1:])
    }


def shared_packing(bands: Sequence[Sequence[xr.DataArray]], dtype: np.dtype) -> Packing:
    """Return the packing of a stack, given each band's dates: plain floats if the dates differ."""
    packings = [{array.encoding[SOURCE_PACKING] for array in band} for band in bands]
    if any(len(each) > 1 for each in packings):
        return Packing(dtype)
    firsts: list[Packing] = [each.pop() for each in packings]
    if len(set(firsts)) == 1 and (len(firsts) == 1 or not firsts[0].per_band):
        return firsts[0]
    if len({replace(p, scale=(), offset=()) for p in firsts}) > 1 or any(
        p.per_band for p in firsts
    ):
        return Packing(dtype)
    scale, offset = zip(*((p.scale[0], p.offset[0]) for p in firsts), strict=True)
    return replace(firsts[0], scale=scale, offset=offset)


def _difference(grid: Grid, first: Grid) -> str | None:
    if grid.shape != first.shape:
        return "it has {} x {} pixels, not {} x {}".format(*grid.shape, *first.shape)
    if (grid.crs is None) != (first.crs is None):
        return "only one of them has a CRS"
    if (grid.transform == first.transform and grid.crs == first.crs) or same_pixels(grid, first):
        return None
    return "its CRS differs" if grid.crs != first.crs else "its pixels lie elsewhere"


def _slices(scene: Scene, first: Scene, grid: Grid) -> Any:
    """Return a scene as (bands, rows, columns), on the working form of the first one's grid."""
    own = find_grid(scene.array)
    if difference := _difference(own, grid):
        raise InputError(
            f"{scene.file} is not on the grid of {first.file}: {difference}. Warp the files to one "
            "grid, or choose bands that share one with --variable."
        )
    values = own.unwrap(scene.array.variable.transpose(..., *own.dims).data)
    if sum(length > 1 for length in values.shape[:-2]) > 1:
        raise InputError(f"{scene.file} has too many dimensions for a stack: {scene.array.dims}.")
    return values[None] if values.ndim == 2 else values.reshape(-1, *grid.shape)


def _inner_bands(scene: Scene) -> list[Any]:
    """Return the labels of the bands inside one file."""
    array = scene.array
    dims = [d for d in array.dims if d not in spatial_dims(array) and array.sizes[d] > 1]
    if not dims:
        return [""]
    names = array[BAND_NAME].values.tolist() if BAND_NAME in array.coords else []
    return names if all(names) and len(set(names)) > 1 else array[dims[0]].values.tolist()


def _natural(name: str) -> list[Any]:
    return [int(part) if part.isdigit() else part.lower() for part in re.split(r"(\d+)", name)]


def _band_labels(members: dict[str, list[Scene]]) -> list[Any]:
    labels: list[Any] = []
    for band, (first, *others) in members.items():
        inner = _inner_bands(first)
        for scene in others:
            # Descriptions may hold the date, so only the same names in another order are a fault.
            theirs = _inner_bands(scene)
            if len(theirs) != len(inner) or (theirs != inner and set(theirs) & set(inner)):
                raise InputError(
                    f"{scene.file} has {len(theirs)} bands {theirs}, and {first.file} has "
                    f"{len(inner)} {inner}. Choose one with --variable, or leave the file out."
                )
            inner = inner if theirs == inner else list(range(1, len(inner) + 1))
        labels += inner if len(members) == 1 else [f"{band}_{n}".rstrip("_") for n in inner]
    return labels


def assemble(scenes: list[Scene], order: Sequence[str] = ()) -> xr.DataArray:
    """Return the lazy stack, its dates in order. Bands named in `order` come in that order."""
    first, wanted = scenes[0], [name.lower() for name in order]
    grid = find_grid(first.array)
    bands = sorted({scene.band for scene in scenes}, key=_natural)
    bands.sort(key=lambda band: next((n for n, w in enumerate(wanted) if w == band.lower()), 0))
    members = {band: [scene for scene in scenes if scene.band == band] for band in bands}
    labels = _band_labels(members)
    held = {(scene.date, scene.band): _slices(scene, first, grid) for scene in scenes}
    dates = [None] if first.date is None else sorted({scene.date for scene in scenes})
    if absent := [(date, band) for date in dates for band in bands if (date, band) not in held]:
        warnings.warn(
            f"{len(absent)} of the stack's slices have no file and are left empty, the first being "
            f"{absent[0][1]} on {str(absent[0][0])[:10]}.",
            GmrfWarning,
            stacklevel=2,
        )
    for date, band in absent:
        held[date, band] = np.full_like(held[members[band][0].date, band], np.nan)
    leading: dict[str, Any] = {} if first.date is None else {"time": np.array(dates)}
    leading |= {"band": labels} if len(labels) > 1 else {}
    if len(leading) == 2:
        values = np.stack([np.concatenate([held[date, b] for b in bands]) for date in dates])
    else:
        values = np.concatenate([held[date, band] for date in dates for band in bands])
    arrays, names = [scene.array for scene in scenes], {scene.array.name for scene in scenes}
    name = names.pop() if len(names) == 1 else None
    stack = grid.wrap(
        values if leading else values[0],
        name=None if name is None else str(name),
        attrs=shared_attrs(arrays),
        leading=leading,
    )
    by_band = [[scene.array for scene in members[band]] for band in bands]
    stack.encoding[SOURCE_PACKING] = shared_packing(by_band, stack.dtype)
    return stack

"""Putting masks, covariates, labels and domains on a raster's grid."""

from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_choice
from gmrfscale.io.footprint import footprint
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.regrid import regrid
from gmrfscale.io.vectors import burn, is_vector, read_vectors


def align(other: Any, grid: Grid, *, what: str, resampling: str = "nearest") -> Any:
    """Return another raster as (slices, rows, columns) floats on `grid`, NaN where it is absent.

    It is resampled if its coordinates differ, and refused if they cannot be related. An array
    with no coordinates is taken as it is, if it has the grid's shape. `what` names it in errors.
    The result is lazy if `other` is, or if resampling makes it large.
    """
    check_choice("resampling", resampling, ("nearest", "bilinear", "average"))
    try:
        raster = as_raster(other)
    except InputError as error:
        raise InputError(f"{what} cannot be used. {error}") from None
    bare = hasattr(other, "__array_function__")
    return regrid(raster.values, raster.grid, grid, resampling, what, bare=bare)


def domain_mask(domain: Any, raster: Raster) -> Any:
    """Return the (rows, columns) of booleans that belong to the field, or None for all of them.

    `domain` is a raster (inside where it is neither zero nor missing), polygons, or "footprint":
    the data and the gaps among them, without the collar. That takes a pass over the raster.
    """
    if domain is None:
        return None
    if isinstance(domain, str) and domain == "footprint":
        return footprint(raster)
    if is_vector(domain):
        shapes = read_vectors(domain, raster.grid).geometry
        inside = burn(shapes, np.ones(len(shapes), int), raster.grid) > 0
    else:
        slices = align(domain, raster.grid, what="The domain")
        if len(slices) != 1:
            raise InputError(f"The domain has {len(slices)} bands or slices. Give it one.")
        inside = (slices[0] != 0) & ~np.isnan(slices[0])
    return inside if raster.lazy else np.asarray(inside)

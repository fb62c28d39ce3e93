"""Points or averages as the only data: opening them, and choosing the grid of the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.errors import InputError, check_number
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.grid import Grid
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.read import find_variable
from gmrfscale.io.stations import extent
from gmrfscale.io.tables import PointTable
from gmrfscale.observations.given import Averages, Points
from gmrfscale.observations.points import read_column

MAX_PIXELS = 10**10
_IN_MEMORY_PIXELS, _IN_MEMORY_CUBE = 1 << 22, 1 << 24
_MARGIN = 0.05
_TABLES = (".csv", ".tsv", ".parquet", ".geoparquet", ".shp", ".geojson", ".gpkg", ".fgb")
_DEFAULT_SIDE, _LEAST_SIDE = 500, 50
# Stations over time get a default grid of about this many values on all dates.
_DEFAULT_CUBE = 6_000_000


def is_table(source: object) -> bool:
    """Return whether a verb's data are points or averages, and not a raster."""
    if is_path(source) and Location.of(source).suffix in _TABLES:  # type: ignore[arg-type]
        try:
            # GDAL reads a table that lists every pixel of a grid as a raster.
            as_raster(source)
        except InputError:
            return Location.of(source).exists()  # type: ignore[arg-type]
    return isinstance(source, pd.DataFrame | Points | Averages)


def open_source(
    points: Any, given: dict[str, Any], columns: Sequence[str] = ()
) -> Points | Averages:
    """Return the observations, with their table or raster opened once and for all."""
    if isinstance(points, Points | Averages) and given:
        kind = "a raster of averages" if isinstance(points, Averages) else repr(points)
        raise InputError(f"{next(iter(given))} does not apply to {kind}. Leave it out.")
    if isinstance(points, Averages):
        return replace(points, raster=cast(Any, as_raster(points.raster)))
    given = {"value": "value"} | given if "stations" in given else given
    if not isinstance(points, Points) and "value" not in given:
        raise InputError("Name the column of measurements with value= (--value COLUMN).")
    points = points if isinstance(points, Points) else Points(points, **given)
    if isinstance(points.value, list | tuple):
        raise InputError("value must name one column. Grid the others in calls of their own.")
    return replace(points, table=read_column(points, points.value, columns))


def as_template(like: Any) -> Raster:
    """Return a raster that stands for its grid. It may be an earlier result, with several."""
    if is_path(like) and (earlier := find_variable(like, "posterior_mean")) is not None:
        like = earlier
    if isinstance(like, xr.Dataset) and (names := raster_names(like)):
        like = pick_variable(like, names[0], "The template")
    return as_raster(like)


def template(source: Points | Averages, like: Any, resolution: Any, bounds: Any) -> Raster:
    """Return an empty raster on the grid of the result."""
    if bounds is not None and np.shape(bounds) != (4,):
        raise InputError(f"bounds must be (west, south, east, north), not {bounds!r}.")
    if like is not None:
        like = as_template(like)
        target = like.grid
    elif isinstance(source, Points):
        target = _around_points(read_column(source, str(source.value)), resolution, bounds)
    else:
        target = _under_cells(as_raster(source.raster).grid, resolution, bounds)
    pixels = math.prod(target.shape)
    if pixels > MAX_PIXELS:
        raise InputError(
            "The grid has {:,} x {:,} pixels, and the limit is {:.0e}. The resolution is in the "
            "units of the points' coordinates.".format(*target.shape, MAX_PIXELS)
        )
    if isinstance(source, Averages):
        coarse = as_raster(source.raster)
        dims = dict(zip(coarse.grid.dims, target.dims, strict=True))
        raster = replace(coarse, grid=target, dims=tuple(dims.get(d, d) for d in coarse.dims))
    else:
        raster = as_raster(np.zeros((1, 1)))
        dims = target.dims[::-1] if target.transposed else target.dims
        raster = replace(raster, grid=target, dims=dims, attrs={"long_name": str(source.value)})
    shape, dtype = (len(raster.values), *target.shape), raster.values.dtype
    dates = _dates(read_column(source, str(source.value))) if isinstance(source, Points) else 1
    large = math.prod(shape) > _IN_MEMORY_PIXELS or pixels * dates > _IN_MEMORY_CUBE
    if large or raster.lazy or (like is not None and like.lazy):
        return replace(raster, values=dask.array.full(shape, np.nan, dtype=dtype, chunks=4096))
    return replace(raster, values=np.broadcast_to(np.array(np.nan, dtype), shape))


def _dates(table: PointTable) -> int:
    return 1 if table.times is None else len(pd.unique(table.times))


def _round_resolution(length: float, table: PointTable) -> float:
    least = length / np.clip(math.sqrt(_DEFAULT_CUBE / _dates(table)), _LEAST_SIDE, _DEFAULT_SIDE)
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least)


def _around_points(table: PointTable, resolution: Any, bounds: Any) -> Grid:
    if bounds is not None:
        if resolution is None:
            edges = [check_number("each of bounds", edge) for edge in bounds]
            resolution = _round_resolution(max(np.ptp(edges[::2]), np.ptp(edges[1::2])) or 1, table)
        return Grid.from_bounds(bounds, resolution, table.crs)
    geographic = table.crs is not None and table.crs.is_geographic
    low, high = extent(table.x, table.y, table.labels, geographic)
    length = float((high - low).max())
    if not length:
        raise InputError("The points are all at one place. Give a template (like) or bounds.")
    size = (
        _round_resolution(length * (1 + 2 * _MARGIN), table) if resolution is None else resolution
    )
    if check_number("resolution", size, above=0) > length:
        raise InputError(
            f"A resolution of {size:g} is more than the {length:g} that the points span. It is in "
            f"the units of their coordinates{', which are degrees' * geographic}."
        )
    west, south = np.floor((low - _MARGIN * length) / size) * size
    east, north = np.ceil((high + _MARGIN * length) / size) * size
    if geographic:
        south, north, east = max(south, -90), min(north, 90), min(east, west + 360)
        if table.times is not None and east - west >= 360:
            west, south, east, north = -180, -90, 180, 90
    return Grid.from_bounds((west, south, east, north), size, table.crs)


def _under_cells(coarse: Grid, resolution: Any, bounds: Any) -> Grid:
    if resolution is None or coarse.transform is None:
        raise InputError(
            "Downscaling needs a template (like), or a resolution and averages with coordinates."
        )
    if bounds is None:
        x, y = coarse.to_map(*(np.array([-0.5, length - 0.5]) for length in coarse.shape))
        bounds = x.min(), y.min(), x.max(), y.max()
    return Grid.from_bounds(bounds, resolution, coarse.crs)

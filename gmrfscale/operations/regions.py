"""The connected regions of a label raster."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.aliases import RasterLike
from gmrfscale.engine.job import Job, start_job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.planning import choose_plan
from gmrfscale.errors import GmrfWarning, InputError, check_choice, check_count, check_switches
from gmrfscale.inference.regions.census import Census, take_census
from gmrfscale.inference.regions.measures import are_cut
from gmrfscale.inference.regions.pieces import Pieces
from gmrfscale.inference.regions.table import describe, legend
from gmrfscale.io.align import align
from gmrfscale.io.cf import pick_variable
from gmrfscale.io.grid import Grid
from gmrfscale.io.paths import is_path
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.read import find_variable
from gmrfscale.io.write_table import TableParts
from gmrfscale.operations.results import join_slices
from gmrfscale.tiled.components import tree_height
from gmrfscale.windows import Tiling, Window

_DEFAULT_TILE = 1024
# For each pixel, when every pixel is a region.
_TASK_BYTES, _SCRATCH_BYTES = 700, 600


def regions(
    labels: RasterLike,
    *,
    confidence: RasterLike | None = None,
    neighbours: int = 4,
    min_pixels: int = 1,
    return_map: bool = False,
    tile: int | None = None,
) -> pd.DataFrame | tuple[pd.DataFrame, xr.Dataset]:
    """Tabulate the connected regions of a label raster, after merging any that are too small.

    Parameters
    ----------
    labels
        A raster of whole numbers, or what `segment` or `regularize` returned, or a path to either.
        Zero is a class like any other. Missing pixels belong to no region.
    confidence
        A raster to average over each region. The default is the one that came with the labels.
    neighbours : {4, 8}
        With 8, pixels that share only a corner are connected.
    min_pixels
        The minimum mapping unit. A smaller region joins its largest neighbour, until none that
        has a neighbour is left.
    return_map
        Also return the rasters `label`, after merging, and `region`, each pixel's region.
    tile
        Pixels a side of one task. It changes the speed and the memory, not the answer.

    Returns
    -------
    table : pandas.DataFrame
        A row for each region: `region` (from 1, in reading order), `class`, `pixels`, `area`,
        `centroid_x` and `_y`, the bounding box `min_x` to `max_y`, the second central moments
        `moment_xx`, `_xy` and `_yy`, all in map units; `hu_1` to `hu_7`; `mean_confidence`.
    map : xarray.Dataset
        With `return_map`. It is Dask-backed if the labels are.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> labels = np.array([[1, 1, 1, 2], [1, 3, 1, 2], [1, 1, 1, 2]])
    >>> gs.regions(labels, min_pixels=2)[["region", "class", "pixels", "centroid_x"]]
       region  class  pixels  centroid_x
    0       1      1       9         1.5
    1       2      2       3         3.5
    """
    check_switches(return_map=return_map)
    found = find_regions(labels, confidence, neighbours, min_pixels, tile)
    table = found.table().whole()
    return (table, found.map()) if return_map else table


@dataclass(frozen=True)
class Regions:
    """The regions of every slice, still in the scratch store. Numbers run on through the slices."""

    job: Job
    raster: Raster
    slices: list[Census]
    rated: bool
    attrs: dict[str, Any]

    def table(self) -> TableParts:
        return TableParts(self._frames, dict(self.attrs))

    def map(self) -> xr.Dataset:
        raster, packing = self.raster, self.raster.packing
        whole = all(each.labelled_pixels == math.prod(raster.grid.shape) for each in self.slices)
        attrs, dtype, code = dict(raster.attrs), raster.values.dtype, np.nan
        if packing.dtype.kind != "f" and not packing.scaled and (packing.codes or whole):
            dtype = np.promote_types(packing.dtype, np.uint8 if packing.dtype == bool else bool)
            if packing.codes:
                attrs["_FillValue"] = code = dtype.type(packing.codes[0])
        label = self._stack(partial(_classes, self.slices, dtype, code), dtype)
        kind = np.dtype(np.int32 if self.attrs["regions"] < 2**31 else np.int64)
        region = self._stack(partial(_numbers, self.slices, kind), kind)
        about = {"long_name": "number of the region", "_FillValue": kind.type(0)}
        arrays = {"label": (label, attrs), "region": (region, about)}
        return xr.Dataset(
            {name: raster.wrap(a, name=name, attrs=held) for name, (a, held) in arrays.items()},
            attrs=self.attrs,
        )

    def _stack(self, read: Callable[[int, Window], np.ndarray], dtype: np.dtype) -> Any:
        tiling, lazy = self.slices[0].pieces.tiling, self.raster.lazy
        readers = (partial(read, number) for number in range(len(self.slices)))
        return join_slices([self.job.result(each, tiling, dtype, lazy=lazy) for each in readers])

    def _frames(self) -> Iterator[pd.DataFrame]:
        names, done = legend(self.raster.attrs, "class_names"), 0
        cut: list[int] = []
        for number, census in enumerate(self.slices):
            for classes, values in census.parts():
                codes = classes.astype(np.int64)
                columns = {"region": done + 1 + np.arange(len(codes)), "class": codes}
                if names:
                    columns["class_name"] = pd.Series(codes).map(names).fillna("").astype(str)
                columns |= describe(values, self.raster.grid, confidence=self.rated)
                cut += columns["region"][are_cut(values, self.raster.grid)].tolist()
                done += len(codes)
                place = self.raster.slice_labels(number) if len(self.slices) > 1 else {}
                yield pd.DataFrame(place | columns)
        if cut:
            listed = ", ".join(map(str, cut[:10])) + (", ..." if len(cut) > 10 else "")
            warnings.warn(
                "Regions that cross both the seam of the global grid and the opposite meridian are "
                f"measured as if cut at the seam (region {listed}). Use their areas, but not their "
                "centroid_x, min_x, max_x or moments.",
                GmrfWarning,
                stacklevel=2,
            )


def _classes(slices: list[Census], dtype: Any, code: Any, number: int, window: Window) -> Any:
    classes = slices[number].classes(window)
    return np.where(np.isnan(classes), code, classes).astype(dtype)


def _numbers(slices: list[Census], dtype: Any, number: int, window: Window) -> np.ndarray:
    numbers, earlier = slices[number].numbers(window), sum(each.count for each in slices[:number])
    return np.where(numbers > 0, numbers + earlier, 0).astype(dtype)


def _variable(source: Any, name: str) -> xr.DataArray | None:
    if is_path(source):
        return find_variable(source, name)
    held = isinstance(source, xr.Dataset) and name in source.data_vars
    return pick_variable(source, name, "The dataset") if held else None


def _inputs(labels: Any, confidence: Any) -> tuple[Raster, Any]:
    named = _variable(labels, "label")
    raster = as_raster(labels if named is None else named)
    if confidence is None and named is not None:
        confidence = _variable(labels, "confidence")
    if confidence is None:
        return raster, None
    confidence = align(confidence, raster.grid, what="The confidence")
    if len(confidence) != len(raster.values):
        raise InputError(
            f"The confidence has {len(confidence)} bands or slices, and the labels "
            f"{len(raster.values)}. Give it one for each."
        )
    return raster, confidence


def _plan(grid: Grid, slices: int, min_pixels: int, size: int) -> Plan:
    tiling, frames = Tiling(grid.shape, size), 2 if grid.wraps else 1
    rounds = (min_pixels - 1).bit_length()
    joins, height = 1 + (3 * rounds + 2 if rounds else 0), tree_height(tiling)
    passes = slices * (3 + joins * (1 + height))
    pixels = math.prod(min(size, side) + 2 for side in grid.shape)
    scratch = slices * math.prod(grid.shape) * frames * _SCRATCH_BYTES
    tasks = passes * len(tiling)
    return Plan(
        size, len(tiling), 1 + height, passes, tasks, pixels * frames * _TASK_BYTES, scratch
    )


def find_regions(
    labels: Any, confidence: Any, neighbours: int, min_pixels: int, tile: int | None
) -> Regions:
    """Do the work of `regions`, leaving the table and the map to be read in parts."""
    check_choice("neighbours", neighbours, (4, 8))
    min_pixels = check_count("min_pixels", min_pixels, most=2**53)
    raster, confidence = _inputs(labels, confidence)
    grid, count = replace(raster.grid, coords={}), len(raster.values)
    job = start_job("regions", lazy=raster.lazy)
    plan = choose_plan(job, partial(_plan, grid, count, min_pixels), tile, _DEFAULT_TILE)
    codes = job.stage_slices("labels", raster.values)
    rates = [None] * count if confidence is None else job.stage_slices("confidence", confidence)
    slices = []
    for number in range(count):
        scope = job.scope(f"slice-{number + 1}") if count > 1 else job
        pieces = Pieces(
            job.store, scope.key("tiles"), Tiling(grid.shape, plan.tile), grid, neighbours
        )
        slices.append(take_census(scope, pieces, codes[number], rates[number], min_pixels))
    if (empty := sum(census.count == 0 for census in slices)) == count:
        raise InputError("Every pixel of the labels is missing. Check the nodata value and mask.")
    if empty:
        message = f"{empty} of the {count} slices have no labelled pixel, and so no regions."
        warnings.warn(message, GmrfWarning, stacklevel=3)
    attrs: dict[str, Any] = {"gmrfscale_operation": "regions", "neighbours": int(neighbours)}
    attrs |= {"min_pixels": min_pixels, "regions": sum(census.count for census in slices)}
    attrs["changed_pixels"] = sum(census.changed_pixels for census in slices)
    attrs |= {"crs": grid.crs.to_string()} if grid.crs else {}
    return Regions(job, raster, slices, confidence is not None, attrs)

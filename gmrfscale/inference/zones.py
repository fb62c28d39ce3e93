"""Zones as weighted sets of pixels, and the totals of posterior draws over them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.engine.store import Store
from gmrfscale.errors import InputError
from gmrfscale.inference.draws import DrawStream
from gmrfscale.inference.slices import Estimate
from gmrfscale.io.align import align
from gmrfscale.io.areas import Areas
from gmrfscale.io.blocks import Block, Blocks
from gmrfscale.io.coverage import covered_fractions
from gmrfscale.io.grid import DEGREES, Grid, parse_crs, reproject
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.resample import same_pixels
from gmrfscale.io.vectors import burn, in_pixels, is_vector, load_vectors, read_vectors
from gmrfscale.windows import Window, block_windows

MAX_OVERLAPS = 32
# A disc of this radius, in pixels, holds a pixel's centre wherever it lies.
_SURE_RADIUS = 0.75
# Added to a zone's code for the pixels that stand in if it holds no pixel's centre.
_SPARE = 0.5
_NO_OVERLAP = "No zone overlaps the raster. Check the zones' place and CRS."


@dataclass(frozen=True)
class ZoneWeights:
    """The pixels of the zones, which a task reads for one of the raster's `block_windows`.

    Whole pixels are the codes on `sheets`. Parts of pixels are in a record for each block.
    `areas` is None if the pixels are equal.
    """

    sheets: Source | None
    store: Store
    folder: str | None
    areas: Areas | None

    def members(self, window: Window) -> np.ndarray:
        """Return three rows: a zone's code, a flat pixel of the window, and its weight."""
        found = [np.zeros((3, 0))]
        if self.sheets is not None:
            sheets = (codes := self.sheets.read(window)).reshape(len(codes), -1)
            sheet, pixel = np.nonzero(np.isfinite(sheets))
            found.append(np.array([_whole(sheets[sheet, pixel]), pixel, np.ones(pixel.size)]))
        if self.folder is not None:
            found.append(self.store.load(f"{self.folder}/{window.top}.{window.left}"))
        return np.concatenate(found, axis=1)


@dataclass(frozen=True)
class Zones:
    """Checked zones, not yet read: polygons with `names`, or a raster of codes.

    `sheets` are (sheets, rows, cols) of codes, NaN outside, and None if pixels count by fractions.
    `original` is a raster of codes on another grid, some of which resampling may lose.
    """

    grid: Grid
    sheets: Any
    shapes: np.ndarray | None = None
    names: np.ndarray | None = None
    original: Raster | None = None

    @classmethod
    def of(cls, zones: Any, column: str | None, grid: Grid, fractional: bool) -> "Zones":
        if is_vector(zones):
            shapes, names = _polygons(zones, column, grid)
            if fractional and grid.mesh and len(in_pixels(shapes, grid)[0]) < len(shapes):
                raise InputError(
                    "On 2-D coordinates, fractional needs zones that lie wholly on the grid. Leave "
                    "it out, or leave out the other zones."
                )
            return cls(grid, None if fractional else _burnt(shapes, grid), shapes, names)
        for name, given in {"zone_column": column is not None, "fractional": fractional}.items():
            if given:
                raise InputError(
                    f"{name} is for polygons, and the zones are a raster. Leave it out."
                )
        codes = align(zones, grid, what="The zones")
        if len(codes) != 1:
            raise InputError(f"The zones have {len(codes)} bands or slices. Give them one.")
        own = as_raster(zones)
        moved = None not in (own.grid.transform, grid.transform) and not same_pixels(own.grid, grid)
        moved = bool(own.grid.crs) if grid.mesh else moved
        return cls(grid, codes, original=own if moved else None)

    def stage(self, job: Job) -> tuple[ZoneWeights, np.ndarray]:
        """Return the weights, and the codes that get a row even if they have no pixel."""
        sheets = None if self.sheets is None else job.stage("zones", self.sheets)
        weights = ZoneWeights(sheets, job.store, None, Areas.of(self.grid))
        if self.shapes is not None:
            codes, given = np.arange(len(self.shapes), dtype=float), self.shapes
        elif self.original is not None:
            codes, given = _one_place_each(job, self.original, self.grid)
        else:
            return weights, np.zeros(0)
        shapes, owners = in_pixels(given, self.grid)
        labels = codes[owners]
        if sheets is not None:
            frame = shapely.box(0, 0, *self.grid.shape[::-1])
            small = shapely.is_empty(
                shapely.buffer(shapely.intersection(shapes, frame), -_SURE_RADIUS, quad_segs=2)
            )
            shapes, labels = shapes[small], labels[small] + _SPARE
        if not len(shapes):
            return weights, codes
        tree, items = shapely.STRtree(shapes), []
        for window in block_windows(self.grid.shape):
            near = np.sort(
                tree.query(shapely.box(window.left, window.top, window.right, window.bottom))
            )
            items.append((window, shapes[near], labels[near]))
        folder = job.key("zone-weights")
        job.map("zone-weights", partial(_store_fractions, job.store, folder), items, batch=4)
        return replace(weights, folder=folder), codes

    def table(self, codes: np.ndarray, totals: np.ndarray | None) -> pd.DataFrame:
        """Return a row for each zone from what `zone_totals` found, or of NaN for None."""
        totals = np.zeros((7, 0)) if totals is None else totals
        codes = np.union1d(codes, np.floor(totals[0]))
        found = pd.DataFrame(totals[1:].T, totals[0])
        own, spare = (found.reindex(codes + shift).to_numpy().T for shift in (0, _SPARE))
        with np.errstate(divide="ignore", invalid="ignore"):
            pixels, total, sd, area, integral, spread = np.where(own[0] > 0, own, spare / spare[0])
        pixels = np.nan_to_num(pixels)
        columns = {
            "zone": codes.astype(int) if self.names is None else self.names[codes.astype(int)],
            "pixels": pixels if self.sheets is None else pixels.astype(int),
        }
        columns |= {"mean": integral / area, "mean_sd": spread / area}
        columns |= {"total": total, "total_sd": sd}
        if Areas.of(self.grid):
            columns["area_m2"] = np.nan_to_num(area)
        return pd.DataFrame(columns)


def _whole(codes: np.ndarray) -> np.ndarray:
    if np.any(codes % 1):
        raise InputError(f"Zones must be whole numbers, and one is {codes[codes % 1 > 0][0]:g}.")
    return codes.astype(float)


def _polygons(zones: Any, column: str | None, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return each zone's valid geometry in the grid's CRS, empty if it has none, and its name."""
    given = load_vectors(zones)
    shapes = np.full(len(given), shapely.Polygon(), object)
    placed = read_vectors(given.reset_index(drop=True), grid)
    shapes[placed.index] = placed.make_valid().to_numpy()
    frame = given.set_geometry(list(shapes))
    if column is not None:
        columns = [str(name) for name in frame.columns if name != frame.geometry.name]
        if column not in columns:
            raise InputError(f"The zones have no column {column!r}; they have {columns}.")
        frame = frame[[column, frame.geometry.name]].dissolve(column, dropna=False)
    shapes = shapely.make_valid(frame.geometry.to_numpy())
    if not (grid.mesh or len(in_pixels(shapes, grid)[0])):
        raise InputError(_NO_OVERLAP)
    return shapes, frame.index.to_numpy()


def _burnt(shapes: np.ndarray, grid: Grid) -> Any:
    sheet_of, sheets = _sheets(shapes), []
    for sheet in range(sheet_of.max() + 1):
        members = np.flatnonzero(sheet_of == sheet)
        with suppress(InputError):  # All of one sheet may lie off the raster.
            sheets.append(burn(shapes[members], members, grid))
    if not sheets:
        raise InputError(_NO_OVERLAP)
    codes = np.stack(sheets)
    return np.where(codes < 0, np.nan, codes)


def _sheets(shapes: np.ndarray) -> np.ndarray:
    """Put polygons on as few sheets as a greedy choice finds, so that none on a sheet overlap."""
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    overlap = (second < first) & ~shapely.touches(shapes[first], shapes[second])
    earlier: dict[int, list[int]] = {}
    for shape, other in zip(first[overlap], second[overlap], strict=True):
        earlier.setdefault(shape, []).append(other)
    sheet_of = np.zeros(len(shapes), int)
    for shape in sorted(earlier):
        taken = set(sheet_of[earlier[shape]])
        sheet_of[shape] = next(sheet for sheet in count() if sheet not in taken)
        if sheet_of[shape] >= MAX_OVERLAPS:
            raise InputError(
                f"More than {MAX_OVERLAPS} zones overlap. Split them over several runs."
            )
    return sheet_of


def _first_pixels(block: Block) -> np.ndarray:
    values, (_, rows, columns) = block.compute()[0], block.region
    codes, first = np.unique(values, return_index=True)
    row, column = np.unravel_index(first[held := np.isfinite(codes)], values.shape)
    return np.array([_whole(codes[held]), row + rows.start, column + columns.start])


def _one_place_each(job: Job, zones: Raster, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return a raster's codes, and the centre of each one's first pixel in the grid's CRS."""
    found = np.hstack(job.map("zone-codes", _first_pixels, Blocks(zones.values, job, "zone-codes")))
    found = found[:, np.lexsort(found[::-1])]
    codes, rows, columns = found[:, np.unique(found[0], return_index=True)[1]]
    crs = parse_crs(DEGREES) if grid.mesh else grid.crs
    return codes, shapely.points(*reproject(*zones.grid.place(rows, columns), crs))


def _store_fractions(
    store: Store, folder: str, item: tuple[Window, np.ndarray, np.ndarray]
) -> None:
    window, shapes, codes = item
    found = [np.zeros((3, 0))]
    for shape, code in zip(shapes, codes, strict=True):
        if shape.area:
            pixels, weights = covered_fractions(shape, window)
        else:  # A point or a line covers nothing, so it takes the pixel under it.
            column, row = np.floor(shapely.get_coordinates(shape.representative_point())[0])
            inside = window.top <= row < window.bottom and window.left <= column < window.right
            pixels = np.array(
                [(row - window.top) * window.shape[1] + column - window.left] * bool(inside)
            )
            weights = np.ones(len(pixels))
        found.append(np.array([np.full(len(pixels), code), pixels, weights]))
    store.save(f"{folder}/{window.top}.{window.left}", np.concatenate(found, axis=1))


def zone_sums(zones: ZoneWeights, readers: list[Reader], window: Window) -> dict[str, np.ndarray]:
    """Return a block's zones, and for each zone and slice its pixels and its sum in every draw.

    The sums are (zones, slices, weightings, 1 + draws): by pixel, and if that differs by area.
    """
    code, pixel, weight = zones.members(window)
    codes, zone = np.unique(code, return_inverse=True)
    pixels = math.prod(window.shape)
    members = [sp.csr_array((weight, (zone, pixel.astype(int))), (codes.size, pixels))]
    if zones.areas:
        members.append(members[0] @ sp.diags_array(zones.areas.read(window).ravel()))
    sums = []
    for read in readers:
        draws = read(window).reshape(-1, pixels)
        inside = np.isfinite(draws[0])
        values = np.vstack([inside, draws])[:, inside].T
        sums.append(np.stack([each[:, inside] @ values for each in members], axis=1))
    return {"codes": codes, "sums": np.stack(sums, axis=1)}


def zone_totals(zones: ZoneWeights, size: int, draws: DrawStream) -> list[Estimate]:
    """Put in each report a table: the zones' codes, then their size and their total's mean and sd.

    Those three come twice: in pixels, and by area.
    """
    first, moments = None, np.zeros((2, 1, 1, 1))
    for number, batches in enumerate(draws.batches):
        task = partial(zone_sums, zones, [batch.read for batch in batches])
        found = draws.job.fold(f"zones-{number}", task, block_windows(draws.shape), _join_sums)
        batches[0].discard()
        pixels, totals = found["sums"][..., 0], found["sums"][..., 1:]
        # Deviations from one draw keep the sum of squares clear of cancellation.
        first = totals[..., :1] if first is None else first
        moments = moments + [((totals - first) ** power).sum(axis=-1) for power in (1, 2)]
    assert first is not None
    spread = np.sqrt((moments[1] - moments[0] ** 2 / size).clip(0) / (size - 1))
    columns = np.array([pixels, first[..., 0] + moments[0] / size, spread]).transpose(2, 3, 0, 1)
    return [Estimate({}, {"table": np.vstack([found["codes"], c[0], c[-1]])}) for c in columns]


def _join_sums(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    codes = np.union1d(one["codes"], other["codes"])
    sums = np.zeros((codes.size, *one["sums"].shape[1:]))
    for part in (one, other):
        sums[np.searchsorted(codes, part["codes"])] += part["sums"]
    return {"codes": codes, "sums": sums}

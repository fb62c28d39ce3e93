"""Zones, given as a label raster or as polygons, and sums over them."""

from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.sources import Reader, Source
from gmrfscale.errors import InputError
from gmrfscale.io.align import align
from gmrfscale.io.grid import Grid
from gmrfscale.io.vectors import burn, is_vector, read_vectors
from gmrfscale.windows import Window

MAX_OVERLAPS = 32


def zone_codes(zones: Any, column: str | None, grid: Grid) -> tuple[Any, np.ndarray | None]:
    """Return codes as (sheets, rows, cols), NaN outside, and for polygons each code's name."""
    if not is_vector(zones):
        if column is not None:
            raise InputError(
                "zone_column is for polygons, and the zones are a raster. Leave it out."
            )
        codes = align(zones, grid, what="The zones")
        if len(codes) != 1:
            raise InputError(f"The zones have {len(codes)} bands or slices. Give them one.")
        return codes, None
    frame = read_vectors(zones, grid.crs)
    if column is not None:
        columns = [str(name) for name in frame.columns if name != frame.geometry.name]
        if column not in columns:
            raise InputError(f"The zones have no column {column!r}; they have {columns}.")
        frame = frame.set_geometry(frame.make_valid()).dissolve(column)
    shapes, sheet_of = frame.make_valid().to_numpy(), _sheets(frame.make_valid())
    sheets = []
    for sheet in range(sheet_of.max() + 1):
        members = np.flatnonzero(sheet_of == sheet)
        with suppress(InputError):  # All of one sheet may lie off the raster.
            sheets.append(burn(shapes[members], members, grid))
    if not sheets:
        raise InputError("No zone overlaps the raster. Check the zones' place and CRS.")
    codes = np.stack(sheets)
    return np.where(codes < 0, np.nan, codes), frame.index.to_numpy()


def _sheets(shapes: Any) -> np.ndarray:
    """Put polygons on as few sheets as a greedy choice finds, so that none on a sheet overlap."""
    first, second = shapes.sindex.query(shapes, predicate="intersects")
    overlap = (second < first) & ~shapes.values[first].touches(shapes.values[second])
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


def zone_sums(zones: Source, read: Reader, window: Window) -> dict[str, np.ndarray]:
    """Return a tile's zones, and for each its count of pixels and then its sum in every draw."""
    draws, sheets = read(window), zones.read(window)
    draws, sheets = draws.reshape(len(draws), -1), sheets.reshape(len(sheets), -1)
    sheet, pixel = np.nonzero(np.isfinite(sheets) & np.isfinite(draws[0]))
    codes, zone = np.unique(sheets[sheet, pixel].astype(float), return_inverse=True)
    if np.any(codes % 1):
        raise InputError(f"Zones must be whole numbers, and one is {codes[codes % 1 > 0][0]:g}.")
    members = sp.csr_array((np.ones(pixel.size), (zone, pixel)), (codes.size, draws.shape[1]))
    return {"codes": codes, "sums": np.column_stack([members.sum(axis=1), members @ draws.T])}

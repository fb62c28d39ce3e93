"""Summaries of posterior draws, a batch at a time: a sample, exceedance, or zone totals."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Reader, Source
from gmrfscale.errors import InputError
from gmrfscale.inference.gaussian.exact import Batch, Drawer
from gmrfscale.inference.slices import Estimate, Estimator, ResultArray
from gmrfscale.io.align import align
from gmrfscale.io.grid import Grid
from gmrfscale.io.vectors import burn, is_vector, read_vectors
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Shape, Window, block_windows

MAX_OVERLAPS = 32


class DrawStream(NamedTuple):
    """The batches of one slice's draws, and its report."""

    job: Job
    shape: Shape
    batches: Iterator[Batch]
    report: dict[str, Any]


Summary = Callable[[DrawStream], dict[str, ResultArray]]


def summarising(choose: Callable[..., Any], drawer: Drawer, summary: Summary) -> Estimator:
    """Return the estimator that applies `summary` to the draws of `drawer`."""
    return Estimator(choose, partial(_summarise, drawer, summary))


def _summarise(
    drawer: Drawer, summary: Summary, job: Job, data: ObservedSlice, model: Any
) -> Estimate:
    batches = drawer(job, data, model, report := dict[str, Any]())
    return Estimate(summary(DrawStream(job, data.shape, batches, report)), report)


def keep_draws(draws: DrawStream) -> dict[str, ResultArray]:
    return {
        str(n): ResultArray(batch.read, (batch.count,)) for n, batch in enumerate(draws.batches)
    }


def exceeding(levels: tuple[float, ...], size: int, draws: DrawStream) -> dict[str, ResultArray]:
    """Return the share of the `size` draws that are above each of `levels`."""
    share: Source = Constant(0.0)
    for number, batch in enumerate(draws.batches):
        count = partial(_add_exceedances, batch.read, levels, size, share)
        share = draws.job.compute(f"share-{number}", count, draws.shape, (len(levels),))
        batch.discard()
        draws.job.discard(f"share-{number - 1}")
    return {"exceedance": ResultArray(share.read, (len(levels),))}


def _add_exceedances(
    read: Reader, levels: tuple[float, ...], size: int, before: Source, window: Window
) -> np.ndarray:
    draws = read(window)
    share = np.array([(draws > level).sum(axis=0) / size for level in levels])
    share[:, np.isnan(draws[0])] = np.nan
    return (share + before.read(window)).clip(0, 1)


def zone_totals(zones: Source, size: int, draws: DrawStream) -> dict[str, ResultArray]:
    """Put in the report a table of the zones' codes, pixels, and their totals' means and sds."""
    first, moments = None, np.zeros((2, 1))
    for number, batch in enumerate(draws.batches):
        task = partial(zone_sums, zones, batch.read)
        found = draws.job.fold(f"zones-{number}", task, block_windows(draws.shape), _join_sums)
        batch.discard()
        pixels, totals = found["sums"][:, 0], found["sums"][:, 1:]
        # Deviations from one draw keep the sum of squares clear of cancellation.
        first = totals[:, :1] if first is None else first
        moments = moments + [((totals - first) ** power).sum(axis=1) for power in (1, 2)]
    assert first is not None
    spread = np.sqrt((moments[1] - moments[0] ** 2 / size).clip(0) / (size - 1))
    draws.report["table"] = np.array(
        [found["codes"], pixels, first[:, 0] + moments[0] / size, spread]
    )
    return {}


def _join_sums(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    codes = np.union1d(one["codes"], other["codes"])
    sums = np.zeros((codes.size, one["sums"].shape[1]))
    for part in (one, other):
        sums[np.searchsorted(codes, part["codes"])] += part["sums"]
    return {"codes": codes, "sums": sums}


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

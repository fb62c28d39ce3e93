"""Running an estimator over every band and date of a raster, and stacking what it gives."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.engine.store import Store
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.inference.doubts import check_for_codes
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice, SliceStatistics, summarise
from gmrfscale.windows import BLOCK, Tiling, Window


class ResultArray(NamedTuple):
    """A result that is read by window, as an array of shape (*leading, rows, cols)."""

    read: Reader
    leading: tuple[int, ...] = ()


class Plane(NamedTuple):
    """The `Source` of one plane of a stack of them."""

    stack: Source
    number: int

    def read(self, window: Window) -> np.ndarray:
        return self.stack.read(window)[self.number]


class Estimate(NamedTuple):
    """One slice's results, and a record of how they came about."""

    fields: dict[str, ResultArray]
    report: dict[str, Any]


SliceSolver = Callable[[Job, ObservedSlice, Any], Estimate]


class Estimator(NamedTuple):
    """`choose` gives one model for some slices, and `solve` estimates a slice under it.

    Both may run in a task, so their warnings go in the report. `joint` estimates every slice of
    a stack from their `StackPosterior`. `summary` is what they make of draws, if they draw.
    """

    choose: Callable[[Job, list[ObservedSlice]], Any]
    solve: SliceSolver
    joint: Callable[[Job, Any], list[Estimate]] | None = None
    summary: Callable[[Any], list[Estimate]] | None = None


def _are_small(slices: list[ObservedSlice], tile: int) -> bool:
    """Slices of one tile each are the unit of parallel work; larger ones take turns."""
    return len(slices) > 1 and max(slices[0].shape) <= tile


def with_statistics(job: Job, slices: list[ObservedSlice], tile: int) -> list[ObservedSlice]:
    """Return the slices with their summary statistics, and refuse no data or untagged codes."""
    if _are_small(slices, tile):
        found = job.map("statistics", _summarise_inline, slices, batch=8)
    else:
        found = [summarise(job.scope(f"slice-{data.number}"), data) for data in slices]
    slices = [
        replace(data, statistics=SliceStatistics(*each))
        for data, each in zip(slices, found, strict=True)
    ]
    if not slices[0].statistics.pixels:
        raise InputError("The domain holds no pixel. It must be true where the field is.")
    if all(data.statistics.empty for data in slices):
        raise InputError(
            "The raster has no observations: every pixel is missing, masked or outside the "
            "domain. Check the nodata value (--nodata) and the mask."
        )
    check_for_codes(slices)
    return slices


def estimate_slices(
    job: Job, slices: list[ObservedSlice], estimator: Estimator, *, shared: bool, tile: int
) -> list[Estimate | None]:
    """Estimate each slice alone, with one model for all if `shared`. An empty one gives None."""
    held = not_empty(slices)
    model = estimator.choose(job.scope("shared"), held) if shared else None
    results = solve_slices(job, held, partial(_estimate, estimator), [model] * len(held), tile)
    by_number = {}
    for data, estimate in zip(held, results, strict=True):
        estimate.report.update(observation_counts(data, estimate.report.get("warnings", [])))
        by_number[data.number] = estimate
    return [by_number.get(data.number) for data in slices]


def solve_slices(
    job: Job, slices: list[ObservedSlice], solve: SliceSolver, models: list[Any], tile: int
) -> list[Estimate]:
    """Solve each slice under its model: a task each if they are small, or else in turn."""
    pairs = list(zip(slices, models, strict=True))
    if not _are_small(slices, tile):
        return [solve(job.scope(f"slice-{data.number}"), data, model) for data, model in pairs]
    records = job.map("slices", partial(_solve_inline, job.store, job.key("slices"), solve), pairs)
    return [_stored(job, *pair) for pair in zip(slices, records, strict=True)]


def observation_counts(data: ObservedSlice, messages: list[str]) -> dict[str, Any]:
    """Return what a report says of a slice's pixels, and of the rows of its tables of points."""
    found = data.statistics
    observed = found.by_operator[0] if data.indirect else found.observed
    result = {"observed_pixels": observed, "gap_pixels": found.pixels - observed}
    pairs = zip(data.operators, found.by_operator, strict=True)
    counts = [(*each.rows, used) for each, used in pairs if isinstance(each, PointOperator)]
    if not counts:
        return result
    placed, outside, skipped, used = np.sum(counts, axis=0).tolist()
    message = f"Left out of the points on the grid: {placed - used:,} outside the domain."
    return result | {
        "points_used": used,
        "points_outside": outside + placed - used,
        "points_without_value": skipped,
        "warnings": [*messages, message] if placed > used else messages,
    }


def not_empty(slices: list[ObservedSlice]) -> list[ObservedSlice]:
    """Return the slices that have observations, and warn of the others."""
    if empty := [data.number for data in slices if data.statistics.empty]:
        listed = ", ".join(map(str, empty[:10])) + (", ..." if len(empty) > 10 else "")
        warnings.warn(
            f"{len(empty)} of {len(slices)} slices have no observations and stay NaN (counting "
            f"from 0: {listed}).",
            GmrfWarning,
            stacklevel=5,
        )
    return [data for data in slices if not data.statistics.empty]


def _summarise_inline(data: ObservedSlice) -> SliceStatistics:
    return summarise(Job(), data)


def _estimate(estimator: Estimator, job: Job, data: ObservedSlice, model: Any) -> Estimate:
    return estimator.solve(job, data, model or estimator.choose(job.scope("fit"), [data]))


def _solve_inline(
    store: Store, folder: str, solve: SliceSolver, work: tuple[ObservedSlice, Any]
) -> dict[str, Any]:
    data, model = work
    fields, report = solve(Job(), data, model)
    for name, (read, leading) in fields.items():
        Job(store, prefix=folder).compute(f"{data.number}/{name}", read, data.shape, leading)
    return {"leading": {name: field.leading for name, field in fields.items()}, "report": report}


def _stored(job: Job, data: ObservedSlice, record: dict[str, Any]) -> Estimate:
    tiling, fields = Tiling(data.shape, BLOCK), {}
    for name, leading in record["leading"].items():
        array = job.array(f"slices/{data.number}/{name}", tiling, float, tuple(leading))
        fields[name] = ResultArray(array.read, array.leading)
    return Estimate(fields, record["report"])

"""Running an estimator over every band and date of a raster, and stacking what it gives."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import StoredArray
from gmrfscale.engine.store import Store
from gmrfscale.errors import GmrfWarning, InputError, check_switches
from gmrfscale.io.raster import Raster
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.statistics import SliceStatistics, survey
from gmrfscale.windows import Tiling, Window

M = TypeVar("M")

_RESULT_CHUNK = 1024
_CHUNK_VALUES = 1 << 22


class ResultArray(NamedTuple):
    """A result that is read by window, as an array of shape (*leading, rows, cols)."""

    read: Callable[[Window], np.ndarray]
    leading: tuple[int, ...] = ()


class Estimate(NamedTuple):
    """One slice's results, and a record of how they came about."""

    fields: dict[str, ResultArray]
    report: dict[str, Any]


class Layer(NamedTuple):
    number: int
    data: ObservedSlice
    found: SliceStatistics


class Estimator(Protocol[M]):
    """It may run inside a task, so it is picklable, and reports what it would warn of."""

    def choose(self, job: Job, layers: list[Layer]) -> M:
        """Return the one model for these slices."""

    def solve(self, job: Job, layer: Layer, model: M, /) -> Estimate: ...


def _are_small(slices: list[ObservedSlice], tile: int) -> bool:
    """Slices of one tile each are the unit of parallel work; larger ones take turns."""
    return len(slices) > 1 and max(slices[0].shape) <= tile


def survey_layers(job: Job, slices: list[ObservedSlice], tile: int) -> list[Layer]:
    """Return the slices that have observations, and warn of the others."""
    if _are_small(slices, tile):
        surveys = [
            SliceStatistics(**record)
            for record in job.map("survey", _survey_inline, slices, batch=8)
        ]
    else:
        surveys = [survey(job.scope(f"slice-{n}"), data) for n, data in enumerate(slices)]
    _check_empty(surveys)
    return [Layer(n, slices[n], found) for n, found in enumerate(surveys) if not found.empty]


def estimate_layers(
    job: Job, slices: list[ObservedSlice], estimator: Estimator[Any], *, shared: bool, tile: int
) -> list[Estimate | None]:
    """Estimate each slice, with one model for all if `shared`. An empty slice gives None."""
    check_switches(shared_model=shared)
    layers = survey_layers(job, slices, tile)
    model = estimator.choose(job.scope("shared"), layers) if shared else None
    if _are_small(slices, tile) and len(layers) > 1:
        task = partial(_estimate_inline, job.store, job.key("layers"), estimator, model)
        records = job.map("layers", task, layers)
        results = [_stored(job, *pair) for pair in zip(layers, records, strict=True)]
    else:
        scopes = (job.scope(f"slice-{layer.number}") for layer in layers)
        results = [_estimate(*pair, estimator, model) for pair in zip(scopes, layers, strict=True)]
    for layer, (_, report) in zip(layers, results, strict=True):
        found = layer.found
        observed = found.by_operator[0] if layer.data.indirect else found.observed
        report |= {"observed_pixels": observed, "gap_pixels": found.pixels - observed}
        report |= _point_counts(layer, report.get("warnings", []))
    by_number = {layer.number: result for layer, result in zip(layers, results, strict=True)}
    return [by_number.get(number) for number in range(len(slices))]


def _point_counts(layer: Layer, messages: list[str]) -> dict[str, Any]:
    """Return what a report says of the rows of a slice's tables of points, if it has any."""
    pairs = zip(layer.data.operators, layer.found.by_operator, strict=True)
    counts = [(*each.rows, used) for each, used in pairs if isinstance(each, PointOperator)]
    if not counts:
        return {}
    placed, outside, skipped, used = np.sum(counts, axis=0).tolist()
    message = f"Left out of the points on the grid: {placed - used:,} outside the domain."
    return {
        "points_used": used,
        "points_outside": outside + placed - used,
        "points_without_value": skipped,
        "warnings": [*messages, message] if placed > used else messages,
    }


def _check_empty(surveys: list[SliceStatistics]) -> None:
    empty = [number for number, found in enumerate(surveys) if found.empty]
    if not surveys[0].pixels:
        raise InputError("The domain holds no pixel. It must be true where the field is.")
    if len(empty) == len(surveys):
        raise InputError(
            "The raster has no observations: every pixel is missing, masked or outside the "
            "domain. Check the nodata value (--nodata) and the mask."
        )
    if empty:
        listed = ", ".join(map(str, empty[:10])) + (", ..." if len(empty) > 10 else "")
        warnings.warn(
            f"{len(empty)} of {len(surveys)} slices have no observations and stay NaN (counting "
            f"from 0: {listed}).",
            GmrfWarning,
            stacklevel=5,
        )


def _survey_inline(data: ObservedSlice) -> dict[str, Any]:
    return vars(survey(Job(), data))


def _estimate(job: Job, layer: Layer, estimator: Estimator[M], model: M | None) -> Estimate:
    return estimator.solve(job, layer, model or estimator.choose(job.scope("fit"), [layer]))


def _array(store: Store, folder: str, layer: Layer, name: str, leading: Any) -> StoredArray:
    tiling = Tiling(layer.data.shape, max(layer.data.shape))
    key = f"{folder}/{layer.number}/{name}"
    return StoredArray(store, key, tiling, np.dtype(float), tuple(leading))


def _estimate_inline(
    store: Store, folder: str, estimator: Estimator[M], model: M | None, layer: Layer
) -> dict[str, Any]:
    fields, report = _estimate(Job(), layer, estimator, model)
    for name, (read, leading) in fields.items():
        array = _array(store, folder, layer, name, leading)
        array.write((0, 0), read(array.tiling.window((0, 0))))
    return {"leading": {name: field.leading for name, field in fields.items()}, "report": report}


def _stored(job: Job, layer: Layer, record: dict[str, Any]) -> Estimate:
    arrays = {
        name: _array(job.store, job.key("layers"), layer, name, leading)
        for name, leading in record["leading"].items()
    }
    return Estimate(
        {name: ResultArray(a.read, a.leading) for name, a in arrays.items()}, record["report"]
    )


def stack(job: Job, like: Raster, fields: list[ResultArray | None], dtype: Any = None) -> Any:
    """Return one field of every slice as (*leading, slices, rows, cols); NaN for None."""
    leading = next(field.leading for field in fields if field)
    shape, dtype, size = like.grid.shape, dtype or like.values.dtype, _RESULT_CHUNK
    while size > 128 and size * size * np.prod(leading) > _CHUNK_VALUES:
        size //= 2
    arrays = [
        job.result(
            partial(_read, field, leading, dtype),
            Tiling(shape, size),
            dtype,
            leading,
            lazy=like.lazy,
        )
        for field in fields
    ]
    return arrays[0][..., None, :, :] if len(arrays) == 1 else np.stack(arrays, axis=-3)


def _read(
    field: ResultArray | None, leading: tuple[int, ...], dtype: Any, window: Window
) -> np.ndarray:
    if field is None:
        return np.full((*leading, *window.shape), np.nan, dtype)
    return field.read(window).astype(dtype, copy=False)

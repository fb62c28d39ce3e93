"""The map of the local scale, from a law, the observations and the posterior mean."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source, read_wrapped
from gmrfscale.engine.store import Store
from gmrfscale.fitting.roughness import (
    HALO,
    change_feature,
    enlarged,
    feature_strips,
    squared_steps,
    step_totals,
)
from gmrfscale.fitting.station_scale import roughness_cells, scale_stations, station_features
from gmrfscale.inference.extended.solvers import fold_slices, store_slices
from gmrfscale.inference.slices import Plane
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

_BLOCK = 1024
_CHANGE_HALO = 4


def _totals(data: ObservedSlice, window: Window) -> np.ndarray:
    return step_totals(data.read(window).values)


def usual_steps(job: Job, slices: Sequence[ObservedSlice], bands: int) -> np.ndarray:
    """Return each slice's mean squared difference of neighbours, drawn a little to its band's."""
    found = fold_slices(job, "steps", [partial(_totals, d) for d in slices], slices[0].shape)
    squares, counts = np.sum(found, axis=1).T.reshape(2, -1, bands)
    usual = squares.sum(axis=0) / counts.sum(axis=0).clip(1)
    units = ((squares + 50 * usual) / (counts + 50)).ravel()
    return np.where(units > 0, units, 1.0)


def summed_changes(
    slices: Sequence[ObservedSlice],
    means: Sequence[Reader],
    units: np.ndarray,
    bands: int,
    window: Window,
) -> np.ndarray:
    """Return the `squared_steps` of each observed slice's change from the date before, summed.

    The bands of a single date are compared with each other.
    """
    lag, sums = bands if len(slices) > bands else 1, np.zeros((2, *window.shape), np.float32)
    for first in range(lag):
        before = None
        for number in range(first, len(slices), lag):
            if not slices[number].statistics.empty:
                unit, data = units[number], slices[number]
                mean = read_wrapped(means[number], window, data.shape[1])
                if before is not None:
                    other = before[0] * (1 if lag == bands else np.sqrt(unit / before[1]))
                    change = np.where(data.read(window).precision > 0, mean - other, np.nan)
                    sums += squared_steps(change, unit)
                before = mean, unit
    return sums


def _change(changes: Reader, data: ObservedSlice, unit: float, window: Window) -> tuple:
    around = window.grow(_CHANGE_HALO, data.shape, data.wrap)
    return change_feature(changes(around), unit)[(None, *window.within(around))], None


def window_scale(
    law: LocalScale,
    unit: float,
    mean: np.ndarray,
    precision: np.ndarray,
    inner: Window,
    change: np.ndarray | None = None,
) -> np.ndarray:
    """Return the scale of a window inside a filled map, whose observations have this precision."""
    result = np.empty(inner.shape, np.float32)
    for strip, features in feature_strips(mean, precision > 0, unit, inner):
        if change is not None:
            features = np.concatenate([features, change[(..., *strip.within(inner))]])
        scale, weight = law.scale(features), precision[strip.slices]
        if (noisy := np.isfinite(weight) & (weight > 0)).any():
            # Much of the error of a denoised pixel is noise, at least half, and that has no scale.
            share = 0.5 / (1 + unit * weight[noisy])
            scale[noisy] = np.sqrt(1 + share * np.expm1(features[2][noisy]))
        scale[np.isnan(mean[strip.slices])] = np.nan
        result[strip.within(inner)] = scale
    return result


def _of_pixels(
    law: LocalScale,
    change: Source | None,
    data: ObservedSlice,
    mean: Reader,
    unit: float,
    window: Window,
) -> tuple:
    around = window.grow(HALO, data.shape, data.wrap)
    rows, cols = window.within(around)
    inner = Window(rows.start, rows.stop, cols.start, cols.stop)
    filled, precision = read_wrapped(mean, around, data.shape[1]), data.read(around).precision
    changed = None if change is None else change.read(window)
    return window_scale(law, unit, filled, precision, inner, changed)[None], None


def pixel_scales(
    job: Job, law: LocalScale, slices: list[ObservedSlice], means: list[Reader], bands: int
) -> list[Reader]:
    """Store the scale of each slice. `bands` counts only in a stack."""
    shape, change, units = slices[0].shape, None, np.full(len(slices), law.reference[0])
    if law.kind == "stack":
        units = usual_steps(job, slices, bands)
        changes = partial(summed_changes, slices, means, units, bands)
        work = partial(_change, changes, slices[0], law.reference[0])
        [change], _ = store_slices(job, "change", [work], shape, 1)
    each = zip(slices, means, units.tolist(), strict=True)
    works = [partial(_of_pixels, law, change, *own) for own in each]
    stored, _ = store_slices(job, "scale", works, shape, 1, _BLOCK)
    return [Plane(array, 0).read for array in stored]


def _store_cells(
    store: Store, key: str, law: LocalScale, model: ProductModel, data: ObservedSlice
) -> float:
    cells, side = roughness_cells(scale_stations(data), model, data.geometry, law.reference[0])
    store.save(key, cells)
    return side


def _of_stations(
    store: Store, key: str, side: float, law: LocalScale, mean: Reader, window: Window
) -> np.ndarray:
    return law.scale(station_features(law, enlarged(store.load(key), side, window), mean(window)))


def station_scale(
    job: Job, law: LocalScale, data: ObservedSlice, model: ProductModel, mean: Reader
) -> Reader:
    """Return the scale of a slice that is observed by one table of points."""
    place = job.store, job.key("roughness")
    [side] = job.map("roughness", partial(_store_cells, *place, law, model), [data])
    return partial(_of_stations, *place, side, law, mean)

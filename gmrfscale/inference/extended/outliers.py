"""Heavy-tailed errors: each observation is sound, or is an outlier that says nothing of the field.

Medians pick the suspects. The model predicts them from the other observations, and Bayes' rule
weighs each one's error under Student's t against a value from anywhere in the data's range. The
share of outliers is estimated by expectation-maximisation. An observation whose chance of being an
outlier is p gets the noise at which it pulls its pixel 1 - p of the way that it would have.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source
from gmrfscale.engine.store import Store
from gmrfscale.fitting.neighbours import Stations
from gmrfscale.fitting.roughness import shrunk, smooth, squared_steps, step_totals
from gmrfscale.fitting.screening import GROSS, screen_pixels, screen_stations
from gmrfscale.inference.extended.solvers import Solver, store_slices
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.observations.edited import Computed, with_points
from gmrfscale.observations.points import PointOperator, nearest
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

# The degrees of freedom of sound errors.
_PIXEL_FREEDOM, _STATION_FREEDOM = 4, 7
# Below the first chance an observation is taken as it is, and above the second it is dropped.
_SOUND, _HOPELESS = 0.1, 0.9
_LEAST_SHARE, _MOST_SHARE = 1e-5, 0.3
# The prior chance beside outliers on every side, and how many pixels a cloud is followed inwards.
_BESIDE, _INWARDS = 0.8, 16
_ODDS = np.exp(np.arange(-10.0, 30.0, 0.25))
_OTHER_DATES, _ROUGHNESS_HALO, _STATION_ROUNDS = 8, 32, 4


def _likelihood_ratio(
    error: np.ndarray, variance: np.ndarray, span: float, freedom: int
) -> np.ndarray:
    sd = np.sqrt(variance)
    # Student's density, written out because scipy.stats takes long to import.
    peak = 1 / (freedom**0.5 * special.beta(0.5, freedom / 2))
    density = peak * (1 + (error / sd) ** 2 / freedom) ** (-(freedom + 1) / 2)
    return (sd / span / density.clip(1e-30)).clip(*_ODDS[[0, -1]])


def _chance(share: np.ndarray | float, ratio: np.ndarray) -> np.ndarray:
    return share * ratio / (1 - share + share * ratio)


def _share(ratios: np.ndarray, counts: np.ndarray, total: int) -> float:
    """Return the likeliest share of outliers. The rest of the `total` are taken to be sound."""
    share = 0.01
    for _ in range(50):
        share = float(np.clip(counts @ _chance(share, ratios) / total, _LEAST_SHARE, _MOST_SHARE))
    return share


def _added_noise(chance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the standard deviation to add to an observation's, which is infinite to drop it."""
    odds = np.where(chance > _HOPELESS, np.inf, chance / (1 - chance).clip(1e-9))
    return np.where(chance > _SOUND, np.sqrt(odds * variance), 0.0)


def _span(data: ObservedSlice) -> float:
    return (
        float(data.statistics.high[0] - data.statistics.low[0]) if data.statistics.observed else 1
    )


def _screen(data: ObservedSlice, others: list[ObservedSlice], window: Window) -> tuple:
    planes = screen_pixels(data, others, window)
    return planes, int(np.count_nonzero(planes[0] > 1))


def _screens(job: Job, slices: list[ObservedSlice], bands: int | None) -> tuple[list, list]:
    """Store each slice's scores and medians. With `bands`, the slices are those of a stack."""
    works = []
    for number, data in enumerate(slices):
        same = range(number % bands, len(slices), bands) if bands else ()
        near = sorted((abs(n - number), n) for n in same if slices[n].statistics.observed)
        others = [slices[n] for apart, n in near if apart][:_OTHER_DATES]
        works.append(partial(_screen, data, others))
    return store_slices(job, "screen", works, slices[0].shape, 2)


def _stand_ins(data: ObservedSlice, screen: Source, window: Window) -> np.ndarray:
    score, median = screen.read(window).astype(float)
    median += data.statistics.mean
    return np.where(score > GROSS, np.exp(median) if data.log else median, data.values.read(window))


def _without(numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points[:, ~np.isin(points[4], numbers)]


def _tables(data: ObservedSlice) -> list[tuple[int, PointOperator]]:
    return [(n, each) for n, each in enumerate(data.operators) if isinstance(each, PointOperator)]


def _gross_points(data: ObservedSlice, operator: PointOperator) -> np.ndarray:
    stations = Stations.of(data, operator)
    return stations.points[4, screen_stations(stations) > 1]


def cleaned(job: Job, slices: list[ObservedSlice], bands: int | None) -> list[ObservedSlice]:
    """Return slices to fit a model to: with medians for the worst pixels, and no worst points."""
    if any(data.statistics.observed for data in slices):
        pairs = zip(slices, _screens(job, slices, bands)[0], strict=True)
        slices = [replace(d, values=Computed(partial(_stand_ins, d, s))) for d, s in pairs]
    result = []
    for data in slices:
        for number, operator in _tables(data):
            [gross] = job.map("screen-points", partial(_gross_points, data), [operator])
            data = with_points(data, partial(_without, np.asarray(gross)), number)
        result.append(data)
    return result


def _unsuspected(data: ObservedSlice, marks: Source, least: float, window: Window) -> np.ndarray:
    return np.where(marks.read(window)[0] > least, np.nan, data.values.read(window))


def _weigh(
    data: ObservedSlice, rest: ObservedSlice, moments: tuple[Reader, Reader], window: Window
) -> tuple:
    """Return the suspects' likelihood ratios and variances, and a histogram of the ratios."""
    values, precision, _ = data.read(window)
    around = window.grow(_ROUGHNESS_HALO, data.shape, data.wrap)
    sound = rest.read(around).values
    suspects = (precision > 0) & np.isnan(sound[window.within(around)])
    planes = np.zeros((2, *window.shape))
    if suspects.any():
        squares, pairs = step_totals(sound)
        steps = squared_steps(sound, squares / pairs if squares > 0 else 1.0)
        rough = shrunk(smooth(steps, 3), shrunk(smooth(steps, 10), 1.0))[window.within(around)]
        mean, variance = (read(window)[suspects] for read in moments)
        variance = variance * rough[suspects].clip(0.5) + 1 / precision[suspects]
        ratio = _likelihood_ratio(values[suspects] - mean, variance, _span(data), _PIXEL_FREEDOM)
        planes[:, suspects] = ratio, np.sqrt(variance)
    classes = np.searchsorted(_ODDS[:-1], planes[0][suspects])
    return planes, np.bincount(classes, minlength=_ODDS.size)


def _decide(data: ObservedSlice, weighed: Source, share: float, window: Window) -> tuple:
    """Return each pixel's chance and added noise, and the number of outliers."""
    around = window.grow(_INWARDS, data.shape, data.wrap)
    ratio, sd = weighed.read(around).astype(float)
    chance, found = _chance(share, ratio), -1
    for _ in range(_INWARDS):
        if found == (found := int(np.count_nonzero(outliers := chance > 0.5))):
            break
        beside = (9 * ndimage.uniform_filter(1.0 * outliers, 3, mode="constant") - outliers) / 8
        chance = _chance(share + (1 - share) * _BESIDE * beside.clip(0), ratio)
    planes = np.array([chance, _added_noise(chance, sd**2)])[(..., *window.within(around))]
    return planes, [int(np.count_nonzero(planes[0] > least)) for least in (0.5, _SOUND)]


def _reweighted(data: ObservedSlice, verdicts: Source, noise: bool, window: Window) -> np.ndarray:
    added = verdicts.read(window)[1]
    if noise:
        return np.hypot(data.noise.read(window), np.where(np.isinf(added), 0, added))
    return np.where(np.isinf(added), np.nan, data.values.read(window))


def _judge_pixels(
    job: Job, solver: Solver, slices: list[ObservedSlice], bands: int | None
) -> tuple[list, list[int]]:
    """Return each slice's verdicts, and its number of outliers."""
    (marks, counts), least, shape = _screens(job, slices, bands), 1.0, slices[0].shape
    suspects = np.sum(counts)
    for number in (1, 2):
        scope = job.scope(f"round-{number}")
        rests = [
            replace(data, values=Computed(partial(_unsuspected, data, own, least)))
            for data, own in zip(slices, marks, strict=True)
        ]
        moments: list[Any] = solver.moments(scope, rests) if suspects else [None] * len(slices)
        works = [partial(_weigh, *own) for own in zip(slices, rests, moments, strict=True)]
        weighed, histograms = store_slices(scope, "weighed", works, shape, 2)
        works = [
            partial(
                _decide, data, own, _share(_ODDS, np.sum(counted, 0), data.statistics.observed or 1)
            )
            for data, own, counted in zip(slices, weighed, histograms, strict=True)
        ]
        marks, counts = store_slices(job, f"verdicts-{number}", works, shape, 2)
        job.discard(f"round-{number}")
        # Suspects that are cleared sharpen the prediction of the rest.
        if not 0 < (doubtful := np.sum(counts, axis=(0, 1))[1]) < 0.8 * suspects:
            break
        least, suspects = _SOUND, doubtful
    return marks, np.sum(counts, axis=1)[:, 0].tolist()


def station_chances(stations: Stations, model: ProductModel) -> tuple[np.ndarray, np.ndarray]:
    """Return each station's chance of being an outlier, and the variance of its prediction."""
    every, span = np.arange(len(stations)), np.ptp(stations.residuals) if len(stations) else 0
    chance, variance = 1.0 * (screen_stations(stations) > 1), np.ones(every.size)
    for _ in range(_STATION_ROUNDS if every.size > 4 and span else 0):
        neighbours = stations.nearest(every, every[chance <= 0.5])
        error, variance = stations.krige(model, every, neighbours)
        variance += stations.noise
        variance *= np.mean((error**2 / variance).clip(max=9)[neighbours], axis=1).clip(0.5)
        ratio = _likelihood_ratio(error, variance, span, _STATION_FREEDOM)
        before, chance = chance, _chance(_share(ratio, np.ones(every.size), every.size), ratio)
        if np.array_equal(before > 0.5, chance > 0.5):
            break
    return chance, variance


def _judge_points(
    store: Store, key: str, model: ProductModel, data: ObservedSlice, operator: PointOperator
) -> np.ndarray:
    """Store the points' numbers, added noise, places and chances. Return the outliers' numbers."""
    stations = Stations.of(data, operator)
    chance, variance = station_chances(stations, model)
    table = np.array(
        [stations.points[4], _added_noise(chance, variance), *stations.points[:2], chance]
    )
    store.save(key, table[:, np.argsort(table[0])])
    return np.sort(stations.points[4, chance > 0.5]).astype(int)


def _reweighted_points(store: Store, key: str, points: np.ndarray) -> np.ndarray:
    numbers, added = store.load(key)[:2]
    if not numbers.size:
        return points
    added = added[np.searchsorted(numbers, points[4]).clip(max=numbers.size - 1)]
    return np.vstack([points[:3], np.hypot(points[3], added), points[4:]])[:, np.isfinite(added)]


def _chances(
    data: ObservedSlice, verdicts: Source | None, store: Store, keys: list[str], window: Window
) -> np.ndarray:
    """Return the greatest chance among each pixel's observations, or NaN if it has none."""
    result = np.full(window.shape, np.nan)
    if verdicts:
        np.copyto(result, verdicts.read(window)[0], where=data.read(window).precision > 0)
    for key in keys:
        _, _, rows, cols, chance = store.load(key)
        rows, cols = nearest(rows) - window.top, nearest(cols) % data.shape[1] - window.left
        inside = (rows >= 0) & (rows < window.shape[0]) & (cols >= 0) & (cols < window.shape[1])
        np.fmax.at(result, (rows[inside], cols[inside]), chance[inside])
    return result


class Judged(NamedTuple):
    """Slices with their outliers down-weighted, and for each a map of chances and a report."""

    slices: list[ObservedSlice]
    chances: list[Reader]
    reports: list[dict[str, Any]]


def judge(
    job: Job,
    solver: Solver,
    slices: list[ObservedSlice],
    bands: int | None,
    model: ProductModel | None,
) -> Judged:
    """Weigh every pixel and point. `model` is the one by which points predict each other."""
    verdicts, counts = [None] * len(slices), [0] * len(slices)
    if any(data.statistics.observed for data in slices):
        verdicts, counts = _judge_pixels(job, solver, slices, bands)
    result = Judged([], [], [])
    for given, own, count in zip(slices, verdicts, counts, strict=True):
        data, keys, report = given, [], dict[str, Any]()
        if own and given.statistics.observed:
            values, noise = (Computed(partial(_reweighted, data, own, n)) for n in (False, True))
            data = replace(data, values=values, noise=noise)
        for number, operator in _tables(given):
            assert model is not None
            keys.append(job.key(name := f"points-{given.number}-{number}"))
            task = partial(_judge_points, job.store, keys[-1], model, given)
            count += (rows := job.map(name, task, [operator])[0]).size
            report.setdefault("outlier_points", rows.tolist())
            data = with_points(data, partial(_reweighted_points, job.store, keys[-1]), number)
        result.slices.append(data)
        result.chances.append(partial(_chances, given, own, job.store, keys))
        result.reports.append(report | {"outliers": count})
    return result

"""Finding observations that may be outliers, by medians and without a model."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_dilation, uniform_filter

from gmrfscale.fitting.neighbours import Stations
from gmrfscale.fitting.roughness import enlarged
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

# A score is a residual over its threshold. A fit sees a pixel's stand-in above this score.
GROSS = 1.5
_CELL, _HALO = 4, 32
# The thresholds, as multiples of a residual's usual size.
_NEAR, _WIDE, _ALONE, _IN_TIME, _STATION = 5.0, 3.5, 2.0, 3.5, 3.5
# A high score spreads this many pixels, through those whose own is at least this.
_SPREAD, _PATCH = 12, 0.5


def _quantile(values: np.ndarray, level: float = 0.5) -> np.ndarray:
    """Return quantiles along the last axis without its NaNs, far faster than NumPy's."""
    ordered = np.sort(values, axis=-1)
    at = level * (np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1).clip(0)
    low, high = (np.take_along_axis(ordered, f(at).astype(int), -1) for f in (np.floor, np.ceil))
    return (low + (high - low) * (at % 1).astype(low.dtype))[..., 0]


def _moving(values: np.ndarray, side: int, level: float = 0.5) -> np.ndarray:
    squares = sliding_window_view(np.pad(values, side // 2, constant_values=np.nan), (side, side))
    return _quantile(squares.reshape(*values.shape, -1), level)


def _regional(values: np.ndarray, cells: int, level: float = 0.5) -> np.ndarray:
    """Return a quantile of the medians of the cells in a square around each pixel."""
    rows, cols = (-(-length // _CELL) for length in values.shape)
    padding = (0, rows * _CELL - values.shape[0]), (0, cols * _CELL - values.shape[1])
    blocks = np.pad(values, padding, constant_values=np.nan).reshape(rows, _CELL, cols, _CELL)
    found = _moving(_quantile(blocks.swapaxes(1, 2).reshape(rows, cols, -1)), cells, level)
    return enlarged(found, _CELL, Window(0, values.shape[0], 0, values.shape[1]))


def _usual(sizes: np.ndarray, level: float) -> float:
    """Return a quantile of the sizes that are not zero, as those of flat ground are."""
    positive = sizes[sizes > 0]
    return float(np.quantile(positive, level)) if positive.size else np.inf


def screen_pixels(
    data: ObservedSlice, others: Sequence[ObservedSlice], window: Window
) -> np.ndarray:
    """Return each pixel's score, and the median that would stand in for it.

    A pixel is compared with the median of its neighbours, with that of a wide square, which finds
    small clouds, and with that of the `others`, which are its band on the nearest dates. One
    with few neighbours is compared with the median of the whole window too.
    """
    around = window.grow(_HALO, data.shape, data.wrap)
    values = (data.read(around).values - data.statistics.mean).astype(np.float32)
    tests = []
    for median, threshold in ((_moving(values, 5), _NEAR), (_regional(values, 7), _WIDE)):
        size = np.abs(values - median)
        usual = np.fmax(1.5 * _regional(size, 7, 0.7), _usual(size, 0.8))
        tests.append((size / (threshold * usual), median))
    if (seen := np.isfinite(values)).any():
        median = np.full(values.shape, np.median(values[seen]))
        size, lonely = np.abs(values - median), uniform_filter(1.0 * seen, 5, mode="constant") < 0.3
        tests.append((lonely * size / (_ALONE * _usual(size, 0.8)), median))
    if others:
        guesses = np.stack([each.read(around).values for each in others], axis=-1)
        guesses += _quantile((values[..., None] - guesses).reshape(-1, len(others)).T)
        size = np.abs(values - (median := _quantile(guesses)))
        spread = 1.5 * _quantile(np.abs(guesses - median[..., None]))
        tests.append((size / (_IN_TIME * np.fmax(spread, _usual(size, 0.65))), median))
    scores, medians = np.nan_to_num(np.swapaxes(tests, 0, 1))
    worst = scores.argmax(axis=0)[None]
    score, median = (np.take_along_axis(each, worst, 0)[0] for each in (scores, medians))
    for least in (1, GROSS):
        patch = binary_dilation(score > least, iterations=_SPREAD, mask=score > _PATCH * least)
        score = np.where(patch, np.maximum(score, 1.001 * least), score)
    return np.array([score, median])[(..., *window.within(around))]


def screen_stations(stations: Stations) -> np.ndarray:
    """Return each station's score, from the median of its neighbours."""
    every = np.arange(len(stations))
    if every.size < 5:
        return np.zeros(every.size)
    neighbours = stations.nearest(every, every, 12)
    size = np.abs(stations.residuals - np.median(stations.residuals[neighbours[:, :7]], axis=1))
    usual = np.maximum(np.quantile(size[neighbours], 0.7, axis=1), _usual(size, 0.8))
    return size / (_STATION * usual)

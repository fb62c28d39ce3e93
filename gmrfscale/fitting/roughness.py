"""Features of a filled map that tell where its errors are large.

Roughness is the squared difference of observed neighbours, and slope that of any neighbours in the
filled map. Each is averaged by Gaussians of several widths, which fall back on the next wider one
where little is observed. The wide ones work on cells, and no feature sees beyond `HALO` pixels.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from gmrfscale.kernels.roughness import add_cells, add_steps, blur
from gmrfscale.models.local_scale import FEATURES
from gmrfscale.windows import Tiling, Window

_CELL, _STRIP, _FINE_REACH = 4, 16, 6
HALO = 104
# The weight of the wider average, the least roughness, and the observed share at which the scale
# is halfway back to 1.
_FALLBACK, _FLOOR, _FADE = 0.02, 0.003, 0.01
_NEIGHBOURS = (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])


def squared_steps(values: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Return each pixel's sum of squared differences from its neighbours, and their number.

    Both are over four, and the first is in multiples of `unit`. NaN is no neighbour.
    """
    sums = np.zeros((2, *values.shape), np.float32)
    add_steps(np.ascontiguousarray(values, float), float(unit), sums)
    return sums


def step_totals(values: np.ndarray) -> np.ndarray:
    """Return the sum of the squared differences of neighbours, and their number."""
    steps = [(values[one] - values[other]).ravel() for one, other in _NEIGHBOURS]
    known = np.concatenate([each[np.isfinite(each)] for each in steps])
    return np.array([known @ known, known.size])


def smooth(planes: np.ndarray, width: float) -> np.ndarray:
    """Filter the last two axes by a Gaussian that is cut at three widths."""
    radius = int(3 * width + 0.5)
    weights = np.exp(-((np.arange(-radius, radius + 1) / width) ** 2) / 2)
    planes, result = np.ascontiguousarray(planes, np.float32), np.zeros(planes.shape, np.float32)
    for index in np.ndindex(planes.shape[:-2]):
        blur(planes[index], (weights / weights.sum()).astype(np.float32), result[index])
    return result


def shrunk(sums: np.ndarray, wider: np.ndarray | float, weight: float = _FALLBACK) -> np.ndarray:
    """Return the ratio of a sum and its weight, drawn towards a wider average."""
    return (sums[0] + weight * wider) / (sums[1] + weight)


def _stretched(cells: np.ndarray, side: float, start: int, stop: int, axis: int) -> np.ndarray:
    last = cells.shape[axis] - 1
    places = ((np.arange(start, stop) + 0.5) / side - 0.5).clip(0, last)
    first = places.astype(int)
    before, after = (cells.take(at, axis) for at in (first, np.minimum(first + 1, last)))
    after -= before
    after *= (places - first).astype(cells.dtype).reshape(-1, *(1,) * (-1 - axis))
    after += before
    return after


def enlarged(cells: np.ndarray, side: float, window: Window) -> np.ndarray:
    """Interpolate cells `side` pixels wide, which begin at pixel 0, bilinearly to a window."""
    return _stretched(_stretched(cells, side, *window[:2], -2), side, *window[2:], -1)


def _coarse_planes(cells: np.ndarray) -> np.ndarray:
    """Return what `pixel_features` takes from cells, given their means of what `add_cells` sums."""
    wide, middle, near = smooth(cells[:2], 8), smooth(cells[:2], 2), smooth(cells[1:4], 1)
    # A variance is a small difference of these, so they keep their precision.
    first, second, weight = gaussian_filter(cells[4:], (0, 8, 8), mode="constant", truncate=3)
    centre = first / (weight + 1e-9)
    spread = np.sqrt((second / (weight + 1e-9) - centre**2).clip(0) + 1)
    regional = shrunk(wide, 1.0)
    rough = shrunk(middle, regional)
    slope = np.log(shrunk(near[1:], rough) + _FLOOR)
    fade = wide[1] / (wide[1] + _FADE)
    planes = [rough, np.log(regional + _FLOOR), slope, near[0], middle[1], centre, spread, fade]
    return np.array(planes, np.float32)


def pixel_features(mean: np.ndarray, seen: np.ndarray, unit: float, inner: Window) -> np.ndarray:
    """Return the features of a window inside a filled map, which is NaN off the domain.

    `seen` marks the observations, and `unit` is the usual squared difference of neighbours.
    """
    return np.concatenate([each for _, each in feature_strips(mean, seen, unit, inner)], axis=1)


def feature_strips(
    mean: np.ndarray, seen: np.ndarray, unit: float, inner: Window
) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield `pixel_features` in strips of rows, which stay in the processor's cache."""
    level = np.ascontiguousarray(mean - np.nan_to_num(np.fmax.reduce(mean, None)), float)
    level *= unit**-0.5
    steps = np.zeros((4, *mean.shape), np.float32)
    add_steps(level, 1.0, steps[2:])
    if seen.all():
        steps[:2] = steps[2:]
    else:
        add_steps(np.where(seen, level, np.nan), 1.0, steps[:2])
    cells = np.zeros((7, *Tiling(mean.shape, _CELL).counts))
    add_cells(steps, level, _CELL, cells)
    coarse = _stretched(_coarse_planes(cells / _CELL**2), _CELL, *inner[2:], -1)
    near = inner.grow(_FINE_REACH, mean.shape, False)
    steps = steps[(..., *near.slices)]
    observed, filled = smooth(steps[:2], 2), smooth(steps[2:], 1)
    for top in range(inner.top, inner.bottom, _STRIP):
        strip = inner._replace(top=top, bottom=min(top + _STRIP, inner.bottom))
        planes = _stretched(coarse, _CELL, *strip[:2], -2)
        rough, regional, slope, share, wide_share, centre, spread, fade = planes
        fine = observed[(..., *strip.within(near))], filled[(..., *strip.within(near))]
        fine_rough, fine_slope = (np.log(shrunk(each, rough) + _FLOOR) for each in fine)
        rough = np.log(rough + _FLOOR)
        contrast = ((level[strip.slices] - centre).astype(np.float32) / spread).clip(-3, 3)
        contrast[np.isnan(contrast)] = 0
        features = [1, fine_rough, rough, regional, fine_slope, fine[0][1], wide_share, contrast]
        features += [share * fine_rough, share * rough, share * slope]
        result = np.empty((len(FEATURES["pixels"]), *strip.shape), np.float32)
        for plane, feature in zip(result, features, strict=True):
            np.multiply(fade, feature, out=plane)
        yield strip, result


def change_feature(sums: np.ndarray, unit: float) -> np.ndarray:
    """Return a stack's feature from the `squared_steps` of its changes, summed over the dates."""
    return np.log(shrunk(smooth(sums, 1), unit, 1.0) / unit + _FLOOR)


def true_roughness(truth: np.ndarray) -> np.ndarray:
    """Return the squared gradient, averaged by a Gaussian of 8 pixels. It sees 33 pixels far."""
    slopes = [np.gradient(truth, axis=axis) for axis in (0, 1) if truth.shape[axis] > 1]
    squares = sum((np.square(slope) for slope in slopes), 0 * truth)
    known = np.isfinite(squares)
    total, weight = gaussian_filter(np.array([np.where(known, squares, 0), known]), (0, 8, 8))
    return total / (weight + 1e-12)

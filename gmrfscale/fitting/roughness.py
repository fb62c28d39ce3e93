"""Features of a filled map that tell where its errors are large.

Roughness is the squared difference of observed neighbours, and slope that of any neighbours in the
filled map. Each is averaged by Gaussians of several widths, which fall back on the next wider one
where little is observed. The wide ones work on cells, and no feature sees beyond `HALO` pixels.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from gmrfscale.windows import Window

_CELL, _FINE_HALO = 4, 8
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
    for one, other in _NEIGHBOURS:
        squares = np.square(values[one] - values[other]) / (4 * unit)
        known = np.isfinite(squares)
        terms = np.array([np.where(known, squares, 0).clip(max=1e12), known / 4], np.float32)
        for side in (one, other):
            sums[0][side] += terms[0]
            sums[1][side] += terms[1]
    return sums


def step_totals(values: np.ndarray) -> np.ndarray:
    """Return the sum of the squared differences of neighbours, and their number."""
    steps = [(values[one] - values[other]).ravel() for one, other in _NEIGHBOURS]
    known = np.concatenate([each[np.isfinite(each)] for each in steps])
    return np.array([known @ known, known.size])


def smooth(planes: np.ndarray, width: float) -> np.ndarray:
    """Filter the last two axes by a Gaussian that is cut at three widths."""
    return gaussian_filter(planes, width, mode="constant", truncate=3, axes=(-2, -1))


def shrunk(sums: np.ndarray, wider: np.ndarray | float, weight: float = _FALLBACK) -> np.ndarray:
    """Return the ratio of a sum and its weight, drawn towards a wider average."""
    return (sums[0] + weight * wider) / (sums[1] + weight)


def enlarged(cells: np.ndarray, side: float, window: Window) -> np.ndarray:
    """Interpolate cells `side` pixels wide, which begin at pixel 0, bilinearly to a window."""
    for axis, ends in ((-1, window[2:]), (-2, window[:2])):
        last = cells.shape[axis] - 1
        places = ((np.arange(*ends) + 0.5) / side - 0.5).clip(0, last)
        first = places.astype(int)
        share = (places - first).astype(cells.dtype).reshape(-1, *(1,) * (-1 - axis))
        before, after = (cells.take(at, axis) for at in (first, np.minimum(first + 1, last)))
        cells = before + share * (after - before)
    return cells


def _cell_means(planes: np.ndarray) -> np.ndarray:
    for axis in (-1, -2):
        planes = np.add.reduceat(planes, np.arange(0, planes.shape[axis], _CELL), axis)
    return planes / _CELL**2


def pixel_features(mean: np.ndarray, seen: np.ndarray, unit: float, inner: Window) -> np.ndarray:
    """Return the features of a window inside a filled map, which is NaN off the domain.

    `seen` marks the observations, and `unit` is the usual squared difference of neighbours.
    """
    inside = np.isfinite(mean)
    level = np.where(inside, mean - (mean[inside].mean() if inside.any() else 0), 0) / unit**0.5
    steps = np.concatenate([squared_steps(v, unit) for v in (np.where(seen, mean, np.nan), mean)])
    cells, levels = _cell_means(steps), _cell_means(np.array([level, level**2, inside]))
    wide, middle, near = smooth(cells[:2], 8), smooth(cells[:2], 2), smooth(cells[1:], 1)
    first, second, weight = smooth(levels, 8)
    centre = first / (weight + 1e-9)
    spread = np.sqrt((second / (weight + 1e-9) - centre**2).clip(0) + 1)
    regional = shrunk(wide, 1.0)
    rough = shrunk(middle, regional)
    slope = np.log(shrunk(near[1:], rough) + _FLOOR)
    fade = wide[1] / (wide[1] + _FADE)
    coarse = [rough, np.log(regional + _FLOOR), slope, near[0], middle[1], centre, spread, fade]
    rough, regional, slope, share, wide_share, centre, spread, fade = enlarged(
        np.array(coarse, np.float32), _CELL, inner
    )

    around = inner.grow(_FINE_HALO, mean.shape)
    steps, core = steps[(..., *around.slices)], (..., *inner.within(around))
    fine, filled = smooth(steps[:2], 2)[core], smooth(steps[2:], 1)[core]
    fine_rough, fine_slope = (np.log(shrunk(each, rough) + _FLOOR) for each in (fine, filled))
    rough = np.log(rough + _FLOOR)
    contrast = ((level[inner.slices] - centre) / spread).clip(-3, 3)
    features = [np.ones_like(fade), fine_rough, rough, regional, fine_slope, fine[1], wide_share]
    features += [contrast, share * fine_rough, share * rough, share * slope]
    return fade * np.array(features, np.float32)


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

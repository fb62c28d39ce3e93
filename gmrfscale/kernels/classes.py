"""Class scores, smoothing and decisions. No pixel's arithmetic depends on its place in a window."""

import math
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel

_RUN = 256
# A kernel is cut off at this many standard deviations.
_TRUNCATION = 3


@kernel
def _factor(lower: Any, precision: Any, missing: Any) -> float:
    """Factor the block of `precision` on the `missing` bands; return half its log-determinant."""
    half = 0.0
    for i in range(missing.size):
        for j in range(i + 1):
            value = precision[missing[i], missing[j]]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(value) if i == j else value / lower[j, j]
        half += math.log(lower[i, i])
    return half


@kernel
def _forward(lower: Any, vector: Any, size: int) -> float:
    """Solve in place with the leading block of `lower`, and return the squared length."""
    square = 0.0
    for i in range(size):
        value = vector[i]
        for j in range(i):
            value -= lower[i, j] * vector[j]
        vector[i] = value / lower[i, i]
        square += vector[i] * vector[i]
    return square


@kernel
def _find_missing(features: Any, pixel: int, missing: Any, count: int) -> tuple[int, bool]:
    """List a pixel's missing bands over the last pixel's; return how many, and if they differ."""
    found, changed = 0, False
    for band in range(len(features)):
        if np.isnan(features[band, pixel]):
            changed |= missing[found] != band
            missing[found] = band
            found += 1
    return found, changed or found != count


@kernel
def _pull(pull: Any, precision: Any, features: Any, pixel: int, missing: Any) -> None:
    """Multiply a pixel, with 0 in its gaps, by the rows of `precision` for the missing bands."""
    for i in range(missing.size):
        total = 0.0
        for band in range(len(features)):
            if not np.isnan(features[band, pixel]):
                total += precision[missing[i], band] * features[band, pixel]
        pull[i] = total


@kernel
def gap_scores(features: Any, precisions: Any, slopes: Any) -> np.ndarray:
    """Return what marginalising each pixel's missing bands adds to its scores, as (classes, n).

    With m the missing bands and v = (P (x - mean))[m], it is (v' P[m, m]^-1 v - log|P[m, m]|) / 2.
    """
    bands, groups = len(features), len(precisions)
    added = np.zeros((len(slopes), features.shape[1]))
    lower, halves = np.empty((groups, bands, bands)), np.empty(groups)
    missing, count = np.zeros(bands, np.int64), 0
    pull, vector = np.empty(bands), np.empty(bands)
    for pixel in range(features.shape[1]):
        count, changed = _find_missing(features, pixel, missing, count)
        for k in range(len(slopes)):
            group = min(k, groups - 1)
            if k < groups:
                if changed:
                    halves[k] = _factor(lower[k], precisions[k], missing[:count])
                _pull(pull, precisions[k], features, pixel, missing[:count])
            for i in range(count):
                vector[i] = pull[i] - slopes[k, missing[i]]
            added[k, pixel] = _forward(lower[group], vector, count) / 2 - halves[group]
    return added


@kernel
def impute(residuals: Any, precision: Any) -> None:
    """Replace the NaNs of (bands, n) centred values by their means given the other bands."""
    bands = len(residuals)
    lower, vector = np.empty((bands, bands)), np.empty(bands)
    missing, count = np.zeros(bands, np.int64), 0
    for pixel in range(residuals.shape[1]):
        count, changed = _find_missing(residuals, pixel, missing, count)
        if changed:
            _factor(lower, precision, missing[:count])
        _pull(vector, precision, residuals, pixel, missing[:count])
        _forward(lower, vector, count)
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                vector[i] -= lower[j, i] * vector[j]
            vector[i] /= lower[i, i]
            residuals[missing[i], pixel] = -vector[i]


@kernel
def _combine(out: Any, start: float, factors: Any, lines: Any) -> None:
    for j in range(out.size):
        out[j] = start
    for band in range(factors.size):
        factor, line = factors[band], lines[band]
        for j in range(out.size):
            out[j] += factor * line[j]


@kernel
def scores(
    features: Any, slopes: Any, offsets: Any, roots: Any, added: Any, relative: bool
) -> np.ndarray:
    """Return offsets + slopes x - |roots x|^2 / 2 + added for (bands, n) features, NaN as 0.

    `roots` (lower triangles) and `added` may be empty. `relative` takes off each pixel's largest.
    """
    bands, size = features.shape
    result = np.empty((len(slopes), size), np.float32)
    lines, score = np.empty((bands, _RUN)), np.empty((len(slopes), _RUN))
    white, best = np.empty(_RUN), np.zeros(_RUN)
    for start in range(0, size, _RUN):
        n = min(_RUN, size - start)
        for band in range(bands):
            given, line = features[band, start:], lines[band]
            for j in range(n):
                line[j] = given[j] if given[j] == given[j] else 0
        for k in range(len(slopes)):
            out = score[k, :n]
            _combine(out, offsets[k], slopes[k], lines)
            for band in range(bands if len(roots) else 0):
                _combine(white[:n], 0.0, roots[k, band, : band + 1], lines)
                for j in range(n):
                    out[j] -= 0.5 * white[j] * white[j]
            for j in range(n if len(added) else 0):
                out[j] += added[k, start + j]
            for j in range(n * relative):
                best[j] = max(best[j], out[j]) if k else out[j]
        for k in range(len(slopes)):
            out, target = score[k, :n], result[k, start:]
            for j in range(n):
                target[j] = out[j] - best[j]
    return result


@kernel
def likeliest(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the first largest of (classes, rows, columns) values: its class and its value."""
    labels, best = np.zeros(values.shape[1:], np.uint8), values[0].copy()
    for row in range(values.shape[1]):
        label, top = labels[row], best[row]
        for k in range(1, len(values)):
            line = values[k, row]
            for j in range(line.size):
                label[j] = max(label[j], np.uint8(k * (line[j] > top[j])))
                top[j] = np.maximum(top[j], line[j])
    return labels, best


@kernel
def _convolve(images: Any, taps: Any) -> np.ndarray:
    _, rows, cols = images.shape
    reach, result = taps.size // 2, np.zeros_like(images)
    padded = np.zeros(cols + 2 * reach, np.float32)
    down = padded[reach:]
    for number in range(len(images)):
        for row in range(rows):
            down[:] = 0
            for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
                tap, line = taps[other - row + reach], images[number, other]
                for j in range(cols):
                    down[j] += tap * line[j]
            out = result[number, row]
            for shift in range(taps.size):
                tap, shifted = taps[shift], padded[shift:]
                for j in range(cols):
                    out[j] += tap * shifted[j]
    return result


def kernel_reach(sd: float) -> int:
    """Return how many pixels `smooth` reads on each side."""
    return math.ceil(_TRUNCATION * sd)


def smooth(images: np.ndarray, sd: float) -> np.ndarray:
    """Convolve single-precision (images, rows, columns) with a Gaussian, taking 0 outside."""
    reach = kernel_reach(sd)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sd, 0.01)) ** 2)
    return _convolve(np.ascontiguousarray(images), (taps / taps.sum()).astype(np.float32))


def normalise(weights: np.ndarray) -> np.ndarray:
    """Make (classes, rows, columns) weights sum to 1, in place. Pixels of zeros stay so."""
    # NumPy's own sum changes its order with the array's shape.
    total = weights[0].copy()
    for image in weights[1:]:
        total += image
    total[total == 0] = 1
    weights /= total
    return weights

"""Undecimated ("à trous") averaging, plain or edge-avoiding.

Level n averages each pixel with the two that lie 2^(n-1) away, down the columns and then along the
rows. No pixel's arithmetic depends on its place in a window.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import loop_kernel

# The weight of a pair beside the pixel's own 1. This one makes every level a linear B-spline.
_PLAIN_WEIGHT = np.float32(0.5)
_MOST_SQUARE = np.float32(100)
# Loops run over this many pixels of the flattened image: the rows of a small window are too short
# to fill vector registers.
_RUN = 1024


def level_reach(level: int) -> int:
    """Return how many pixels a level reads on each side. Its sd is about 0.4 * 2^level."""
    return (1 << level) - 1


@loop_kernel
def _average(images: Any, pairs: Any, step: int, scale: Any, result: Any) -> None:
    """Average flat images with the pixels `step` ahead and behind. `scale` is room for one run.

    A pair's weight is at its first pixel, and is 0 if the second is outside its row or the image.
    """
    size, start, one = pairs.size, 0, np.float32(1)
    while start < size:
        # Within a run every pixel has a place ahead, or none has, and likewise behind.
        forth, back = step * (start < size - step), step * (start >= step)
        stop = min(start + _RUN, size - forth, size if back else step)
        ahead, behind, kept = pairs[start:], pairs[start - back :], np.float32(back > 0)
        for j in range(stop - start):
            scale[j] = one / (one + ahead[j] + kept * behind[j])
        for number in range(len(images)):
            own, after = images[number, start:], images[number, start + forth :]
            before, out = images[number, start - back :], result[number, start:]
            for j in range(stop - start):
                out[j] = (own[j] + ahead[j] * after[j] + kept * behind[j] * before[j]) * scale[j]
        start = stop


@loop_kernel
def _weigh_pairs(inside: Any, guide: Any, step: int, pairs: Any) -> None:
    """Turn zeros into (1 + d^2 / 16)^-8, near exp(-d^2 / 2), or the plain weight with no guide."""
    zero, one, factor = np.float32(0), np.float32(1), np.float32(1 / (16 * max(len(guide), 1)))
    for start in range(0, pairs.size - step, _RUN):
        length = min(_RUN, pairs.size - step - start)
        out, here, there = pairs[start:], inside[start:], inside[start + step :]
        for band in range(len(guide)):
            first, second = guide[band, start:], guide[band, start + step :]
            for j in range(length):
                square = (first[j] - second[j]) * (first[j] - second[j])
                square = square if square > zero else zero
                # The cap keeps the weights clear of subnormal numbers, which are slow.
                out[j] += square if square < _MOST_SQUARE else _MOST_SQUARE
        most = one if len(guide) else _PLAIN_WEIGHT
        for j in range(length):
            root = one / (one + out[j] * factor)
            square = root * root
            out[j] = most * (square * square) * (square * square) * np.float32(here[j] & there[j])


def levels(
    images: np.ndarray, inside: np.ndarray, count: int, guide: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Yield levels 1 to `count` of finite (n, rows, columns) images, among the pixels `inside`.

    Pairs count less the more they differ in `guide`, whose typical step is 1. NaN is no step.
    """
    shape, size, cols = images.shape, inside.size, inside.shape[1]
    guide = np.empty((0, size), np.float32) if guide is None else guide
    guide, marks = np.ascontiguousarray(guide).reshape(len(guide), size), np.ravel(inside)
    images = np.ascontiguousarray(images, np.float32).reshape(len(images), size)
    scale, between = np.empty(_RUN, np.float32), np.empty_like(images)
    for level in range(count):
        result = np.empty_like(images)
        for down, given, out in ((True, images, between), (False, between, result)):
            step, pairs = (cols if down else 1) << level, np.zeros(size, np.float32)
            _weigh_pairs(marks, guide, step, pairs)
            if not down:
                pairs.reshape(inside.shape)[:, -step:] = 0
            _average(given, pairs, step, scale, out)
        images = result
        yield result.reshape(shape)

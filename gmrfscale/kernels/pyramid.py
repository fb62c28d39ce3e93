"""Undecimated ("à trous") averaging, plain or edge-avoiding.

Level n averages each pixel with the two that lie 2^(n-1) away, down the columns and then along the
rows. No pixel's arithmetic depends on its place in a window.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel

# The weight of a pair beside the pixel's own 1. This one makes every level a linear B-spline.
_PLAIN_WEIGHT = np.float32(0.5)


def level_reach(level: int) -> int:
    """Return how many pixels a level reads on each side. Its sd is about 0.4 * 2^level."""
    return (1 << level) - 1


@kernel
def _average(images: Any, pairs: Any, down: int, right: int) -> np.ndarray:
    """Average with the pixels one step ahead and behind. A pair's weight is at its first pixel."""
    count, rows, cols = images.shape
    result, span = np.empty_like(images), max(cols - right, 0)
    ahead, behind = np.zeros(cols, np.float32), np.zeros(cols, np.float32)
    scale, one = np.empty(cols, np.float32), np.float32(1)
    for row in range(rows):
        below, above = min(row + down, rows - 1), max(row - down, 0)
        forth, back, shifted = pairs[row], pairs[above], behind[right:]
        for j in range(span):
            ahead[j], shifted[j] = forth[j], back[j] * np.float32(row >= down)
        for j in range(cols):
            scale[j] = one / (one + ahead[j] + behind[j])
        for number in range(count):
            out, own = result[number, row], images[number, row]
            after, before, late = images[number, below, right:], images[number, above], out[right:]
            for j in range(span):
                out[j] = own[j] + ahead[j] * after[j]
            for j in range(span, cols):
                out[j] = own[j]
            for j in range(span):
                late[j] += shifted[j] * before[j]
            for j in range(cols):
                out[j] *= scale[j]
    return result


@kernel
def _pair_weights(inside: Any, guide: Any, down: int, right: int) -> np.ndarray:
    """Return (1 + d^2 / 16)^-8, which is near exp(-d^2 / 2), or the plain weight with no guide."""
    rows, cols = inside.shape
    pairs, span = np.zeros((rows, cols), np.float32), max(cols - right, 0)
    one, factor = np.float32(1), np.float32(1 / (16 * max(len(guide), 1)))
    for row in range(rows - down):
        out, here, there = pairs[row], inside[row], inside[row + down, right:]
        for band in range(len(guide)):
            first, second = guide[band, row], guide[band, row + down, right:]
            for j in range(span):
                step = first[j] - second[j]
                # The cap keeps the weights clear of subnormal numbers, which are slow.
                out[j] += min(step * step, np.float32(100)) if step == step else np.float32(0)
        most = one if len(guide) else _PLAIN_WEIGHT
        for j in range(span):
            root = one / (one + out[j] * factor)
            square = root * root
            out[j] = most * (square * square) * (square * square) * np.float32(here[j] & there[j])
    return pairs


def levels(
    images: np.ndarray, inside: np.ndarray, count: int, guide: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Yield levels 1 to `count` of finite (n, rows, columns) images, among the pixels `inside`.

    Pairs count less the more they differ in `guide`, whose typical step is 1. NaN is no step.
    """
    guide = np.empty((0, 0, 0), np.float32) if guide is None else np.ascontiguousarray(guide)
    images, inside = np.ascontiguousarray(images, np.float32), np.ascontiguousarray(inside)
    for level in range(count):
        for step in ((1 << level, 0), (0, 1 << level)):
            images = _average(images, _pair_weights(inside, guide, *step), *step)
        yield images

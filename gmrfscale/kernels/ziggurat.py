"""Counter-based normal numbers by the ziggurat method, for loops that need little else."""

import math
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel
from gmrfscale.kernels.random import substream, uniform

# 256 layers of this area cover exp(-x^2 / 2) when the lowest one's tail starts here.
_TAIL = 3.6541528853610088
_AREA = 0.00492867323399


def _layer_widths() -> np.ndarray:
    widths = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    for _ in range(254):
        top = _AREA / widths[-1] + math.exp(-(widths[-1] ** 2) / 2)
        widths.append(math.sqrt(-2 * math.log(top)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@kernel
def _point(bits: Any) -> tuple[int, float]:
    layer = np.int64(bits & np.uint64(255))
    return layer, (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]  # type: ignore[return-value]


@kernel
def _retry(bits: Any) -> float:
    """Settle a point that lies in a layer's wedge, or in the tail."""
    while True:
        layer, x = _point(bits)
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        while layer == 0:
            beyond = -math.log(uniform(bits, 0)) / _TAIL
            if -2 * math.log(uniform(bits, 1)) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x)
            bits = substream(bits, 2)
        height = _HEIGHTS[layer] + uniform(bits, 0) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x
        bits = substream(bits, 2)


@kernel
def quick_normal(key: Any, counter: int) -> float:
    """Return a standard normal number."""
    bits = substream(key, counter)
    layer, x = _point(bits)
    return x if abs(x) < _WIDTHS[layer + 1] else _retry(bits)


@kernel
def white_lines(keys: np.ndarray, first: int, count: int, length: int) -> np.ndarray:
    """Return (keys, count, length) white noise: the lines of each stream from number `first`."""
    noise = np.empty((keys.size, count, length))
    for k in range(keys.size):
        for line in range(count):
            key = substream(keys[k], first + line)
            for j in range(length):
                noise[k, line, j] = quick_normal(key, j)
    return noise


@kernel
def white_pixels(keys: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    """Fill (pixels, keys, slices) with white noise, keyed on the pixels' global numbers."""
    for p in range(pixels.size):
        for k in range(keys.size):
            key = substream(keys[k], pixels[p])
            for s in range(out.shape[2]):
                out[p, k, s] = quick_normal(key, s)

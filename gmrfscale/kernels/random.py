"""Counter-based random numbers: a value depends on its key and pixel, never on the tiling."""

import hashlib
import math
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel

_SINE = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(11))])


def stream(seed: int, *purpose: int | str) -> np.uint64:
    """Return the key of an independent stream, such as ``stream(seed, "noise", draw)``."""
    text = "/".join(str(part) for part in (seed, *purpose))
    return np.uint64(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()))


@kernel
def mix(state: Any) -> Any:
    """Scramble 64 bits with the SplitMix64 finaliser."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def substream(key: Any, counter: int) -> Any:
    """Return 64 random bits, which also serve as a key: chain it over sweep, row and column."""
    return mix(np.uint64(key) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15))


@kernel
def uniform(key: Any, counter: int) -> float:
    """Return a number strictly between 0 and 1."""
    return (np.int64(substream(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _polar(key: Any, rows: np.ndarray, cols: np.ndarray, out: np.ndarray) -> None:
    """Write a uniform number and the cosine of a uniform angle, for each pixel."""
    for i in range(rows.size):
        row_key = substream(key, rows[i])
        for j in range(cols.size):
            # The series of the sine runs in vector registers, which the library's cosine does not.
            x, total = 2 * math.pi * (abs(uniform(row_key, 2 * cols[j] + 1) - 0.5) - 0.25), 0.0
            for term in range(len(_SINE)):
                total = total * (x * x) + _SINE[term]
            out[0, i, j], out[1, i, j] = uniform(row_key, 2 * cols[j]), total * x


def normal_field(key: Any, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return white noise at the pixels with these global row and column numbers (Box-Muller)."""
    _polar(key, rows, cols, polar := np.empty((2, rows.size, cols.size)))
    return np.sqrt(-2 * np.log(polar[0])) * polar[1]

"""Products of terms (shift + L) on unit squares, computed once for each kind of pixel.

A row of a product of r terms depends only on the domain within r pixels. Most domains have few
different neighbourhoods: a rectangle has (2 r + 1)^2, whatever its size.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.models.lattice import Metric, laplacian_parts

# If the different neighbourhoods have more pixels than this in all, a sparse product is quicker.
_MOST_PIXELS = 8000


class _Samples(NamedTuple):
    """The rows of the middle pixels of square neighbourhoods, which lie one below another.

    `entries` holds their values at the flat places `reached`, for each product of the four
    `laplacian_parts`.
    """

    entries: np.ndarray
    reached: np.ndarray


@lru_cache(maxsize=8)
def _samples(codes: bytes, reach: int, turn: int) -> _Samples:
    side = 2 * reach + 1
    bits = (np.frombuffer(codes, np.int64)[:, None] >> np.arange(side**2) & 1).astype(bool)
    pattern, values = laplacian_parts(bits.reshape(-1, side), turn)
    parts = [sp.csr_array((v, pattern.indices, pattern.indptr), pattern.shape) for v in values]
    rows = walks = (bits & (np.arange(side**2) == side**2 // 2)).astype(float).reshape(-1, 1)
    for _ in range(reach):
        rows, walks = np.hstack([part @ rows for part in parts]), pattern @ walks
    reached = np.flatnonzero(walks)
    return _Samples(np.ascontiguousarray(rows[reached].T), reached)


def _kinds(domain: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the different neighbourhoods, a bit for each pixel, and every pixel's among them."""
    side, (rows, cols) = 2 * reach + 1, domain.shape
    padded = np.zeros((rows + 2 * reach, cols + 2 * reach), np.uint8)
    padded[reach:-reach, reach:-reach] = domain
    lines = np.bitwise_or.reduce([padded[:, k : k + cols] << k for k in range(side)])
    codes = np.zeros(domain.shape, np.int64)
    for k in range(side):
        codes |= lines[k : k + rows].astype(np.int64) << k * side
    codes, whole = (codes * domain).ravel(), (1 << side**2) - 1
    edge = np.flatnonzero(codes != whole)
    different, numbers = np.unique(codes[edge], return_inverse=True)
    kind = np.full(domain.size, different.size)
    kind[edge] = numbers
    return np.append(different, whole), kind


class Neighbourhoods(NamedTuple):
    """The sparsity pattern of a product on a domain, and each entry's `place` among `values`."""

    samples: _Samples
    place: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray

    @classmethod
    def of(
        cls, domain: np.ndarray, reach: int, turn: int, pixels: np.ndarray | None = None
    ) -> "Neighbourhoods | None":
        """Return those for `reach` terms and a `Metric.turn`, or None if they are too many.

        There is a row for each of the flat `pixels`, by default all of the window's.
        """
        side, (codes, kind) = 2 * reach + 1, _kinds(domain, reach)
        if codes.size * side**2 > _MOST_PIXELS:
            return None
        pixels, kind = (np.arange(domain.size), kind) if pixels is None else (pixels, kind[pixels])
        samples = _samples(codes.tobytes(), reach, turn)
        sample, down, across = np.unravel_index(samples.reached, (codes.size, side, side))
        steps = ((down - reach) * domain.shape[1] + across - reach).astype(np.int32)
        lengths = np.bincount(sample, minlength=codes.size)
        first, lengths = (np.cumsum(lengths) - lengths)[kind], lengths[kind]
        indptr = np.append(0, np.cumsum(lengths))
        place = np.repeat(first - indptr[:-1], lengths)
        place += np.arange(place.size)
        indices = np.repeat(pixels.astype(np.int32), lengths)
        indices += steps.take(place)
        return cls(samples, place, indices, indptr.astype(np.int32))

    def values(self, metric: Metric, shifts: Sequence[float], scale: float) -> np.ndarray:
        """Return the different entries of `scale` times the product of (shift + L)."""
        coefficients = np.array([scale])
        for shift in shifts:
            term = [shift, metric.across, metric.down, abs(metric.cross)]
            coefficients = np.outer(term, coefficients).ravel()
        return coefficients @ self.samples.entries

    def product(self, metric: Metric, shifts: Sequence[float], scale: float) -> sp.csr_array:
        """Return that product, given all its rows. Every product shares one pattern."""
        values = self.values(metric, shifts, scale).take(self.place)
        return sp.csr_array((values, self.indices, self.indptr), (self.indptr.size - 1,) * 2)

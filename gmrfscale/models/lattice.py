"""Difference operators on the pixels of a domain, whose boundary is a free edge.

Each is a square sparse matrix over a whole window in row-major order. The rows and columns of
pixels outside the domain are empty.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

Offset = tuple[int, int]


def shifted(mask: np.ndarray, offset: Offset) -> np.ndarray:
    """Return the mask's value at each pixel plus `offset`; False beyond the edge."""
    pad = max(map(abs, offset))
    top, left = pad + offset[0], pad + offset[1]
    return np.pad(mask, pad)[top : top + mask.shape[0], left : left + mask.shape[1]]


def fits(domain: np.ndarray, weights: Mapping[Offset, float]) -> np.ndarray:
    """Mark the pixels at which every offset of a stencil lies in the domain."""
    return np.logical_and.reduce([shifted(domain, offset) for offset in weights])


def operator(where: np.ndarray, weights: Mapping[Offset, float]) -> sp.csr_array:
    """Return the matrix that applies a stencil at the marked pixels."""
    offsets = sorted(weights)
    steps = np.array([row * where.shape[1] + col for row, col in offsets], np.int32)
    pixels = np.flatnonzero(where).astype(np.int32)
    indptr = np.zeros(where.size + 1, np.int32)
    indptr[1:] = np.cumsum(where) * len(offsets)
    data = np.tile([float(weights[offset]) for offset in offsets], pixels.size)
    return sp.csr_array((data, (pixels[:, None] + steps).ravel(), indptr), (where.size,) * 2)


def identity(domain: np.ndarray) -> sp.csr_array:
    return operator(domain, {(0, 0): 1.0})


def difference(domain: np.ndarray, offset: Offset) -> sp.csr_array:
    """Return the first difference along an axis, forward or backward by the offset's sign."""
    weights = {offset: float(sum(offset)), (0, 0): -float(sum(offset))}
    return operator(fits(domain, weights), weights)


class Metric(NamedTuple):
    """The matrix H = [[across, cross], [cross, down]] in the operator L = -div(H grad)."""

    across: float = 1.0
    down: float = 1.0
    cross: float = 0.0

    @classmethod
    def of(cls, ratio: float, angle: float) -> "Metric":
        """Return the H of determinant 1 that stretches lengths by `ratio` along `angle`."""
        if ratio == 1:
            return cls()
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        cross = 0.0 if angle % 90 == 0 else (1 / ratio - ratio) * sin * cos
        return cls(ratio * cos**2 + sin**2 / ratio, ratio * sin**2 + cos**2 / ratio, cross)

    @property
    def turn(self) -> int:
        """The sign of `cross`, which decides the sparsity pattern of L."""
        return int(np.sign(self.cross))

    def _triangles(self, domain: np.ndarray) -> list[tuple[sp.csr_array, sp.csr_array]]:
        # Cells are split along the diagonal nearer the long axis, which keeps L to seven points.
        turn = -1 if self.cross > 0 else 1
        return [
            (difference(domain, (0, step)), difference(domain, (turn * step, 0)))
            for step in (1, -1)
        ]

    def laplacian(self, domain: np.ndarray) -> sp.csr_array:
        """Return L. With no anisotropy it is the 5-point graph Laplacian."""
        return self.combine(*laplacian_parts(domain, self.turn))

    def combine(self, pattern: sp.csr_array, parts: np.ndarray, shift: float = 0.0) -> sp.csr_array:
        """Return shift + L from what `laplacian_parts` gives."""
        values = np.array([self.across, self.down, abs(self.cross)]) @ parts[1:] + shift * parts[0]
        return sp.csr_array((values, pattern.indices.copy(), pattern.indptr), pattern.shape)

    def gradients(self, domain: np.ndarray) -> list[sp.csr_array]:
        """Return operators G whose G'G sum to L."""
        if not self.cross:
            return [
                math.sqrt(self.across) * difference(domain, (0, 1)),
                math.sqrt(self.down) * difference(domain, (1, 0)),
            ]
        roots = []
        for across, down in self._triangles(domain):
            slope = self.cross / self.across * (np.diff(across.indptr) > 0)
            rest = np.sqrt((self.down - self.across * slope**2) / 2)
            roots.append(math.sqrt(self.across / 2) * (across + sp.diags_array(slope) @ down))
            roots.append(sp.diags_array(rest) @ down)
        return roots

    def symbol(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return L's eigenvalue for the wave with these angular frequencies."""
        along, over = np.sin(across / 2) ** 2, np.sin(down / 2) ** 2
        if not self.cross:
            return 4 * self.across * along + 4 * self.down * over
        # Expanding the diagonal's sine takes sines along the axes only, not at every pixel.
        result = (4 * self.across - 8 * abs(self.cross) * over) * along
        result += 2 * self.cross * np.sin(down) * np.sin(across)
        result += 4 * self.down * over
        return result


def laplacian_parts(domain: np.ndarray, turn: int) -> tuple[sp.csr_array, np.ndarray]:
    """Return the sparsity pattern of L, and four sets of values on it.

    They are the identity, and the derivatives of L by `Metric.across`, `Metric.down` and the
    absolute `Metric.cross`, whose sign is `turn`.
    Each of the two triangles in a square of four pixels moves half of the cross from its legs to
    its diagonal.
    """
    offsets = [(0, 1), (0, -1), (1, 0), (-1, 0), *([(1, turn), (-1, -turn)] if turn else [])]
    linked = {offset: domain & shifted(domain, offset) for offset in offsets}
    entries = [(0, 0), *offsets]
    parts = np.zeros((4, len(entries), *domain.shape))
    for slot, (down, across) in enumerate(offsets, 1):
        link = linked[down, across]
        if down and across:
            parts[3, slot] = link * -(linked[down, 0] / 2 + linked[0, across] / 2)
            continue
        parts[2 if down else 1, slot] = -1.0 * link
        if turn:
            side = across * turn, down * turn
            corners = linked[-side[0], -side[1]], linked[down + side[0], across + side[1]]
            parts[3, slot] = link * (corners[0] / 2 + corners[1] / 2)
    parts[:, 0] = -parts.sum(axis=1)
    parts[0, 0] = domain
    present = np.array([domain, *linked.values()]).reshape(len(entries), -1).T
    pixels, slots = np.nonzero(present)
    steps = np.array([down * domain.shape[1] + across for down, across in entries])
    indices = (pixels + steps[slots]).astype(np.int32)
    indptr = np.append(0, np.cumsum(present.sum(axis=1))).astype(np.int32)
    pattern = sp.csr_array((np.ones(indices.size), indices, indptr), (domain.size,) * 2)
    return pattern, parts.reshape(4, -1).take(slots * domain.size + pixels, axis=1)


@lru_cache(maxsize=4)
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(count)


def frequencies(count: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return quadrature nodes and weights from 0 to pi that resolve a peak of this width at 0."""
    (nodes, weights), half = _legendre(count), math.asinh(math.pi / width) / 2
    angles = half * (nodes + 1)
    return width * np.sinh(angles), weights * half * width * np.cosh(angles)

"""The Laplacian of unequal cells, by finite volumes.

With M the cells' areas, K = G'G is the graph Laplacian in which a bond is the length of the edge
between two cells over the distance between their centres. It has the stencil of the plane's.
"""

import numpy as np
import scipy.sparse as sp

from gmrfscale.models.lattice import Metric, difference, operator, shifted


def unit_cells(shape: tuple[int, int]) -> np.ndarray:
    """Return the planes of unit squares; `gmrfscale.models.surface` describes them."""
    return np.multiply.outer([1.0, 1.0, 1.0, 0.0, 1.0, 1.0, 0.0], np.ones(shape))


def _bonds(cells: np.ndarray, metric: Metric) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bonds to the right and below, and the correlation in |J| inv(J) H inv(J)'."""
    _, width, height, shear, edge, distance, _ = cells
    across = height**2 * metric.across - 2 * shear * height * metric.cross + shear**2 * metric.down
    tilt = (height * metric.cross - shear * metric.down) / np.sqrt(across * metric.down)
    return across / (width * height), metric.down * edge / distance, tilt


def _rows(weights: np.ndarray, matrix: sp.csr_array) -> sp.csr_array:
    data = matrix.data * np.repeat(weights.ravel(), np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def gradients(domain: np.ndarray, cells: np.ndarray, metric: Metric) -> list[sp.csr_array]:
    """Return operators G whose G'G sum to K."""
    across, down, tilt = _bonds(np.where(domain, cells, unit_cells((1, 1))), metric)
    right = _rows(np.sqrt(across), difference(domain, (0, 1)))
    below = _rows(np.sqrt(down), difference(domain, (1, 0)))
    if not (metric.cross or cells[3].any()):
        return [right, below]
    left, above = (
        operator(shifted(domain, step), {step: 1.0}) @ bonds
        for step, bonds in (((0, -1), right), ((-1, 0), below))
    )
    # As on the plane, a pixel is the corner of the two triangles whose diagonal suits its tilt.
    roots, falling = [], tilt > 0
    for along, (first, second) in ((right, (above, below)), (left, (below, above))):
        other = _rows(falling, first) + _rows(~falling, second)
        slope = tilt.ravel() * (np.diff(along.indptr) > 0)
        roots += [(along + _rows(slope, other)) / 2**0.5, _rows(np.sqrt((1 - slope**2) / 2), other)]
    return roots

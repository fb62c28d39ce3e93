"""Fields that constrain differences only, and have no mean or range."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import scipy.sparse as sp

from gmrfscale.errors import check_choice, check_number
from gmrfscale.models import lattice
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Region
from gmrfscale.models.surface import Surface

_STEPS = ((0, 1), (0, -1), (1, 0), (-1, 0))


@dataclass(frozen=True)
class Intrinsic(GaussianModel):
    """An intrinsic field, Q = W'W / sigma^2.

    Parameters
    ----------
    order
        1: W holds the horizontal and vertical first differences, and Q has rank n - 1 (a
        membrane). 2: W is the Laplacian inside, [1 -2 1] along each edge and the 2 x 2 mixed
        difference in each corner, and Q has rank n - 3 (a thin plate, which reproduces planes).
    sigma
        The scale of those differences, in the data's units.
    units
        With "m", "km" or "degrees", sigma is that of cells one unit wide, and the field follows the
        ground. Unless the cells are equal squares, the edges of order 2 then reflect.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(Intrinsic(order=2).precision((4, 5)).toarray()))
    17
    """

    order: int = 1
    _: KW_ONLY
    sigma: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("order", self.order, (1, 2))
        self._set(order=int(self.order), sigma=check_number("sigma", self.sigma, above=0))

    @property
    def reach(self) -> int:
        return self.order

    @property
    def margin(self) -> int:
        return 1 if self.order == 1 else 4

    @property
    def flat_degree(self) -> int:
        return self.order - 1

    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        return lattice.Metric().symbol(down, across) ** self.order / self.sigma**2

    def _mapped(self, matrix: np.ndarray, units: str) -> Self:
        sigma = self.sigma / abs(np.linalg.det(matrix)) ** ((self.order - 1) / 2)
        return replace(self, sigma=sigma, units=units)

    def reference_pixel(self, surface: Surface) -> np.ndarray:
        area = np.linalg.det(surface.typical)
        square = np.allclose(surface.typical.T @ surface.typical / abs(area), np.eye(2))
        if square and surface.uniform:
            return surface.typical
        return math.sqrt(abs(area)) * np.diag([1.0, np.sign(area)])

    def roots(self, domain: np.ndarray) -> list[sp.csr_array]:
        return self.window_roots(Region.plain(domain))

    def window_roots(self, region: Region) -> list[sp.csr_array]:
        if self.order == 1:
            roots = region.gradients(lattice.Metric())
        else:
            roots = [
                _curvature(region.domain) if region.uniform else region.laplacian(lattice.Metric())
            ]
        return [region.weighted_root(root) / self.sigma for root in roots]


def _curvature(domain: np.ndarray) -> sp.csr_array:
    """Return W of order 2, with at most one row a pixel; each row vanishes on planes."""
    result = sp.csr_array((domain.size, domain.size))
    vacant = domain.copy()
    for down, across in ((0, 1), (1, 0)):
        weights = {(-down, -across): 1.0, (0, 0): -2.0, (down, across): 1.0}
        where = lattice.fits(domain, weights)
        result, vacant = result + lattice.operator(where, weights), vacant & ~where
    for down, across in product((1, -1), repeat=2):
        weights = {(0, 0): 1.0, (down, 0): -1.0, (0, across): -1.0, (down, across): 1.0}
        where = vacant & lattice.fits(domain, weights)
        result, vacant = result + lattice.operator(where, weights), vacant & ~where
    # A pixel that juts out of a ragged coast continues the line behind it. Without this row only
    # its neighbour's Laplacian would hold it, and two such pixels could cancel there.
    for down, across in _STEPS:
        weights = {(0, 0): 1.0, (down, across): -2.0, (2 * down, 2 * across): 1.0}
        beside = {(down + across, across + down): 1.0, (down - across, across - down): 1.0}
        where = vacant & lattice.fits(domain, weights | beside)
        result, vacant = result + lattice.operator(where, weights), vacant & ~where
    return result

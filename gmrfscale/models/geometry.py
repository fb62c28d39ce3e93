"""The grid that a field lives on, and the windows of it on which a prior is evaluated.

On unequal cells, with areas M and the Laplacian K of `gmrfscale.models.volumes`, a prior that is
a polynomial p of the Laplacian has the precision M^(1/2) p(L) M^(1/2), for L = M^(-1/2) K M^(-1/2).
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from gmrfscale.kernels.products import multiply
from gmrfscale.models import volumes
from gmrfscale.models.lattice import Metric, identity, laplacian_parts
from gmrfscale.models.neighbourhoods import Neighbourhoods
from gmrfscale.models.surface import RelativeCells
from gmrfscale.windows import Shape, Window


class Planes(Protocol):
    """An array over the grid that any task can read."""

    def read(self, window: Window) -> np.ndarray: ...


class Held(NamedTuple):
    """The `Planes` of an array in memory."""

    array: np.ndarray

    def read(self, window: Window) -> np.ndarray:
        return self.array[(..., *window.slices)]


@dataclass(frozen=True)
class Geometry:
    """The rows and columns of a grid. With `wrap`, its last column touches its first.

    `cells` gives the planes of `gmrfscale.models.surface`, or None for unit squares, and each row
    in `poles` is one place. `range_factor` multiplies a prior's ranges pixel by pixel, and keeps
    its variance: it divides the areas by its square. `sigma_factor` multiplies its sd: with that
    on the diagonal of D, the precision is D^-1 Q D^-1.
    """

    shape: Shape
    wrap: bool = False
    cells: Planes | None = None
    poles: tuple[int, ...] = ()
    range_factor: Planes | None = None
    sigma_factor: Planes | None = None

    @classmethod
    def of(cls, shape: Shape, cells: np.ndarray | None) -> "Geometry":
        """Return a grid whose cells, if they are not unit squares, are in memory."""
        return cls(shape, cells=None if cells is None else Held(cells))

    @property
    def uniform(self) -> bool:
        """Whether a prior has the same coefficients everywhere."""
        return self.cells is None and self.range_factor is None and self.sigma_factor is None

    def read(self, window: Window) -> np.ndarray | None:
        """Return the planes of a window's cells, or None if the grid is `uniform`."""
        if self.uniform:
            return None
        cells = volumes.unit_cells(window.shape) if self.cells is None else self.cells.read(window)
        if self.range_factor is None:
            return cells
        return np.concatenate([cells[:1] / self.range_factor.read(window) ** 2, cells[1:]])

    def cut(self, window: Window) -> "Geometry":
        """Return a window as a grid of its own."""
        factor = None if self.sigma_factor is None else Held(self.sigma_factor.read(window))
        return replace(Geometry.of(window.shape, self.read(window)), sigma_factor=factor)

    def blocks(self, window: Window, step: int) -> np.ndarray | None:
        """Return the planes of a window that is counted in blocks of `step` pixels a side."""
        return self.cells.read(window, step) if isinstance(self.cells, RelativeCells) else None


@dataclass(frozen=True, eq=False)
class Region:
    """The pixels marked in `domain`, which covers one `window` of a `geometry`.

    With `same_bits`, an operator's row is rounded alike in every window, which takes longer.
    """

    geometry: Geometry
    window: Window
    domain: np.ndarray
    same_bits: bool = False
    _parts: dict[int, tuple[sp.csr_array, np.ndarray]] = field(default_factory=dict, init=False)
    _kinds: dict[tuple[int, int], Neighbourhoods | None] = field(default_factory=dict, init=False)
    _last: dict[Metric, sp.csr_array] = field(default_factory=dict, init=False)

    @classmethod
    def plain(cls, domain: np.ndarray, cells: np.ndarray | None = None) -> "Region":
        """Return a mask as a whole grid, of unit squares or of these cells."""
        rows, cols = domain.shape
        return cls(Geometry.of((rows, cols), cells), Window(0, rows, 0, cols), domain)

    @property
    def uniform(self) -> bool:
        return self.geometry.uniform

    @property
    def likeness(self) -> Hashable | None:
        """What the regions that have the same operators share, if any are known to."""
        cells = self.geometry.cells
        if self.geometry.range_factor is not None or not self.domain.all():
            return None
        if cells is None:
            return self.window.shape, self.same_bits
        rows = cells.by_row if isinstance(cells, RelativeCells) else None
        return rows and (rows, self.window.top, self.window.shape)

    @cached_property
    def cells(self) -> np.ndarray | None:
        return self.geometry.read(self.window)

    @cached_property
    def areas(self) -> np.ndarray:
        """The flat diagonal of M, which is 1 outside the domain."""
        return np.where(self.domain, 1.0 if self.cells is None else self.cells[0], 1.0).ravel()

    @cached_property
    def _weights(self) -> np.ndarray:
        """The flat diagonal of M^(1/2) D^-1."""
        factor = self.geometry.sigma_factor
        return np.sqrt(self.areas) / (1 if factor is None else factor.read(self.window).ravel())

    def gradients(self, metric: Metric) -> list[sp.csr_array]:
        """Return local operators G whose G'G sum to L."""
        if self.cells is None:
            return metric.gradients(self.domain)
        roots = volumes.gradients(self.domain, self.cells, metric)
        return [_columns(root, self.areas**-0.5) for root in roots]

    def laplacian(self, metric: Metric, shift: float = 0.0) -> sp.csr_array:
        """Return shift + L. Metrics whose cross terms have one sign give one sparsity pattern."""
        if not self.uniform:
            if metric not in self._last:
                roots = sp.vstack(self.gradients(metric), format="csr")
                self._last.clear()
                self._last[metric] = sp.csr_array(roots.T) @ roots
            return self._last[metric] + shift * identity(self.domain)
        if (turn := metric.turn) not in self._parts:
            self._parts[turn] = laplacian_parts(self.domain, turn)
        return metric.combine(*self._parts[turn], shift)

    def product(self, metric: Metric, shifts: tuple[float, ...], scale: float) -> sp.csr_array:
        """Return `scale` times the product of (shift + L). Only its values may be changed."""
        if self.uniform and not self.same_bits:
            if (key := (len(shifts), metric.turn)) not in self._kinds:
                self._kinds[key] = Neighbourhoods.of(self.domain, *key)
            if kinds := self._kinds[key]:
                return kinds.product(metric, shifts, scale)
        result, *rest = (self.laplacian(metric, shift) for shift in shifts)
        for term in rest:
            parts = multiply(*_arrays(result), *_arrays(term), (2 * len(shifts) + 1) ** 2)
            result = sp.csr_array(parts, term.shape)
        result.data *= scale
        return result

    def weighted_root(self, root: sp.csr_array) -> sp.csr_array:
        """Return W M^(1/2), over any factor of sigma."""
        return root if self.uniform else _columns(root, self._weights)

    def weighted(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return M^(1/2) A M^(1/2), over any factor of sigma on both sides."""
        if not self.uniform:
            matrix = self.weighted_root(matrix)
            matrix.data *= np.repeat(self._weights, np.diff(matrix.indptr))
        return matrix


def _arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indices, indptr = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return matrix.data, indices, indptr


def _columns(matrix: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr), matrix.shape)

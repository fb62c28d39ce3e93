"""One leaf of the tiling: its interior, and the interface that couples it to other leaves.

An entry of the precision between two pixels belongs to the leaf at the larger of their leaf rows
and the larger of their leaf columns. A pixel with an entry in another leaf is on the interface of
both.
"""

import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gmrfscale.kernels.assembly import owned_entries, roles
from gmrfscale.solvers.cholesky import Dissection, Factor, SingularError, same_pattern
from gmrfscale.solvers.skeleton import Covariance, Element, Vectors, cluster_name, spans
from gmrfscale.solvers.system import WindowSystem
from gmrfscale.windows import Index

_REMEMBERED, _SAMPLED = 16, 7
# Measured: in single precision a pixel's sd is off by at most a millionth of itself for each time
# that it exceeds its sd given all the other pixels.
_SINGLE_CONTRAST = 50


class Repeats:
    """A cache of the factorisation of the last matrix that turned up twice.

    Every leaf inside a wide gap has the same matrix, as does every gap-free leaf under one noise.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._seen: OrderedDict[tuple[object, ...], None] = OrderedDict()
        self._kept: tuple[tuple[object, ...], sp.csr_array, Factor] | None = None

    def get(
        self, label: tuple[object, ...], matrix: sp.csr_array, make: Callable[[], Factor]
    ) -> Factor | None:
        """Return ``make()`` for this label and matrix, or None if they are new."""
        key = (*label, matrix.nnz, zlib.crc32(matrix.data[::_SAMPLED].copy()))
        with self._lock:
            kept, seen = self._kept, key in self._seen
            self._seen[key] = None
            if len(self._seen) > _REMEMBERED:
                self._seen.popitem(last=False)
        alike = kept and kept[0] == key and same_pattern(kept[1], matrix)
        if kept and alike and np.array_equal(kept[1].data, matrix.data):
            return kept[2]
        if not seen:
            return None
        made = make()
        self._kept = key, matrix, made
        return made


_repeats = Repeats()


@dataclass(frozen=True)
class LeafSolution:
    """The values of a leaf's own unknowns, and the residual on its interface.

    `unknown` marks them in the leaf, and `values` has a row a right-hand side. `variance` is empty
    unless asked for. `residual` is the leaf's share of the residual on its interface, and `misfit`
    its share of the quadratic form at the solution.
    """

    unknown: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    residual: Vectors
    misfit: np.ndarray


class Leaf:
    """The part `core` of a window's system. It is leaf `index` of a tiling `width` leaves wide."""

    def __init__(
        self, system: WindowSystem, core: tuple[slice, slice], index: Index, width: int
    ) -> None:
        self.system, self._core, matrix = system, core, system.matrix
        self._rows, self._cols = np.divmod(
            system.pixels.astype(np.int32), np.int32(system.shape[1])
        )
        zones = [
            (place >= span.stop).view(np.int8) - (place < span.start).view(np.int8)
            for place, span in zip((self._rows, self._cols), core, strict=True)
        ]
        pattern = [part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices)]
        kinds = roles(*pattern, *zones)
        self._own = (kinds >= 0) & (kinds < 4)
        self._interior, interface = np.flatnonzero(kinds == 0), np.flatnonzero(kinds > 0)
        self._interface = interface[np.argsort(kinds[interface], kind="stable")]
        counts = enumerate(np.bincount(kinds[interface]).tolist())
        self.sizes = {_name(kind, index, width): count for kind, count in counts if count}
        starts, entries = owned_entries(pattern[0], pattern[1], zones[0], zones[1], self._interface)
        self._share = sp.csr_array(
            (matrix.data[entries], pattern[1][entries], starts), (interface.size, kinds.size)
        )

    def _split(self, on_interface: np.ndarray) -> Vectors:
        return {name: on_interface[..., span] for name, span in spans(self.sizes).items()}

    def _dissection(self, interface: np.ndarray) -> Dissection:
        return Dissection(self.system.matrix, self._rows, self._cols, self._interior, interface)

    def _shared_factor(self) -> Factor | None:
        """Return the factor, with the interface, if this leaf is like many others."""
        system, (rows, cols) = self.system, self._core
        inland = (
            rows.start == cols.start == system.shape[0] - rows.stop == system.shape[1] - cols.stop
        )
        if not (inland and rows.start and system.pixels.size == system.shape[0] * system.shape[1]):
            return None
        return _repeats.get(
            (system.shape, rows.start),
            system.matrix,
            lambda: self._dissection(self._interface).factorise(
                system.matrix, system.rhs[:0], update=True
            ),
        )

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.system.matrix[self._interface, self._interface]

    def _scales(self) -> Vectors:
        if not np.all(self._diagonal > 0):
            raise SingularError
        return self._split(self._diagonal**-0.5)

    def _own_load(self) -> np.ndarray:
        return self.system.rhs[:, self._interface] * self._own[self._interface]

    def condense(self) -> tuple[Element, Vectors]:
        """Eliminate the interior; return the interface's element and its loads."""
        matrix = self.system.matrix
        if factor := self._shared_factor():
            update = factor.update.copy()
            load = factor.with_rhs(self.system.rhs).swept[:, self._interior.size :]
        else:
            update, load = self._dissection(self._interface).condense(matrix, self.system.rhs)
        place = np.full(matrix.shape[0], -1)
        place[self._interface] = np.arange(self._interface.size)
        rows = np.repeat(np.arange(self._interface.size), np.diff(self._share.indptr))
        cols = place[self._share.indices]
        upper = cols >= rows
        update[rows[upper], cols[upper]] += self._share.data[upper]
        element = Element.cut(update, self._split(self._diagonal), self._scales())
        return element, self._split(load + self._own_load())

    def _given(self, values: np.ndarray | None, whole: bool) -> tuple[Factor, np.ndarray]:
        """Return a factor, with the interface if `whole`, and the step given its values."""
        matrix, rhs = self.system.matrix, self.system.rhs
        given = 0.0 if values is None else values
        if factor := self._shared_factor():
            return factor, factor.solve(rhs, given)
        if whole:
            return self._dissection(self._interface).solve(matrix, rhs, given)
        # Without the interface in the fronts, the factorisation takes a quarter of the work.
        if values is not None:
            near, rhs = np.unique(self._share.indices), rhs.copy()
            rhs[:, near] -= values @ self._share[:, near]
        factor, step = self._dissection(self._interface[:0]).solve(matrix, rhs)
        step[:, self._interface] = given
        return factor, step

    def _residual(self, step: np.ndarray) -> np.ndarray:
        return self._own_load() - (self._share @ step.T).T

    def loads(self) -> Vectors:
        """Return the loads that `condense` gives, without the element."""
        return self._split(self._residual(self._given(None, False)[1]))

    def _variance(self, factor: Factor, covariance: Covariance) -> np.ndarray:
        scales = self._scales() if self.sizes else {}
        interface = covariance.expand(scales, covariance.dtype)
        if interface.dtype == np.float32:
            if interface.diagonal().max(initial=0) < _SINGLE_CONTRAST**2:
                variance = factor.variance(interface)
                ratios = variance[factor.dissection.tree.order] * factor.diagonal
                if ratios.max(initial=0) < _SINGLE_CONTRAST**2:
                    return variance
            interface = covariance.expand(scales, np.float64)
        return factor.variance(interface)

    def solve(self, interface: Vectors, covariance: Covariance | None = None) -> LeafSolution:
        """Solve the interior given the interface's values, and for variances its covariance."""
        system = self.system
        values = np.concatenate(
            [system.rhs[:, :0], *map(interface.__getitem__, self.sizes)], axis=1
        )
        factor, step = self._given(values, covariance is not None)
        residual = self._residual(step)
        step[:, np.flatnonzero(~self._own)] = 0.0
        # The residual corrects the sum to second order in any error of the interface's values.
        misfit = system.misfit - system.rhs @ step.T - values @ residual.T
        own = np.flatnonzero(self._own)
        if system.start.any():
            step += system.start
        unknown = np.zeros(system.shape, bool)
        unknown.ravel()[system.pixels] = True
        return LeafSolution(
            unknown[self._core],
            np.ascontiguousarray(step.T[own].T),
            self._variance(factor, covariance)[own] if covariance else np.empty(0),
            self._split(residual),
            misfit,
        )


def _name(kind: int, index: Index, width: int) -> str:
    """Name a cluster by its owner, then the leaves to its right and below that it touches."""
    above, before, down, right = (kind >> bit & 1 for bit in (3, 2, 1, 0))
    row, col = index[0] - above, index[1] - before
    return cluster_name(
        (row + i, (col + j) % width) for i in range(down + 1) for j in range(right + 1)
    )

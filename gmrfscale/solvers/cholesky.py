"""Sparse Cholesky for a window of pixels, with Schur complements and selected inversion.

Neither CHOLMOD nor SuperLU stops short of a given interface of unknowns to hand back its Schur
complement, and neither has selected inversion. Both are needed to join tiles exactly.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from gmrfscale.errors import InputError
from gmrfscale.kernels import dissection, frontal, small, substitution
from gmrfscale.kernels.strips import STRIP

_SMALLEST_FRONT = 32
_LEAST_PIVOT = 1e-13
# This many right-hand sides are quicker as a strip than one by one.
_FEWEST_FOR_A_STRIP = 6
_NONE = np.empty(0, np.int64)


class SingularError(InputError):
    """The posterior precision is singular to working accuracy."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "There are too few observations to fix the field: some part of the domain has "
            "none (or, for a second-order intrinsic model, none off one line), or the range is "
            "too long to compute with. Use a Matern model with a shorter range, or leave that "
            "part out of the domain."
        )


def check_pivots(pivots: np.ndarray, diagonal: np.ndarray) -> None:
    """Refuse a factor whose pivots have lost all but rounding error of the matrix's diagonal."""
    if not np.all(pivots**2 > _LEAST_PIVOT * diagonal):
        raise SingularError


def substitute(
    tree: frontal.Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, *, back: bool
) -> None:
    """Replace each row v of `x`, in the order of elimination, with L^-1 v or else L'^-1 v."""
    for first in range(0, len(x), STRIP):
        part = x[first : first + STRIP]
        if len(part) < _FEWEST_FOR_A_STRIP:
            (frontal.substitute_forward, frontal.substitute_back)[back](
                tree, panels, panel_at, part
            )
            continue
        strips = np.zeros((x.shape[1], STRIP))
        strips[:, : len(part)] = part.T
        (substitution.forward, substitution.back)[back](tree, panels, panel_at, strips)
        part[:] = strips[:, : len(part)].T


class Dissection:
    """An elimination order for every matrix with the pattern of this one.

    Parameters
    ----------
    matrix
        Symmetric, with both triangles stored.
    rows, cols
        The pixel of each unknown, counted from the window's corner.
    interior, interface
        The unknowns to eliminate (by default all), and those to keep. The rows of the interior
        must refer to no others.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        rows: np.ndarray,
        cols: np.ndarray,
        interior: np.ndarray | None = None,
        interface: np.ndarray = _NONE,
    ) -> None:
        size = matrix.shape[0]
        interior = np.arange(size) if interior is None else interior
        pattern = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
        )
        place = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
        order, fronts = dissection.dissect(*pattern, *place, interior, _SMALLEST_FRONT)
        order = np.concatenate([order, interface.astype(np.uint32)])
        position = np.full(size, -1, np.int32)
        position[order] = np.arange(order.size)
        links, border, relative, target = dissection.borders(*pattern, order, position, fronts)
        update_at, self.update_size = dissection.layout(fronts, links)
        self.tree = frontal.Tree(order, fronts, links, border, relative, target, update_at)
        self.indptr, self.eliminated, self.kept = pattern[0], interior.size, interface.size
        self.widths = fronts[:, 1] - fronts[:, 0]
        self.heights = self.widths + links[:, 1]

    def factorise(self, matrix: sp.csr_array, rhs: np.ndarray, *, update: bool = False) -> "Factor":
        """Factorise the interior, and substitute forward each row of `rhs`."""
        sizes = self.widths * self.heights
        panels, panel_at = np.empty(sizes.sum()), np.cumsum(sizes) - sizes
        along = rhs if len(rhs) < _FEWEST_FOR_A_STRIP else rhs[:0]
        swept, pivots, left = self._eliminate(matrix, along, panels, panel_at, schur=update)
        log_determinant = 2 * float(np.log(pivots).sum())
        left = left.copy() if update else np.empty((0, 0))
        factor = Factor(self, panels, panel_at, swept, left, log_determinant, rhs.shape[1])
        return factor if along is rhs else factor.with_rhs(rhs)

    def condense(self, matrix: sp.csr_array, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what eliminating the interior adds to the interface's matrix and right-hand sides.

        The matrix is valid in its upper triangle. The factor is not kept.
        """
        panel_at = np.where(dissection.reaches_root(self.tree.fronts, self.tree.links), 0, -1)
        panels = np.empty((self.widths * self.heights).max())
        swept, _, update = self._eliminate(matrix, rhs, panels, panel_at, schur=True)
        return update, swept[:, self.eliminated :]

    def arrange(self, rhs: np.ndarray) -> np.ndarray:
        """Put right-hand sides in the order of elimination, with zeros on the interface."""
        arranged = np.take(rhs.astype(float, copy=False), self.tree.order, axis=1)
        arranged[:, self.eliminated :] = 0.0
        return arranged

    def _eliminate(
        self,
        matrix: sp.csr_array,
        rhs: np.ndarray,
        panels: np.ndarray,
        panel_at: np.ndarray,
        *,
        schur: bool,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        swept = self.arrange(rhs)
        updates, pivots = np.empty(self.update_size), np.full(self.eliminated, np.inf)
        data = matrix.data.astype(float, copy=False)
        work = np.empty(max(self.heights.max(), small.MOST_ROWS**2))
        if not frontal.factorise(
            self.tree, self.indptr, data, panels, panel_at, updates, swept, pivots, work, schur
        ):
            raise SingularError
        check_pivots(pivots, matrix.diagonal()[self.tree.order[: self.eliminated]])
        return swept, pivots, updates[: self.kept**2].reshape(self.kept, self.kept)


def same_pattern(one: sp.csr_array, other: sp.csr_array) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


class Refactoriser:
    """Factorises matrices over the flat `pixels` of a window, one after another.

    It keeps the elimination order for as long as the sparsity pattern stays the same.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._last: tuple[sp.csr_array, Dissection] | None = None

    def __call__(self, matrix: sp.csr_array, pixels: np.ndarray, rhs: np.ndarray) -> "Factor":
        if self._last is None or not same_pattern(matrix, self._last[0]):
            self._last = matrix, Dissection(matrix, *np.divmod(pixels, self._width))
        return self._last[1].factorise(matrix, rhs)


@dataclass(frozen=True)
class Factor:
    """The factor of a window's interior. `update`, if kept, is what `condense` gives."""

    dissection: Dissection
    panels: np.ndarray
    panel_at: np.ndarray
    swept: np.ndarray
    update: np.ndarray
    log_determinant: float
    size: int

    def with_rhs(self, rhs: np.ndarray) -> "Factor":
        """Return the same factor with other right-hand sides."""
        swept = self.dissection.arrange(rhs)
        if swept.any():
            substitute(self.dissection.tree, self.panels, self.panel_at, swept, back=False)
        return replace(self, swept=swept)

    def solution(self, interface: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the solutions, one a row, given their values on the interface."""
        tree, x = self.dissection.tree, self.swept.copy()
        x[:, self.dissection.eliminated :] = interface
        substitute(tree, self.panels, self.panel_at, x, back=True)
        result = np.zeros((len(x), self.size))
        result[:, tree.order] = x
        return result

    def variance(self, interface: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of the inverse, given the interface's covariance if there is one."""
        plan, tree = self.dissection, self.dissection.tree
        largest = np.zeros(tree.fronts[:, 3].max() + 1, np.int64)
        np.maximum.at(largest, tree.fronts[:, 3], plan.heights**2)
        covariances, ordered = np.empty(largest.sum()), np.empty(tree.order.size)
        if interface is not None:
            covariances[: interface.size] = interface.ravel()
            ordered[plan.eliminated :] = interface.diagonal()
        depth_at = np.cumsum(largest) - largest
        work = np.empty((plan.widths * plan.heights).max()), np.zeros(small.ROWS * small.COLUMNS)
        frontal.invert(tree, self.panels, self.panel_at, covariances, depth_at, *work, ordered)
        result = np.zeros(self.size)
        result[tree.order] = ordered
        return result

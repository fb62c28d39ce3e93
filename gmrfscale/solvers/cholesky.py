"""Sparse Cholesky for a window of pixels, with Schur complements and selected inversion.

Neither CHOLMOD nor SuperLU stops short of a given interface of unknowns to hand back its Schur
complement, and neither has selected inversion. Both are needed to join tiles exactly.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfscale.errors import InputError
from gmrfscale.kernels import frontal, inversion, substitution
from gmrfscale.kernels.blocks import COLUMNS, ROWS, aligned
from gmrfscale.kernels.dissection import DEPTH, JOINED, SIZE, WIDTH, Tree, dissect
from gmrfscale.kernels.strips import STRIP

_SMALLEST_FRONT = 32
_LEAST_PIVOT = 1e-13
# This many right-hand sides are quicker as a strip than one by one.
_FEWEST_FOR_A_STRIP = 6
_NONE = np.empty(0, np.int64)
_LINE = np.dtype(f"V{8 * ROWS}")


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


def _as_strips(x: np.ndarray) -> np.ndarray:
    """Transpose many vectors into whole strips. One more line spreads them over the cache."""
    stride = _whole(len(x), STRIP) + ROWS
    strips = aligned(x.shape[1] * stride).reshape(x.shape[1], stride)
    strips[:, : len(x)], strips[:, len(x) :] = x.T, 0.0
    return strips


def _substitute_strips(
    tree: Tree, panels: np.ndarray, panel_at: np.ndarray, strips: np.ndarray, back: bool
) -> None:
    kernel = substitution.back if back else substitution.forward
    for first in range(0, strips.shape[1] - ROWS, STRIP):
        kernel(tree, panels, panel_at, strips.ravel()[first:], strips.shape[1])


def substitute(
    tree: Tree, panels: np.ndarray, panel_at: np.ndarray, x: np.ndarray, *, back: bool
) -> None:
    """Replace each row v of `x`, in the order of elimination, with L^-1 v or else L'^-1 v."""
    if len(x) < _FEWEST_FOR_A_STRIP:
        kernel = frontal.substitute_back if back else frontal.substitute_forward
        kernel(tree, panels, panel_at, x, aligned(tree.order.size + 2 * ROWS))
    else:
        _substitute_strips(tree, panels, panel_at, strips := _as_strips(x), back)
        x[:] = strips[:, : len(x)].T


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
        self.size = matrix.shape[0]
        interior = np.arange(self.size) if interior is None else interior
        pattern = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
        )
        place = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
        self.tree, self._stack_size = dissect(pattern, place, interior, interface, _SMALLEST_FRONT)
        self.indptr, self.eliminated, self.kept = pattern[0], interior.size, interface.size
        self.widths = self.tree.fronts[:, WIDTH]
        self.heights = _whole(self.widths + self.tree.fronts[:, SIZE], ROWS)

    def factorise(self, matrix: sp.csr_array, rhs: np.ndarray, *, update: bool = False) -> "Factor":
        """Factorise the interior, and substitute forward each row of `rhs`."""
        sizes = self.widths * self.heights
        panels, panel_at = aligned(sizes.sum()), np.cumsum(sizes) - sizes
        panel_at[0] = 0 if update else -1
        along = rhs if len(rhs) < _FEWEST_FOR_A_STRIP else rhs[:0]
        swept, pivots, diagonal, left = self._eliminate(matrix, along, panels, panel_at, update)
        log_determinant = 2 * float(np.log(pivots).sum())
        factor = Factor(self, panels, panel_at, swept, left, diagonal, log_determinant)
        return factor if along is rhs else factor.with_rhs(rhs)

    def solve(
        self, matrix: sp.csr_array, rhs: np.ndarray, interface: np.ndarray | float = 0.0
    ) -> tuple["Factor", np.ndarray]:
        """Return the factor, and the solutions given their values on the interface."""
        if len(rhs) < _FEWEST_FOR_A_STRIP:
            return (factor := self.factorise(matrix, rhs)), factor.solution(interface)
        return (factor := self.factorise(matrix, rhs[:0])), factor.solve(rhs, interface)

    def condense(self, matrix: sp.csr_array, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what eliminating the interior adds to the interface's matrix and right-hand sides.

        The matrix is valid in its upper triangle. The factor is not kept.
        """
        panels, panel_at = aligned((self.widths * self.heights).max()), self.tree.fronts[:, JOINED]
        swept, *_, update = self._eliminate(matrix, rhs, panels, panel_at - 1, True)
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
        schur: bool,
    ) -> tuple[np.ndarray, ...]:
        swept = self.arrange(rhs)
        stack, pivots = aligned(self._stack_size), np.full(self.eliminated, np.inf)
        data, work = matrix.data.astype(float, copy=False), aligned(COLUMNS * self.heights.max())
        if not frontal.factorise(
            self.tree, self.indptr, data, panels, panel_at, stack, swept, pivots, work, schur
        ):
            raise SingularError
        diagonal = matrix.diagonal()[self.tree.order]
        check_pivots(pivots, diagonal[: self.eliminated])
        return swept, pivots, diagonal, _unbanded(stack, self.kept * schur)


def _whole(count: Any, unit: int) -> Any:
    return (count + unit - 1) // unit * unit


def _unbanded(triangle: np.ndarray, size: int) -> np.ndarray:
    """Return the transpose of a triangle that is stored in bands, with anything below it."""
    result, start = np.empty((_whole(size, ROWS),) * 2), 0
    lines, source = result.view(_LINE), triangle.view(_LINE)
    for band in range(lines.shape[1]):
        length = (band + 1) * ROWS
        lines[:length, band], start = source[start : start + length], start + length
    return result[:size, :size]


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
    """The factor of a window's interior.

    `update`, if kept, is what `condense` gives. `diagonal` is the matrix's, in the tree's order.
    """

    dissection: Dissection
    panels: np.ndarray
    panel_at: np.ndarray
    swept: np.ndarray
    update: np.ndarray
    diagonal: np.ndarray
    log_determinant: float

    def with_rhs(self, rhs: np.ndarray) -> "Factor":
        """Return the same factor with other right-hand sides."""
        swept = self.dissection.arrange(rhs)
        if swept.any():
            substitute(self.dissection.tree, self.panels, self.panel_at, swept, back=False)
        return replace(self, swept=swept)

    def solve(self, rhs: np.ndarray, interface: np.ndarray | float = 0.0) -> np.ndarray:
        """Return ``with_rhs(rhs).solution(interface)``, with less copying if there are many."""
        plan, factor = self.dissection, (self.dissection.tree, self.panels, self.panel_at)
        if len(rhs) < _FEWEST_FOR_A_STRIP:
            return self.with_rhs(rhs).solution(interface)
        strips = _as_strips(plan.arrange(rhs))
        _substitute_strips(*factor, strips, False)
        strips[plan.eliminated :, : len(rhs)] = np.transpose(interface)
        _substitute_strips(*factor, strips, True)
        result = np.zeros((plan.size, len(rhs)))
        result[plan.tree.order] = strips[:, : len(rhs)]
        return result.T

    def solution(self, interface: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the solutions, one a row, given their values on the interface."""
        tree, x = self.dissection.tree, self.swept.copy()
        x[:, self.dissection.eliminated :] = interface
        substitute(tree, self.panels, self.panel_at, x, back=True)
        result = np.zeros((len(x), self.dissection.size))
        result[:, tree.order] = x
        return result

    def variance(self, interface: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of the inverse, given the interface's covariance if there is one.

        That is the covariance of the unknowns each times the root of its diagonal entry. The work
        is done in its precision.
        """
        plan, tree = self.dissection, self.dissection.tree
        interface = np.zeros((plan.kept,) * 2) if interface is None else interface
        rows, dtype = _LINE.itemsize // interface.itemsize, interface.dtype
        sides, largest = _whole(plan.heights, rows), np.zeros(tree.fronts[:, DEPTH].max() + 1, int)
        np.maximum.at(largest, tree.fronts[:, DEPTH], sides**2)
        covariances, ordered = aligned(largest.sum(), dtype), np.zeros(tree.order.size)
        covariances[: interface.size] = interface.ravel()
        work = aligned((plan.widths * sides).max(), dtype), aligned(max(sides.max(), COLUMNS**2))
        places = np.cumsum(largest) - largest
        factor = self.panels, self.panel_at, self.diagonal**-0.5
        inversion.invert(tree, *factor, covariances, places, *work, ordered)
        ordered[plan.eliminated :] = interface.diagonal()
        result = np.zeros(plan.size)
        result[tree.order] = ordered / self.diagonal
        return result

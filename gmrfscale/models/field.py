"""The base class of the Gaussian models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrfscale.errors import InputError, check_choice, check_count, check_number
from gmrfscale.models.base import Model
from gmrfscale.models.geometry import Geometry, Region
from gmrfscale.models.record import FitRecord, describe
from gmrfscale.windows import Window

TRENDS = (None, "constant", "linear")
White = Callable[[int, int], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class GaussianModel(Model, ABC):
    """A Gaussian Markov random field with a sparse, local precision matrix Q.

    Parameters
    ----------
    mean
        The field's mean, in the data's units.
    trend
        "constant" or "linear" adds a trend with unknown coefficients. They are estimated from the
        whole raster by generalised least squares, and their uncertainty enters the variance.
    fit
        What `gmrfscale.fit` found besides the parameters. Equality ignores it.
    """

    mean: float = 0.0
    trend: str | None = None
    fit: FitRecord | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._set(mean=check_number("mean", self.mean))
        check_choice("trend", self.trend, TRENDS)
        if self.fit is not None:
            self._set(fit=FitRecord.of(self.fit))

    @property
    def record(self) -> FitRecord:
        """`fit`, or an empty record for a model that was not fitted."""
        return self.fit or FitRecord()

    def flipped(self) -> "GaussianModel":
        """Return the model for a raster that is worked on with its rows reversed."""
        return self

    def __str__(self) -> str:
        return describe(self, self.fit) if self.fit else repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @property
    @abstractmethod
    def reach(self) -> int:
        """How many rows or columns apart two pixels that Q couples can be."""

    @property
    def margin(self) -> int:
        """How far from a pixel the domain bears on its row of Q."""
        return self.reach

    @property
    def flat_degree(self) -> int:
        """The degree of the polynomials on which the prior is flat; -1 if it is proper."""
        return -1

    @abstractmethod
    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return Q's eigenvalue on the endless lattice, at angular frequencies per pixel."""

    @abstractmethod
    def roots(self, domain: np.ndarray) -> list[sp.csr_array]:
        """Return local operators W whose W'W sum to Q, on a mask of unit squares."""

    def window_roots(self, region: Region) -> list[sp.csr_array]:
        """Return them on a region. A model whose coefficients vary by pixel overrides this."""
        return self.roots(region.domain)

    def window_precision(self, region: Region) -> sp.csr_array:
        """Return Q over a whole window, with empty rows for the pixels outside the domain."""
        first, *rest = (root.T @ root for root in self.window_roots(region))
        return symmetric(sum(rest, first))

    def perturbation(self, region: Region) -> Callable[[White], np.ndarray]:
        """Return a local map from white noise to a field of covariance Q.

        Its argument ``white(k, pad)`` gives the k-th noise on the window, widened by `pad` pixels.
        """
        roots = self.window_roots(region)

        def perturb(white: White) -> np.ndarray:
            parts = (white(k, 0).ravel() @ root for k, root in enumerate(roots))
            return np.reshape(sum(parts), region.domain.shape)

        return perturb

    def precision(
        self, shape: tuple[int, int], domain: ArrayLike | None = None, *, wrap: bool = False
    ) -> sp.csr_array:
        """Return the precision matrix that `fill` conditions.

        Parameters
        ----------
        shape
            Rows and columns of the raster.
        domain
            Boolean raster of the pixels that belong to the field. The matrix has a row for each
            of them, in row-major order.
        wrap
            Join the last column to the first, as on a global grid.
        """
        if np.ndim(shape) != 1 or len(shape) != 2:
            raise InputError(f"shape must be (rows, columns), not {shape!r}.")
        rows, cols = (check_count("Each length in shape", length) for length in shape)
        inside = np.ones((rows, cols), bool) if domain is None else np.asarray(domain, bool)
        if inside.shape != (rows, cols):
            raise InputError(f"domain has shape {inside.shape}; it must match {(rows, cols)}.")
        geometry = Geometry((rows, cols), wrap)
        window = Window(0, rows, 0, cols).grow(self.margin, geometry.shape, wrap)
        columns = np.arange(window.left, window.right)
        matrix = symmetric(
            self.window_precision(Region(geometry, window, inside[:, columns % cols]))
        )
        if wrap:
            pixel = (np.arange(rows)[:, None] * cols + columns % cols).ravel()
            fold = sp.csr_array((np.ones(pixel.size), (np.arange(pixel.size), pixel)))
            core = np.tile((columns >= 0) & (columns < cols), rows)
            matrix = matrix[core] @ fold
        return matrix if inside.all() else matrix[inside.ravel()][:, inside.ravel()]


def symmetric(matrix: sp.sparray) -> sp.csr_array:
    """Average out rounding, which could leave an entry on one side of the diagonal only."""
    result = sp.csr_array(matrix + matrix.T)
    result.data *= 0.5
    result.sort_indices()
    return result

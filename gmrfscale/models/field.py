"""The base class of the Gaussian models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrfscale.errors import InputError, check_choice, check_count, check_number
from gmrfscale.models.base import Model, PerPixel
from gmrfscale.models.geometry import Geometry, Region
from gmrfscale.models.record import FitRecord, describe
from gmrfscale.models.surface import METRES, UNITS, RelativeCells, Surface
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
    units
        Those of its lengths: "pixels", or on the ground "m", "km" or "degrees" of arc. A model on
        the ground follows the size and shape of every cell, and serves any resolution.
    fit
        What `gmrfscale.fit` found besides the parameters. Equality ignores it.
    """

    format_versions: ClassVar[tuple[int, ...]] = (1, 2, 3)

    mean: float = 0.0
    trend: str | None = None
    units: str = field(default="pixels", metadata={"since": 2})
    fit: FitRecord | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._set(mean=check_number("mean", self.mean))
        check_choice("trend", self.trend, TRENDS)
        check_choice("units", self.units, UNITS)
        if self.fit is not None:
            self._set(fit=FitRecord.of(self.fit))

    @property
    def format_version(self) -> int:
        extended = self.fit and (self.fit.local or self.fit.limits or self.fit.period)
        return 3 if extended or self.rasters else super().format_version

    @property
    def rasters(self) -> dict[str, Any]:
        """The parameters that are given by pixel."""
        return {name: v.raster for name, v in vars(self).items() if isinstance(v, PerPixel)}

    @property
    def record(self) -> FitRecord:
        """`fit`, or an empty record for a model that was not fitted."""
        return self.fit or FitRecord()

    def flipped(self) -> "GaussianModel":
        """Return the model for a raster that is worked on with its rows reversed."""
        return self

    def to_units(self, units: str, pixel: ArrayLike | None = None) -> Self:
        """Return the same model with its lengths in other units.

        To or from pixels, it takes the size of the `pixel`: its side in metres, or the matrix whose
        columns are its sides eastwards and southwards. By default that is the one of the fit.

        Examples
        --------
        >>> from gmrfscale import Matern
        >>> Matern(range=40).to_units("km", 30)
        Matern(range=1.2, sigma=1.0, units='km')
        """
        check_choice("units", units, UNITS)
        if units == self.units:
            return self
        pixel = self.record.pixel_metres if pixel is None else pixel
        if pixel is None and "pixels" in (units, self.units):
            raise InputError(
                "The model was not fitted on a raster with a CRS, so the size of its pixels is "
                "unknown. Give their side in metres."
            )
        sides = {name: metres * np.eye(2) for name, metres in METRES.items()}
        if pixel is not None:
            sides["pixels"] = np.asarray(pixel, float) * (1 if np.ndim(pixel) else np.eye(2))
            if sides["pixels"].shape != (2, 2) or not abs(np.linalg.det(sides["pixels"])) > 0:
                raise InputError(f"pixel must be a length or a 2 x 2 matrix, not {pixel!r:.60}.")
        return self._mapped(np.linalg.solve(sides[units], sides[self.units]), units)

    def _mapped(self, matrix: np.ndarray, units: str) -> Self:
        """Return the model in coordinates that are `matrix` times its own."""
        raise InputError(f"A {type(self).__name__} is in pixels. Use a Matern or TwoScale model.")

    def placed(self, geometry: Geometry, surface: Surface | None) -> tuple[Geometry, Self]:
        """Return the geometry, and the model in pixels, whose precision is this one's on a grid."""
        if self.units == "pixels":
            return geometry, self
        if surface is None:
            raise InputError(
                f"The model is in {self.units}, and the grid has no CRS or coordinates that give "
                "the size of its cells. Give the data a CRS, or the model in pixels."
            )
        model = self.to_units("pixels", pixel := self.reference_pixel(surface))
        cells = RelativeCells(surface, pixel, model.reach, model._raw_variance(geometry))
        if cells.uniform:
            return geometry, model
        return replace(geometry, cells=cells, poles=surface.poles), model

    def reference_pixel(self, surface: Surface) -> np.ndarray:
        """Return the frame of the cell that the model in pixels is stated for."""
        return surface.typical

    def _raw_variance(self, geometry: Geometry) -> float:
        """Return the variance of the field whose precision has no factor in front, roughly."""
        return float(max(geometry.shape)) ** (2 * self.reach - 2) / 100

    def _check_in_pixels(self) -> None:
        if self.rasters:
            raise InputError(
                f"The model's {' and '.join(self.rasters)} varies by pixel, so it has no precision "
                "or spectrum until it is on a grid. Give a number in its place."
            )
        if self.units != "pixels":
            raise InputError(
                f"A model in {self.units} has no precision until it is on a grid. Convert it with "
                'to_units("pixels", side), with the side of a pixel in metres.'
            )

    def __str__(self) -> str:
        return describe(self, self.fit) if self.fit and not self.rasters else repr(self)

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
        spreads, shape = [root.T.tocsr() for root in self.window_roots(region)], region.domain.shape

        def perturb(white: White) -> np.ndarray:
            parts = (spread @ white(k, 0).ravel() for k, spread in enumerate(spreads))
            return np.reshape(sum(parts), shape)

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
        self._check_in_pixels()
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

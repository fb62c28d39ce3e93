"""A raster as observations of the field through a point-spread function."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_number, unboxed
from gmrfscale.io.grid import Grid
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.raster import as_array
from gmrfscale.io.read import read_matrix
from gmrfscale.models import lattice
from gmrfscale.observations.averages import CellOperator, usable
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Window

MAX_KERNEL = 13
_GAUSSIAN_RADIUS = 3


def read_kernel(psf: Any, grid: Grid) -> np.ndarray:
    """Return the image of a point source, summing to one, as the working grid needs it."""
    if isinstance(psf := unboxed(psf), Real):
        sd = check_number("psf", psf, above=0)
        radius = math.ceil(_GAUSSIAN_RADIUS * sd)
        _check_size((2 * radius + 1,) * 2)
        profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sd) ** 2)
        kernel = np.outer(profile, profile)
    else:
        text = is_path(psf) and Location.of(psf).suffix in (".txt", ".csv")
        image = read_matrix(psf) if text else as_array(psf)
        _check_size(image.shape)
        kernel = np.array(image, float)
    if np.any(np.greater(kernel.shape, grid.shape)):
        raise InputError("The point-spread function is larger than the raster. Trim it.")
    if not (np.isfinite(kernel).all() and kernel.sum() > 1e-6 * np.abs(kernel).sum()):
        raise InputError("The point-spread function must be finite, with a positive sum.")
    return (kernel[::-1] if grid.flipped else kernel) / kernel.sum()


def _check_size(shape: tuple[int, ...]) -> None:
    size = " x ".join(map(str, shape))
    if len(shape) != 2 or not all(length % 2 for length in shape):
        raise InputError(
            f"The point-spread function is {size}. It needs an odd number of rows and of columns, "
            "so that it has a centre."
        )
    if max(shape) > MAX_KERNEL:
        raise InputError(
            f"The point-spread function is {size} pixels, and the limit is {MAX_KERNEL} a side (a "
            f"Gaussian of sd {MAX_KERNEL // 2 / _GAUSSIAN_RADIUS:g}). Trim its tails, or coarsen "
            "the raster: so wide a blur leaves no detail at this resolution."
        )


@dataclass(frozen=True, eq=False)
class BlurOperator(CellOperator):
    """A convolution. A pixel whose kernel leaves the raster or the domain is not used."""

    kernel: np.ndarray
    cells: Shape
    spacing = 1.0

    @property
    def reach(self) -> int:
        return max(self.kernel.shape) - 1

    @property
    def _weights(self) -> dict[lattice.Offset, float]:
        rows, cols = (length // 2 for length in self.kernel.shape)
        places = np.argwhere(self.kernel).tolist()
        return {(rows - row, cols - col): float(self.kernel[row, col]) for row, col in places}

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        values, weights = self.values.read(window).astype(float), self._weights
        kept, precision = usable(values, self.noise.read(window))
        kept &= domain & lattice.fits(domain, weights)
        anchors, (rows, cols) = np.flatnonzero(kept), window.pixels(self.cells[1])
        numbers = np.add.outer(rows * self.cells[1], cols)[kept]
        operator = lattice.operator(kept, weights)[anchors]
        return Readings(operator, values[None, kept], precision[kept], anchors, numbers)

    def response(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (1, waves, waves) frequencies, down and across, and the power that is kept."""
        down, across = (np.exp(1j * np.outer(waves, np.arange(n))) for n in self.kernel.shape)
        power = np.abs(down @ self.kernel @ across.T) ** 2
        return waves[None, :, None], waves[None, None], power[None]

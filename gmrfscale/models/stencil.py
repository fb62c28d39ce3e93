"""A conditional autoregression given by its precision stencil."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from gmrfscale.errors import ConvergenceWarning, InputError
from gmrfscale.models import lattice
from gmrfscale.models.field import GaussianModel, White
from gmrfscale.models.geometry import Region

MAX_RADIUS = 7
_ROOT_RADII = (8, 32, 128)
_ROOT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Stencil(GaussianModel):
    """A field whose precision applies the same stencil at every pixel, cut off at the edge.

    Parameters
    ----------
    q
        The stencil: odd in both lengths, the same after a half turn, and positive definite.
    mean, trend
        As for `Matern`.

    Examples
    --------
    >>> Stencil([[0, -3, 0], [-1, 10, -1], [0, -3, 0]]).precision((1, 2)).toarray()
    array([[10., -1.],
           [-1., 10.]])
    """

    q: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.units != "pixels":
            raise InputError("A Stencil is in pixels. For other units use Matern or TwoScale.")
        try:
            q = np.array(self.q, float)
        except (TypeError, ValueError):
            raise InputError("The stencil must be a rectangular table of numbers.") from None
        if q.ndim != 2 or not all(length % 2 for length in q.shape) or not np.isfinite(q).all():
            raise InputError(
                f"The stencil must be a table of finite numbers with odd lengths, so that it has "
                f"a centre; its shape is {q.shape}."
            )
        if max(q.shape) // 2 > MAX_RADIUS:
            raise InputError(
                f"The stencil's radius is {max(q.shape) // 2}, over the limit of {MAX_RADIUS}."
            )
        if np.abs(q - q[::-1, ::-1]).max() > 1e-12 * np.abs(q).max():
            raise InputError("The stencil must be point-symmetric: the same after a half turn.")
        self._set(q=tuple(map(tuple, ((q + q[::-1, ::-1]) / 2).tolist())))
        lowest = self._lowest_eigenvalue()
        if lowest < -1e-14 * np.abs(q).sum() or not q.any():
            raise InputError(
                f"The stencil is not positive definite: its spectrum falls to {lowest:.3g}. "
                f"Raise its centre by more than {abs(lowest):.3g}."
            )

    @cached_property
    def weights(self) -> dict[lattice.Offset, float]:
        """The entries that are not zero, by their offset from the centre."""
        top, left = (length // 2 for length in np.shape(self.q))
        entries = np.ndenumerate(np.array(self.q))
        return {(row - top, col - left): float(value) for (row, col), value in entries if value}

    def flipped(self) -> "Stencil":
        return replace(self, q=np.flipud(self.q))

    @property
    def reach(self) -> int:
        return max(1, *(max(offset) for offset in self.weights))

    def spectrum(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        total = np.zeros(np.broadcast_shapes(np.shape(down), np.shape(across)))
        for (row, col), weight in self.weights.items():
            total += weight * np.cos(row * down + col * across)
        return total

    def _lowest_eigenvalue(self) -> float:
        step = math.pi / 64
        waves = step * np.arange(-64, 64)
        values = self.spectrum(waves[:, None], waves)
        # The true minimum can lie between grid points, so close in on the lowest ones.
        rows, cols = np.unravel_index(np.argsort(values, axis=None)[:32], values.shape)
        down, across = waves[rows, None], waves[cols, None]
        moves, each = np.mgrid[-1:2, -1:2].reshape(2, 9), np.arange(32)
        for _ in range(24):
            step /= 2
            down, across = down + step * moves[0], across + step * moves[1]
            values = self.spectrum(down, across)
            best = values.argmin(axis=1)
            down, across = down[each, best, None], across[each, best, None]
        return float(values.min())

    def window_precision(self, region: Region) -> sp.csr_array:
        domain = region.domain
        result = sp.csr_array((domain.size, domain.size))
        for offset, weight in self.weights.items():
            where = domain & lattice.shifted(domain, offset)
            result = result + lattice.operator(where, {offset: weight})
        return result

    @property
    def _dominant(self) -> bool:
        return 2 * self.weights[0, 0] >= sum(map(abs, self.weights.values()))

    def roots(self, domain: np.ndarray) -> list[sp.csr_array]:
        """Return the roots of a diagonally dominant stencil: one row for each pair of pixels."""
        roots, spare = [], np.full(domain.size, self.weights[0, 0]) * domain.ravel()
        for offset, weight in self.weights.items():
            if offset > (0, 0):
                size = math.sqrt(abs(weight))
                pair = {(0, 0): size, offset: math.copysign(size, weight)}
                roots.append(lattice.operator(lattice.fits(domain, pair), pair))
                spare -= roots[-1].power(2).sum(axis=0)
        return [*roots, sp.csr_array(sp.diags_array(np.sqrt(spare.clip(0))))]

    def perturbation(self, region: Region) -> Callable[[White], np.ndarray]:
        if self._dominant:
            return super().perturbation(region)
        from scipy.signal import fftconvolve

        # Q is a block of the endless lattice's precision, whose square root is a convolution.
        root, domain = self._root, region.domain
        return lambda white: domain * fftconvolve(white(0, len(root) // 2), root, mode="valid")

    @cached_property
    def _root(self) -> np.ndarray:
        for radius in _ROOT_RADII:
            waves = 2 * math.pi * np.fft.fftfreq(4 * radius)
            spectrum = self.spectrum(waves[:, None], waves).clip(0)
            whole = np.fft.fftshift(np.fft.ifft2(np.sqrt(spectrum)).real)
            root = whole[radius : 3 * radius + 1, radius : 3 * radius + 1]
            achieved = np.abs(np.fft.fft2(root, whole.shape)) ** 2
            error = np.max(np.abs(achieved - spectrum) / (spectrum + 1e-12 * spectrum.max()))
            if error < _ROOT_TOLERANCE:
                return root
        warnings.warn(
            f"The stencil is nearly singular, and draws get the variance of its longest waves "
            f"wrong by up to {error:.2%}. Raise its centre a little.",
            ConvergenceWarning,
            stacklevel=2,
        )
        return root

"""The posterior of one window as a sparse linear system.

With prior precision Q, observations y = Ax + e of precision P, and pixels that are known exactly,
the unknown pixels have precision Q + A'PA restricted to them. Several right-hand
sides share that matrix.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from gmrfscale.kernels.assembly import restrict
from gmrfscale.models.field import GaussianModel, White, symmetric
from gmrfscale.models.geometry import Region

# A dozen shapes of leaf are cached, and one of a larger window, such as a tile with its halo.
_CACHED_PIXELS, _LARGE_PIXELS = 300 * 300, 440 * 440


@dataclass(frozen=True)
class Readings:
    """Linear observations of a window: one row of `operator` for each.

    `values` is (right-hand sides, rows). `anchors` gives each row one pixel of the window, which
    decides the tile that counts it. `numbers` names the rows in a way that does not depend on the
    window.
    """

    operator: sp.csr_array
    values: np.ndarray
    precision: np.ndarray
    anchors: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True)
class WindowSystem:
    """The unknowns `pixels` (flat, in a window of `shape`) are ``start + solve(matrix, rhs)``.

    `misfit` holds the quadratic form of the negative log posterior, times two, between each pair of
    right-hand sides at `start`, summed over the pixels that the window counts as its own.
    """

    shape: tuple[int, int]
    pixels: np.ndarray
    matrix: sp.csr_array
    rhs: np.ndarray
    start: np.ndarray
    misfit: np.ndarray

    @property
    def sides(self) -> dict[str, np.ndarray]:
        """What depends on the right-hand sides, as a record."""
        start = self.start if self.start.any() else self.start[:, :1]
        return {"rhs": self.rhs, "start": start, "misfit": self.misfit}

    def with_sides(self, sides: dict[str, np.ndarray]) -> "WindowSystem":
        start = np.broadcast_to(sides["start"], sides["rhs"].shape)
        return replace(self, rhs=sides["rhs"], start=start, misfit=sides["misfit"])


@dataclass(frozen=True)
class _Alike:
    likeness: Hashable
    region: Region = field(compare=False)


@lru_cache(maxsize=12)
def _rectangle_precision(model: GaussianModel, alike: _Alike) -> sp.csr_array:
    # A copy, so that what the region caches is not kept too.
    return symmetric(model.window_precision(replace(alike.region)))


_large_precision = lru_cache(maxsize=1)(_rectangle_precision.__wrapped__)


def prior_precision(model: GaussianModel, region: Region) -> sp.csr_array:
    """Return Q on a window, not to be changed: tiles of one shape, and one latitude, share it."""
    if region.domain.size <= _LARGE_PIXELS and (likeness := region.likeness):
        cached = _rectangle_precision if region.domain.size <= _CACHED_PIXELS else _large_precision
        return cached(model, _Alike(likeness, region))
    return symmetric(model.window_precision(region))


@lru_cache(maxsize=4)
def _rectangle_perturbation(model: GaussianModel, alike: _Alike) -> Callable[[White], np.ndarray]:
    return model.perturbation(replace(alike.region))


def prior_perturbation(model: GaussianModel, region: Region) -> Callable[[White], np.ndarray]:
    """Return `model.perturbation` on a window, shared as its precision is."""
    if region.domain.size <= _CACHED_PIXELS and (likeness := region.likeness):
        return _rectangle_perturbation(model, _Alike(likeness, region))
    return model.perturbation(region)


def assemble(
    prior: sp.csr_array,
    domain: np.ndarray,
    data: np.ndarray,
    precision: np.ndarray,
    readings: tuple[Readings, ...] = (),
    *,
    own: np.ndarray | None = None,
    complete: slice = slice(0),
) -> WindowSystem:
    """Build the system of a window.

    Parameters
    ----------
    prior
        Q over the whole window.
    domain
        (rows, cols): the pixels of the field.
    data
        (right-hand sides, rows, cols): deviations from the prior mean, finite everywhere.
    precision
        (rows, cols): of each pixel's observation. 0 if there is none, infinite if it is exact.
    readings
        Observations of several pixels at once.
    own
        (rows, cols): where to sum the misfit; by default everywhere.
    complete
        The right-hand sides that are known at every pixel, such as covariates. They start at their
        values, which keeps the misfit of a smooth one clear of rounding error.
    """
    exact = (domain & np.isinf(precision)).ravel()
    pixels = np.flatnonzero(domain.ravel() & ~exact)
    weight, data = precision.ravel()[pixels], data.reshape(len(data), -1)
    indptr, indices = (part.astype(np.int32, copy=False) for part in (prior.indptr, prior.indices))
    matrix = sp.csr_array(restrict(indptr, indices, prior.data, pixels, weight), (pixels.size,) * 2)
    if not (readings or data.any()):
        zeros = np.zeros((2, len(data), pixels.size))
        return WindowSystem(
            domain.shape, pixels, matrix, zeros[0], zeros[1], np.zeros((len(data),) * 2)
        )
    # Starting precise observations at their values keeps huge terms P y out of the sums.
    start, given = data * exact, data.take(pixels, axis=1)
    guess = np.zeros_like(given)
    if weight.any():
        diagonal = matrix.data[matrix.indptr[:-1]]
        guess = given * np.divide(weight, diagonal, out=np.zeros_like(weight), where=weight > 0)
    guess[complete] = given[complete]
    push = np.empty_like(start)
    for column, values in enumerate(guess):
        start[column, pixels] = values
        push[column] = prior @ start[column]
    pull = weight * (given - guess)
    counted = np.ones(domain.size, bool) if own is None else own.ravel()
    misfit = (start * counted) @ push.T + ((given - guess) * counted[pixels]) @ pull.T
    rhs = pull - push.take(pixels, axis=1)
    for reading in readings:
        residual = reading.values - (reading.operator @ start.T).T
        weighted = residual * reading.precision
        misfit += (residual * counted[reading.anchors]) @ weighted.T
        operator = reading.operator[:, pixels]
        rhs += weighted @ operator
        matrix = matrix + symmetric(operator.T @ sp.diags_array(reading.precision) @ operator)
    return WindowSystem(domain.shape, pixels, matrix, rhs, guess, misfit)

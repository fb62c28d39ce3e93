"""Patches: windows of observations at some resolution, and their posterior under a model.

A cell of a coarse patch is the mean of the observed pixels in a block. Such means follow the same
model on a coarser lattice closely, and a block that is only partly observed is a noisy reading.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.errors import InputError
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern, TwoScale
from gmrfscale.models.geometry import Region
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.spectral import Lags, variance_within
from gmrfscale.solvers.cholesky import Factor, Refactoriser
from gmrfscale.solvers.system import WindowSystem, assemble


class Candidate(NamedTuple):
    """A model, and a standard deviation of noise besides any that the observations are given."""

    model: GaussianModel
    noise: float = 0.0


@dataclass(frozen=True)
class Patch:
    """Cells of `step` by `step` pixels. Every array is finite.

    Attributes
    ----------
    data
        (right-hand sides, rows, cols): deviations from the prior mean, then each regressor.
    counts
        The number of observed pixels in each cell.
    noise
        The mean variance of their known errors.
    domain
        The cells of the field.
    cuts
        Whether the field goes on beyond the top, bottom, left and right.
    probes
        Like `data`, but at the observed pixel nearest the middle of each cell.
    area
        The number of the field's pixels in each cell.
    holds
        What `data` is in each cell: the "mean", the "middle" pixel, or a pixel from "anywhere".
    cells
        The planes of `gmrfscale.models.surface`, or None if the cells are equal.
    """

    data: np.ndarray
    counts: np.ndarray
    noise: np.ndarray
    domain: np.ndarray
    cuts: tuple[bool, ...] = (False,) * 4
    step: int = 1
    probes: np.ndarray | None = None
    area: np.ndarray | None = None
    holds: Literal["mean", "middle", "anywhere"] = "mean"
    cells: np.ndarray | None = None

    @property
    def observed(self) -> np.ndarray:
        return self.counts > 0

    def region(self) -> Region:
        """Return a new `Region` of the cells. Keep it: it caches the parts of its Laplacian."""
        return Region.plain(self.domain, self.cells)

    def boundary(self, width: int) -> np.ndarray:
        """Mark the cells within `width` of a side beyond which the field goes on."""
        top, bottom, left, right = (width * cut for cut in self.cuts)
        rows, cols = self.domain.shape
        result = np.ones((rows, cols), bool)
        result[top : max(rows - bottom, 0), left : max(cols - right, 0)] = False
        return result


@lru_cache(maxsize=64)
def coarsen(model: GaussianModel, step: int) -> tuple[GaussianModel, float]:
    """Return the model of cells `step` pixels wide, and the variance that a pixel has besides."""
    if step == 1:
        return model, 0.0
    if isinstance(model, Intrinsic):
        detail = model.sigma**2 * math.log(step) / (2 * math.pi) * (model.order == 1)
        return replace(model, sigma=model.sigma * step ** (model.order - 1)), detail
    if not isinstance(model, Matern | TwoScale):
        raise InputError(f"A {type(model).__name__} has no coarser form. Use a Matern or TwoScale.")
    names = ("range",) if isinstance(model, Matern) else ("short_range", "long_range")
    unit = replace(model, sigma=1.0, **{name: getattr(model, name) / step for name in names})
    # Both lattices must have the same spectral density at long wavelengths.
    variance = unit.scale / model.scale * float(step) ** (2 * model.reach - 2)
    return replace(unit, sigma=math.sqrt(variance)), max(model.sigma**2 - variance, 0.0)


@cache
def _two_cells_apart(step: int) -> tuple[Lags, Lags]:
    """Return the lags between pixels from anywhere in such cells, and between the cells."""
    offset = step / math.sqrt(6)
    lags = [(2 * step + along * offset, side * offset) for along in (1, -1) for side in (1, -1)]
    return Lags(np.array([*lags, *(lag[::-1] for lag in lags)])), Lags(np.array([(0, 2), (2, 0)]))


@lru_cache(maxsize=64)
def _displacement(model: GaussianModel, step: int) -> float:
    """Return the noise with which a pixel from anywhere in a cell reads the coarse field.

    A coarse lattice is rougher than the fine one's cell means, so this is less than the variance
    within a cell: it is what makes up the semivariance of near neighbours.
    """
    pairs = zip(_two_cells_apart(step), (model, coarsen(model, step)[0]), strict=True)
    fine, coarse = (lags.of(each).mean() for lags, each in pairs)
    return max(float(fine - coarse), 0.1 * variance_within(model, step))


class Conditioned(NamedTuple):
    """A patch given some of its cells. `solution` has a row a right-hand side. `misfit` holds
    a' S^-1 b for each pair of right-hand sides, S being the covariance of the given cells."""

    system: WindowSystem
    factor: Factor | None
    solution: np.ndarray
    misfit: np.ndarray
    log_determinant: float


class PatchSolver:
    """Conditions one patch on the cells `given`, under one candidate after another."""

    def __init__(self, patch: Patch, given: np.ndarray) -> None:
        self.patch, self.given = patch, given
        self._factorise = Refactoriser(given.shape[1])

    def precision(self, candidate: Candidate) -> np.ndarray:
        """Return that of each cell's observation: 0 unless it is given, infinite if it is exact."""
        patch = self.patch
        if patch.step == 1 and patch.holds == "mean" and not (candidate.noise or patch.noise.any()):
            return np.where(self.given, np.inf, 0.0)
        counts = patch.counts.clip(1)
        variance = (patch.noise + candidate.noise**2) / counts
        if patch.holds == "middle":
            variance = variance + coarsen(candidate.model, patch.step)[1]
        elif patch.holds == "anywhere":
            variance = variance + _displacement(candidate.model, patch.step)
        elif patch.step > 1:
            unseen = (1 / counts - 1 / patch.step**2) * (2 * counts < patch.step**2)
            variance = variance + variance_within(candidate.model, patch.step) * unseen
        with np.errstate(divide="ignore"):
            return np.where(self.given, 1 / variance, 0.0)

    def condition(self, candidate: Candidate, prior: sp.csr_array) -> Conditioned:
        """`prior` is Q on the patch. The log-determinant is that of S, plus that of Q."""
        precision, data = self.precision(candidate), self.patch.data.copy()
        data[0] *= self.given
        system = assemble(prior, self.patch.domain, data, precision, complete=slice(1, None))
        if not system.pixels.size:
            return Conditioned(system, None, system.start, system.misfit, 0.0)
        factor = self._factorise(system.matrix, system.pixels, system.rhs)
        change = factor.solution()
        noisy = precision[self.given & np.isfinite(precision)]
        return Conditioned(
            system,
            factor,
            system.start + change,
            system.misfit - system.rhs @ change.T,
            factor.log_determinant - float(np.log(noisy).sum()),
        )

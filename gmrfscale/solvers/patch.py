"""A window of observations at some resolution, and what a model makes of it.

A cell of a coarse patch is the mean of the observed pixels in a block. Such means follow the same
model on a coarser lattice closely, and a block that is only partly observed is a noisy reading.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.kernels.products import multiply
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern, ProductModel, TwoScale
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.lattice import shifted
from gmrfscale.models.spectral import Lags, variance_within
from gmrfscale.solvers.cholesky import Dissection, Factor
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

    @property
    def observed(self) -> np.ndarray:
        return self.counts > 0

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
    assert isinstance(model, Matern | TwoScale)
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
        self._last: tuple[sp.csr_array, Dissection] | None = None

    @cached_property
    def _data(self) -> np.ndarray:
        data = self.patch.data.copy()
        data[0] *= self.given
        return data

    def _precision(self, candidate: Candidate) -> np.ndarray:
        patch = self.patch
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
        precision = self._precision(candidate)
        system = assemble(prior, self.patch.domain, self._data, precision, complete=slice(1, None))
        if not system.pixels.size:
            return Conditioned(system, None, system.start, system.misfit, 0.0)
        factor = self._dissection(system).factorise(system.matrix, system.rhs)
        change = factor.solution()
        noisy = precision[self.given & np.isfinite(precision)]
        return Conditioned(
            system,
            factor,
            system.start + change,
            system.misfit - system.rhs @ change.T,
            factor.log_determinant - float(np.log(noisy).sum()),
        )

    def _dissection(self, system: WindowSystem) -> Dissection:
        matrix = system.matrix
        if self._last is None or not all(
            np.array_equal(getattr(matrix, part), getattr(self._last[0], part))
            for part in ("indptr", "indices")
        ):
            self._last = matrix, Dissection(matrix, *np.divmod(system.pixels, system.shape[1]))
        return self._last[1]


class Priors:
    """Q on one patch for many models, from parts of the Laplacian that are built once."""

    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        self._parts: dict[int, tuple[sp.csr_array, np.ndarray]] = {}

    def of(self, model: GaussianModel) -> sp.csr_array:
        if not isinstance(model, ProductModel):
            return model.window_precision(self.patch.domain)
        result, *rest = self.terms(model)
        for term in rest:
            parts = multiply(*_arrays(result), *_arrays(term), (2 * model.reach + 1) ** 2)
            result = sp.csr_array(parts, term.shape)
        result.data *= model.scale
        return result

    def terms(self, model: ProductModel) -> list[sp.csr_array]:
        """Return each factor, shift + L."""
        metric = model.metric
        if (turn := int(np.sign(metric.cross))) not in self._parts:
            self._parts[turn] = _laplacian_parts(self.patch.domain, turn)
        pattern, parts = self._parts[turn]
        laplacian = np.array([metric.across, metric.down, abs(metric.cross)]) @ parts[1:]
        return [
            sp.csr_array((laplacian + s * parts[0], pattern.indices, pattern.indptr), pattern.shape)
            for s in model.shifts
        ]


def _laplacian_parts(domain: np.ndarray, turn: int) -> tuple[sp.csr_array, np.ndarray]:
    """Return L's pattern, and on it the identity and L's derivatives by H's across, down and
    absolute cross, for a cross whose sign is `turn`.

    Each of the two triangles in a square of four pixels moves half of the cross from its legs to
    its diagonal.
    """
    offsets = [(0, 1), (0, -1), (1, 0), (-1, 0), *([(1, turn), (-1, -turn)] if turn else [])]
    linked = {offset: domain & shifted(domain, offset) for offset in offsets}
    entries = [(0, 0), *offsets]
    parts = np.zeros((4, len(entries), *domain.shape))
    for slot, (down, across) in enumerate(offsets, 1):
        link = linked[down, across]
        if down and across:
            parts[3, slot] = link * -(linked[down, 0] / 2 + linked[0, across] / 2)
            continue
        parts[2 if down else 1, slot] = -1.0 * link
        if turn:
            side = across * turn, down * turn
            corners = linked[-side[0], -side[1]], linked[down + side[0], across + side[1]]
            parts[3, slot] = link * (corners[0] / 2 + corners[1] / 2)
    parts[:, 0] = -parts.sum(axis=1)
    parts[0, 0] = domain
    present = np.array([domain, *linked.values()]).reshape(len(entries), -1).T
    pixels, slots = np.nonzero(present)
    steps = np.array([down * domain.shape[1] + across for down, across in entries])
    indices = (pixels + steps[slots]).astype(np.int32)
    indptr = np.append(0, np.cumsum(present.sum(axis=1))).astype(np.int32)
    pattern = sp.csr_array((np.ones(indices.size), indices, indptr), (domain.size,) * 2)
    return pattern, parts.reshape(4, -1).take(slots * domain.size + pixels, axis=1)


def _arrays(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    indices, indptr = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return matrix.data, indices, indptr

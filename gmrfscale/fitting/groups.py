"""Small groups of observations, and their likelihood under a stationary model.

Scattered or smeared observations have no Markov boundary to condition on, so a bounded sample of
them is scored by dense algebra. The likelihood is restricted: each group's mean and regression are
free.
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, cast

import numpy as np
from scipy import linalg

from gmrfscale.engine.sources import Source
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.spectral import continuous_shape
from gmrfscale.models.surface import RelativeCells
from gmrfscale.observations.averages import AverageOperator
from gmrfscale.observations.blur import BlurOperator
from gmrfscale.observations.points import PointOperator, corners, nearest, point_groups
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.solvers.likelihood import Evidence
from gmrfscale.solvers.patch import Candidate
from gmrfscale.windows import Tiling, Window

Fittable = PointOperator | AverageOperator | BlurOperator

_JITTER = 1e-10
_TORUS = 64
_CELLS_A_SIDE = 15
_REGULAR_GROUPS = 8
_WINDOWS_COMPARED = 32
_READ_BLOCK = 256
# The lattice field's variance at a pixel is the continuous field's covariance at 0.2 pixels, and
# that of a bilinear mean, on average, at half a pixel.
BLUNTING = {False: 0.2, True: 0.5}


@dataclass(frozen=True)
class Group:
    """Observations at `places` (2, n), with the variances of their known errors."""

    places: np.ndarray
    values: np.ndarray
    known: np.ndarray
    regressors: np.ndarray

    @cached_property
    def basis(self) -> np.ndarray:
        """An orthonormal basis of the constant and the regressors."""
        centred = self.regressors - self.regressors.mean(axis=1, keepdims=True)
        spread = centred.std(axis=1)
        varying = spread > 1e-9 * np.abs(self.regressors).max(axis=1)
        columns = [np.ones(self.values.size), *(centred[varying] / spread[varying, None])]
        return linalg.orth(np.column_stack(columns), 1e-8)

    @cached_property
    def residuals(self) -> np.ndarray:
        centred = self.values - self.values[0]
        return centred - self.basis @ (self.basis.T @ centred)

    @property
    def freedom(self) -> int:
        return self.values.size - self.basis.shape[1]

    def restricted(self, covariance: np.ndarray) -> Evidence:
        """Return the restricted likelihood. Only the lower triangle of `covariance` is read."""
        try:
            factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise SingularError from None
        design = np.column_stack([self.basis, self.residuals])
        white = linalg.solve_triangular(factor, design, lower=True, check_finite=False)
        pivots = np.abs(linalg.qr(white, mode="r", check_finite=False)[0].diagonal())
        log_determinant = 2 * (np.log(factor.diagonal()).sum() + np.log(pivots[:-1]).sum())
        return Evidence(self.freedom, log_determinant, pivots[None, -1:] ** 2)


class GroupLikelihood(ABC):
    """The likelihood of one group. `spacing` and `extent` bound the lengths it shows, in pixels."""

    group: Group
    spacing: float
    extent: float

    @property
    def known_noise(self) -> bool:
        return bool(self.group.known.any())

    @abstractmethod
    def covariance(self, model: ProductModel) -> np.ndarray:
        """Return the covariance without noise, in its lower triangle at least."""

    def evidence(self, candidate: Candidate) -> Evidence:
        covariance = self.covariance(cast(ProductModel, candidate.model))
        errors = self.group.known + candidate.noise**2 + _JITTER * covariance[0, 0]
        return self.group.restricted(covariance + np.diag(errors))

    def without_noise(self) -> "GroupLikelihood":
        other = copy(self)
        other.group = replace(self.group, known=0 * self.group.known)
        return other


def continuous_covariance(model: ProductModel, distance: np.ndarray) -> np.ndarray:
    """Return the covariance of the continuous field that has the model's long waves."""
    return continuous_shape(model.shifts, distance) / (2 * math.pi * model.scale)


class Scattered(GroupLikelihood):
    """A group of points, whose covariance is that of the continuous field."""

    def __init__(self, group: Group, operator: PointOperator, cells: object = None) -> None:
        self.group, self._blunting = group, BLUNTING[operator.bilinear]
        self._lower = np.tri(group.values.size, dtype=bool)
        down, across = (group.places[:, :, None] - group.places[:, None])[:, self._lower]
        if isinstance(cells, RelativeCells):
            down, across = cells.lags(group.places)[:, self._lower]
        elif operator.wrap:
            # Chords, since a covariance of the distance round a cylinder need not be valid.
            width = operator.buckets.shape[1]
            across = width / math.pi * np.sin(math.pi * ((across / width + 0.5) % 1 - 0.5))
        self._lags = np.array([across**2, down**2, -2 * across * down])
        self.extent = max(2.0, math.sqrt(self._lags[:2].sum(axis=0).max()))
        self.spacing = max(1.0, _spacing(group.places))

    def covariance(self, model: ProductModel) -> np.ndarray:
        across, down, cross = model.metric
        distance = np.sqrt([down, across, cross] @ self._lags + self._blunting**2)
        covariance = np.zeros(self._lower.shape)
        covariance[self._lower] = continuous_covariance(model, distance)
        return covariance


def _spacing(places: np.ndarray) -> float:
    distance = np.hypot(*(places[:, :, None] - places[:, None]))
    return float(np.median(np.where(distance > 0, distance, distance.max()).min(axis=1)))


class Regular(GroupLikelihood):
    """A group of the cells of a lattice, whose covariance comes from its spectrum on a torus."""

    def __init__(self, group: Group, operator: AverageOperator | BlurOperator) -> None:
        self.group, self.spacing, self._operator = group, operator.spacing, operator
        self.extent = operator.spacing * _CELLS_A_SIDE
        down, across = (group.places[:, :, None] - group.places[:, None]) % _TORUS
        self._lags = down * _TORUS + across

    def covariance(self, model: ProductModel) -> np.ndarray:
        return _torus_covariance(self._operator, model).take(self._lags)


@lru_cache(maxsize=16)
def _torus_covariance(operator: AverageOperator | BlurOperator, model: ProductModel) -> np.ndarray:
    *waves, power = operator.response(2 * math.pi * np.fft.fftfreq(_TORUS))
    density = (power / model.spectrum(*waves)).sum(axis=0)
    # The likelihood ignores the constant, which at a long range would swamp the rest.
    density[0, 0] = density[0, 1]
    return np.fft.ifft2(density).real


def sample_groups(
    data: ObservedSlice, operator: Fittable, linear_trend: bool, points: np.ndarray | None = None
) -> list[GroupLikelihood]:
    """Return a bounded sample of an operator's observations, or of these of its `points`."""
    if isinstance(operator, PointOperator):
        chosen = operator.groups() if points is None else point_groups(points)
        found = [point_group(data, each) for each in chosen]
    else:
        found = [_cell_group(data, operator, window) for window in _best_windows(data, operator)]
    groups = [
        replace(g, regressors=np.vstack([g.regressors, g.places])) if linear_trend else g
        for g in found
        if g.values.size
    ]
    scattered = partial(Scattered, cells=data.geometry.cells)
    kind: Any = scattered if isinstance(operator, PointOperator) else Regular
    return [kind(group, operator) for group in groups if group.freedom > 0]


def _at(source: Source, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return (..., n): the source at scattered pixels, reading a small window at a time."""
    blocks = np.unique([rows // _READ_BLOCK, cols // _READ_BLOCK], axis=1, return_inverse=True)[1]
    order, parts = np.argsort(blocks.ravel(), kind="stable"), []
    for part in np.split(order, np.flatnonzero(np.diff(blocks.ravel()[order])) + 1):
        down, across = rows[part], cols[part]
        window = Window(down.min(), down.max() + 1, across.min(), across.max() + 1)
        parts.append(source.read(window)[..., down - window.top, across - window.left])
    return np.concatenate(parts, axis=-1)[..., np.argsort(order)]


def in_domain(data: ObservedSlice, points: np.ndarray) -> np.ndarray:
    """Mark the points of an operator's record whose pixels belong to the field."""
    return _at(data.domain, nearest(points[0]), nearest(points[1]) % data.shape[1])


def point_group(data: ObservedSlice, points: np.ndarray) -> Group:
    """Return the points of an operator's record that are in the domain."""
    inside = in_domain(data, points)
    regressors = np.empty((0, inside.size))
    if data.covariates is not None:
        regressors = _bilinear(data, points[0], points[1])
    return Group(
        points[:2, inside], points[2, inside], points[3, inside] ** 2, regressors[:, inside]
    )


def _bilinear(data: ObservedSlice, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    assert data.covariates is not None
    down, across, weights = corners(rows, cols)
    pixels = down.ravel(), across.ravel() % data.shape[1]
    weights = weights * _at(data.domain, *pixels).reshape(-1, 4)
    values = np.nan_to_num(_at(data.covariates, *pixels).astype(float)).reshape(-1, rows.size, 4)
    return (values * weights).sum(axis=2) / weights.sum(axis=1).clip(1e-12)


def _best_windows(data: ObservedSlice, operator: AverageOperator | BlurOperator) -> list[Window]:
    """Return well observed windows from all over the raster."""
    tiling = Tiling(data.shape, math.ceil(_CELLS_A_SIDE * operator.spacing) + operator.reach)
    found: list[tuple[int, Window]] = []
    for number in np.random.default_rng(0).permutation(len(tiling)):
        window = tiling.window(divmod(int(number), tiling.counts[1]))
        if count := operator.readings(window, data.domain.read(window)).numbers.size:
            found.append((count, window))
        if len(found) == _WINDOWS_COMPARED:
            break
    return [window for _, window in sorted(found, key=lambda pair: -pair[0])[:_REGULAR_GROUPS]]


def _cell_group(
    data: ObservedSlice, operator: AverageOperator | BlurOperator, window: Window
) -> Group:
    found = operator.readings(window, data.domain.read(window))
    rows, cols = np.divmod(found.numbers, width := operator.cells[1])
    # A window may straddle the seam of a global raster, where the cells' numbers start again.
    cols = np.unwrap(cols, period=width).astype(int) if width > 4 * _CELLS_A_SIDE else cols
    regressors = np.empty((0, rows.size))
    if data.covariates is not None:
        bands = np.nan_to_num(data.covariates.read(window).astype(float))
        regressors = bands.reshape(len(bands), -1) @ found.operator.T
    return Group(np.array([rows, cols]), found.values[0], 1 / found.precision, regressors)

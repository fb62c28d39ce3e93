"""Small groups of observations, and their likelihood under a stationary model.

Scattered or smeared observations have no Markov boundary to condition on, so a bounded sample of
them is scored by dense algebra. The likelihood is restricted: each group's mean and regression are
free.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import linalg, special

from gmrfscale.engine.sources import Source
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.observations.averages import AverageOperator
from gmrfscale.observations.blur import BlurOperator
from gmrfscale.observations.points import PointOperator, corners, nearest
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Tiling, Window

Fittable = PointOperator | AverageOperator | BlurOperator

_TORUS = 64
_CELLS_A_SIDE = 15
_REGULAR_GROUPS = 8
_WINDOWS_COMPARED = 32
_READ_BLOCK = 256
# The lattice field's variance at a pixel is the continuous field's covariance at 0.2 pixels, and
# that of a bilinear mean, on average, at half a pixel.
_BLUNTING = {False: 0.2, True: 0.5}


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

    def score(self, covariance: np.ndarray) -> tuple[float, float]:
        """Return the log-determinant and the misfit. Only the lower triangle is read."""
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        columns = np.column_stack([self.basis, self.residuals])
        white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
        pivots = np.abs(linalg.qr(white, mode="r", check_finite=False)[0].diagonal())
        return 2 * (np.log(factor.diagonal()).sum() + np.log(pivots[:-1]).sum()), pivots[-1] ** 2


class Sample(Protocol):
    """The groups of one operator. `spacing` and `extent` bound the lengths they show, in pixels."""

    groups: list[Group]
    spacing: float
    extent: float

    def covariances(self, model: ProductModel) -> Iterator[np.ndarray]:
        """Yield each group's covariance without noise, in its lower triangle at least."""


def continuous_covariance(model: ProductModel, distance: np.ndarray) -> np.ndarray:
    """Return the covariance of the continuous field that has the model's long waves."""
    fast, slow = math.sqrt(model.shifts[0]), math.sqrt(model.shifts[1])
    if len(model.shifts) == 3:
        shape = distance**2 * special.kv(2, fast * distance) / (8 * fast**2)
    elif abs(fast - slow) < 1e-4 * fast:
        shape = distance * special.k1(fast * distance) / (2 * fast)
    else:
        shape = (special.k0(slow * distance) - special.k0(fast * distance)) / (fast**2 - slow**2)
    return shape / (2 * math.pi * model.scale)


class Scattered:
    """Groups of points."""

    def __init__(self, groups: list[Group], operator: PointOperator) -> None:
        self.groups, self._blunting = groups, _BLUNTING[operator.bilinear]
        self._lower = [np.tri(group.values.size, dtype=bool) for group in groups]
        self._lags = []
        for group, lower in zip(groups, self._lower, strict=True):
            down, across = (group.places[:, :, None] - group.places[:, None])[:, lower]
            if operator.wrap:
                # Chords, since a covariance of the distance round a cylinder need not be valid.
                width = operator.buckets.shape[1]
                turns = (across / width + 0.5) % 1 - 0.5
                across = width / math.pi * np.sin(math.pi * turns)
            self._lags.append(np.array([across**2, down**2, -2 * across * down]))
        self.extent = max(2.0, *(math.sqrt(lags[:2].sum(axis=0).max()) for lags in self._lags))
        self.spacing = max(1.0, min(_spacing(group.places) for group in groups))

    def without_noise(self) -> "Scattered":
        other = copy(self)
        other.groups = [replace(group, known=0 * group.known) for group in self.groups]
        return other

    def covariances(self, model: ProductModel) -> Iterator[np.ndarray]:
        across, down, cross = model.metric
        for lags, lower in zip(self._lags, self._lower, strict=True):
            distance = np.sqrt([down, across, cross] @ lags + self._blunting**2)
            covariance = np.zeros(lower.shape)
            covariance[lower] = continuous_covariance(model, distance)
            yield covariance


def _spacing(places: np.ndarray) -> float:
    distance = np.hypot(*(places[:, :, None] - places[:, None]))
    return float(np.median(np.where(distance > 0, distance, distance.max()).min(axis=1)))


class Regular:
    """Groups of the cells of a lattice, whose covariance comes from its spectrum on a torus."""

    def __init__(self, groups: list[Group], operator: AverageOperator | BlurOperator) -> None:
        self.groups, self.spacing = groups, operator.spacing
        self.extent = operator.spacing * _CELLS_A_SIDE
        *self._waves, self._power = operator.response(2 * math.pi * np.fft.fftfreq(_TORUS))
        lags = ((g.places[:, :, None] - g.places[:, None]) % _TORUS for g in groups)
        self._lags = [down * _TORUS + across for down, across in lags]

    def covariances(self, model: ProductModel) -> Iterator[np.ndarray]:
        density = (self._power / model.spectrum(*self._waves)).sum(axis=0)
        # The likelihood ignores the constant, which at a long range would swamp the rest.
        density[0, 0] = density[0, 1]
        table = np.fft.ifft2(density).real
        return (table.take(lags) for lags in self._lags)


def sample_groups(data: ObservedSlice, operator: Fittable, linear_trend: bool) -> list[Group]:
    """Return a bounded sample of an operator's observations."""
    if isinstance(operator, PointOperator):
        found = [_point_group(data, points) for points in operator.groups()]
    else:
        found = [_cell_group(data, operator, window) for window in _best_windows(data, operator)]
    groups = [
        replace(g, regressors=np.vstack([g.regressors, g.places])) if linear_trend else g
        for g in found
        if g.values.size
    ]
    return [group for group in groups if group.freedom > 0]


def _at(source: Source, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return (..., n): the source at scattered pixels, reading a small window at a time."""
    blocks = np.unique([rows // _READ_BLOCK, cols // _READ_BLOCK], axis=1, return_inverse=True)[1]
    order, parts = np.argsort(blocks.ravel(), kind="stable"), []
    for part in np.split(order, np.flatnonzero(np.diff(blocks.ravel()[order])) + 1):
        down, across = rows[part], cols[part]
        window = Window(down.min(), down.max() + 1, across.min(), across.max() + 1)
        parts.append(source.read(window)[..., down - window.top, across - window.left])
    return np.concatenate(parts, axis=-1)[..., np.argsort(order)]


def _point_group(data: ObservedSlice, points: np.ndarray) -> Group:
    rows, cols = nearest(points[0]), nearest(points[1]) % data.shape[1]
    inside = _at(data.domain, rows, cols)
    regressors = np.empty((0, rows.size))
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
        layers = np.nan_to_num(data.covariates.read(window).astype(float))
        regressors = layers.reshape(len(layers), -1) @ found.operator.T
    return Group(np.array([rows, cols]), found.values[0], 1 / found.precision, regressors)

"""Predicting each of many stations from its nearest neighbours, by ordinary kriging."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gmrfscale.fitting.groups import BLUNTING, continuous_covariance, in_domain, point_group
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.surface import RelativeCells
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, split

NEIGHBOURS = 16
_ENTRIES_AT_ONCE = 1 << 21
_JITTER = 1e-8


@dataclass(frozen=True)
class Stations:
    """The points of a table that are in the domain, in an order that does not depend on the tiling.

    `points` is laid out like an operator's record. `positions` (n, axes) are in pixels, on the
    plane, the cylinder or the sphere. `residuals` are the values less their regression on any
    covariates, and `noise` is the variance of their errors.
    """

    points: np.ndarray
    positions: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    blunting: float

    @classmethod
    def of(cls, data: ObservedSlice, operator: PointOperator) -> "Stations":
        points = operator.inside(Window(0, data.shape[0], 0, data.shape[1] + data.wrap))
        points = points[:, points[1] < data.shape[1]]
        points = points[:, np.lexsort(points[:3])]
        points = points[:, in_domain(data, points)] if points.size else points
        residuals = point_group(data, points).residuals if points.size else points[2]
        noise = points[3] ** 2 + operator.fitted**2
        return cls(points, _positions(data, points), residuals, noise, BLUNTING[operator.bilinear])

    def __len__(self) -> int:
        return self.residuals.size

    def subset(self, chosen: np.ndarray) -> "Stations":
        arrays = {name: getattr(self, name)[chosen] for name in ("positions", "residuals", "noise")}
        return replace(self, points=self.points[:, chosen], **arrays)

    def nearest(
        self, targets: np.ndarray, among: np.ndarray, count: int = NEIGHBOURS
    ) -> np.ndarray:
        """Return (targets, count): each one's nearest stations `among` some, other than itself."""
        count = min(count, among.size - 1)
        found = among[KDTree(self.positions[among]).query(self.positions[targets], count + 1)[1]]
        order = np.argsort(found == targets[:, None], axis=1, kind="stable")
        return np.take_along_axis(found, order[:, :count], axis=1)

    def krige(
        self, model: ProductModel, targets: np.ndarray, neighbours: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each target's error, and the variance of the field's part of it."""
        places = self.positions
        if places.shape[1] == 2:
            across, down, cross = model.metric
            places = places @ np.linalg.cholesky([[across, -cross], [-cross, down]])
        lags = np.geomspace(self.blunting, np.linalg.norm(np.ptp(places, axis=0)) + 2, 512)
        table = continuous_covariance(model, lags)
        table = table[0] - table
        size, unit = neighbours.shape[1], table.max() + self.noise.mean()
        error, variance = np.empty((2, targets.size))
        for run in split(range(targets.size), _ENTRIES_AT_ONCE // (size + 1) ** 2):
            part = slice(run.start, run.stop)
            members = np.column_stack([neighbours[part], targets[part]])
            at = places[members]
            squares = np.square(at[:, :, None] - at[:, None]).sum(axis=-1) + self.blunting**2
            system = np.interp(np.log(squares) / 2, np.log(lags), -table / unit)
            loads = np.column_stack([system[:, -1, :-1], np.ones(len(at))])
            system[:, -1], system[:, :, -1], system[:, -1, -1] = 1, 1, 0
            diagonal = np.arange(size)
            system[:, diagonal, diagonal] += self.noise[neighbours[part]] / unit + _JITTER
            weights = np.linalg.solve(system, loads[..., None])[..., 0]
            values = self.residuals[members]
            error[part] = values[:, -1] - (weights[:, :-1] * values[:, :-1]).sum(axis=1)
            variance[part] = unit * (-(weights * loads).sum(axis=1)).clip(_JITTER)
        return error, variance


def _positions(data: ObservedSlice, points: np.ndarray) -> np.ndarray:
    (rows, cols), cells = points[:2], data.geometry.cells
    if isinstance(cells, RelativeCells):
        return cells.surface.positions(rows, cols).T / math.sqrt(abs(np.linalg.det(cells.pixel)))
    if not data.wrap:
        return np.column_stack([rows, cols])
    radius = data.shape[1] / (2 * math.pi)
    return np.column_stack([rows, radius * np.cos(cols / radius), radius * np.sin(cols / radius)])

"""The posterior of a model's parameters, as a few weighted points to integrate over.

As in INLA, the density is standardised by its mode and its curvature there, and explored on a
lattice for as far as it has mass. The design is a few of the lattice's points, with positive
weights that integrate smooth functions as the whole does. The coordinates are logarithms of
parameters, so that a unit is a natural length in all of them.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from gmrfscale.fitting.search import minimise
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.surface import METRES
from gmrfscale.solvers.cholesky import SingularError

LogDensity = Callable[[np.ndarray], float]

# By the number of dimensions, the lattice's spacing in sds.
_SPACING = {1: 0.75, 2: 1.25, 3: 1.5, 4: 1.75}
_WIDEST_SPACING = 0.8
_DEEPEST_DROP = 7.0
_MAX_NODES = 1200
MAX_POINTS = 40
_TOLERANCE = 0.002
PRIOR_SD = 1.5
_NAMES = ("range", "short_range", "long_range", "sigma")
_SHORT_RANGE = 2.0
_SEARCHED_SDS = 8
_IMPOSSIBLE = -1e12


@dataclass(frozen=True)
class Design:
    """The quadrature rule for the parameters' posterior.

    `points` with their `weights`, and for quantiles a dense `cloud` with its `masses`.

    `complete` says that the mode was found and the lattice reached the end of the mass.
    """

    mode: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    cloud: np.ndarray
    masses: np.ndarray
    complete: bool


def explore(
    log_density: LogDensity, start: np.ndarray, bounds: np.ndarray, widest: float
) -> Design:
    """Find the mode within `bounds` and lay the design round it. No sd exceeds `widest`."""
    best = minimise(
        lambda points: [-log_density(x) for x in points],
        start,
        bounds.T,
        tolerance=1e-4,
        size=10,
        nudge=1e-3,
    )
    mode, peak = best.x, -best.cost

    def drop(offset: np.ndarray) -> float:
        return peak - log_density(mode + offset)

    # The first differences find the scale, and the second are taken one sd apart.
    axes = _standardise(drop, _standardise(drop, 0.05 * np.eye(len(mode)), widest), widest)
    axes *= np.minimum(_SPACING[len(mode)], _WIDEST_SPACING / np.linalg.norm(axes, axis=0))
    found = _flood(lambda node: drop(axes @ node), len(mode))
    nodes, drops = np.array(list(found), float), np.array(list(found.values()))
    drops = (drops - drops.min()).clip(max=4 * _DEEPEST_DROP)
    weights = _reduce(nodes @ axes.T, np.exp(-drops))
    cloud, masses = _refine(nodes, drops)
    points, complete = (
        mode + nodes[weights > 0] @ axes.T,
        best.converged and len(nodes) < _MAX_NODES,
    )
    return Design(mode, points, weights[weights > 0], mode + cloud @ axes.T, masses, bool(complete))


def _standardise(drop: LogDensity, steps: np.ndarray, widest: float) -> np.ndarray:
    """Return the principal axes as columns one sd long, by differences along those of `steps`."""
    curvature = np.diag([drop(step) + drop(-step) for step in steps.T])
    for i, j in combinations(range(len(steps)), 2):
        both = steps[:, i] + steps[:, j]
        mixed = (drop(both) + drop(-both) - curvature[i, i] - curvature[j, j]) / 2
        curvature[i, j] = curvature[j, i] = mixed
    inverse = np.linalg.inv(steps)
    values, vectors = np.linalg.eigh(inverse.T @ curvature @ inverse)
    return vectors / np.sqrt(values.clip(widest**-2))


def _flood(drop: LogDensity, dimensions: int) -> dict[tuple[int, ...], float]:
    """Return the drop at each node, going outwards from the origin by the densest first."""
    origin = (0,) * dimensions
    found, waiting = {origin: 0.0}, [(0.0, origin)]
    while waiting and waiting[0][0] < _DEEPEST_DROP and len(found) < _MAX_NODES:
        _, centre = heapq.heappop(waiting)
        for axis, step in product(range(dimensions), (1, -1)):
            node = (*centre[:axis], centre[axis] + step, *centre[axis + 1 :])
            if node not in found:
                found[node] = drop(np.array(node))
                heapq.heappush(waiting, (found[node], node))
    return found


def _reduce(points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return weights, mostly zero, that integrate smooth functions as the masses do.

    This is kernel quadrature, for bumps of unit width, exponentials and quadratics. Each step adds
    the point that is served worst and refits the weights, so a wide density takes more points.
    """
    masses = masses / masses.sum()
    points = points - masses @ points
    quadratic = (1 + points @ np.linalg.solve(points.T * masses @ points, points.T)) ** 2
    bumps = np.exp(-cdist(points, points, "sqeuclidean") / 2)
    growth = np.exp(points - np.log(masses @ np.exp(2 * points)) / 2) ** 2
    values, vectors = np.linalg.eigh(bumps + quadratic / 16 + growth @ growth.T)
    features = (vectors * np.sqrt(values.clip(0))).T
    target, sizes = features @ masses, np.linalg.norm(features, axis=0)
    missed, weights = target, np.zeros(len(points))
    for _ in range(10 * MAX_POINTS):
        chosen = np.union1d(np.flatnonzero(weights), np.argmax(missed @ features / sizes))
        weights[chosen] = nnls(features[:, chosen], target, maxiter=2000)[0]
        missed = target - features @ weights
        if np.linalg.norm(missed) < _TOLERANCE or np.count_nonzero(weights) == MAX_POINTS:
            break
    return weights / weights.sum()


def _refine(nodes: np.ndarray, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spread points through each node's cell, and weigh them by the interpolated density."""
    offsets = qmc.Sobol(nodes.shape[1], scramble=False).random_base2(6) + 2.0**-7 - 0.5
    cloud = (nodes[:, None] + offsets).reshape(-1, nodes.shape[1])
    between = RBFInterpolator(nodes, drops, kernel="cubic", degree=1)(cloud)
    return cloud, np.exp(between.min() - between)


def with_parameters(
    model: GaussianModel, values: dict[str, float], operator: int | None
) -> GaussianModel:
    """Return the model with these values. The noise is that of `operator`, or of the pixels."""
    changes: dict[str, Any] = {name: value for name, value in values.items() if name != "noise"}
    if "noise" in values:
        record = model.record
        if operator is not None:
            noises = (record.observation_noise or {}) | {str(operator): values["noise"]}
            record = replace(record, observation_noise=noises)
        if operator is None or (operator == 0 and record.noise == fitted_noise(model, 0)):
            record = replace(record, noise=values["noise"])
        changes["fit"] = record
    return replace(model, **changes)


def fitted_noise(model: GaussianModel, operator: int | None) -> float:
    """Return the noise in a model's record, for an observation operator or for the pixels."""
    others = model.record.observation_noise or {}
    return (model.record.noise if operator is None else others.get(str(operator))) or 0.0


@dataclass(frozen=True)
class Parameters:
    """Log-normal priors with these `medians`, on some parameters of `model`."""

    model: GaussianModel
    medians: dict[str, float]
    operator: int | None
    pixel: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        model: GaussianModel,
        side: int,
        scale: float,
        fit_noise: bool,
        operator: int | None,
        pixel: np.ndarray | None = None,
    ) -> "Parameters":
        """`side` is the raster's longer one, and `scale` the likely sd of the field.

        A model on the ground needs the `pixel` of `GaussianModel.to_units`.
        """
        medians = {"range": side / 4, "long_range": side / 4, "short_range": _SHORT_RANGE}
        if pixel is not None:
            unit = math.sqrt(abs(np.linalg.det(pixel))) / METRES[model.units]
            medians = {name: unit * length for name, length in medians.items()}
            scale /= unit ** max(model.flat_degree, 0)
        medians |= {"sigma": scale, "noise": scale / 10}
        names = [name for name in _NAMES if hasattr(model, name)] + ["noise"] * fit_noise
        return cls(model, {name: medians[name] for name in names}, operator, pixel)

    def _values(self, point: np.ndarray) -> dict[str, float]:
        return dict(zip(self.medians, map(math.exp, point), strict=True))

    def posterior(self, log_likelihood: Callable[[GaussianModel], float]) -> dict[str, Any]:
        """Return the `mode`, the design's `points` and `weights`, and `parameters` in brief."""
        centre = np.log(list(self.medians.values()))

        def log_density(point: np.ndarray) -> float:
            try:
                model = with_parameters(self.model, self._values(point), self.operator)
                fit = log_likelihood(model.to_units("pixels", self.pixel))
            except SingularError:
                return _IMPOSSIBLE
            return fit - float(((point - centre) ** 2).sum()) / (2 * PRIOR_SD**2)

        given = vars(self.model) | {"noise": fitted_noise(self.model, self.operator)}
        start = np.log([given[name] or median for name, median in self.medians.items()])
        bounds = centre[:, None] + _SEARCHED_SDS * PRIOR_SD * np.array([-1, 1])
        design = explore(log_density, start, bounds, 2 * PRIOR_SD)
        cloud = np.exp(design.cloud)
        if "short_range" in self.medians:
            cloud[:, :2].sort(axis=1)
        quantiles = np.quantile(
            cloud, [0.5, 0.025, 0.975], axis=0, weights=design.masses, method="inverted_cdf"
        ).T.tolist()
        summary = {
            name: {"median": median, "low": low, "high": high, "prior_median": prior}
            for (name, prior), (median, low, high) in zip(
                self.medians.items(), quantiles, strict=True
            )
        }
        return {
            "mode": self._values(design.mode),
            "points": [self._values(point) for point in design.points],
            "weights": design.weights.tolist(),
            "parameters": summary,
            "complete": design.complete,
        }

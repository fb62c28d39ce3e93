"""Points along tracks: dense on a few lines, while the map lies between the lines.

Near pairs all point along a track, so they cannot show an anisotropy, and their likelihood says
little of the distances at which the map is predicted. Models are therefore also fitted to points
that are thinned to those distances, and are compared on points whose own track is hidden.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from gmrfscale.fitting.neighbours import Stations
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.solvers.patch import Candidate
from gmrfscale.solvers.scores import HALF_WIDTH, crps

_FEWEST_POINTS, _PROBES, _TARGETS, _NEIGHBOURS = 200, 2000, 600, 40
# On tracks, a point's neighbours are this much longer than wide, and nearer than the map's pixels.
_ELONGATION, _NEARER = 4.0, 1.5
_MOST_CHANGE = 2.0


def thinned(positions: np.ndarray, spacing: float) -> np.ndarray:
    """Return the numbers of points that are `spacing` apart, and leave no others further away."""
    _, first = np.unique(np.floor(positions / (spacing / 4)), axis=0, return_index=True)
    tree, free, kept = KDTree(positions[first]), np.ones(first.size, bool), []
    for number in range(first.size):
        if free[number]:
            kept.append(first[number])
            free[tree.query_ball_point(tree.data[number], spacing)] = False
    return np.array(kept)


@dataclass(frozen=True)
class Tracks:
    """Stations on tracks, and the `distances` to them from places between the tracks."""

    stations: Stations
    distances: np.ndarray

    @classmethod
    def of(cls, stations: Stations) -> "Tracks | None":
        """Return the tracks, or None if the stations are scattered or clustered."""
        places = np.unique(stations.positions, axis=0)
        if len(places) < _FEWEST_POINTS:
            return None
        tree, random = KDTree(places), np.random.default_rng(0)
        some = places[random.integers(len(places), size=_PROBES)]
        apart, near = tree.query(some, 7)
        centred = places[near] - places[near].mean(axis=1, keepdims=True)
        length, width = np.linalg.svd(centred, compute_uv=False).T[:2]
        if np.mean(length > _ELONGATION * width) < 0.5:
            return None
        # Places between two points lie within the survey, whatever its outline.
        steps = random.permutation(some) - some
        between = some + random.random((_PROBES, 1)) * steps
        if places.shape[1] == 3:
            # A chord passes under the ground, which is a sphere or a cylinder about the first axis.
            radii = np.linalg.norm(some, axis=1)
            axes = slice(None) if np.ptp(radii) < 1e-2 * radii[0] else slice(1, None)
            radius, inner = (np.linalg.norm(x[:, axes], axis=1) for x in (some, between))
            between[:, axes] *= (radius / inner.clip(1e-9))[:, None]
        distances = tree.query(between)[0]
        sparse = np.median(distances) > max(_NEARER * np.median(apart[:, 1]), 1)
        return cls(stations, distances) if sparse else None

    @property
    def spacing(self) -> float:
        """The usual distance between tracks. A place is on average a quarter of it from one."""
        return 4 * float(np.median(self.distances))

    def held_out(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the errors of points with nothing near them, and the field's and noise's variance.

        Each is predicted from beyond a radius of half to one spacing of the tracks.
        """
        stations = self.stations.subset(thinned(self.stations.positions, self.spacing / 4))
        stations = replace(stations, noise=stations.points[3] ** 2 + candidate.noise**2)
        random, count = np.random.default_rng(0), len(stations)
        targets = random.permutation(count)[:_TARGETS]
        most = min(2 * _NEIGHBOURS, count)
        apart, near = KDTree(stations.positions).query(stations.positions[targets], most)
        hidden = (apart < self.spacing * random.uniform(0.5, 1, (targets.size, 1))).sum(axis=1)
        hidden = hidden.clip(max=most // 2)
        neighbours = np.take_along_axis(near, hidden[:, None] + np.arange(most // 2), axis=1)
        found = stations.krige(cast(ProductModel, candidate.model), targets, neighbours)
        return *found, stations.noise[targets]

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """Return the candidate of least CRPS, scaled so that its 95% intervals hold."""
        scored = []
        for model, noise in candidates:
            error, variance, known = self.held_out(Candidate(model, noise))
            needed = np.quantile((error / HALF_WIDTH) ** 2 / (variance + known), 0.95)
            factor = float(np.clip(math.sqrt(needed), 1 / _MOST_CHANGE, _MOST_CHANGE))
            score = crps(error, factor * np.sqrt(variance + known)).mean()
            sigma = factor * cast(ProductModel, model).sd
            scored.append((score, Candidate(replace(model, sigma=sigma), factor * noise)))  # type: ignore[call-arg]
        return min(scored, key=lambda pair: pair[0])[1]

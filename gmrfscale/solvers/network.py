"""A network of stations as a Markov field, each station conditioned on near earlier ones.

That is Vecchia's approximation. It is exact for a network of up to 31 stations.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from gmrfscale.kernels.network import substitute
from gmrfscale.models.stations import Component

_PARENTS, _FEWER_PARENTS, _LARGE = 30, 16, 1000
_BLOCK_VALUES = 1 << 21


@dataclass(frozen=True, eq=False)
class Network:
    """Stations at `spots` in space. A station with too few `parents` names itself for the rest."""

    spots: np.ndarray
    order: np.ndarray
    parents: np.ndarray
    _modelled: dict[tuple[Component, float], np.ndarray] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        return Network, (self.spots, self.order, self.parents)

    @classmethod
    def of(cls, spots: np.ndarray) -> "Network":
        count = len(spots)
        order = np.random.default_rng(0).permutation(count)
        most = max(min(_PARENTS if count <= _LARGE else _FEWER_PARENTS, count - 1), 1)
        parents, start = np.empty((count, most), int), 0
        while start < count:
            # At least half of those searched are earlier, so enough of the nearest are.
            stop = min(max(2 * start, 4 * most), count)
            ranks, wanted = np.arange(start, stop)[:, None], range(1, 1 + min(4 * most, stop))
            near = KDTree(spots[order[:stop]]).query(spots[order[start:stop]], list(wanted))[1]
            near = np.take_along_axis(near, np.argsort(near >= ranks, kind="stable")[:, :most], 1)
            parents[order[start:stop]], start = order[np.minimum(near, ranks)], stop
        return cls(spots, order, parents)

    def families(self, stations: np.ndarray) -> np.ndarray:
        """Return each station's parents and then itself."""
        return np.column_stack([self.parents[stations], stations])

    def covariances(
        self, component: Component, stations: np.ndarray, level: float = 0.0
    ) -> np.ndarray:
        """Return the covariance within each family, with a `level` of this sd that all share."""
        spots = self.spots[self.families(stations)]
        distances = np.linalg.norm(spots[:, :, None] - spots[:, None], axis=-1)
        return component.covariance(distances) + level**2

    def rows(self, covariances: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """Return the weights that turn each family's values into its station's white innovation."""
        real = self.families(stations) != stations[:, None]
        real[:, -1] = True
        identity = np.eye(real.shape[1])
        covariances = np.where(real[:, :, None] & real[:, None], covariances, identity)
        last = np.linalg.solve(covariances, identity[:, -1:])[..., 0]
        return last / np.sqrt(last[:, -1:])

    def root(
        self,
        component: Component,
        level: float = 0.0,
        replicates: np.ndarray | None = None,
        weight: float = 0.0,
    ) -> "NetworkRoot":
        """Return the root of a precision, with this `weight` on the covariance of `replicates`."""
        if replicates is None and (component, level) in self._modelled:
            return NetworkRoot(self, self._modelled[component, level])
        size = self.parents.shape[1] + 1
        width = max(size, 0 if replicates is None else replicates.shape[1])
        parts, blocks = [], 1 + len(self.spots) * size * width // _BLOCK_VALUES
        for stations in np.array_split(np.arange(len(self.spots)), blocks):
            covariances = self.covariances(component, stations, level)
            if replicates is not None:
                shown = scatter(replicates[self.families(stations)])
                covariances = (1 - weight) * covariances + weight * shown
            parts.append(self.rows(covariances, stations))
        weights = np.concatenate(parts)
        if replicates is None:
            self._modelled[component, level] = weights
        return NetworkRoot(self, weights)


def scatter(replicates: np.ndarray) -> np.ndarray:
    """Return the mean products of (..., stations, replicates)."""
    return replicates @ replicates.swapaxes(-1, -2) / replicates.shape[-1]


@dataclass(frozen=True, eq=False)
class NetworkRoot:
    """The sparse W whose W'W is a precision, as the `weights` of each family."""

    network: Network
    weights: np.ndarray

    @cached_property
    def matrix(self) -> sp.csr_array:
        count, size = self.weights.shape
        columns = self.network.families(np.arange(count)).ravel()
        rows = np.repeat(np.arange(count), size)
        return sp.csr_array((self.weights.ravel(), (rows, columns)), (count, count))

    def solve(self, loads: np.ndarray, pivots: np.ndarray | None) -> np.ndarray:
        """Overwrite (stations, draws, dates) loads with their solution under W'W.

        `pivots` replace the reciprocals of W's diagonal, date by date.
        """
        pivots = 1 / self.weights[:, -1:] if pivots is None else pivots
        flat, network = np.ascontiguousarray(loads).reshape(len(loads), -1), self.network
        substitute(network.order, network.parents, self.weights, pivots, flat)
        return flat.reshape(loads.shape)

    def regression(
        self, regressors: np.ndarray, sd: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain from values to coefficients, and a root of the coefficients' covariance.

        `sd` is that of their prior. What the stations cannot tell apart is left at zero.
        """
        white = self.matrix @ regressors
        values, vectors = np.linalg.eigh(white.T @ white + np.eye(white.shape[1]) / sd**2)
        root = vectors / np.sqrt(np.where(values > 1e-12 * values.max(), values, np.inf))
        return root @ root.T @ (self.matrix.T @ white).T, root

"""The posterior of a table of stations by dates, given the entries that are observed.

The table is B F' + A, for each station's lasting coefficients B on the basis F in time, and its
anomalies A. The unknowns are B and the anomalies of the missing entries. Conjugate gradients solve
for them, side by side as (stations, draws, dates + terms).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.models.slice_covariance import Whitener
from gmrfscale.models.stations import StationModel, time_whitener
from gmrfscale.solvers.network import Network, NetworkRoot

MAX_ITERATIONS = 2000
# In posterior sds, by the preconditioned residual: for the mean, for draws, and for a fit's.
_MEAN_TOLERANCE, _DRAW_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 1e-2, 5e-2
_RIDGE = 1e-2


class Completed(NamedTuple):
    """`anomalies` as (stations, draws, dates), and `lasting` as (stations, draws, terms)."""

    anomalies: np.ndarray
    lasting: np.ndarray
    converged: bool

    def table(self, basis: np.ndarray) -> np.ndarray:
        return self.anomalies + _times(self.lasting, basis.T)


def least_squares(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each station's coefficients on its own, with a little shrinkage of the season."""
    seen, terms = np.isfinite(values), basis.shape[1]
    normal = (seen @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)).reshape(
        -1, terms, terms
    )
    ridge = np.diag(_RIDGE * (np.arange(terms) > 0))
    return np.linalg.solve(normal + ridge, (np.nan_to_num(values) @ basis)[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Completion:
    """`values` with NaN gaps. `space` and `time` whiten the anomalies, and `priors` each term."""

    values: np.ndarray
    basis: np.ndarray
    space: NetworkRoot
    time: Whitener
    priors: list[Whitener]

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        days: np.ndarray,
        network: Network,
        regressors: np.ndarray,
        model: StationModel,
    ) -> "Completion":
        priors = []
        for component in model.components:
            # The regression's coefficients are flat, so the prior says nothing along them.
            root = network.root(component).matrix
            free = orth(root @ regressors)
            priors.append(Whitener(root, free, np.ones(free.shape[1])))
        space, time = network.root(model.fading, model.level), time_whitener(model.memory, days)
        return cls(values, model.basis(days), space, time, [priors[n] for n in model.owners])

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.isfinite(self.values)[:, None]

    def _spread(self, x: np.ndarray) -> np.ndarray:
        dates = len(self.basis)
        return np.where(self._seen, _times(x[..., dates:], -self.basis.T), x[..., :dates])

    def _gather(self, loads: np.ndarray) -> np.ndarray:
        held = loads * self._seen
        return np.concatenate([loads - held, _times(held, -self.basis)], axis=2)

    def _whiten(self, anomalies: np.ndarray) -> np.ndarray:
        across = self.space.matrix @ anomalies.reshape(len(anomalies), -1)
        return self.time.whiten(across.reshape(-1, len(self.basis)))

    def _loads(self, white: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
        """Apply the transpose of the whole system's root."""
        count, dates = self.values.shape
        loads = self.space.matrix.T @ self.time.colour(white).reshape(count, -1)
        result = self._gather(loads.reshape(count, -1, dates))
        for number, (prior, term) in enumerate(zip(self.priors, terms, strict=True), dates):
            result[..., number] += prior.colour(term).T
        return result

    def _product(self, anomalies: np.ndarray, lasting: np.ndarray) -> np.ndarray:
        terms = [prior.whiten(term) for prior, term in zip(self.priors, lasting.T, strict=True)]
        return self._loads(self._whiten(anomalies), terms)

    @cached_property
    def _preconditioner(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pivots of each date's factor, the dates' precisions, and each station's inverse.

        The factor is the root's own on the missing stations, so it is exact for an empty date.
        """
        seen, squares, basis = self._seen[:, 0], self.space.matrix.power(2), self.basis
        pivots = np.where(seen, 0, (self.space.weights[:, -1:] ** 2 + squares.T @ seen) ** -0.5)
        white = np.stack([self.time.whiten(seen * term) for term in basis.T], axis=1)
        blocks = white @ white.swapaxes(1, 2) * squares.sum(axis=0)[:, None, None]
        own = np.array([prior.triangle.power(2).sum(axis=0) for prior in self.priors]).T
        return (
            pivots,
            self.time.diagonal(),
            np.linalg.inv(blocks + own[..., None] * np.eye(len(own.T))),
        )

    @cached_property
    def _exchange(self) -> np.ndarray:
        """The covariance between terms of a shift from the anomalies to the lasting part."""
        design, own = self.time.whiten(self.basis.T), self.space.weights[:, -1]
        ratios = [np.mean((prior.triangle.diagonal() / own) ** 2) for prior in self.priors]
        return np.linalg.inv(design @ design.T + np.diag(ratios))

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve for each date, for each station, and for shifts that leave the table as it is."""
        (pivots, precisions, inverses), dates = self._preconditioner, len(self.basis)
        missing, lasting = residual[..., :dates], residual[..., dates:]
        shifts = self.space.solve((lasting - _times(missing, self.basis)), None)
        shifts = _times(shifts, self._exchange)
        missing = self.space.solve(missing / precisions, pivots)
        missing -= ~self._seen * _times(shifts, self.basis.T)
        return np.concatenate([missing, lasting @ inverses + shifts], axis=2)

    def _solve(self, residual: np.ndarray, tolerance: float) -> Completed:
        dates = len(self.basis)
        enough = tolerance**2 * (np.count_nonzero(~self._seen) + len(residual) * len(self.priors))
        x, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.inf
        for _ in range(MAX_ITERATIONS):
            smooth = self._precondition(residual)
            energy = np.einsum("sdt,sdt->d", residual, smooth)[:, None]
            if not (active := energy > enough).any():
                break
            direction = smooth + energy / before * direction
            image = self._product(self._spread(direction), direction[..., dates:])
            step = active * energy / np.einsum("sdt,sdt->d", direction, image)[:, None].clip(1e-300)
            x += step * direction
            residual -= step * image
            before = energy.clip(1e-300)
        return Completed(self._spread(x), x[..., dates:], not active.any())

    def _about_start(self, loads: np.ndarray | float, tolerance: float) -> Completed:
        lasting = least_squares(self.values, self.basis)[:, None]
        anomalies = np.nan_to_num(self.values[:, None] - lasting @ self.basis.T)
        change = self._solve(loads - self._product(anomalies, lasting), tolerance)
        return Completed(anomalies + change.anomalies, lasting + change.lasting, change.converged)

    def _noise(self, seed: int, draws: range) -> np.ndarray:
        (count, dates), keys = self.values.shape, (stream(seed, "stations", n) for n in draws)
        places = np.arange(count), np.arange(dates + len(self.priors))
        white = np.stack([normal_field(key, *places) for key in keys], axis=1)
        return self._loads(white[..., :dates].reshape(-1, dates), list(white[..., dates:].T))

    def mean(self) -> Completed:
        return self._about_start(0.0, _MEAN_TOLERANCE)

    def deviations(self, seed: int, draws: range) -> tuple[Completed, np.ndarray]:
        """Return posterior draws less the mean, and the missing entries' variances, summed.

        Each is its exact variance given all else, plus the square of its mean given all else.
        """
        noise = self._noise(seed, draws)
        found = self._solve(noise.copy(), _DRAW_TOLERANCE)
        least = 1 / np.outer(self.space.matrix.power(2).sum(axis=0), self.time.diagonal())[:, None]
        means = found.table(self.basis) - least * noise[..., : len(self.basis)]
        return found, np.sum(least + means**2, axis=1)

    def tables(self, draws: range) -> np.ndarray:
        """Return roughly solved draws of the whole table, as (stations, draws, dates)."""
        return self._about_start(self._noise(0, draws), _ROUGH_TOLERANCE).table(self.basis)


def _times(array: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``array @ matrix`` by one call of BLAS, not one for each station."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], -1)


def replicates(table: np.ndarray, basis: np.ndarray, time: Whitener) -> np.ndarray:
    """Return the independent anomalies that a complete table holds, whatever its lasting part."""
    both = time.whiten(np.vstack([basis.T, table]))
    for term in range(basis.shape[1]):
        # A Householder reflection gathers each term of the basis in one column.
        mirror = both[term, term:].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        both[:, term:] -= np.outer(both[:, term:] @ mirror, 2 * mirror / (mirror @ mirror))
    return both[basis.shape[1] :, basis.shape[1] :]

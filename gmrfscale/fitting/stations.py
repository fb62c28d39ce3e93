"""Fitting a `StationModel` by stochastic expectation-maximisation.

Each round draws the missing entries of the table, and maximises restricted likelihoods of the
best observed stations: of the anomalies in time, of the anomalies in space, and of the lasting
fields.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.fitting.families import Space
from gmrfscale.fitting.likelihood import Maximiser
from gmrfscale.fitting.search import minimise
from gmrfscale.fitting.station_trials import empirical_weight, inflation
from gmrfscale.models.gaussian import TwoScale
from gmrfscale.models.record import FitRecord
from gmrfscale.models.slice_covariance import SliceCovariance
from gmrfscale.models.stations import (
    MOST_HARMONICS,
    Component,
    StationModel,
    seasonal_basis,
    time_whitener,
)
from gmrfscale.observations.points import point_groups
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.solvers.completion import Completion, least_squares, replicates
from gmrfscale.solvers.likelihood import Evidence
from gmrfscale.solvers.network import Network
from gmrfscale.solvers.patch import Candidate

YEAR = 365.2425
FEWEST_STATIONS = 4
_SEASONAL_YEARS, _SPARE_DATES = 1.1, 3
# The search measures lengths in this many parts of the network's extent.
_EXTENT = 200
_KNOTS, _JITTER = np.append(0, np.geomspace(1e-3, 1.01 * _EXTENT, 4000)), 1e-7
_PRIOR_SD, _USUAL_NOISE, _TOLERANCE = 2.5, 0.3, 0.02
_ROUNDS, _LEFT_OF_GUESS = (2, 12), 0.02
_WINDOW_DATES, _WINDOWS = 400, 4
# In stations: how hard each date's scale is drawn to the typical one.
_SCALE_PRIOR = 20
_FEW, _MUCH = 20, 0.3


class StationTable(NamedTuple):
    """Stations by dates, with NaN gaps. `places` are their rows and columns on the grid.

    The `network` has its distances in `units`, and the first of the `regressors` is the constant.
    """

    values: np.ndarray
    days: np.ndarray
    places: np.ndarray
    network: Network
    units: str
    regressors: np.ndarray

    def completion(self, model: StationModel) -> Completion:
        return Completion.of(self.values, self.days, self.network, self.regressors, model)


def _whitened(covariance: np.ndarray, regressors: np.ndarray, values: np.ndarray) -> Any:
    """Return the white residuals of the columns of `values`, and the restricted determinant."""
    try:
        factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise SingularError from None
    design, white = (
        linalg.solve_triangular(factor, each, lower=True, check_finite=False)
        for each in (regressors, values)
    )
    basis, pivots = np.linalg.qr(design)
    determinant = 2 * (np.log(factor.diagonal()).sum() + np.log(np.abs(pivots.diagonal())).sum())
    return white - basis @ (basis.T @ white), determinant


def _compressed(values: np.ndarray) -> np.ndarray:
    """Return at most as many columns as rows, with the same sums of products."""
    return (
        linalg.qr(values.T, mode="r")[0][: len(values)].T
        if values.shape[1] > len(values)
        else values
    )


@lru_cache(maxsize=8)
def _correlations(short: float, long: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation at `_KNOTS` and its rises, to spare each pair a Bessel function."""
    table = Component(TwoScale(short, long), 0.0).correlation(_KNOTS)
    return table, np.diff(table)


@dataclass(frozen=True, eq=False)
class _Replicated:
    """The `Part` for `count` independent fields at one cluster, with a `known` part of errors."""

    distances: np.ndarray
    regressors: np.ndarray
    values: np.ndarray
    count: int
    known: np.ndarray | float

    @property
    def known_noise(self) -> bool:
        return bool(np.any(self.known))

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.interp(self.distances, _KNOTS, np.arange(_KNOTS.size)).clip(max=_KNOTS.size - 2)
        return places.astype(int), places % 1

    def evidence(self, candidate: Candidate) -> Evidence:
        field, (knot, share) = cast(TwoScale, candidate.model), self._places
        table, rise = _correlations(field.short_range, field.long_range)
        covariance = field.sigma**2 * (table[knot] + share * rise[knot]) + self.known
        covariance[np.diag_indices(len(knot))] += candidate.noise**2 + _JITTER * field.sigma**2
        white, determinant = _whitened(covariance, self.regressors, self.values)
        freedom = self.count * (len(white) - self.regressors.shape[1])
        return Evidence(freedom, self.count * determinant, np.sum(white**2, keepdims=True))


def _shares(x: np.ndarray) -> np.ndarray:
    """Return a `SliceCovariance`'s parts, from the log odds of the fading ones to the nugget."""
    return np.array([1, *np.exp(x[:2]), 0, 0]) / (1 + np.exp(x[:2]).sum())


def _harmonics(days: np.ndarray) -> int:
    """Return as many harmonics as the record is long and dense enough to show."""
    for count in range(MOST_HARMONICS * (np.ptp(days) > _SEASONAL_YEARS * YEAR), 0, -1):
        basis = seasonal_basis(days, YEAR, count)
        if len(basis) >= basis.shape[1] + _SPARE_DATES and np.linalg.cond(basis) < 10:
            return count
    return 0


class StationFit:
    """The fit of one table. The anomalies' `spatial` field and `noise` are kept, if given."""

    def __init__(self, table: StationTable, spatial: TwoScale | None, noise: float | None) -> None:
        self._table, self._spatial, self._noise = table, spatial, noise
        counts = np.isfinite(table.values).sum(axis=1)
        if np.count_nonzero(counts > 1) < max(FEWEST_STATIONS, table.regressors.shape[1] + 2):
            raise InputError(
                f"A model over time needs at least {FEWEST_STATIONS} stations, and one more for "
                "each covariate, that report from one place on several dates. Grid each date on "
                "its own, or give a model from gmrfscale.fit."
            )
        if np.nanmin(table.values) == np.nanmax(table.values):
            raise InputError("The readings all have one value, so there is no model to fit.")
        ranked = np.sort(counts[counts > 1])[::-1]
        least = ranked[min(max(len(ranked) // 2, 2 * _FEW), len(ranked) - 1)]
        self._good = np.flatnonzero(counts >= least)
        self._basis = seasonal_basis(table.days, YEAR, _harmonics(table.days))
        records = np.vstack([table.places[:, self._good], self._good])
        self._clusters = [each[2].astype(int) for each in point_groups(records)]
        spots = [table.network.spots[each] for each in self._clusters]
        self._unit = max(cdist(each, each).max() for each in spots) / _EXTENT
        self._distances = [cdist(each, each) / self._unit for each in spots]
        self._starts: dict[int, np.ndarray] = {}
        gap = float(np.median(np.diff(table.days)))
        # What fades more slowly than this cannot be told from what persists.
        self._slowest = max(np.ptp(table.days) / 4, 2 * gap)
        self._usual = self._memory_start = np.log([1.0, 0.5, gap, min(10 * gap, self._slowest)])

    def run(self) -> StationModel:
        values, basis = self._table.values, self._basis
        seen = np.isfinite(values)
        guess = least_squares(values, basis) @ basis.T
        guess += np.nanmean(values - guess, axis=0)
        complete = np.where(seen, values, guess)
        # A round leaves about as much of the first guess as the table lacks of its anomalies.
        held = (seen[self._good].sum(axis=1) - basis.shape[1]).clip(0).mean()
        lacking = np.clip(1 - held / max(len(basis) - basis.shape[1], 1), _LEFT_OF_GUESS, 0.99)
        rounds = int(
            np.clip(1 + math.log(_LEFT_OF_GUESS) / math.log(lacking) / (1 - lacking), *_ROUNDS)
        )
        # The guess has no memory in its gaps, and later draws would inherit one fitted to it.
        memory = SliceCovariance(_shares(self._usual), np.exp(self._usual[2:]).tolist(), year=YEAR)
        fading = self._fading(complete, memory)
        for number in range(rounds):
            if number and not seen.all():
                draw = range(number, number + 1)
                complete = self._table.completion(model).tables(draw)[:, 0]  # noqa: F821
            if number or lacking < _MUCH:
                memory = self._memory(complete, fading)
                fading = self._fading(complete, memory)
            model: StationModel = self._model(complete, memory, fading)
        few = f"The model is fitted to only {len(values)} stations, so its variances are rough."
        record = FitRecord(
            method="expectation-maximisation",
            observations=int(np.isfinite(values).sum()),
            noise=model.noise,
            warnings=[few] if len(values) < _FEW else [],
        )
        completion = self._table.completion(model)
        weight = empirical_weight(completion, complete, model, self._good)
        return replace(model, empirical=weight, inflation=inflation(completion), fit=record)

    def _scaled(self, field: TwoScale, factor: float, units: str) -> TwoScale:
        lengths = factor * field.short_range, factor * field.long_range
        return TwoScale(*lengths, field.sigma, units=units)

    def _parts(
        self, values: np.ndarray, regressors: np.ndarray, known: list[Any]
    ) -> list[_Replicated]:
        return [
            _Replicated(d, linalg.orth(regressors[c]), _compressed(values[c]), values.shape[1], k)
            for c, d, k in zip(self._clusters, self._distances, known, strict=True)
        ]

    def _search(self, name: int, parts: list[_Replicated], noise: float | None) -> Component:
        """Return the likeliest field under a weak prior, starting from the last of this name."""
        plain = [_whitened(np.eye(len(p.values)), p.regressors, p.values)[0] for p in parts]
        spread = math.sqrt(np.mean([np.sum(e**2) / (len(e) * parts[0].count) for e in plain]))
        # A field that the data do not show must still have a scale.
        spread = max(spread, 1e-6 * (float(np.nanstd(self._table.values)) or 1.0))
        space = Space("two-scale", _EXTENT, spread, 0, noise=noise is None, amplitudes=(-8, 8))
        usual = space.vector(_EXTENT / 20, _EXTENT, noise=_USUAL_NOISE)

        def penalty(candidate: Candidate) -> float:
            field = cast(TwoScale, candidate.model)
            moves = [20 * field.short_range / _EXTENT, field.long_range / _EXTENT]
            moves += [candidate.noise / field.sigma / _USUAL_NOISE] * space.noise
            moves += [field.sigma / spread] * parts[0].known_noise
            return float(np.sum(np.log(moves) ** 2)) / (2 * _PRIOR_SD**2)

        maximiser = Maximiser(Job(), [parts], _TOLERANCE, penalty)
        start = maximiser.at(space, [self._starts.get(name, usual).clip(*space.bounds)])[0]
        self._starts[name] = maximiser.maximise(start).x
        field, own = space.candidate(self._starts[name])
        return Component(
            self._scaled(cast(TwoScale, field), self._unit, self._table.units), noise or own
        )

    def _fading(self, complete: np.ndarray, memory: SliceCovariance) -> Component:
        values = replicates(complete, self._basis, time_whitener(memory, self._table.days))
        known = [(self._noise or 0) ** 2 * np.eye(len(each)) for each in self._clusters]
        parts = self._parts(values, self._table.regressors[:, :1], known)
        if self._spatial is None:
            return self._search(-1, parts, self._noise)
        if self._noise is not None:
            return Component(self._spatial, self._noise)
        field = self._scaled(self._spatial, 1 / self._unit, "pixels")

        def cost(x: np.ndarray) -> float:
            tried = Candidate(field, field.sigma * math.exp(x[0]))
            total = Evidence.total([part.evidence(tried) for part in parts])
            return (x[0] - math.log(_USUAL_NOISE)) ** 2 / (
                2 * _PRIOR_SD**2
            ) - total.log_likelihood()

        levels = np.linspace(-8, 4, 7)[:, None]
        best = minimise(
            lambda points: list(map(cost, points)),
            min(levels, key=cost),
            levels[[0, -1]],
            tolerance=_TOLERANCE,
            size=values.size,
        )
        return Component(self._spatial, field.sigma * math.exp(best.x[0]))

    def _memory(self, complete: np.ndarray, fading: Component) -> SliceCovariance:
        """Return the covariance in time of the anomalies, once they are white in space."""
        days, usual = self._table.days, self._usual
        rows = np.vstack(
            [
                _whitened(fading.covariance(self._unit * d), np.ones((len(c), 1)), complete[c])[0]
                for c, d in zip(self._clusters, self._distances, strict=True)
            ]
        )
        basis = linalg.orth(self._basis)
        squares = np.sum((rows - rows @ basis @ basis.T) ** 2, axis=0) / (
            1 - (basis**2).sum(axis=1)
        ).clip(0.1)
        squares = squares / (squares.mean() or 1) * len(rows) + _SCALE_PRIOR
        scales = np.sqrt(squares / squares.mean())
        windows = np.array_split(np.arange(days.size), -(-days.size // _WINDOW_DATES))
        windows = windows[:: -(-len(windows) // _WINDOWS)]
        samples = [
            (
                days[w],
                linalg.orth(basis[w] / scales[w, None], 1e-3),
                _compressed((rows[:, w] / scales[w]).T),
            )
            for w in windows
        ]
        freedom = len(rows) * sum(len(d) - design.shape[1] for d, design, _ in samples)

        def cost(x: np.ndarray) -> float:
            misfit, total = 1e-300, float(np.sum((x - usual) ** 2)) / _PRIOR_SD**2
            for dates, design, values in samples:
                lags = np.abs(dates[:, None] - dates)
                parts = [lags == 0, *(np.exp(-lags / length) for length in np.exp(x[2:]))]
                white, determinant = _whitened(
                    np.tensordot(_shares(x)[:3], parts, 1), design, values
                )
                misfit, total = misfit + np.sum(white**2), total + len(rows) * determinant
            return (total + freedom * math.log(misfit)) / 2

        start = self._memory_start
        bounds = usual + np.array([[-5, -5, -0.7, -2], [6, 6, 3, 3]])
        bounds[1, 2:] = bounds[1, 2:].clip(max=math.log(self._slowest))
        x = self._memory_start = minimise(
            lambda points: list(map(cost, points)), start, bounds, tolerance=0.1, size=freedom / 20
        ).x
        return SliceCovariance(
            _shares(x),
            np.exp(x[2:]).tolist(),
            year=YEAR,
            days=days.tolist(),
            scales=scales.round(5).tolist(),
        )

    def _model(
        self, complete: np.ndarray, memory: SliceCovariance, fading: Component
    ) -> StationModel:
        """Add the level and the lasting fields. A station's estimates hold anomalies too."""
        table, time = self._table, time_whitener(memory, self._table.days)
        gain, root = table.network.root(fading).regression(table.regressors[:, :1])
        levels = gain @ replicates(complete, self._basis, time)
        level = math.sqrt(max(np.mean(levels**2) - root.item() ** 2, 1e-4 * fading.field.sigma**2))
        design = time.whiten(self._basis.T)
        spread = np.linalg.inv(design @ design.T)
        estimates = time.whiten(complete) @ design.T @ spread
        anomalies = [fading.covariance(self._unit * each) for each in self._distances]
        found, owners = [], np.arange(1, len(spread) + 1) // 2
        for number in range(owners[-1] + 1):
            known = [spread.diagonal()[owners == number].mean() * each for each in anomalies]
            parts = self._parts(estimates[:, owners == number], table.regressors, known)
            found.append(self._search(number, parts, None))
        field, noise = fading
        return StationModel(
            field.short_range,
            field.long_range,
            field.sigma,
            units=table.units,
            trend="constant",
            memory=memory,
            lasting=[each.field for each in found],
            offsets=[each.own for each in found],
            noise=noise,
            level=level,
        )

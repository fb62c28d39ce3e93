"""Answering a request for stations over time: its plan, its model and its estimates."""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.threads import single_threaded
from gmrfscale.errors import InputError
from gmrfscale.fitting.groups import in_domain, point_group
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.stations import StationFit, StationTable
from gmrfscale.inference.report import report
from gmrfscale.inference.request import Request, Stations
from gmrfscale.inference.slices import Estimate, Estimator
from gmrfscale.inference.stations.fields import solve_width
from gmrfscale.inference.stations.posterior import StationPosterior, table_width, variance_draws
from gmrfscale.models.base import load_model
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.links import LOG
from gmrfscale.models.stations import MOST_HARMONICS, StationModel
from gmrfscale.models.surface import METRES
from gmrfscale.observations.points import PointOperator, onto_lattice
from gmrfscale.observations.series import TIME, spots_in_space
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.network import Network
from gmrfscale.solvers.system import Readings
from gmrfscale.tiled.layout import Layout
from gmrfscale.windows import Window

STATION, COVARIATE = "station", "covariate"
_ENTRY_BYTES = 90


@dataclass(frozen=True, eq=False)
class _Reporting:
    """The `ObservationOperator` of the stations that are marked in the bits of `present`."""

    every: PointOperator
    present: np.ndarray
    reach: int = 1

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        found = self.every.readings(window, domain)
        own = np.flatnonzero(np.unpackbits(self.present)[found.numbers])
        parts = found.precision[own], found.anchors[own], found.numbers[own]
        return Readings(found.operator[own], found.values[:, own], *parts)


def station_plan(request: Request, draws: int, tile: int) -> Plan:
    """Return the cost of `draws`, or with 0 of the moments."""
    grid, values = request.data.geometry, cast(Stations, request.stations).series.values
    pixels, (stations, dates) = math.prod(grid.shape), values.shape
    sampled = variance_draws(stations, dates, pixels)[1] * request.method.variance
    sides, fields = (dates + 2 * MOST_HARMONICS + 1) * (1 + (draws or sampled)), 2 + MOST_HARMONICS
    width, group = min(solve_width(pixels), sides), table_width(values.size)
    solves = -(-sides // width) + fields * (3 + -(-draws // group))
    plan = Layout.of(grid.shape, grid.wrap, request.reach, tile).plan(tile, right_hand_sides=width)
    kept = dates * (2 + (draws if request.verb == "sample" else 2 * group * bool(draws)))
    return replace(
        plan,
        passes=plan.passes * solves,
        tasks=plan.tasks * solves,
        task_bytes=max(plan.task_bytes, _ENTRY_BYTES * values.size * group),
        scratch_bytes=fields * plan.scratch_bytes
        + 8 * pixels * (kept + 6 * sampled)
        + 4 * values.size * max(draws, sampled),
    )


def _table(request: Request, data: ObservedSlice) -> tuple[StationTable, Mean, np.ndarray]:
    """Return the stations in the domain, the regressors on the grid, and the stations' numbers."""
    given, grid = cast(Stations, request.stations), request.prior.grid
    rows, cols = given.series.places.round(9)
    places = np.array(onto_lattice(rows, cols, grid.shape, grid.wraps))
    records = np.vstack([places, np.zeros((3, places.shape[1]))])
    kept = np.flatnonzero(in_domain(data, records))
    terms = Mean.of(data, Matern(1, trend=request.prior.settings.trend or "constant"))
    raw: dict[str | int, Any] = {"constant": 1.0, "row": places[0, kept], "column": places[1, kept]}
    raw.update(enumerate(point_group(data, records).regressors))
    scaled = zip(terms.terms, terms.middle, terms.half, strict=True)
    regressors = [
        (raw[term] - middle) / half + np.zeros(kept.size) for term, middle, half in scaled
    ]
    # A column is not centred, so that the maps are those at a value of zero.
    regressors += [column[kept] / np.ptp(column) for column in given.series.columns.values()]
    units = given.model.units if given.model else request.prior.settings.units
    units = units or ("km" if grid.surface else "pixels")
    places = given.series.places[:, kept]
    network = Network.of(spots_in_space(grid, places, METRES.get(units)))
    values, days = given.series.values[kept], given.series.axes.days
    return StationTable(values, days, places, network, units, np.transpose(regressors)), terms, kept


def _model(job: Job, request: Request, table: StationTable) -> StationModel:
    given = cast(Stations, request.stations)
    if isinstance(given.model, StationModel):
        return given.model if given.noise is None else replace(given.model, noise=given.noise)

    def fitted() -> dict[str, Any]:
        seen = np.isfinite(table.values).any(axis=0)
        if seen.sum() < 2:
            raise InputError("The stations in the domain have only one date. Leave time out.")
        observed = table._replace(values=table.values[:, seen], days=table.days[seen])
        with single_threaded():
            model = StationFit(observed, given.model, given.noise).run()
        names = [*request.prior.covariate_names, *given.series.columns] or None
        record = replace(model.record, log=request.data.log, covariates=names)
        return replace(
            model, trend=request.prior.settings.trend or "constant", fit=record
        ).to_dict()

    return cast(StationModel, load_model(job.once("model", fitted)))


def fit_stations(job: Job, request: Request, data: ObservedSlice) -> StationModel:
    return _model(job, request, _table(request, data)[0])


def estimate_stations(
    job: Job, request: Request, data: ObservedSlice, estimator: Estimator, tile: int
) -> tuple[list[ObservedSlice], list[Estimate | None], xr.Dataset]:
    """Return the result's slices, their estimates, and what it holds of each station."""
    assert estimator.joint is not None
    series, job = cast(Stations, request.stations).series, job.scope("stations")
    table, terms, kept = _table(request, data)
    model, wanted = _model(job, request, table), series.axes.wanted
    with single_threaded():
        posterior = StationPosterior(
            job, data, request.prior, table, model, (terms, kept), wanted, tile
        )
        estimates = estimator.joint(job, posterior)
    solutions = [solution for each in posterior.mappers for solution in each.solutions]
    own = [each.noise**2 for each in posterior.mappers]
    noise = posterior.basis**2 @ np.take(own, model.owners) + own[-1] * posterior.date_variances
    shared = report(
        model,
        solutions,
        joint=1,
        stations=kept.size,
        noise=math.sqrt(noise.mean()),
        log=int(data.log),
        coefficients=_coefficients(request, posterior, terms),
        unconverged=posterior.unconverged,
        **posterior.record,
    )
    present = np.zeros(series.values.shape, bool)
    present[kept] = np.isfinite(table.values)
    if lost := np.isfinite(series.values).sum() - present.sum():
        shared["warnings"].append(
            f"Left out of the points on the grid: {lost:,} outside the domain."
        )
    counts = {
        "points_used": series.rows.placed - lost,
        "points_outside": series.rows.outside + lost,
    }
    counts |= {"points_without_value": series.rows.skipped}
    for number, estimate in enumerate(estimates):
        estimate.report.update(
            shared, **{name: int(n) * (not number) for name, n in counts.items()}
        )
    (every,) = cast(tuple[PointOperator], data.operators)
    slices = [
        replace(data, operators=(_Reporting(every, np.packbits(present[:, date])), every), number=n)
        for n, date in enumerate(wanted)
    ]
    return slices, list(estimates), _of_stations(request, posterior, noise)


def _coefficients(request: Request, posterior: StationPosterior, terms: Mean) -> dict[str, Any]:
    """Return the regression of the persistent field."""
    *_, gain, root = posterior.regressions[0]
    weights, covariance = gain @ posterior.mean.lasting[:, 0, 0], root @ root.T
    result = replace(terms, centre=0.0).coefficients(
        weights, covariance, request.prior.covariate_names
    )
    columns = cast(Stations, request.stations).series.columns
    for at, (name, column) in enumerate(columns.items(), len(terms.terms)):
        result[name] = (
            np.array([weights[at], covariance[at, at] ** 0.5]) / np.ptp(column)
        ).tolist()
    return result


def _of_stations(request: Request, posterior: StationPosterior, noise: np.ndarray) -> xr.Dataset:
    """Return the variables with which `predict` gives a station its own offset and anomalies."""
    model, wanted, table = posterior.model, posterior.wanted, posterior.table
    if not posterior.variances.size:
        return xr.Dataset()
    lasting, seen = posterior.mean.lasting[:, 0], np.isfinite(table.values)
    mean = np.where(seen, table.values, posterior.mean.table(posterior.basis)[:, 0])
    moments = mean, np.where(seen, 0.0, model.inflation * posterior.variances)
    moments = LOG.moments(*moments) if request.data.log else moments
    offsets = model.offsets[0] ** 2 * posterior.completion.priors[0].times(lasting[:, :1].T)[0]
    x, y, _ = request.prior.grid.place(*table.places)
    variables: dict[str, Any] = {
        "station_mean": (
            (TIME, STATION),
            moments[0].T[wanted],
            {"long_name": "a station's reading"},
        ),
        "station_variance": ((TIME, STATION), moments[1].T[wanted]),
        "station_offset": (STATION, offsets, {"long_name": "its offset from the persistent field"}),
        "noise_variance": (TIME, noise[wanted], {"long_name": "a new station's, about the field"}),
    }
    coords: dict[str, Any] = {"station_x": (STATION, x), "station_y": (STATION, y)}
    if columns := cast(Stations, request.stations).series.columns:
        gains = np.array([posterior.regressions[n].gain[-len(columns) :] for n in model.owners])
        slopes = np.einsum("jcs,sj->jc", gains, lasting) / [
            np.ptp(each) for each in columns.values()
        ]
        variables["slope"] = (TIME, COVARIATE), posterior.basis[wanted] @ slopes
        coords[COVARIATE] = list(columns)
    return xr.Dataset(variables, coords)

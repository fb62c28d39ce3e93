"""Cross-validation of points: leave-one-out from one factorisation, or spatial folds.

With S the covariance of the observations y, and the mean's coefficients integrated out, the error
in predicting y_i from the others is (S^-1 y)_i / (S^-1)_ii, with the variance 1 / (S^-1)_ii. For
any vector c, S^-1 c is the precision of the noise times what is left of c after kriging it. So the
diagonal takes further right-hand sides, each a probe that is 0 at all but a few distant points.
Counts are left out of their Laplace approximation in the same way.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader
from gmrfscale.engine.store import Store
from gmrfscale.errors import InputError
from gmrfscale.inference.gaussian.exact import Drawing, particulars
from gmrfscale.inference.gaussian.laplace import Laplace, joined
from gmrfscale.inference.gaussian.posterior import Conditioning, Posterior, pose
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.methods import NEWTON_SOLVES, start_solves
from gmrfscale.inference.report import announce, report
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import Estimate, observation_counts, with_statistics
from gmrfscale.inference.validation.tally import as_scores, count_scores, measurement_scores
from gmrfscale.models.links import LOG
from gmrfscale.observations.points import PlacedPoints
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.solvers.system import Readings, WindowSystem, assemble, prior_precision
from gmrfscale.tiled.cholesky import Solution
from gmrfscale.windows import Window, block_windows, split

MAX_PROBES = 128
_FEWEST_POINTS = 4


class _Predicted(NamedTuple):
    """For each held-out point: the field's moments, the variance of the noise, and the distance."""

    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    distance: np.ndarray


class _AtPoints(NamedTuple):
    """The `values` and `precision` of some points, and what they observe of some `fields`."""

    numbers: np.ndarray
    values: np.ndarray
    precision: np.ndarray
    fields: np.ndarray


def score_points(request: Request, folds: int | None) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the scores and their attributes. With no `folds`, each point is its own."""
    placed = cast(list[PlacedPoints], request.data.linear.operators[0])[0]
    _check_enough(placed.rows.placed, folds)
    probes = min(placed.rows.placed, MAX_PROBES)
    batch = Drawing(request.prior, 0, probes, 0).batch
    solves = NEWTON_SOLVES if request.likelihood else 1
    if folds:
        _, job, tile = start_solves(request, folds * solves, fits=folds)
    else:
        _, job, tile = start_solves(request, solves - (-probes // batch), batch)
    (data,) = with_statistics(job, request.stage(job), tile)
    inside = np.concatenate(job.map("inside", partial(_inside, data), block_windows(data.shape)))
    placed = replace(placed, points=placed.points[:, np.isin(placed.points[4], inside)])
    _check_enough(count := placed.points.shape[1], folds)
    if folds:
        fold = _spatial_folds(placed, folds, request.method.seed)
        predicted, records = np.empty((4, count)), []
        for number in range(folds):
            scope, held = job.scope(f"fold-{number}"), fold == number
            predicted[:, held], record = _hold_out(request, scope, tile, data, placed, held)
            records.append(record)
    else:
        found, record = _leave_one_out(request, job, tile, data, placed, batch)
        fold, predicted, records = np.arange(count), np.array(found), [record]
    tallies = observation_counts(data, records[0]["warnings"])
    records[0]["warnings"] = tallies.pop("warnings")
    estimates: list[Estimate | None] = [Estimate({}, record) for record in records]
    attrs = announce(request.verb, estimates, fitted=request.prior.model is None, part="fold")
    attrs |= {name: value for name, value in tallies.items() if name.startswith("points")}
    return _scores(request, placed, _Predicted(*predicted), fold), attrs | {"tile": tile}


def _check_enough(count: int, folds: int | None) -> None:
    if count < (needed := max(_FEWEST_POINTS, folds or 0)):
        raise InputError(
            f"Validation needs at least {_FEWEST_POINTS} points in the domain, and one for each "
            f"fold: {needed} here, and there are {count}."
        )


def _inside(data: ObservedSlice, window: Window) -> np.ndarray:
    around = window.grow(1, data.shape, data.wrap)
    return data.operators[0].readings(around, data.domain.read(around)).numbers


def _scores(
    request: Request, placed: PlacedPoints, predicted: _Predicted, fold: np.ndarray
) -> xr.Dataset:
    table, numbers, log = placed.table, placed.points[4].astype(int), request.data.log
    truth, moments = table.values[numbers], (predicted.mean, predicted.variance)
    if request.likelihood:
        likelihood, key = request.likelihood.likelihood, (request.method.seed,)
        found = count_scores(likelihood, truth, placed.points[3], moments, key)
    else:
        moments = LOG.moments(*moments) if log else moments
        found = measurement_scores(truth, *moments, predicted.noise, log=log)
    each = {"x": table.x[numbers], "y": table.y[numbers], "fold": fold, "observed": truth}
    each |= {"predicted": found.mean, "sd": np.sqrt(found.terms[6])}
    scores = as_scores(found.by_distance(predicted.distance))
    scores = scores.assign({name: ("point", values) for name, values in each.items()})
    return scores.assign_coords(point=np.asarray(table.labels)[numbers])


def _condition(
    request: Request, job: Job, tile: int, data: ObservedSlice, *, variance: bool
) -> tuple[Conditioning, Any]:
    """Return the Gaussian posterior, and a function from further solutions to its report."""
    prior, more = request.prior, None
    model = prior.choose(job.scope("fit"), [data])
    if request.likelihood:
        data, more = Laplace(prior, tile).approximate(job, data, model)
    conditioning = Conditioning(job, pose(*prior.apply(data, model)), tile, variance=variance)
    posterior = conditioning.posterior

    def reporting(solutions: list[Solution]) -> dict[str, Any]:
        record = report(model, [posterior.solution, *solutions], **particulars(posterior, prior))
        return joined(record, more) if more else record

    return conditioning, reporting


def _places(placed: PlacedPoints) -> np.ndarray:
    """Return (points, axes) in pixels; a grid that wraps is a cylinder."""
    rows, cols = placed.points[:2]
    if not placed.wrap:
        return np.column_stack([rows, cols])
    radius = placed.shape[1] / (2 * np.pi)
    return np.column_stack([rows, radius * np.cos(cols / radius), radius * np.sin(cols / radius)])


def _spatial_folds(placed: PlacedPoints, folds: int, seed: int) -> np.ndarray:
    """Return each point's fold, by k-means on the places."""
    places, inverse = np.unique(_places(placed), axis=0, return_inverse=True)
    if len(places) >= folds:
        with warnings.catch_warnings(action="ignore"):
            fold = kmeans2(places, folds, 30, minit="++", seed=np.random.default_rng(seed))[1]
        if np.unique(fold).size == folds:
            return fold[inverse.ravel()].astype(int)
    raise InputError(f"The points are at too few places for {folds} spatial folds. Use fewer.")


def _hold_out(
    request: Request,
    job: Job,
    tile: int,
    data: ObservedSlice,
    placed: PlacedPoints,
    held: np.ndarray,
) -> tuple[_Predicted, dict[str, Any]]:
    """Predict the `held` points from the others, as `grid` and `predict` would."""
    kept = replace(placed, points=placed.points[:, ~held]).stage(job, "kept")
    (rest,) = with_statistics(job, [replace(data, operators=(kept,))], tile)
    conditioning, reporting = _condition(request, job, tile, rest, variance=True)
    posterior, record = conditioning.posterior, reporting([])
    conditioning.release()
    every = replace(posterior.problem, data=data)
    mean, variance = _at_points(job, every, partial(_moments, posterior)).fields[:, held]
    posterior.solution.discard()
    noise = placed.points[3, held] ** 2 + (record["noise"] ** 2 if placed.fit_noise else 0)
    places = _places(placed)
    return _Predicted(mean, variance, noise, KDTree(places[~held]).query(places[held])[0]), record


def _moments(posterior: Posterior, window: Window) -> np.ndarray:
    return np.array([posterior.mean(window), posterior.variance(window)])


def _leave_one_out(
    request: Request, job: Job, tile: int, data: ObservedSlice, placed: PlacedPoints, batch: int
) -> tuple[_Predicted, dict[str, Any]]:
    conditioning, reporting = _condition(request, job, tile, data, variance=False)
    posterior, places = conditioning.posterior, _places(placed)
    problem = posterior.problem
    numbers, values, precision, fields = _at_points(job, problem, partial(_fitted, posterior))
    # Probes as large as the data meet the solver's tolerance as well as the data do. Random signs
    # keep what distant points of one colour add from being a bias.
    heights = np.random.default_rng(0).choice([-1.0, 1.0], numbers.size) * (np.ptp(values) or 1)
    colours = probe_colours(places)
    table = np.zeros((2, numbers[-1] + 1))
    table[:, numbers] = colours, heights
    job.once("probes", partial(job.store.save, job.key("probes"), table))
    kriged, solutions = np.empty(numbers.size), []
    for some in split(range(colours.max() + 1), batch):
        probed = _Probed(
            problem.data, problem.model, problem.mean, job.store, job.key("probes"), some
        )
        solutions.append(conditioning.solve(f"probes-{some.start}", probed))
        found = _at_points(job, problem, partial(_solved, solutions[-1], len(some))).fields
        solutions[-1].discard()
        own = np.flatnonzero(np.isin(colours, some))
        kriged[own] = found[colours[own] - some.start, own] / heights[own]
    conditioning.release()
    trend = (fields[1:] * (posterior.correction.covariance @ fields[1:])).sum(axis=0)
    # One less the leverage; (S^-1)_ii is the precision times this.
    rest = 1 - kriged - precision * trend
    if not (rest > 1e-12).all():
        raise InputError(
            "Some point cannot be predicted without itself: it alone fixes the trend, a covariate "
            "or a part of the domain. Leave that out, or use a Matern model."
        )
    mean, variance = values - (values - fields[0]) / rest, (1 / rest - 1).clip(0) / precision
    distance = KDTree(places).query(places, [2])[0][:, 0]
    return _Predicted(mean, variance, 1 / precision, distance), reporting(solutions)


def probe_colours(places: np.ndarray) -> np.ndarray:
    """Colour points so that those of one colour are far apart, with `MAX_PROBES` colours."""
    if len(places) <= MAX_PROBES:
        return np.arange(len(places))
    tree, colours = KDTree(places), np.full(len(places), MAX_PROBES)
    for run in split(range(len(places)), 1024):
        found = tree.query(places[run.start : run.stop], min(2 * MAX_PROBES, len(places)))
        for point, distances, near in zip(run, *found, strict=True):
            nearest = np.full(MAX_PROBES + 1, np.inf)
            np.minimum.at(nearest, colours[near], distances)
            colours[point] = nearest[:-1].argmax()
    return colours


@dataclass(frozen=True)
class _Probed(Problem):
    """The same matrix, with a right-hand side for each of `colours`.

    The record `key` holds each point's colour, and its value in the probe of that colour.
    """

    store: Store
    key: str
    colours: range

    def _assemble(
        self, window: Window, pixels: Pixels, readings: tuple[Readings, ...], own: np.ndarray
    ) -> WindowSystem:
        colours, heights = self.store.load(self.key)[:, readings[0].numbers]
        probes = replace(readings[0], values=np.equal.outer(self.colours, colours) * heights)
        prior = prior_precision(self.model, self.region(window, pixels.domain))
        fields = np.zeros((len(self.colours), *window.shape))
        return assemble(prior, pixels.domain, fields, pixels.precision, (probes,), own=own)

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        return float(bounds.max())


def _fitted(posterior: Posterior, window: Window) -> np.ndarray:
    return np.array([posterior.mean(window), *posterior.basis(window)])


def _solved(solution: Solution, count: int, window: Window) -> np.ndarray:
    fields = np.zeros((count, *window.shape))
    solution.put_values(window, fields, slice(count))
    return fields


def _at_points(job: Job, problem: Problem, read: Reader) -> _AtPoints:
    """Apply the points' observation operator to a stack of fields, in the table's order."""
    parts = job.map("points", partial(_in_block, problem, read), block_windows(problem.data.shape))
    numbers, values, precision, shares = (
        np.concatenate(each, -1) for each in zip(*parts, strict=True)
    )
    numbers, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    fields = np.array([np.bincount(inverse, each) for each in shares])
    return _AtPoints(numbers, values[first], precision[first], fields)


def _in_block(problem: Problem, read: Reader, window: Window) -> list[np.ndarray]:
    """Return the points near a block, with what the block's own pixels add to each."""
    data = problem.data
    around = window.grow(1, data.shape, data.wrap)
    found, fields = problem.readings(around, data.domain.read(around))[0], read(window)
    operator = found.operator[:, np.flatnonzero(window.mask(around))]
    shares = np.nan_to_num(fields).reshape(len(fields), -1) @ operator.T
    return [found.numbers, found.values[0], found.precision, shares]

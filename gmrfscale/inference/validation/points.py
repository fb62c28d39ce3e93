"""Cross-validation of points: leave-one-out from one factorisation, or folds.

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
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.neighbours import Stations
from gmrfscale.fitting.station_scale import held_out_features
from gmrfscale.fitting.tracks import Tracks
from gmrfscale.inference.extended.choice import Chooser
from gmrfscale.inference.extended.estimator import Extended
from gmrfscale.inference.gaussian.exact import Drawing, Exact, particulars
from gmrfscale.inference.gaussian.laplace import Laplace, joined
from gmrfscale.inference.gaussian.posterior import Conditioning, Posterior, pose
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.methods import NEWTON_SOLVES, start_solves
from gmrfscale.inference.report import announce, report
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import Estimate, Estimator, observation_counts, with_statistics
from gmrfscale.inference.validation.tally import as_scores, count_scores, marginal_scores
from gmrfscale.models.links import LOG
from gmrfscale.models.marginals import Marginal
from gmrfscale.observations.points import PlacedPoints, PointOperator
from gmrfscale.observations.slices import ObservedSlice, Pixels
from gmrfscale.solvers.system import Readings, WindowSystem, assemble, prior_precision
from gmrfscale.tiled.cholesky import Solution
from gmrfscale.windows import Window, block_windows, split

MAX_PROBES = 128
_FEWEST_POINTS = 4
_RANDOM_FOLDS, _TRACK_FOLDS, _ROUGH_NEIGHBOURS = 10, 5, 6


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


def score_points(request: Request, given: int | str | None) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the scores and their attributes, for a number of spatial folds or leave-one-out.

    That is the default too, but for points on tracks, and for estimators that are not linear.
    """
    folds, wanted = None if given is None or isinstance(given, str) else given, request.extensions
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
    chooser, model, scored_on = Chooser.of(request, [data], tile), None, f"{folds} spatial folds"
    fold = _spatial_folds(placed, folds, request.method.seed) if folds else None
    if not folds:
        model, scored_on = chooser.choose(job.scope("fit"), [data]), "leave-one-out"
    if given is None:
        stations = Stations.of(data, cast(PointOperator, data.operators[0]))
        if tracks := Tracks.of(stations):
            fold = _sections(placed, tracks.spacing, request.method.seed)
            scored_on = "sections of the tracks"
        elif wanted.limits or wanted.period or wanted.robust:
            fold = np.random.default_rng(request.method.seed).permutation(count) % _RANDOM_FOLDS
            scored_on = "random tenths"
    if fold is None:
        found, record = _leave_one_out(request, job, tile, data, placed, batch, model)
        found = _with_scale(chooser, data, placed, model, found)
        fold, predicted, records = np.arange(count), np.array(found), [record]
    else:
        predicted, records = np.empty((4, count)), []
        for number in np.unique(fold).tolist():
            scope, held = job.scope(f"fold-{number}"), fold == number
            predicted[:, held], record = _hold_out(request, scope, tile, data, placed, held, model)
            records.append(record)
        records = records if folds else records[:1]
    tallies = observation_counts(data, records[0]["warnings"])
    records[0]["warnings"] = tallies.pop("warnings")
    estimates: list[Estimate | None] = [Estimate({}, record) for record in records]
    attrs = announce(request.verb, estimates, fitted=request.prior.model is None, part="fold")
    attrs |= {name: value for name, value in tallies.items() if name.startswith("points")}
    scores = _scores(request, chooser.marginal, placed, _Predicted(*predicted), fold)
    return scores, attrs | {"tile": tile, "scored_on": scored_on}


def _sections(placed: PlacedPoints, spacing: float, seed: int) -> np.ndarray:
    """Return folds of squares that are as wide as the tracks are apart, and that do not touch."""
    rows, cols = (placed.points[:2] / spacing + np.random.default_rng(seed).random((2, 1))) // 1
    return ((2 * rows + cols) % _TRACK_FOLDS).astype(int)


def _with_scale(
    chooser: Chooser, data: ObservedSlice, placed: PlacedPoints, model: Any, found: _Predicted
) -> _Predicted:
    """Give each point's variance a local scale that has not seen the point."""
    if not (law := chooser.law(model, "points")):
        return found
    applied, working = chooser.prior.apply(data, model)[0], chooser.for_points(data, model)
    stations = Stations.of(applied, cast(PointOperator, applied.operators[0]))
    assert working
    scale = law.scale(held_out_features(law, stations, working, applied.geometry)[0])
    return found._replace(variance=found.variance * scale[np.argsort(stations.points[4])] ** 2)


def _roughness(placed: PlacedPoints, marginal: Marginal) -> np.ndarray:
    """Return the squared slope among each point's neighbours, without its own value."""
    places, values = _places(placed), placed.points[2]
    apart, near = KDTree(places).query(
        places, range(2, min(_ROUGH_NEIGHBOURS + 2, len(places) + 1))
    )
    spread = marginal.difference(values[near], values[near[:, :1]]).var(axis=1)
    return spread / (np.square(apart).mean(axis=1) + 1)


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
    request: Request,
    marginal: Marginal,
    placed: PlacedPoints,
    predicted: _Predicted,
    fold: np.ndarray,
) -> xr.Dataset:
    table, numbers, log = placed.table, placed.points[4].astype(int), request.data.log
    truth, moments = table.values[numbers], (predicted.mean, predicted.variance)
    if request.likelihood:
        likelihood, key = request.likelihood.likelihood, (request.method.seed,)
        found = count_scores(likelihood, truth, placed.points[3], moments, key)
    else:
        moments = LOG.moments(*moments) if log and not marginal.limits else moments
        found = marginal_scores(marginal, truth, *moments, predicted.noise)
    each = {"x": table.x[numbers], "y": table.y[numbers], "fold": fold, "observed": truth}
    each |= {"predicted": found.mean, "sd": np.sqrt(found.terms[6])}
    scores = as_scores(found.totals(predicted.distance, _roughness(placed, marginal)))
    scores = scores.assign({name: ("point", values) for name, values in each.items()})
    return scores.assign_coords(point=np.asarray(table.labels)[numbers])


def _condition(
    request: Request, job: Job, tile: int, data: ObservedSlice, model: Any
) -> tuple[Conditioning, Any]:
    """Return the Gaussian posterior, and a function from further solutions to its report."""
    prior, more = request.prior, None
    if request.likelihood:
        data, more = Laplace(prior, tile).approximate(job, data, model)
    conditioning = Conditioning(job, pose(*prior.apply(data, model)), tile, variance=False)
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
    model: Any,
) -> tuple[_Predicted, dict[str, Any]]:
    """Predict the `held` points from the others, as `grid` and `predict` would.

    Without a `model`, one is fitted to those others.
    """
    kept = replace(placed, points=placed.points[:, ~held]).stage(job, "kept")
    (rest,) = with_statistics(job, [replace(data, operators=(kept,))], tile)
    chooser, prior = Chooser.of(request, [data], tile), request.prior
    single = Laplace(prior, tile) if request.likelihood else Exact(prior, tile, True)
    estimator = Estimator(prior.choose, single.solve)
    if not request.extensions.plain:
        estimator = Extended.of(chooser, request.method, estimator).alone(estimator)
    model = model or estimator.choose(job.scope("fit"), [rest])
    fields, record = estimator.solve(job.scope("solve"), rest, model)
    marginal = Marginal.of(record)
    every = Problem(*(applied := prior.apply(data, model)), Mean.of(*applied))
    centre, spread = (fields[f"{marginal.field}_{name}"].read for name in ("mean", "variance"))
    *mean, variance = _at_points(job, every, partial(_moments, marginal, centre, spread)).fields[
        :, held
    ]
    if marginal.period:
        mean = [np.arctan2(*mean) * marginal.period / (2 * np.pi)]
    job.discard("solve")
    noise = placed.points[3, held] ** 2 + (record["noise"] ** 2 if placed.fit_noise else 0)
    places = _places(placed)
    return _Predicted(
        mean[0], variance, noise, KDTree(places[~held]).query(places[held])[0]
    ), record


def _moments(marginal: Marginal, mean: Reader, variance: Reader, window: Window) -> np.ndarray:
    """Return planes that can be interpolated: the latent moments, or an angle's sine and cosine."""
    centre, spread = marginal.latent(mean(window), variance(window))
    if not marginal.period:
        return np.array([centre, spread])
    return np.array([*(f(2 * np.pi / marginal.period * centre) for f in (np.sin, np.cos)), spread])


def _leave_one_out(
    request: Request,
    job: Job,
    tile: int,
    data: ObservedSlice,
    placed: PlacedPoints,
    batch: int,
    model: Any,
) -> tuple[_Predicted, dict[str, Any]]:
    conditioning, reporting = _condition(request, job, tile, data, model)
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

"""The choice of the estimator that answers a request, and the plan of its job."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import xarray as xr

from gmrfscale.engine.job import Job, start_job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.planning import choose_plan
from gmrfscale.inference.doubts import warn_of_short_range
from gmrfscale.inference.draws import Summary, summarising
from gmrfscale.inference.edges.drawing import DEFAULT_SWEEPS, EdgeDrawing
from gmrfscale.inference.edges.mode import Edges
from gmrfscale.inference.extended.choice import Chooser
from gmrfscale.inference.extended.estimator import Extended
from gmrfscale.inference.gaussian.exact import Drawing, Exact
from gmrfscale.inference.gaussian.laplace import Laplace
from gmrfscale.inference.gibbs.estimator import Gibbs
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import (
    Estimate,
    Estimator,
    estimate_slices,
    not_empty,
    with_statistics,
)
from gmrfscale.inference.stack.joint import (
    default_joint_tile,
    estimate_jointly,
    joint_moments,
    joint_plan,
)
from gmrfscale.inference.stack.posterior import direct_tile
from gmrfscale.inference.stations.estimate import estimate_stations, fit_stations, station_plan
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.tiled.layout import DEFAULT_TILE, Layout
from gmrfscale.windows import BLOCK, Tiling

# Only for the plan: how many solves an iteration or a design is likely to take.
NEWTON_SOLVES, _REWEIGHTING_SOLVES, _DESIGN_SOLVES = 6, 6, 15
_CENSORED_SOLVES = 8
_FIT_PASSES, _SEARCH_TASKS, _SEARCH_BYTES = 25, 400, 150 << 20


class Planned(NamedTuple):
    """A job whose plan has been accepted, and its tile size."""

    request: Request
    job: Job
    tile: int

    def run(self, estimator: Estimator, slices: list[ObservedSlice] | None = None) -> "Answer":
        """Estimate the request's slices, or these in their place."""
        request, job, tile = self.request, self.job, self.slice_tile
        slices = with_statistics(job, slices or request.stage(job), tile)
        if request.stations:
            return Answer(
                request, job, tile, *estimate_stations(job, request, slices[0], estimator, tile)
            )
        warn_of_short_range(request, slices)
        chooser = Chooser.of(request, slices, tile)
        extended, axes = Extended.of(chooser, request.method, estimator), request.stack
        if axes and (model := chooser.choose_joint(job, axes, axes.arrange(slices)[0])):
            given = replace(request, prior=replace(request.prior, model=model))
            joint = extended.jointly(estimator, model, self.tile)
            if found := estimate_jointly(job, given, slices, joint, self.tile):
                return Answer(request, job, self.tile, *found)
        estimator = estimator if request.extensions.plain else extended.alone(estimator)
        shared = request.method.shared_model
        estimates = estimate_slices(job, slices, estimator, shared=shared, tile=tile)
        return Answer(request, job, tile, slices, estimates)

    @property
    def slice_tile(self) -> int:
        """The tile size for work on one slice at a time."""
        chosen = self.request.stack and not self.request.method.tile
        return direct_tile(self.tile, self.request.data.count) if chosen else self.tile


class Answer(NamedTuple):
    """Each slice with its estimate, which is None if it has no observation."""

    request: Request
    job: Job
    tile: int
    slices: list[ObservedSlice]
    estimates: list[Estimate | None]
    stations: xr.Dataset | None = None


def start(
    request: Request, plan_for: Callable[[int], Plan], default: int, fits: int = 1
) -> Planned:
    """Start the job, with the passes that read, summarise and fit added to the method's own."""
    job, count = start_job(request.verb, lazy=request.data.raster.lazy), request.data.count
    once = request.method.shared_model or request.stack or request.verb == "fit"
    fits *= 0 if request.prior.model else 1 if once else count

    def whole(tile: int) -> Plan:
        plan = plan_for(tile)
        return replace(plan, passes=plan.passes + 1 + count + fits * _FIT_PASSES)

    return Planned(request, job, choose_plan(job, whole, request.method.tile, default).tile)


def start_solves(request: Request, solves: int = 1, draws: int = 0, fits: int = 1) -> Planned:
    """Start a job of `solves` direct solves a slice, each with `draws` right-hand sides.

    Without a model, it makes `fits` fits a slice.
    """
    data, wanted = request.data, request.extensions
    solves += _CENSORED_SOLVES * bool(wanted.limits) + wanted.robust + solves * bool(wanted.period)
    width = max(draws, 4 + len(data.covariate_names)) + len(data.linear.constraints)

    def plan_for(tile: int) -> Plan:
        layout = Layout.of(data.geometry.shape, data.geometry.wrap, request.reach, tile)
        return layout.plan(tile, right_hand_sides=width, solves=solves, slices=data.count)

    # Wide observations make wide interfaces, so that large tiles cost memory and save no time.
    default = DEFAULT_TILE if data.reach < 4 else 128 if data.reach < 8 else 64
    return start(request, plan_for, default, fits)


def _start_stack(request: Request, draws: int) -> Planned:
    if request.stations:
        return start(request, partial(station_plan, request, draws), DEFAULT_TILE, fits=0)
    slices = cast(StackAxes, request.stack).given.size
    default = default_joint_tile(request.data.geometry.shape, slices)
    return start(request, partial(joint_plan, request, slices, draws), default)


def _start_gibbs(request: Request) -> tuple[Planned, Gibbs]:
    gibbs = Gibbs.of(request)
    planned = start(request, partial(gibbs.plan, request), gibbs.tile)
    return planned, replace(gibbs, tile=planned.tile)


def plan_moments(request: Request) -> tuple[Planned, Estimator]:
    """Return the job and the estimator of the posterior mean and variance."""
    prior, method = request.prior, request.method
    if method.method:
        planned, gibbs = _start_gibbs(request)
        return planned, Estimator(prior.choose, gibbs.solve)
    if request.stack or request.stations:
        planned = _start_stack(request, 0)
        alone = Exact(prior, planned.slice_tile, method.variance)
        return planned, Estimator(prior.choose, alone.solve, partial(joint_moments, method))
    if request.edges:
        planned = start_solves(request, _REWEIGHTING_SOLVES)
        edges = Edges(request.edges, request.data.fit_noise, planned.tile, method.variance)
        return planned, Estimator(edges.choose, edges.solve)
    solves = (NEWTON_SOLVES if request.likelihood else 1) * _DESIGN_SOLVES**method.integrate
    planned = start_solves(request, solves)
    single: Exact | Laplace = Exact(prior, planned.tile, method.variance or method.integrate)
    single = Laplace(prior, planned.tile) if request.likelihood else single
    if not method.integrate:
        return planned, Estimator(prior.choose, single.solve)
    from gmrfscale.inference.gaussian.integration import Integrated

    return planned, Estimator(Integrated(single).choose, Integrated(single).solve)


def plan_draws(request: Request) -> tuple[Planned, Callable[[Summary], Estimator]]:
    """Return the job, and what makes an estimator of a summary of its posterior draws."""
    prior, method = request.prior, request.method
    if method.method:
        planned, gibbs = _start_gibbs(request)
        return planned, partial(summarising, prior.choose, gibbs.batches, method)
    plain = Drawing(prior, 0, method.size or 0, method.seed)
    if request.stack or request.stations:
        planned = _start_stack(request, plain.size)
    else:
        planned = start_solves(request, 1 + -(-plain.size // plain.batch), plain.batch)
    plain = replace(plain, tile=planned.slice_tile)
    if request.edges:
        edges = Edges(request.edges, request.data.fit_noise, planned.tile, variance=False)
        chains = EdgeDrawing(plain, method.sweeps or DEFAULT_SWEEPS)
        return planned, partial(summarising, edges.choose, chains.batches, method)
    counts = partial(Laplace(prior, planned.tile).batches, plain.batches)
    return planned, partial(
        summarising, prior.choose, counts if request.likelihood else plain.batches, method
    )


def fitted_model(request: Request) -> GaussianModel:
    """Fit one model to all slices. For a single slice, also solve for the mean's coefficients."""
    data, prior = request.data, request.prior
    if data.count == 1 and (data.covariate_names or prior.settings.trend) and not request.stations:
        planned, estimator = plan_moments(request)
        found = cast(Estimate, planned.run(estimator).estimates[0]).report
        model = cast(GaussianModel, load_model(found["model"]))
        return replace(model, fit=replace(model.record, coefficients=found.get("coefficients", {})))
    blocks, covariates = len(Tiling(data.geometry.shape, BLOCK)), len(data.covariate_names)
    task_bytes = _SEARCH_BYTES + 64 * BLOCK**2 * covariates
    scratch = math.prod(data.geometry.shape) * 8 * (2 * data.count + covariates)
    tasks = 2 * data.count * blocks + _SEARCH_TASKS
    _, job, tile = start(
        request, lambda t: Plan(t, blocks, 1, 0, tasks, task_bytes, scratch), BLOCK
    )
    slices = with_statistics(job, request.stage(job), tile)
    if request.stations:
        return fit_stations(job, request, slices[0])
    axes, chooser = request.stack, Chooser.of(request, slices, tile)
    joint = axes and chooser.choose_joint(job, axes, axes.arrange(slices)[0])
    return joint or chooser.choose(job.scope("shared"), not_empty(slices))

"""Answering a request with one model over all the slices: its plan, its model and its estimates."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Constant
from gmrfscale.errors import InputError
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.report import report
from gmrfscale.inference.request import Method, Request
from gmrfscale.inference.slices import Estimate, Estimator, observation_counts
from gmrfscale.inference.stack.calibration import fit_stack
from gmrfscale.inference.stack.posterior import (
    StackPosterior,
    batch_width,
    default_draws,
    direct_tile,
)
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.axes import StackAxes
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.tiled.layout import Layout
from gmrfscale.windows import Shape, Tiling

# Slices that say less than this of each other, in the logarithm of a variance, share nothing.
_LEAST_SHARED = 0.15
_NARROWEST = 0.6
_TASK_BYTES, _HALO = 700 << 20, 8
# Only for the plan: the iterations of the mean, and of a batch of draws or of variances.
_MEAN_ITERATIONS, _DRAW_ITERATIONS = 14, 9


def _unknown_bytes(values: int) -> int:
    """Return what a task holds for each unknown: about five vectors, and the stencils."""
    return 100 + 20 * batch_width(values)


def default_joint_tile(shape: Shape, slices: int) -> int:
    """Return the largest tile whose every slice fits in the usual size of a task."""
    pixels = _TASK_BYTES // (slices * _unknown_bytes(math.prod(shape) * slices))
    if math.prod(shape) <= pixels:
        return max(shape)
    side = max(math.isqrt(pixels) - 2 * _HALO, 16)
    return 2 * math.ceil(max(shape) / math.ceil(max(shape) / side) / 2)


def joint_plan(request: Request, slices: int, draws: int, tile: int) -> Plan:
    """Return the cost as if every value were unknown: of `draws`, or with 0 of the moments."""
    grid, variance = request.data.geometry, request.method.variance and not draws
    values, tiles = math.prod(grid.shape) * slices, len(Tiling(grid.shape, tile))
    width, depth = batch_width(values), max(1, math.ceil(math.log2(max(grid.shape) / tile)))
    batches = -(-(draws or request.method.size or default_draws(values, values // 3)) // width)
    batches *= bool(draws or variance)
    window = math.prod(min(tile + 2 * _HALO, length + 2 * _HALO) for length in grid.shape)
    iterations = _MEAN_ITERATIONS + batches * _DRAW_ITERATIONS
    passes, tasks = (
        (8, 4 + batches) if tiles == 1 else (iterations * (3 + 2 * depth), 5 * iterations * tiles)
    )
    # It also covers slices that are solved one by one, for their variances or for want of a link.
    single = Layout.of(grid.shape, grid.wrap, request.reach, direct_tile(tile, slices)).plan(
        tile, slices=slices
    )
    return Plan(
        tile,
        tiles,
        depth,
        passes
        + (single.passes if single.tiles > 1 else 1) * variance
        + (3 * batches if draws else 0),
        tasks + single.tasks * variance + draws // width * slices,
        max(window * slices * _unknown_bytes(values) + 200 * slices**2, single.task_bytes),
        values * (120 + 24 * (width if batches else 2) + 4 * draws * (request.verb == "sample"))
        + single.scratch_bytes,
    )


def joint_model(job: Job, prior: Prior, axes: StackAxes, stack: ObservedStack) -> SpaceTime | None:
    """Return the given or the fitted model, or None if the slices do better on their own."""
    if isinstance(prior.model, SpaceTime):
        if prior.model.bands != stack.bands:
            raise InputError(
                f"The model is for {prior.model.bands} bands, and the stack has {stack.bands} with "
                "data. Select the same bands, fit again, or use joint=False."
            )
        return prior.model
    optional = not (axes.required or stack.empty.any())
    if optional and len(stack.slices) == 1:
        return None
    # The fit's filters take cells as equal, so it keeps to those of nearly the typical shape.
    ground = prior.ground()
    sampled = replace(
        stack, slices=tuple(ground.sampled(job.scope("fit"), list(stack.slices), _NARROWEST))
    )
    model = ground.stated(fit_stack(job.scope("fit"), sampled, replace(prior, grid=ground.flat)))
    errors, shared = model.record.rmse, model.record.shared or 0.0
    useless = not errors or errors["joint"] > 1.02 * errors["alone"] or shared < _LEAST_SHARED
    return None if optional and useless else model


def estimate_jointly(
    job: Job, request: Request, slices: list[ObservedSlice], estimator: Estimator, tile: int
) -> tuple[list[ObservedSlice], list[Estimate | None]] | None:
    """Return the result's slices and their estimates, or None if they have nothing in common."""
    axes, prior = cast(StackAxes, request.stack), request.prior
    stack, places = axes.arrange(slices)
    if (model := joint_model(job, prior, axes, stack)) is None:
        return None
    stack = replace(stack, slices=tuple(prior.apply(data, model)[0] for data in stack.slices))
    working = cast(SpaceTime, prior.place(stack.geometry, model)[1])
    posterior = StackPosterior(job.scope("stack"), stack, working, tile)
    assert estimator.joint is not None
    estimates, mean = estimator.joint(job.scope("stack"), posterior), posterior.system.mean
    first = next(data for data in stack.slices if not data.statistics.empty)
    shared = report(
        model, [], joint=1, noise=first.typical_noise, log=int(first.log), **posterior.record
    )
    if (places < 0).any():
        message = f"{(places < 0).sum()} slices stay NaN: their bands are never observed."
        shared["warnings"].append(message)
    for number, estimate in enumerate(estimates):
        estimate.report.update(shared)
        if model.trend or prior.covariate_names:
            own = mean.of_slice(number)
            spread = np.diag(own.variances)
            estimate.report["coefficients"] = mean.terms.coefficients(
                own.coefficients[0], spread, prior.covariate_names
            )
    blank = replace(first, values=Constant(np.nan))
    chosen = [
        replace(blank if at < 0 else stack.slices[at], number=n) for n, at in enumerate(places)
    ]
    return chosen, [
        None
        if at < 0
        else Estimate(estimates[at].fields, estimates[at].report | observation_counts(data, []))
        for data, at in zip(chosen, places, strict=True)
    ]


def joint_moments(method: Method, job: Job, posterior: StackPosterior) -> list[Estimate]:
    """Return each slice's mean and variance."""
    fields = posterior.moments(variance=method.variance, draws=method.size, seed=method.seed)
    return [Estimate(each, {}) for each in fields]

"""`fill` by overlapping tiles."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, cast

import dask.array
import numpy as np
import xarray as xr

from gmrfscale.engine.graphs import ChunkReader
from gmrfscale.engine.job import in_batch_job, readable_by_workers, start_job
from gmrfscale.engine.planning import choose_plan
from gmrfscale.engine.sources import Constant
from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.inference.doubts import warn_of_short_range
from gmrfscale.inference.extended.choice import Chooser
from gmrfscale.inference.halo.graph import Inputs, lazy_results
from gmrfscale.inference.halo.joint import stack_solver
from gmrfscale.inference.halo.method import (
    TileSolver,
    check_halo,
    default_halo,
    default_tile,
    field_names,
    plan,
)
from gmrfscale.inference.halo.stored import LARGE, LARGE_SEAMS, estimate, estimates
from gmrfscale.inference.halo.tiles import Overlap
from gmrfscale.inference.methods import Answer, Planned, start
from gmrfscale.inference.report import announce
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import (
    Estimate,
    Estimator,
    estimate_slices,
    not_empty,
    observation_counts,
    with_statistics,
)
from gmrfscale.io.align import domain_mask
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.links import LOG
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.operations.results import as_dataset, wrapped
from gmrfscale.windows import BLOCK

# The command warns when over this share of the gaps has a large seam error.
_TOLERATED = 1e-3


def fill_by_halos(request: Request) -> xr.Dataset:
    """Return a lazy graph or, in a command, the result of passes that keep a checkpoint."""
    halo = default_halo(request) if request.method.halo is None else request.method.halo
    plan_for, default = partial(plan, request, halo), default_tile(request, halo)
    check_halo(request, halo)
    if request.stack and request.extensions.local:
        raise InputError("A stack's local scale needs all its pixels. Leave method or local out.")
    if in_batch_job():
        return _in_passes(start(request, plan_for, default), halo)
    job = start_job(request.verb, lazy=request.data.raster.lazy, scratch=_fits(request))
    return _as_graph(
        Planned(request, job, choose_plan(job, plan_for, request.method.tile, default).tile), halo
    )


def _fits(request: Request) -> bool:
    return not request.prior.model or bool(request.extensions.local)


def _solver(planned: Planned, halo: int) -> TileSolver:
    """Return a solver that has yet to be given its slice and, if that is fitted, its model."""
    request, data = planned.request, planned.request.data
    overlap, model = Overlap.of(data.geometry, planned.tile, halo), request.prior.model
    fields, dtype = field_names(request), data.raster.values.dtype
    return TileSolver(
        overlap,
        request.prior,
        cast(GaussianModel, model),
        (),
        fields,
        dtype,
        request.method.max_distance,
    )


def _chooser(planned: Planned, slices: list[ObservedSlice]) -> Chooser:
    """Return what fits a slice's model and its local scale. A tile keeps to no limits."""
    wanted = replace(planned.request.extensions, valid_range=(-math.inf, math.inf))
    return Chooser.of(replace(planned.request, extensions=wanted), slices, planned.tile)


def _staged(planned: Planned) -> list[ObservedSlice]:
    request, job, tile = planned
    slices = with_statistics(job, request.stage(job), tile)
    warn_of_short_range(request, slices)
    return slices


def _answer(planned: Planned, halo: int) -> Answer:
    (request, job, tile), solver, slices = planned, _solver(planned, halo), _staged(planned)
    if (joint := stack_solver(job, request, solver, slices)) is None:
        estimator = Estimator(_chooser(planned, slices).choose, partial(estimate, solver))
        found = estimate_slices(
            job, slices, estimator, shared=request.method.shared_model, tile=tile
        )
        return Answer(request, job, tile, slices, found)
    first = next(data for data in slices if not data.statistics.empty)
    blank = replace(
        first, values=Constant(np.nan), statistics=first.statistics._replace(observed=0)
    )
    shown = [blank if number < 0 else slices[number] for number in joint.sources]
    together = estimates(joint, job, slices)
    for data, each in zip(shown, together, strict=True):
        each.report.update(observation_counts(data, []))
    return Answer(request, job, tile, shown, list(together))


def _in_passes(planned: Planned, halo: int) -> xr.Dataset:
    answer = _answer(planned, halo)
    large = sum(each.report[LARGE_SEAMS] for each in answer.estimates if each)
    gaps = sum(data.statistics.pixels - data.statistics.observed for data in answer.slices)
    if large > _TOLERATED * gaps:
        warnings.warn(
            f"At {large:,} pixels the result may be over {LARGE} posterior sd from the exact one "
            f"(see seam_error): the gaps are too wide for a halo of {halo}. Leave --method out for "
            "the default, exact method, or raise --halo.",
            GmrfWarning,
            stacklevel=3,
        )
    return as_dataset(answer).assign_attrs({LARGE_SEAMS: large})


def _as_graph(planned: Planned, halo: int) -> xr.Dataset:
    request, raster = planned.request, planned.request.layout
    solver, slices = _solver(planned, halo), _staged(planned) if _fits(request) else None
    if joint := stack_solver(planned.job, request, solver, slices):
        solvers: list[TileSolver] = [joint]
    else:
        models = [solver.model] * request.data.count if slices is None else _fitted(planned, slices)
        solver = solver.for_models(models)
        solvers = [replace(solver, model=model, numbers=(n,)) for n, model in enumerate(models)]
    inputs = _inputs(request)
    arrays = lazy_results(solvers, inputs, raster.slice_shape)
    reports: list[Estimate | None] = [Estimate({}, each.report(inputs.blank)) for each in solvers]
    attrs = announce(request.verb, reports, fitted=not request.prior.model) | {"tile": planned.tile}
    return wrapped(request, arrays, attrs)


def _fitted(planned: Planned, slices: list[ObservedSlice]) -> list[GaussianModel]:
    """Return each slice's model. An empty slice borrows one."""
    (request, job, _), prior = planned, _chooser(planned, slices)
    held = not_empty(slices)
    if request.method.shared_model:
        return [prior.choose(job.scope("shared"), held)] * request.data.count
    fitted = {d.number: prior.choose(job.scope(f"slice-{d.number}/fit"), [d]) for d in held}
    # A level has to be estimated, so the slice stays NaN.
    empty = replace(fitted[held[0].number], trend="constant")
    return [fitted.get(number, empty) for number in range(request.data.count)]


def _inputs(request: Request) -> Inputs:
    data, inside = request.data, domain_mask(request.data.domain, request.data.raster)
    blank = ObservedSlice(
        data.geometry, Constant(np.nan), log=data.log, link=LOG if data.log else None
    )
    arrays = {"values": data.raster.values} | ({} if inside is None else {"domain": inside[None]})
    if isinstance(data.noise, float):
        blank = replace(blank, noise=Constant(data.noise))
    else:
        arrays["noise"] = data.noise
    return Inputs(blank, {name: ChunkReader(_chunked(array)) for name, array in arrays.items()})


def _chunked(array: Any) -> dask.array.Array:
    if isinstance(array, np.ndarray):
        return dask.array.from_array(array, (1, BLOCK, BLOCK), name=False)
    return readable_by_workers(array)

"""`fill` by overlapping tiles."""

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
from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.halo.graph import Inputs, lazy_results
from gmrfscale.inference.halo.method import (
    TileSolver,
    check_halo,
    default_halo,
    default_tile,
    field_names,
    plan,
)
from gmrfscale.inference.halo.stored import LARGE, LARGE_SEAMS, estimate
from gmrfscale.inference.halo.tiles import Overlap
from gmrfscale.inference.methods import Planned, start
from gmrfscale.inference.report import announce
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import Estimate, Estimator, with_statistics
from gmrfscale.io.align import domain_mask
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.links import LOG
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.operations.results import as_dataset, describe
from gmrfscale.windows import BLOCK

# The command warns when over this share of the gaps has a large seam error.
_TOLERATED = 1e-3


def fill_by_halos(request: Request) -> xr.Dataset:
    """Return a lazy graph or, in a command, the result of passes that keep a checkpoint."""
    halo = default_halo(request) if request.method.halo is None else request.method.halo
    plan_for, default = partial(plan, request, halo), default_tile(request, halo)
    check_halo(request, halo)
    if in_batch_job():
        return _in_passes(start(request, plan_for, default), halo)
    job = start_job(request.verb, lazy=request.data.raster.lazy, scratch=not request.prior.model)
    return _as_graph(
        Planned(request, job, choose_plan(job, plan_for, request.method.tile, default).tile), halo
    )


def _solver(planned: Planned, halo: int, model: GaussianModel, *numbers: int) -> TileSolver:
    request, data = planned.request, planned.request.data
    overlap = Overlap.of(data.geometry, planned.tile, halo)
    fields, dtype = field_names(request), data.raster.values.dtype
    return TileSolver(
        overlap, request.prior, model, numbers, fields, dtype, request.method.max_distance
    )


def _in_passes(planned: Planned, halo: int) -> xr.Dataset:
    solver = _solver(planned, halo, cast(GaussianModel, None))
    answer = planned.run(Estimator(planned.request.prior.choose, partial(estimate, solver)))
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
    request, raster = planned.request, planned.request.data.raster
    solvers = [_solver(planned, halo, model, n) for n, model in enumerate(_models(planned))]
    inputs = _inputs(request)
    arrays = lazy_results(solvers, inputs, raster.slice_shape)
    estimates: list[Estimate | None] = [Estimate({}, each.report(inputs.blank)) for each in solvers]
    attrs = announce(request.verb, estimates, fitted=not request.prior.model) | {
        "tile": planned.tile
    }
    return xr.Dataset(
        {
            name: raster.wrap(a, name=name, attrs=describe(name, raster))
            for name, a in arrays.items()
        },
        attrs=attrs,
    )


def _models(planned: Planned) -> list[GaussianModel]:
    """Return each slice's model. A fit reads the raster now; an empty slice borrows a model."""
    (request, job, tile), prior = planned, planned.request.prior
    if prior.model:
        return [prior.model] * request.data.count
    held = [
        data for data in with_statistics(job, request.stage(job), tile) if not data.statistics.empty
    ]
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

"""Draws from a model, with no data."""

import math
import os
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from gmrfscale.aliases import ModelLike, RasterLike
from gmrfscale.engine.job import start_job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.planning import choose_plan
from gmrfscale.engine.sources import ArraySource
from gmrfscale.errors import InputError, check_count
from gmrfscale.inference.gaussian.exact import MAX_DRAWS
from gmrfscale.inference.report import announce, report
from gmrfscale.inference.simulation.methods import SimulationMethod, choose
from gmrfscale.inference.simulation.sampler import Canvas
from gmrfscale.inference.slices import Estimate
from gmrfscale.io.grid import Grid
from gmrfscale.kernels.ballots import NODATA
from gmrfscale.models.autopoisson import AutoPoisson
from gmrfscale.models.base import Model, as_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.labels import GUM, Potts
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.coefficients import place_coefficients
from gmrfscale.observations.gridding import as_template
from gmrfscale.windows import Tiling, split

MAX_VALUES = 10**12
_IN_MEMORY_VALUES = 1 << 24
_MOST_WITH_RASTERS = 1 << 22
_DEFAULT_TILE = 1024
_SOLVER_TILE = 512


def simulate(
    model: ModelLike,
    shape: tuple[int, int] | RasterLike,
    *,
    size: int = 1,
    seed: int = 0,
    method: str | None = None,
    smoothness: float | None = None,
    sweeps: int | None = None,
    tile: int | None = None,
) -> xr.DataArray:
    """Draw independent random fields from a model, at any size.

    Parameters
    ----------
    model
        `Matern`, `TwoScale`, `Intrinsic`, `Stencil`, `Potts`, `GUM`, `AutoPoisson`, or a JSON file.
    shape
        (rows, columns), or a raster whose grid, coordinates and CRS the draws take.
    size
        The number of draws.
    seed
        Fixes the draws, whatever the tiling and the number of workers. A larger `size` begins
        with the same draws.
    method : {"cholesky", "dct", "fft", "spectral"}, optional
        How to draw a Gaussian field, or those of a `GUM`. "cholesky" and "dct" follow
        ``model.precision(shape)``, edges included; "fft" and "spectral" give a window on an
        endless field. The default depends on the model and the shape. A model on the ground
        needs "cholesky" if the cells differ in size.
    smoothness
        Any Matérn smoothness from 0.05 to 100, in place of ``order - 1``, by the spectral method.
    sweeps
        The length of the Markov chain for `Potts` and `AutoPoisson`; 200 by default.
    tile
        Pixels a side of one task and of one chunk. It does not change the draws.

    Returns
    -------
    xarray.DataArray
        Dimensions `draw`, then `class` for a soft `GUM`, then the grid's. It is Dask-backed if the
        template is, or if a `shape` gives over 2^24 values.

    Examples
    --------
    >>> import gmrfscale as gs
    >>> gs.simulate(gs.Matern(range=10), (30, 40), size=2).shape
    (2, 30, 40)
    """
    model = as_model(model)
    model = model.spatial if isinstance(model, SpaceTime) else model
    grid, lazy = _template(shape)
    size, seed = check_count("size", size, most=MAX_DRAWS), check_count("seed", seed, least=0)
    factors: dict[str, Any] = {}
    if isinstance(model, GaussianModel) and model.rasters:
        if math.prod(grid.shape) > _MOST_WITH_RASTERS:
            raise InputError(
                f"With a raster for sigma or range, the limit is {_MOST_WITH_RASTERS:,} pixels. "
                "For more, sample a raster that has one observed pixel."
            )
        typical, ratios = place_coefficients(model.rasters, grid)
        model = replace(model, **cast(Any, typical))
        factors = {name: ArraySource(np.asarray(ratio)) for name, ratio in ratios.items()}
    grid, geometry, working = _placed(model, grid)
    canvas = Canvas(replace(geometry, **factors), seed)
    name, dtype, attrs, inner = _variable(model)
    values = size * canvas.pixels * len(inner.get("class", [0]))
    if values > MAX_VALUES:
        raise InputError(
            f"The draws would hold {values:.3g} values, and the limit is {MAX_VALUES:.0e}. "
            "Lower the size or the shape."
        )
    lazy = values > _IN_MEMORY_VALUES if lazy is None else lazy
    method, sampler = choose(working, canvas, SimulationMethod(method, smoothness, sweeps))
    groups = split(range(size), sampler.batch)

    def plan_for(side: int) -> Plan:
        each = sampler.plan(side, len(groups[0]))
        totals = ("passes", "tasks", "scratch_bytes")
        return replace(each, **{key: len(groups) * getattr(each, key) for key in totals})

    job = start_job("simulate", lazy=lazy)
    # A batch job's workers write its results, which need not pass through the client.
    lazy = lazy or job.resumable
    default = _SOLVER_TILE if method == "cholesky" else _DEFAULT_TILE
    tiling = Tiling(grid.shape, choose_plan(job, plan_for, tile, default).tile)
    record: dict[str, Any] = {}
    parts = []
    for batch in sampler.batches(job, tiling.size, groups, record):
        leading = (batch.count, *map(len, inner.values()))
        parts.append(job.result(batch.read, tiling, dtype, leading, lazy=lazy))
        if not lazy:
            batch.discard()
    found = report(model, [], method=method, size=size, seed=seed, **record)
    attrs |= announce("simulate", [Estimate({}, found)], fitted=False) | {"tile": tiling.size}
    draws = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return grid.wrap(draws, name=name, attrs=attrs, leading={"draw": np.arange(size), **inner})


def _template(shape: Any) -> tuple[Grid, bool | None]:
    """Return the grid, and whether a template is lazy; None for a bare shape."""
    if isinstance(shape, str | os.PathLike | xr.Dataset) or getattr(shape, "ndim", 0) > 1:
        raster = as_template(shape)
        return raster.grid, raster.lazy
    return Grid.from_shape(shape), None


def _placed(model: Model, grid: Grid) -> tuple[Grid, Geometry, Any]:
    """Return the working grid, its geometry, and the model in its pixels."""
    if isinstance(model, GUM):
        grid, geometry, field = _placed(model.field, grid)
        return grid, geometry, replace(model, field=field)
    if not isinstance(model, GaussianModel):
        return grid, Geometry(grid.shape, grid.wraps), model
    if model.units != "pixels":
        grid = grid.closed()
        return grid, *model.placed(Geometry(grid.shape, grid.wraps), grid.surface)
    # A stencil's rows are those of the user's array, and a south-up grid is drawn upside down.
    return grid, Geometry(grid.shape, grid.wraps), model.flipped() if grid.flipped else model


def _variable(model: Model) -> tuple[str, Any, dict[str, Any], dict[str, np.ndarray]]:
    """Return the result's name, dtype and attributes, and its dimensions after `draw`."""
    if isinstance(model, GUM) and model.softness:
        return "probability", np.float32, {}, {"class": np.arange(model.classes)}
    if isinstance(model, Potts | GUM):
        classes = list(range(model.classes))
        meanings = " ".join(f"class_{number}" for number in classes)
        attrs = {"_FillValue": NODATA, "flag_values": classes, "flag_meanings": meanings}
        return "label", np.uint8, attrs, {}
    return (
        ("count", np.int32, {}, {}) if isinstance(model, AutoPoisson) else ("field", float, {}, {})
    )

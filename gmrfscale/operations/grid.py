"""Scattered points, or the cells of a coarser raster, onto a grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError, check_number, check_switches
from gmrfscale.inference.gaussian.exact import Exact
from gmrfscale.inference.report import announce
from gmrfscale.inference.slices import Estimate, Layer, estimate_layers
from gmrfscale.io.cf import pick_variable, raster_names
from gmrfscale.io.grid import Grid
from gmrfscale.io.paths import is_path
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.read import find_variable
from gmrfscale.io.tables import PointTable
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.given import Averages, Points, wants_fit
from gmrfscale.observations.linear import Coarse
from gmrfscale.observations.points import Stations, read_column
from gmrfscale.operations.results import as_dataset, check_distance
from gmrfscale.operations.study import Study

MAX_PIXELS = 10**10
_IN_MEMORY_PIXELS = 1 << 22
_MARGIN = 0.05
_DEFAULT_SIDE = 500


class _Gridding(Exact):
    """`Exact`, which reports the fitted noise of the slice's own observations."""

    def solve(self, job: Job, layer: Layer, model: GaussianModel) -> Estimate:
        fields, report = super().solve(job, layer, model)
        report["noise"] = (model.fit or {}).get("observation_noise", {}).get("0")
        return Estimate(fields, report)


def grid(
    points: Any,
    model: Any = None,
    *,
    value: str | None = None,
    like: Any = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    noise: Any = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    interpolation: str | None = None,
    domain: Any = None,
    variance: bool = True,
    trend: str | None = None,
    covariates: Any = None,
    log: bool | None = None,
    max_distance: float | None = None,
    observations: Any = None,
    tile: int | None = None,
) -> xr.Dataset:
    """Krige scattered points onto a grid, with a variance for every pixel.

    Parameters
    ----------
    points
        A DataFrame, a GeoDataFrame, or a CSV, Parquet or vector file. `Averages` in its place
        downscales a coarser raster.
    model
        As for `fill`, with lengths in pixels. By default a `TwoScale` with an unknown constant
        mean is fitted to the points.
    value, x, y, crs, interpolation
        As for `Points`.
    like
        A raster whose grid the result takes. Its values are not used.
    resolution, bounds
        Without `like`: the pixel size and (west, south, east, north), in the CRS of the points.
        The default is their extent with a margin of 5%, in 200 to 500 pixels along its longer side.
    noise
        Standard deviation of the measurements' errors: a number, a column, or by default "fit".
    domain, variance, trend, covariates, log, max_distance, observations, tile
        As for `fill`.

    Returns
    -------
    xarray.Dataset
        `posterior_mean` and `posterior_variance` of the field without noise, and `observed`, the
        pixels that hold a point. It is Dask-backed if `like` is or if it is large. The attributes
        are those of `fill`, with `points_used`, `points_outside` and `points_without_value`.

    See Also
    --------
    predict : The result at other places, with intervals for a measurement there.

    Examples
    --------
    >>> import pandas as pd, gmrfscale as gs
    >>> wells = pd.DataFrame({"x": [5, 45], "y": [5, 5], "depth": [1.0, 3.0]})
    >>> result = gs.grid(
    ...     wells, gs.Intrinsic(), value="depth", noise=0, resolution=10, bounds=(0, 0, 50, 10)
    ... )
    >>> result.posterior_mean.values.round(3)
    array([[1. , 1.5, 2. , 2.5, 3. ]])
    """
    check_switches(variance=variance)
    check_distance(max_distance)
    settings = {"value": value, "noise": noise, "x": x, "y": y, "crs": crs}
    source = _source(points, settings | {"interpolation": interpolation})
    raster = _template(source, like, resolution, bounds)
    more = observations if isinstance(observations, list | tuple) else [observations]
    more = [each for each in more if each is not None]
    field = {"domain": domain, "trend": trend, "covariates": covariates, "log": log}
    study = Study.of(raster, model, observations=[source, *more], **field)
    study = replace(study, inputs=replace(study.inputs, blank=True))
    job, tile = study.start("grid", tile)
    slices = study.slices(job)
    estimator = _Gridding(study.choice, tile, variance)
    estimates = estimate_layers(job, slices, estimator, shared=False, tile=tile)
    attrs = announce("grid", estimates, fitted=model is None)
    attrs = _with_noise(attrs, source, study.inputs.extras.operators[0])
    result = as_dataset(
        job, raster, slices, estimates, variance=variance, max_distance=max_distance
    )
    return result.assign_attrs(attrs, tile=tile)


def _source(points: Any, settings: dict[str, Any]) -> Points | Averages:
    """Return the observations, with their table or raster opened once and for all."""
    given = {name: setting for name, setting in settings.items() if setting is not None}
    if isinstance(points, Points | Averages) and given:
        kind = "a raster of averages" if isinstance(points, Averages) else repr(points)
        raise InputError(f"{next(iter(given))} does not apply to {kind}. Leave it out.")
    if isinstance(points, Averages):
        return replace(points, raster=as_raster(points.raster))
    if not isinstance(points, Points) and "value" not in given:
        raise InputError("Name the column of measurements with value= (--value COLUMN).")
    points = points if isinstance(points, Points) else Points(points, **given)
    if isinstance(points.value, list | tuple):
        raise InputError("value must name one column. Grid the others in calls of their own.")
    return replace(points, table=read_column(points, points.value))


def _template(source: Points | Averages, like: Any, resolution: Any, bounds: Any) -> Raster:
    """Return an empty raster on the grid of the result."""
    if like is not None and not (resolution is None and bounds is None):
        raise InputError("Give either a template (like) or a resolution and bounds, not both.")
    if bounds is not None and np.shape(bounds) != (4,):
        raise InputError(f"bounds must be (west, south, east, north), not {bounds!r}.")
    if is_path(like) and (earlier := find_variable(like, "posterior_mean")) is not None:
        like = earlier
    if isinstance(like, xr.Dataset) and (names := raster_names(like)):
        like = pick_variable(like, names[0], "The template")
    if like is not None:
        like = as_raster(like)
        target = like.grid
    elif isinstance(source, Points):
        target = _around_points(source.table, resolution, bounds)
    else:
        target = _under_cells(source.raster.grid, resolution, bounds)
    pixels = math.prod(target.shape)
    if pixels > MAX_PIXELS:
        raise InputError(
            "The grid has {:,} x {:,} pixels, and the limit is {:.0e}. The resolution is in the "
            "units of the points' coordinates.".format(*target.shape, MAX_PIXELS)
        )
    if isinstance(source, Averages):
        layers = source.raster
        dims = dict(zip(layers.grid.dims, target.dims, strict=True))
        raster = replace(layers, grid=target, dims=tuple(dims.get(d, d) for d in layers.dims))
    else:
        raster = as_raster(np.zeros((1, 1)))
        dims = target.dims[::-1] if target.transposed else target.dims
        raster = replace(raster, grid=target, dims=dims, attrs={"long_name": str(source.value)})
    shape, dtype = (len(raster.values), *target.shape), raster.values.dtype
    if math.prod(shape) > _IN_MEMORY_PIXELS or raster.lazy or (like is not None and like.lazy):
        return replace(raster, values=dask.array.full(shape, np.nan, dtype=dtype, chunks=4096))
    return replace(raster, values=np.broadcast_to(np.array(np.nan, dtype), shape))


def _round_resolution(length: float) -> float:
    least = length / _DEFAULT_SIDE
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least)


def _around_points(table: PointTable, resolution: Any, bounds: Any) -> Grid:
    if bounds is not None:
        if resolution is None:
            edges = [check_number("each of bounds", edge) for edge in bounds]
            resolution = _round_resolution(max(np.ptp(edges[::2]), np.ptp(edges[1::2])) or 1)
        return Grid.from_bounds(bounds, resolution, table.crs)
    geographic, x = table.crs is not None and table.crs.is_geographic, table.x
    if geographic and np.ptp(x % 360) < np.ptp(x) - 90:
        x = x % 360
    low, high = np.array([x.min(), table.y.min()]), np.array([x.max(), table.y.max()])
    length = float((high - low).max())
    if not length:
        raise InputError("The points are all at one place. Give a template (like) or bounds.")
    size = _round_resolution(length * (1 + 2 * _MARGIN)) if resolution is None else resolution
    if check_number("resolution", size, above=0) > length:
        raise InputError(
            f"A resolution of {size:g} is more than the {length:g} that the points span. It is in "
            f"the units of their coordinates{', which are degrees' * geographic}."
        )
    west, south = np.floor((low - _MARGIN * length) / size) * size
    east, north = np.ceil((high + _MARGIN * length) / size) * size
    if geographic:
        south, north, east = max(south, -90), min(north, 90), min(east, west + 360)
    return Grid.from_bounds((west, south, east, north), size, table.crs)


def _under_cells(coarse: Grid, resolution: Any, bounds: Any) -> Grid:
    if resolution is None or coarse.transform is None:
        raise InputError(
            "Downscaling needs a template (like), or a resolution and averages with coordinates."
        )
    if bounds is None:
        x, y = coarse.to_map(*(np.array([-0.5, length - 0.5]) for length in coarse.shape))
        bounds = x.min(), y.min(), x.max(), y.max()
    return Grid.from_bounds(bounds, resolution, coarse.crs)


def _with_noise(
    attrs: dict[str, Any], source: Points | Averages, placed: Coarse | list[Stations]
) -> dict[str, Any]:
    """Drop the counts of pixels, and give the noise of the points or cells."""
    attrs = {key: each for key, each in attrs.items() if not key.endswith("_pixels")}
    if not wants_fit(source.noise):
        attrs["noise"] = source.noise if isinstance(source.noise, int | float) else "raster"
    if not isinstance(placed, Coarse) and not placed[0].fit_noise:
        attrs["noise"] = float(np.median(placed[0].points[3]))
    return attrs

"""Summaries of posterior draws that are never stored together."""

from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source, StoredArray
from gmrfscale.errors import InputError, check_count, check_number
from gmrfscale.inference.gaussian.drawing import Drawer
from gmrfscale.inference.gaussian.exact import Reader
from gmrfscale.inference.report import announce
from gmrfscale.inference.slices import Estimate, Layer, ResultArray, estimate_layers, stack
from gmrfscale.inference.zones import zone_codes, zone_sums
from gmrfscale.operations.inquiry import Inquiry
from gmrfscale.operations.sample import sample
from gmrfscale.windows import Index, Tiling

MAX_THRESHOLDS = 64
_BLOCK = 512


def _inquiry(name: str, raster: Any, model: Any, field: dict[str, Any]) -> Inquiry:
    if unknown := field.keys() - signature(sample).parameters.keys():
        raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
    return Inquiry.of(raster, model, **field)


def _add_exceedances(
    read: Reader,
    levels: tuple[float, ...],
    size: int,
    before: Source | None,
    after: StoredArray,
    index: Index,
) -> None:
    window = after.tiling.window(index)
    draws = read(window)
    share = np.array([(draws > level).sum(axis=0) / size for level in levels])
    share[:, np.isnan(draws[0])] = np.nan
    after.write(index, share if before is None else (share + before.read(window)).clip(0, 1))


@dataclass(frozen=True)
class _Exceedance:
    drawing: Drawer
    thresholds: tuple[float, ...]

    def choose(self, job: Job, layers: list[Layer]) -> Any:
        return self.drawing.choice.choose(job, layers)

    def solve(self, job: Job, layer: Layer, model: Any) -> Estimate:
        record: dict[str, Any] = {}
        tiling, leading, before = Tiling(layer.data.shape, _BLOCK), (len(self.thresholds),), None
        for number, batch in enumerate(self.drawing.batches(job, layer, model, record)):
            after = job.array(f"share-{number}", tiling, float, leading)
            add = partial(_add_exceedances, batch.read, self.thresholds, self.drawing.size)
            job.map(f"count-{number}", partial(add, before, after), tiling.indices())
            batch.discard()
            job.discard(f"share-{number - 1}")
            before = after
        return Estimate({"exceedance": ResultArray(after.read, leading)}, record)


def exceedance(
    raster: Any,
    model: Any = None,
    *,
    threshold: Any,
    size: int = 200,
    seed: int = 0,
    shared_model: bool = False,
    method: str | None = None,
    sweeps: int | None = None,
    tile: int | None = None,
    **field: Any,
) -> xr.DataArray:
    """Return the posterior probability that each pixel is above a threshold.

    It is the share of `size` draws that are, with a standard error of at most 0.5 / sqrt(size).

    Parameters
    ----------
    threshold
        A number, or several, in the data's units.
    raster, model, size, seed, shared_model, method, sweeps, tile, **field
        As for `sample`: `field` stands for `noise`, `domain` and its other keywords.

    Returns
    -------
    xarray.DataArray
        The raster's dimensions, after one called `threshold` if there are several.
    """
    if np.ndim(threshold) > 1:
        raise InputError(
            "threshold is a number or a list. For one that varies by pixel, compare the draws of "
            "sample with it."
        )
    levels = tuple(check_number("threshold", level) for level in np.ravel(threshold).tolist())
    check_count("The number of thresholds", len(levels), most=MAX_THRESHOLDS)
    inquiry = _inquiry("exceedance", raster, model, field)
    job, drawing = inquiry.drawer("exceedance", size, seed, tile, method, sweeps)
    # In the raster's own type, a pixel that was observed at the threshold is not above it.
    with np.errstate(over="ignore"):
        rounded = np.array(levels, inquiry.study.raster.values.dtype).tolist()
    estimates = estimate_layers(
        job,
        inquiry.slices(job),
        _Exceedance(drawing, tuple(rounded)),
        shared=shared_model,
        tile=drawing.tile,
    )
    attrs = announce("exceedance", estimates, fitted=model is None)
    values = stack(
        job, inquiry.study.raster, [each and each.fields["exceedance"] for each in estimates]
    )
    attrs |= {"long_name": "probability of exceeding the threshold", "units": "1"}
    result = inquiry.study.raster.wrap(
        values, name="exceedance", attrs=attrs, leading={"threshold": np.array(levels)}
    )
    return result if np.ndim(threshold) else result.isel(threshold=0)


def _join_sums(one: dict[str, np.ndarray], other: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    codes = np.union1d(one["codes"], other["codes"])
    sums = np.zeros((codes.size, one["sums"].shape[1]))
    for part in (one, other):
        sums[np.searchsorted(codes, part["codes"])] += part["sums"]
    return {"codes": codes, "sums": sums}


@dataclass(frozen=True)
class _Zonal:
    drawing: Drawer
    zones: Source

    def choose(self, job: Job, layers: list[Layer]) -> Any:
        return self.drawing.choice.choose(job, layers)

    def solve(self, job: Job, layer: Layer, model: Any) -> Estimate:
        record: dict[str, Any] = {}
        tiling = Tiling(layer.data.shape, _BLOCK)
        first, moments = None, np.zeros((2, 1))
        for number, batch in enumerate(self.drawing.batches(job, layer, model, record)):
            task = partial(zone_sums, self.zones, batch.read, tiling)
            found = job.fold(f"zones-{number}", task, tiling.indices(), _join_sums)
            batch.discard()
            pixels, totals = found["sums"][:, 0], found["sums"][:, 1:]
            # Deviations from one draw keep the sum of squares clear of cancellation.
            first = totals[:, :1] if first is None else first
            moments = moments + [((totals - first) ** power).sum(axis=1) for power in (1, 2)]
        assert first is not None
        size = self.drawing.size
        spread = np.sqrt((moments[1] - moments[0] ** 2 / size).clip(0) / (size - 1))
        record["table"] = np.array(
            [found["codes"], pixels, first[:, 0] + moments[0] / size, spread]
        )
        return Estimate({}, record)


def zonal(
    raster: Any,
    model: Any = None,
    *,
    zones: Any,
    zone_column: str | None = None,
    size: int = 200,
    seed: int = 0,
    shared_model: bool = False,
    method: str | None = None,
    sweeps: int | None = None,
    tile: int | None = None,
    **field: Any,
) -> pd.DataFrame:
    """Return the mean and the total of each zone, with their posterior standard deviations.

    The pixels of a zone err together, so its sd cannot be had from their variances. It is taken
    over `size` draws, with a relative standard error of 1 / sqrt(2 size).

    Parameters
    ----------
    zones
        A raster of whole numbers, missing outside the zones; or polygons, which may overlap and
        hold the pixels whose centres they cover.
    zone_column
        The polygons' column that names the zones. Polygons of one name make one zone.
    raster, model, size, seed, shared_model, method, sweeps, tile, **field
        As for `sample`: `field` stands for `noise`, `domain` and its other keywords.

    Returns
    -------
    pandas.DataFrame
        A row for each zone in each slice: `zone`, `pixels`, `mean`, `mean_sd`, `total` (the sum
        over its pixels) and `total_sd`.
    """
    check_count("size", size, least=2)
    inquiry = _inquiry("zonal", raster, model, field)
    source = inquiry.study.raster
    sheets, names = zone_codes(zones, zone_column, source.grid)
    job, drawing = inquiry.drawer("zonal", size, seed, tile, method, sweeps)
    estimator = _Zonal(drawing, job.stage("zones", sheets))
    estimates = estimate_layers(
        job, inquiry.slices(job), estimator, shared=shared_model, tile=drawing.tile
    )
    frames = []
    for number, estimate in enumerate(estimates):
        if estimate:
            codes, pixels, total, sd = estimate.report.pop("table")
            zone = codes.astype(int) if names is None else names[codes.astype(int)]
            columns = {"zone": zone, "pixels": pixels.astype(int), "mean": total / pixels}
            columns |= {"mean_sd": sd / pixels, "total": total, "total_sd": sd}
            frames.append(pd.DataFrame(source.slice_labels(number) | columns))
    table = pd.concat(frames, ignore_index=True)
    if table.empty:
        raise InputError("No zone holds a pixel of the domain. Check the zones' place and CRS.")
    table.attrs = announce("zonal", estimates, fitted=model is None)
    return table

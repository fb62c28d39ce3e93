"""The estimates of a request as xarray objects."""

import json
import warnings
from functools import partial
from operator import add
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant
from gmrfscale.errors import GmrfWarning
from gmrfscale.inference.extended.doubts import warn_if_impossible
from gmrfscale.inference.methods import Answer
from gmrfscale.inference.report import announce
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import ResultArray
from gmrfscale.io.raster import Raster
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.marginals import Marginal
from gmrfscale.observations.points import PlacedPoints
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Tiling, Window, block_windows

_RESULT_CHUNK = 1024
_CHUNK_VALUES = 1 << 22
# A lognormal whose sd is this many times its mean has a mean this many times its median.
_WILD = 10
_UNSCALED = ResultArray(Constant(1.0).read)
_UNITLESS = {
    "local_scale": "factor on the standard deviation of the stationary model",
    "outlier": "probability that the observation is an outlier",
}
_LINKS = {"poisson": "the log rate", "binomial": "the log odds"}


def _limited(
    field: ResultArray, data: ObservedSlice, distance: float, window: Window
) -> np.ndarray:
    return np.where(data.distances(window, int(distance)) <= distance, field.read(window), np.nan)


def _count_wild(mean: ResultArray, variance: ResultArray, dtype: Any, window: Window) -> np.ndarray:
    centre, spread = (_read(field, (), dtype, window) for field in (mean, variance))
    infinite = np.isinf(centre) | np.isinf(spread)
    return np.array([(infinite | (np.sqrt(spread) / _WILD > centre)).sum(), infinite.sum()])


def _warn_if_wild(job: Job, like: Raster, fields: dict[str, list[ResultArray | None]]) -> None:
    """Warn where the moments of an exponential are ruled by the variance of the exponent."""
    counts, shape = np.zeros(2, int), like.grid.shape
    means = fields["posterior_mean"]
    for number, variance in enumerate(fields.get("posterior_variance", means)):
        if (mean := means[number]) and variance:
            spread = variance if "posterior_variance" in fields else ResultArray(Constant(0.0).read)
            task = partial(_count_wild, mean, spread, like.values.dtype)
            counts += job.scope(f"slice-{number}").fold("check", task, block_windows(shape), add)
    if counts[0]:
        overflow = f", and {counts[1]:,} of them overflow to infinity" if counts[1] else ""
        warnings.warn(
            f"At {counts[0]:,} pixels the logarithm is so uncertain that the mean is over {_WILD} "
            f"times the median{overflow}. Leave out pixels far from the data with max_distance or "
            "domain, and check that the model's sigma is that of the logarithm.",
            GmrfWarning,
            stacklevel=4,
        )


def describe(name: str, raster: Raster, likelihood: str | None = None) -> dict[str, Any]:
    """Return the attributes of a result variable."""
    if name in _UNITLESS:
        return {"long_name": _UNITLESS[name], "units": "1"}
    units, subject = raster.attrs.get("units"), raster.attrs.get("long_name")
    inherited = raster.attrs
    if likelihood:
        # A rate is not in the units of its counts, nor a probability in the classes of its data.
        subject, inherited = f"the {LIKELIHOODS[likelihood].quantity}", {}
        subject = _LINKS[likelihood] if name.startswith("latent_") else subject
        units = None
    of = f" of {subject}" if isinstance(subject, str) else ""
    attrs = {"long_name": name.replace("_", " ") + of}
    if name == "posterior_mean":
        return {**inherited, **attrs}
    if name == "posterior_quantile" and units:
        attrs["units"] = units
    if name in ("posterior_variance", "predictive_variance") and units:
        attrs["units"] = (
            "1" if units == "1" else f"{units}2" if str(units).isalpha() else f"({units})^2"
        )
    return attrs


def as_dataset(answer: Answer) -> xr.Dataset:
    """Stack every field of the estimates, and `observed`, in the layout of the raster."""
    request, job, _, slices, estimates, stations = answer
    raster, variance, attrs = request.layout, request.method.variance, attributes(answer)
    max_distance = request.method.max_distance
    results, first = {}, next(estimate for estimate in estimates if estimate)
    likelihood = first.report.get("likelihood")
    for name in dict.fromkeys(name for each in estimates if each for name in each.fields):
        if name.endswith("_variance") and not variance:
            continue
        # Only the local scale is had by some slices and not by others.
        fields = [each and each.fields.get(name, _UNSCALED) for each in estimates]
        if max_distance is not None:
            fields = [
                field and ResultArray(partial(_limited, field, data, max_distance))
                for field, data in zip(fields, slices, strict=True)
            ]
        results[name] = fields
    if not (likelihood or request.stations or "limits" in attrs or "period" in attrs):
        warn_if_impossible(job, request, slices, results["posterior_mean"])
    if (slices[0].log and "limits" not in attrs) or likelihood == "poisson":
        _warn_if_wild(job, raster, results)
    arrays = {name: stack(answer, fields) for name, fields in results.items()}
    marks: list[ResultArray | None] = [ResultArray(data.observed) for data in slices]
    arrays["observed"] = stack(answer, marks, bool)
    result = wrapped(request, arrays, attrs)
    return result if stations is None else result.merge(stations, combine_attrs="override")


def wrapped(request: Request, arrays: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """Return (slices, rows, cols) arrays as a result, with the quantiles that were asked for."""
    raster, marginal = request.layout, Marginal.of(attrs)
    names = sorted(arrays, key=lambda name: name == "outlier")
    result = {
        name: raster.wrap(
            arrays[name], name=name, attrs=describe(name, raster, marginal.likelihood)
        )
        for name in names
    }
    if levels := request.extensions.quantiles:
        kinds = ("posterior", marginal.field)
        moments = [arrays[f"{kind}_{moment}"] for kind in kinds for moment in ("mean", "variance")]
        found = [partial(_quantile, marginal, level) for level in levels]
        if not isinstance(first := moments[0], np.ndarray):
            found = [partial(dask.array.map_blocks, each, meta=first._meta) for each in found]
        name = "posterior_quantile"
        result[name] = raster.wrap(
            np.stack([each(*moments) for each in found]),
            name=name,
            attrs=describe(name, raster, marginal.likelihood),
            leading={"quantile": np.array(levels)},
        )
    return xr.Dataset(result, attrs=attrs)


def _quantile(marginal: Marginal, level: float, *moments: np.ndarray) -> np.ndarray:
    """`moments` are the posterior's, and then those of the marginal's `field`."""
    mean, variance, *field = moments
    with np.errstate(all="ignore"):
        found = marginal.quantile(*marginal.latent(*(x.astype(float) for x in field)), level)
        return np.where(variance == 0, mean, found).astype(mean.dtype)


def stack(answer: Answer, fields: list[ResultArray | None], dtype: Any = None) -> Any:
    """Return one field of every slice as (*leading, slices, rows, cols); NaN for None."""
    job, like = answer.job, answer.request.layout
    leading = next(field.leading for field in fields if field)
    shape, dtype, size = like.grid.shape, dtype or like.values.dtype, _RESULT_CHUNK
    while size > 128 and size * size * np.prod(leading) > _CHUNK_VALUES:
        size //= 2
    tiling, readers = Tiling(shape, size), (partial(_read, f, leading, dtype) for f in fields)
    return join_slices(
        [job.result(read, tiling, dtype, leading, lazy=like.lazy) for read in readers]
    )


def join_slices(arrays: list[Any]) -> Any:
    """Stack arrays along a new axis before the rows, without copying a single one."""
    return arrays[0][..., None, :, :] if len(arrays) == 1 else np.stack(arrays, axis=-3)


def _read(
    field: ResultArray | None, leading: tuple[int, ...], dtype: Any, window: Window
) -> np.ndarray:
    if field is None:
        return np.full((*leading, *window.shape), np.nan, dtype)
    # `_warn_if_wild` gives a better warning of overflow than NumPy's.
    with np.errstate(over="ignore"):
        return field.read(window).astype(dtype, copy=False)


def attributes(answer: Answer) -> dict[str, Any]:
    """Give the warnings of an answer, and return the attributes of its result."""
    request = answer.request
    fitted = request.prior.model is None
    attrs = announce(request.verb, answer.estimates, fitted=fitted) | {"tile": answer.tile}
    if request.data.factors:
        # The attribute `model` then holds their geometric means.
        attrs["per_pixel"] = " ".join(name.removesuffix("_factor") for name in request.data.factors)
    if "period" in attrs:
        attrs.pop("coefficients", None)
    if rows := json.loads(attrs.pop("outlier_points", "null")):
        attrs["outlier_points"] = _labelled(request, rows)
    return {k: v for k, v in attrs.items() if not (request.data.blank and k.endswith("_pixels"))}


def _labelled(request: Request, rows: list[Any]) -> str:
    """Turn positions in the first table of points, or a list for each slice, into its labels."""
    placed: list[PlacedPoints] = next(
        o for o in request.data.linear.operators if isinstance(o, list)
    )
    by_slice = [rows] if isinstance(rows[0], int) else rows
    labels = [
        np.asarray(p.table.labels)[r or []].tolist() for p, r in zip(placed, by_slice, strict=False)
    ]
    return json.dumps(labels if by_slice is rows else labels[0], default=str)

"""Another classifier's output, as the likelihood of a label field."""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.inference.labels.field import ClassLikelihood, Image
from gmrfscale.inference.labels.patches import blocks, no_data
from gmrfscale.inference.labels.truth import named_codes
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.classifier import MAX_CODE, Legend
from gmrfscale.solvers.label_noise import error_floor
from gmrfscale.windows import Index

LEGEND_ATTR = "class_legend"
# Smaller ratios would become subnormal numbers, which are slow.
_LEAST_RATIO = 1e-26


@dataclass(frozen=True)
class Probabilities:
    """Scores of any scale. `zero_is_nodata` is for files whose nodata value hides their zeros."""

    zero_is_nodata: bool
    reach: int = 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        empty = None
        if (gaps := np.isnan(values)).any():
            empty = gaps.all(axis=0)
            if not self.zero_is_nodata and (gaps.any(axis=0) & ~empty).any():
                raise InputError(
                    "Some pixels have NaN or infinite probabilities for only some classes, so they "
                    "cannot be normalised. Write 0 for an impossible class, or NaN for all."
                )
            values = np.where(gaps, empty, values)
        if (least := values.min()) < 0:
            raise InputError(
                f"The probabilities include {least:g}, and cannot be negative. Apply a softmax to "
                "logits; if the value means missing, give it as --nodata."
            )
        if not (largest := values.max(axis=0)).all():
            raise InputError(
                "Some pixels have probability 0 for every class, so they cannot be normalised. "
                "Set them to NaN, give --nodata 0, or leave them out of the domain."
            )
        weights = (values / largest).astype(np.float32, copy=False)
        return np.multiply(weights, weights > _LEAST_RATIO, out=weights)


@dataclass(frozen=True)
class LabelMap:
    """One slice of class codes, as 0/1 votes."""

    codes: tuple[int, ...]
    reach: int = 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        hits = values == np.array(self.codes)[:, None, None]
        return (hits | np.isnan(values)).astype(np.float32)


@dataclass(frozen=True)
class NoisyLabels:
    """0/1 votes that are wrong at `error_rate`, and then any other class with equal chance."""

    votes: ClassLikelihood
    error_rate: float
    reach: int = 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        votes = self.votes(values)
        return np.maximum(votes, np.float32(error_floor(self.error_rate, len(votes))), out=votes)


def is_hard(values: np.ndarray) -> bool:
    """Return whether each of (classes, n) pixels gives one class the same value, and the rest 0."""
    positive = values > 0
    return bool((positive.sum(axis=0) == 1).all()) and len(np.unique(values[positive])) < 2


def _block_codes(image: Image, index: Index) -> np.ndarray:
    values = image.read(blocks(image).window(index))[0]
    return np.unique(values[~np.isnan(values)])[: MAX_CLASSES + 1]


def label_map_legend(job: Job, image: Image, raster: Raster) -> Legend:
    """Find the classes of a raster with one band, refusing one that is not a label map."""
    codes = np.empty(0)
    for found in job.stream("classes", partial(_block_codes, image), blocks(image).indices()):
        codes = np.union1d(codes, found)
        if len(codes) > MAX_CLASSES or (codes % 1).any() or (np.abs(codes) > MAX_CODE).any():
            break
    else:
        if not codes.size:
            raise no_data(image)
        if codes.size > 1:
            return named_codes("The label map", None, raster).legend(codes.astype(int).tolist())
    raise InputError(
        f"The raster has one band, so it must be a label map of 2 to {MAX_CLASSES} whole-number "
        "codes. For probabilities, give a band for each class: with two classes, 1 - p and p."
    )


def read_probabilities(given: Any) -> tuple[Raster, Legend | None]:
    """Return the raster, and the classes that its coordinate names; None if it has one band."""
    if isinstance(given, xr.Dataset) and ("probability" in given or "label" in given):
        given = given["probability" if "probability" in given else "label"]
    elif isinstance(given, np.ndarray) and given.ndim == 3 and _classes_come_last(given):
        given = xr.DataArray(given, dims=("y", "x", "band"))
    raster = as_raster(given)
    sizes = dict(zip(raster.slice_dims, raster.slice_shape, strict=True))
    dims = [dim for dim, length in sizes.items() if length > 1]
    if not dims:
        return raster, None
    if len(dims) > 1 or len(raster.values) > MAX_CLASSES:
        raise InputError(
            f"Besides rows and columns, the probabilities must have one dimension, of 2 to "
            f"{MAX_CLASSES} classes; they have {sizes}. Name the rows y and the columns x, and "
            "select one date at a time."
        )
    return raster, _legend(raster, dims[0])


def _classes_come_last(values: np.ndarray) -> bool:
    """Tell the (rows, columns, classes) of a reshaped ``predict_proba`` by what sums to 1."""
    last, first = values[:32, :32].sum(axis=2), values[:, :32, :32].sum(axis=0)
    ones = [np.isclose(sums, 1, atol=0.01).mean() for sums in (last, first)]
    return bool(ones[0] > 0.5 >= ones[1])


def _legend(raster: Raster, dim: str) -> Legend:
    count = len(raster.values)
    labels = raster.slice_coords[dim].values if dim in raster.slice_coords else np.arange(count)
    if len(set(labels.tolist())) < count:
        raise InputError(f"The {dim} coordinate repeats a class: {labels}. Give each its own.")
    whole = labels.dtype.kind in "biuf" and bool(np.all(labels == np.rint(labels)))
    if not whole or np.abs(labels.astype(float)).max() > MAX_CODE:
        return Legend(range(count), labels.astype(str).tolist())
    codes = labels.astype(int).tolist()
    with suppress(KeyError, TypeError, ValueError):
        stored = Legend(**json.loads(raster.attrs[LEGEND_ATTR]))
        # A GeoTIFF numbers its bands from 1, whatever their classes.
        picks = [code - 1 if dim == "band" else stored.codes.index(code) for code in codes]
        if min(picks) >= 0 and max(picks) < len(stored):
            return Legend(*([part[n] for n in picks] for part in vars(stored).values()))
    return Legend(codes)

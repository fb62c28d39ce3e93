"""Another classifier's output, as the likelihood of a label field."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import InputError
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.classifier import MAX_CODE, Legend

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


def read_probabilities(given: Any) -> tuple[Raster, Legend]:
    """Return the raster, with a layer a class, and the classes that its coordinate names."""
    if isinstance(given, xr.Dataset) and "probability" in given:
        given = given["probability"]
    elif isinstance(given, np.ndarray) and given.ndim == 3 and _classes_come_last(given):
        given = xr.DataArray(given, dims=("y", "x", "band"))
    raster = as_raster(given)
    sizes = dict(zip(raster.slice_dims, raster.slice_shape, strict=True))
    dims = [dim for dim, length in sizes.items() if length > 1]
    if not dims:
        raise InputError(
            "The probabilities have one layer. Give one for each class: for two classes, stack "
            "1 - p and p; for a map of labels, give each pixel's own class the largest share."
        )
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

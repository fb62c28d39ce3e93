"""One GeoTIFF a date: an output whose name has a ``{date}`` field."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError
from gmrfscale.io.dates import Dates, dates_of
from gmrfscale.io.paths import Location
from gmrfscale.io.product import OutputVariable, Product
from gmrfscale.windows import Tiling

_FIELD = re.compile(r"\{date(?::([^{}]*))?\}")


def has_date_field(target: Location) -> bool:
    if not _FIELD.search(target.path):
        return False
    if len(_FIELD.findall(target.path)) > 1 or not _FIELD.search(target.name):
        raise InputError(
            f"{target} must hold {{date}} once, in the file's name and not a folder's."
        )
    return True


def _digits(directive: re.Match[str]) -> str:
    return "[A-Za-z]+" if directive[1] in "aAbBp" else r"\d[\d:-]*"


def existing_files(target: Location) -> list[Location]:
    """Return the files that a name with a date field could stand for."""
    before, form, after = _FIELD.split(target.name)
    date = re.sub("%(.)", _digits, re.escape(form)) if form else r"\d[\dT.-]*"
    stem, _, suffix = after.rpartition(".")
    pattern = rf"{re.escape(before)}{date}{re.escape(stem)}(\.\w+)?\.{suffix}"
    return [target.parent / name for name in target.parent.names() if re.fullmatch(pattern, name)]


def file_names(target: Location, labelled: xr.DataArray | xr.Dataset) -> tuple[Dates, list[str]]:
    """Return a result's dates, and the name of the file of each."""
    if (dates := dates_of(labelled)) is None:
        raise InputError(f"{target} asks for one file a date, and the raster has no dates.")
    before, form, after = _FIELD.split(target.name)
    if form and dates.calendar is None:
        raise InputError(
            f"The raster's {dates.dim} holds no dates to format. Write {{date}} alone."
        )
    labels = dates.labels(form or "")
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(
            f"Two dates would both be written to {before}{twice}{after}. Give {{date}} a finer "
            "format, or write .zarr or .nc."
        )
    return dates, [f"{before}{label}{after}" for label in labels]


def _by_date(field: OutputVariable, dim: str, job: Job) -> Any:
    """Return a field's values for each date. A chunk that spans dates is computed only once."""
    values = np.moveaxis(field.values, field.dims.index(dim), 0)
    if isinstance(values, np.ndarray) or max(values.chunks[0]) == 1:
        return values
    tiling, leading = Tiling(values.shape[-2:], 1024), values.shape[1:-2]
    return [
        job.result(source.read, tiling, values.dtype, leading, lazy=True)
        for source in job.stage_slices(f"{field.name}-by-date", values)
    ]


def split_by_date(product: Product, dates: Dates, job: Job) -> Iterator[Product]:
    """Yield the product of each date. A field with no dates goes into all of them."""
    dim, dated = dates.dim, [field for field in product.fields if dates.dim in field.dims]
    values = {field.name: _by_date(field, dim, job) for field in dated}

    def at(field: OutputVariable, number: int) -> OutputVariable:
        if dim not in field.dims:
            return field
        slices = (*field.values.shape[:-2], 1, 1)
        scale, offset = (
            np.broadcast_to(factor, slices).take(number, field.dims.index(dim))
            for factor in (field.scale, field.offset)
        )
        dims = tuple(other for other in field.dims if other != dim)
        part = values[field.name][number]
        return replace(field, dims=dims, values=part, scale=scale, offset=offset)

    frame = product.frame.drop_dims(dim, errors="ignore")
    for number, label in enumerate(dates.labels("%Y-%m-%dT%H:%M:%S")):
        fields = tuple(at(field, number) for field in product.fields)
        yield replace(product, fields=fields, frame=frame.assign_attrs(date=label))

"""Known labels, for training or for reference: a raster, polygons or points."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmrfscale.engine.sources import Source
from gmrfscale.errors import InputError
from gmrfscale.io.align import align
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.io.vectors import burn, is_vector, read_vectors
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.classifier import MAX_CODE, Legend
from gmrfscale.windows import Window

_CODE_COLUMNS = ("class_code", "class_id", "classid", "classvalue", "code")
_NAME_COLUMNS = ("class_name", "classname", "name")
_CLASS_COLUMNS = ("class", "label", "landcover", "land_cover", *_CODE_COLUMNS, *_NAME_COLUMNS)


@dataclass(frozen=True)
class Truth:
    """(rows, columns) codes, missing or negative where unknown, and what they are called.

    `coded` is false if the classes came as names only, which were then numbered in order.
    """

    what: str
    codes: Any
    names: dict[int, str] = field(default_factory=dict)
    colors: dict[int, str] = field(default_factory=dict)
    coded: bool = True

    def legend(self, codes: list[int]) -> Legend:
        plain = Legend(codes)
        return Legend(
            codes,
            [self.names.get(*pair) for pair in zip(codes, plain.names, strict=True)],
            [self.colors.get(*pair) for pair in zip(codes, plain.colors, strict=True)],
        )


def read_codes(source: Source, window: Window, what: str) -> np.ndarray:
    """Return a window of staged codes as integers, -1 where the class is unknown."""
    values = source.read(window)
    values = np.where(values >= 0, values, -1)
    if (wrong := values[(values != np.rint(values)) | (values > MAX_CODE)]).size:
        raise InputError(
            f"{what} holds {wrong[0]:g}, but class codes are whole numbers up to {MAX_CODE:,}. "
            "Check the file and its nodata value."
        )
    return values.astype(np.int32)


def check_class_count(count: int, what: str) -> None:
    if count > MAX_CLASSES:
        raise InputError(
            f"{what} has more than {MAX_CLASSES} classes, which is the limit. Check that it holds "
            "classes rather than measurements or the polygons' numbers."
        )


def check_column(column: str | None, *labels: Any) -> None:
    """Refuse a column if none of the labels, which may be None, has columns."""
    if column is not None and not any(each is not None and is_vector(each) for each in labels):
        raise InputError(
            "class_column is for training or reference labels that are polygons or points. Leave "
            "it out."
        )


def read_truth(given: Any, grid: Grid, column: str | None, what: str) -> Truth:
    """Put labels on the grid, reading no lazy pixels. `what` names them in errors."""
    if is_vector(given):
        return _from_vectors(read_vectors(given, grid), grid, column, what)
    raster = as_raster(given)
    if len(raster.values) != 1:
        raise InputError(f"{what} has {len(raster.values)} bands. Give one band of class codes.")
    codes = align(given if isinstance(given, np.ndarray) else raster, grid, what=what)[0]
    return named_codes(what, codes, raster)


def named_codes(what: str, codes: Any, raster: Raster) -> Truth:
    """Return the codes with the names and colours that a raster's attributes give them."""
    attrs = dict(raster.attrs)
    if "class_names" not in attrs and "flag_meanings" in attrs:
        attrs["class_names"] = str(attrs["flag_meanings"]).split()
    return Truth(what, codes, _by_code(attrs, "class_names"), _by_code(attrs, "class_colors"))


def _by_code(attrs: dict[str, Any], key: str) -> dict[int, str]:
    """Read a list that goes with ``flag_values``, or else is indexed by code, as a palette is."""
    with suppress(KeyError, TypeError, ValueError):
        items = json.loads(attrs[key]) if isinstance(attrs[key], str) else list(attrs[key])
        codes = np.ravel(attrs.get("flag_values", [])).tolist()
        codes = codes if len(codes) == len(items) else list(range(len(items)))
        return {int(code): str(item) for code, item in zip(codes, items, strict=True)}
    return {}


def _find_column(frame: Any, column: str | None, what: str) -> Any:
    columns = [name for name in frame.columns if name != frame.geometry.name]
    if column in columns:
        return column
    usual = _among(frame, _CLASS_COLUMNS)
    if column is None and (usual or len(columns) == 1):
        return (usual or columns)[0]
    problem = "does not show which column holds the classes"
    if column is not None:
        problem = f"has no column {column!r}"
    raise InputError(
        f"{what} {problem}. Name it with --class-column (in Python, class_column=). "
        f"Its columns are: {', '.join(map(str, columns)) or 'none'}."
    )


def _among(frame: Any, wanted: tuple[str, ...]) -> list[Any]:
    return [name for key in wanted for name in frame.columns if str(name).lower() == key]


def _as_codes(values: pd.Series) -> np.ndarray | None:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    usable = (numbers == np.rint(numbers)) & (numbers >= 0) & (numbers <= MAX_CODE)
    return numbers.astype(int) if usable.all() else None


def _from_vectors(frame: Any, grid: Grid, column: str | None, what: str) -> Truth:
    column = _find_column(frame, column, what)
    if blank := int((frame[column].isna() | (frame[column] == "")).sum()):
        raise InputError(
            f"{what} has no value of {column!r} for {blank} of its {len(frame)} geometries. "
            "Give them a class, or remove them."
        )
    count, codes = frame[column].nunique(), _as_codes(frame[column])
    check_class_count(count, what)
    # Codes and names often come as two columns, which then match one to one.
    twins = [
        frame[other]
        for other in _among(frame, _CLASS_COLUMNS)
        if frame[other].nunique() == count == len(frame.drop_duplicates([column, other]))
        and (_as_codes(frame[other]) is None) != (codes is None)
    ]
    names = (frame[column].astype(str) if codes is None else None) if not twins else frame[column]
    if twins and codes is None:
        codes = _as_codes(twins[0])
    elif twins:
        names = twins[0]
    coded = codes is not None
    if codes is None:
        codes = pd.factorize(names, sort=True)[0]
    named = {} if names is None else dict(zip(codes.tolist(), map(str, names), strict=True))
    try:
        return Truth(what, burn(frame.geometry, codes, grid), named, coded=coded)
    except InputError as error:
        raise InputError(f"{what} cannot be used. {error}") from None

"""Finding the columns of a table by their names, however those are spelled."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gmrfscale.errors import InputError

_MAP_NAMES = (
    ("x", "easting", "eastings", "east", "xcoord", "coordx", "pointx", "utmx", "xutm"),
    ("y", "northing", "northings", "north", "ycoord", "coordy", "pointy", "utmy", "yutm"),
)
DEGREE_NAMES = (
    ("lon", "longitude", "long", "lng", "decimallongitude"),
    ("lat", "latitude", "decimallatitude"),
)


def _folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip("\ufeff#' ").casefold().split())


def bare_name(name: Any) -> str:
    """Drop a name's units and punctuation, as in ``X_coord (m)``."""
    return re.sub(r"[(\[].*|[\W_]", "", _folded(name))


@dataclass(frozen=True)
class Wanted:
    """The columns to find. Coordinates that are None are looked for under their usual names."""

    x: str | None
    y: str | None
    others: tuple[str, ...]
    degrees_first: bool
    required: int = 3
    time: tuple[str, ...] = ()

    def __call__(self, header: Sequence[Any]) -> list[int]:
        others = [find_column(header, name) for name in (*self.others, *self.time)]
        for usual in (_MAP_NAMES, DEGREE_NAMES)[:: -1 if self.degrees_first else 1]:
            pair = [
                find_column(header, given) if given is not None else _find_usual(header, names)
                for given, names in zip((self.x, self.y), usual, strict=True)
            ]
            if pair[0] is not None and pair[1] is not None:
                return [pair[0], pair[1], *others]
        raise InputError(
            f"It has no columns x and y, lon and lat, or easting and northing, only "
            f"{_listing(header)}. Name the coordinates with --x and --y."
        )


def _listing(header: Sequence[Any]) -> str:
    return ", ".join(repr(str(name)[:40]) for name in header[:40]) + ", ..." * (len(header) > 40)


def find_column(header: Sequence[Any], name: str) -> int:
    for form in (str, _folded):
        found = [n for n, cell in enumerate(header) if form(cell) == form(name)]
        if len(found) > 1:
            raise InputError(f"It has {len(found)} columns named {name!r}. Rename all but one.")
        if found:
            return found[0]
    raise InputError(f"It has no column {name!r}. Its columns are {_listing(header)}.")


def _find_usual(header: Sequence[Any], names: Sequence[str]) -> int | None:
    bare = [bare_name(cell) for cell in header]
    name = next((name for name in names if name in bare), None)
    if name is None:
        return None
    found = [n for n, cell in enumerate(bare) if cell == name]
    # R calls a column of row numbers X, beside the coordinate x.
    return found[0] if len(found) == 1 else find_column(header, name)

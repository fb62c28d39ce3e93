"""The date and the band of each file of a stack, from its metadata or its name."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gmrfscale.errors import GmrfWarning, InputError
from gmrfscale.io.dates import dates_of
from gmrfscale.io.georeference import spatial_dims
from gmrfscale.io.name_dates import dates_in_names
from gmrfscale.io.paths import Location
from gmrfscale.io.stacks.listing import relative_paths
from gmrfscale.io.stacks.roles import common_landsat_names, is_band, words

_DATE_TAGS = (
    *("date", "datetime", "time", "acquisition_date", "acquisitiondatetime", "date_acquired"),
    *("sensing_time", "product_start_time", "rangebeginningdate", "start_datetime"),
    "time_coverage_start",
)
_RESOLUTION = re.compile(r"(?<![^_/])R?(\d+)m(?![^_/])")


@dataclass(frozen=True, eq=False)
class Scene:
    """One date of one file. `name` is its path within the stack, without the extension."""

    file: Location
    name: str
    array: xr.DataArray
    date: Any = None
    band: str = ""


def short_names(files: Sequence[Location]) -> dict[str, Location]:
    """Return the files by their paths below the folder that holds them all, without extensions.

    Of a band that comes at several resolutions, as in a Sentinel-2 product, the finest is kept.
    A file beside a saved GeoTIFF, which holds another variable of it, is left out.
    """
    named: dict[str, Location] = {}
    for path, file in zip(relative_paths(files), files, strict=True):
        if (other := named.setdefault(os.path.splitext(path)[0], file)) is not file:
            raise InputError(f"{file} and {other} hold the same date and band. Leave one out.")
    finest: dict[str, str] = {}
    for name in sorted(named, key=lambda name: [int(n) for n in _RESOLUTION.findall(name)]):
        main, _, variable = name.rpartition(".")
        if not (main in named and variable in ("posterior_variance", "observed", "confidence")):
            finest.setdefault(_RESOLUTION.sub("", name), name)
    kept = sorted(finest.values())
    return dict(zip(common_landsat_names(kept), (named[name] for name in kept), strict=True))


def _tagged_date(array: xr.DataArray, tags: Sequence[str]) -> np.datetime64 | None:
    attrs = {str(key).lower(): value for key, value in array.attrs.items()}
    texts = [
        re.sub(r"^(\d{4}):(\d\d):", r"\1-\2-", str(attrs[tag])) for tag in tags if tag in attrs
    ]
    found = (dates_in_names([text], periods=False)[0] for text in texts)
    return next((each[0] for each in found if each), None)


def _by_coordinate(scene: Scene) -> list[Scene] | None:
    """Split a file that has dates of its own into a scene for each."""
    array = scene.array
    scalars = [
        str(name) for name, coord in array.coords.items() if name == "time" and not coord.ndim
    ]
    array = array.expand_dims(scalars)
    dates = dates_of(array, spatial_dims(array))
    if dates is None or dates.calendar is None or dates.coordinate.dtype.kind not in "MO":
        return None
    along = [name for name, coord in array.coords.items() if dates.dim in coord.dims]
    array = array.drop_vars(along)
    return [
        replace(scene, array=array.isel({dates.dim: number}), date=date)
        for number, date in enumerate(dates.coordinate.values)
    ]


def _named_dates(names: list[str]) -> tuple[list[Any], list[str]]:
    """Return the dates in the files' names, or else in their folders', and the names without."""
    folders, stems = zip(*(name.rpartition("/")[::2] for name in names), strict=True)
    found = dates_in_names(stems, periods=not any(dates_in_names(folders, periods=False)))
    rests = [
        f"{f}/{each[1]}" if each else n for f, each, n in zip(folders, found, names, strict=True)
    ]
    if not any(found):
        found = dates_in_names(names)
        rests = [each[1] if each else name for each, name in zip(found, names, strict=True)]
    return [each and each[0] for each in found], rests


def _choose_dates(scenes: list[Scene], named: list[Any]) -> list[Any]:
    tagged = [_tagged_date(scene.array, _DATE_TAGS) for scene in scenes]
    # Tags that tell fewer dates apart than the names do were copied from another file.
    if None not in tagged and (None in named or len(set(tagged)) == len(set(named))):
        return tagged
    if set(named) != {None} or set(tagged) != {None}:
        return [tag if name is None else name for name, tag in zip(named, tagged, strict=True)]
    written = [_tagged_date(scene.array, ["tifftag_datetime"]) for scene in scenes]
    if len({str(date)[:10] for date in written if date is not None}) < len(scenes):
        return named
    warnings.warn(
        f"The dates are taken from TIFFTAG_DATETIME, as in {scenes[0].file}. If that is when the "
        "files were written, put the dates in their names.",
        GmrfWarning,
        stacklevel=2,
    )
    return written


def date_scenes(scenes: list[Scene]) -> list[Scene]:
    """Give each scene its date: from a time coordinate, a tag or the name, in that order.

    The scenes stay undated only if all are, and each is named as a band.
    """
    named, rests = _named_dates([scene.name for scene in scenes])
    dates, dated = _choose_dates(scenes, named), []
    for scene, date, rest in zip(scenes, dates, rests, strict=True):
        scene = replace(scene, name=rest, date=date)
        dated += _by_coordinate(scene) or [scene]
    undated = [scene for scene in dated if scene.date is None]
    if len(undated) == len(dated):
        undated = [s for s in undated if len(dated) > 1 and not any(map(is_band, words(s.name)))]
    if undated:
        raise InputError(
            f"Cannot tell the date of {undated[0].file} from its name or its metadata. Put a date "
            "such as 2020-06-11, year first, in the name, or leave the file out."
        )
    if len({getattr(scene.date, "calendar", None) for scene in dated}) > 1:
        odd = next(s for s in dated if type(s.date) is not type(dated[0].date))
        raise InputError(f"{odd.file} has another calendar than {dated[0].file}. Convert one.")
    return dated


def _repeated(one: Scene, other: Scene) -> InputError:
    date = str(one.date).replace("T00:00:00.000000000", "").removesuffix(".000000000")
    return InputError(
        f"{one.file} and {other.file} have the same date, {date}, and are not two bands of it. "
        "Leave one out, or make a mosaic of them."
    )


def name_bands(scenes: list[Scene]) -> list[Scene]:
    """Give each scene its band: the words of its name that tell the files of one date apart."""
    by_date: dict[Any, list[Scene]] = defaultdict(list)
    for scene in scenes:
        by_date[scene.date].append(scene)
    telling: set[str] = set()
    for group in (*by_date.values(), scenes):
        held = [set(words(scene.name)) for scene in group]
        varying = held[0].union(*held) - held[0].intersection(*held)
        # Across dates, names also differ in the satellite, the orbit and the day of processing.
        telling |= set(filter(is_band, varying)) if group is scenes else varying

    def band(scene: Scene) -> str:
        own = list(dict.fromkeys(word for word in words(scene.name) if word in telling))
        return "_".join(word for word in own if not _RESOLUTION.fullmatch(word))

    scenes = [replace(scene, band=band(scene)) for scene in scenes]
    counts = Counter(scene.band for scene in scenes)
    seen: dict[tuple[Any, str], Scene] = {}
    for scene in scenes:
        if (other := seen.setdefault((scene.date, scene.band), scene)) is not scene:
            raise _repeated(scene, other)
        regular = scene.band and (is_band(scene.band) or counts[scene.band] > len(by_date) / 2)
        others = [each for each in by_date[scene.date] if each.file is not scene.file]
        if others and not regular:
            raise _repeated(scene, others[0])
    if len(counts) > 1 and "" in counts:
        odd = next(scene for scene in scenes if not scene.band)
        raise InputError(f"Cannot tell the band of {odd.file} from its name. Rename it.")
    return scenes

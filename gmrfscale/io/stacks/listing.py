"""The files that a list, a glob or a folder stands for."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

from gmrfscale.errors import InputError
from gmrfscale.io.gdal_names import split_subdataset
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.read import RASTER_SUFFIXES
from gmrfscale.io.zarr_store import is_zarr

MAX_FILES = 100_000
_SIDECARS = (".xml", ".ovr", ".msk", ".prj", ".hdr", ".tfw", ".j2w", ".json", ".txt", ".lock")
_WORK_FOLDERS = (".gmrfscale-partial", ".checkpoint")


def _visible(path: str, root: str) -> bool:
    """Return False for hidden files, the insides of a store, and the folders of a running job."""
    *folders, name = path.removeprefix(root).strip("/").split("/")
    inside = any(part.endswith((*_WORK_FOLDERS, ".zarr", "__MACOSX")) for part in folders)
    return not (inside or name.startswith(".") or name.endswith(_WORK_FOLDERS))


def _in_folder(folder: Location) -> list[str]:
    """Return the rasters in a folder, or if it has none, those in the folders below it."""
    for listing in (lambda: folder.fs.ls(folder.path, detail=False), folder.files):
        paths = [path.rstrip("/") for path in listing()]
        paths = [p for p in paths if p.lower().endswith(RASTER_SUFFIXES)]
        if paths := [p for p in paths if _visible(p, folder.path)]:
            return paths
    raise InputError(
        f"{folder} is neither a Zarr store nor a folder of rasters ({', '.join(RASTER_SUFFIXES)}). "
        "Name a file, or a glob such as 'scenes/*.tif'."
    )


def _matching(pattern: Location) -> list[str]:
    root = pattern.path[: min(pattern.path.find(c) for c in "*?[" if c in pattern.path)]
    if pattern.local:
        # The working folder's own name is no part of the pattern.
        here = Location.of(os.getcwd()).path
        inside = pattern.path.startswith(f"{here}/")
        text = glob.escape(here) + pattern.path[len(here) :] if inside else pattern.path
        paths = [Location.of(path).path for path in glob.glob(text, recursive=True)]
    else:
        paths = pattern.fs.glob(pattern.path)
    root = root.rpartition("/")[0]
    paths = [p for p in paths if _visible(p, root) and not p.lower().endswith(_SIDECARS)]
    if not paths:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return paths


def _expand(location: Location) -> list[Location] | None:
    web = location.web
    named = location.path.partition("?")[0] if web else location.path
    if glob.has_magic(named) and (not web or "*" in named) and not location.exists():
        if location.local and os.path.isfile(location.parent.path):
            return None  # FILE/NAME
        found = [replace(location, path=path) for path in _matching(location)]
        return [file for each in found for file in _expand(each) or [each]]
    if location.suffix in RASTER_SUFFIXES or not location.is_folder():
        return None
    if (
        (location.archive and not location.path)
        or is_zarr(location)
        or (location / "hdr.adf").exists()
    ):
        return None
    return [replace(location, path=path) for path in _in_folder(location)]


def list_files(source: Any) -> list[Location] | None:
    """Return the sorted files of a list, a glob or a folder, or None for anything else.

    A path that exists is never taken for a glob.
    """
    if is_path(source):
        if split_subdataset(os.fspath(source)).file != os.fspath(source):
            return None
        files = _expand(Location.of(source))
    elif isinstance(source, list | tuple) and source and all(map(is_path, source)):
        places = [Location.of(path) for path in source]
        files = [file for place in places for file in _expand(place) or [place]]
    else:
        return None
    if files and len(files) > MAX_FILES:
        raise InputError(f"There are {len(files):,} files, and the limit is {MAX_FILES:,}.")
    return files and sorted({file.url: file for file in files}.values(), key=lambda f: f.url)


def relative_paths(files: Sequence[Location]) -> list[str]:
    """Return the files' paths below the deepest folder that holds them all."""
    folders = [file.parent.path.split("/") for file in files]
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))))
    return ["/".join([*f[shared:], file.name]) for f, file in zip(folders, files, strict=True)]

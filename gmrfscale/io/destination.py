"""Whether a path may be written, decided before any long work."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from gmrfscale.aliases import PathLike
from gmrfscale.errors import InputError
from gmrfscale.io.object_zarr import UNFINISHED
from gmrfscale.io.paths import Location, is_path
from gmrfscale.io.zarr_store import is_zarr


def resolve(path: PathLike) -> Location:
    """Return where a path leads, so that a link stays a link when its file is replaced."""
    location = Location.of(path)
    return Location.of(os.path.realpath(location.path)) if location.local else location


def _check_apart(target: Location, inputs: Iterable[Any]) -> None:
    for source in (resolve(path) for path in inputs if is_path(path) and os.fspath(path)):
        ours, theirs = f"{target.url}/", f"{source.url}/"
        linked = all(p.local and p.exists() for p in (source, target)) and os.path.samefile(
            source.path, target.path
        )
        if linked or theirs.startswith(ours) or (ours.startswith(theirs) and is_zarr(source)):
            raise InputError(
                f"The output {target} would overwrite the input {source}. Choose another output."
            )


def _check_folder(target: Location) -> None:
    folder = target.parent
    if target.local:
        if not os.path.isdir(folder.path):
            raise InputError(f"The folder {folder} does not exist. Create it first.")
        if not os.access(folder.path, os.W_OK | os.X_OK):
            raise InputError(f"The folder {folder} is read-only. Choose another, or allow writing.")
    elif "http" in target.url.partition("://")[0]:
        raise InputError(f"{target} cannot be written over HTTP. Use a path or object storage.")
    elif hasattr(target.fs, "split_path"):
        bucket = Location(target.fs, target.fs.split_path(target.path)[0])
        # Older s3fs has no record of an empty bucket, though it knows that one exists.
        with suppress(Exception):
            if target.fs.exists(bucket.path):
                return
        bucket.require()


def _occupied(target: Location, store: bool) -> bool:
    """Return whether a result is there, refusing anything that no result may replace."""
    if not target.exists():
        return False
    if not target.fs.isdir(target.path):
        if target.local and not os.path.isfile(target.path):
            raise InputError(f"{target} is not a regular file. Choose another output.")
        return True
    if store and is_zarr(target):
        return True
    if store and ((target / UNFINISHED).exists() or not target.fs.ls(target.path)):
        return False
    kind = "a folder that is not a Zarr store" if store else "a folder"
    raise InputError(f"{target} is {kind}, and is never replaced. Choose another output.")


def check_destination(
    target: Location, inputs: Iterable[Any], overwrite: bool, *, store: bool = False
) -> None:
    """Refuse to write a file, or a Zarr `store`, where it cannot or must not go."""
    _check_folder(target)
    _check_apart(target, inputs)
    if _occupied(target, store) and not overwrite:
        raise InputError(
            f"{target} already exists. Pass --overwrite (in Python, overwrite=True) to replace it, "
            "or choose another output."
        )

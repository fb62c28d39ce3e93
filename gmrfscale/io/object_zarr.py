"""Putting a Zarr store on object storage, in place of one that stays readable meanwhile.

Object storage cannot rename. But Zarr has two spellings of a chunk's key, ``0.1`` and ``0/1``, and
an array's metadata say which it uses. The new chunks are copied in under the spelling that the old
array does not use, the metadata are replaced, and only then are the old chunks deleted.
"""

import json
from contextlib import suppress
from typing import Any

from gmrfscale.io.paths import Location, copy_files, remove_files
from gmrfscale.io.zarr_store import ZARR_MARKERS

UNFINISHED = "gmrfscale-unfinished"
_COPIED_TOGETHER = 1024
_DESCRIPTIONS = (*ZARR_MARKERS, ".zattrs")


def copy_store(
    staged: Location, chunks: list[str], small: dict[str, bytes], target: Location
) -> None:
    """Make `target` the store of the staged `chunks`, and the metadata and coordinates `small`."""
    old = {path[len(target.path) + 1 :] for path in target.files()}
    version = 3 if "zarr.json" in small else 2
    documents = {k: json.loads(v) for k, v in small.items() if _is_description(k)}
    arrays = {key.rpartition("/")[0]: d for key, d in documents.items() if "shape" in d}
    taken = _separators(target, old, version)
    respelled = {name for name, array in arrays.items() if taken.get(name) == _separator(array)}
    for name in respelled:
        _respell(documents, name, version)
    places = {key: _new_key(key, respelled, version) for key in chunks}
    values = {_new_key(k, respelled, version): v for k, v in small.items() if k not in documents}

    (target / UNFINISHED).write(b"")
    for start in range(0, len(chunks), _COPIED_TOGETHER):
        keys = chunks[start : start + _COPIED_TOGETHER]
        copy_files(
            target.fs, [(staged / k).path for k in keys], [(target / places[k]).path for k in keys]
        )
    if taken and any(k in old and _read(target, k) != v for k, v in values.items()):
        # Version 2 has one spelling for a coordinate, and the old pixels must not get the new ones.
        _remove(target, old & set(ZARR_MARKERS))
    for key, content in values.items():
        (target / key).write(content)
    for key in sorted(documents, key=lambda key: (key in ZARR_MARKERS, key == ".zgroup")):
        (target / key).write(json.dumps(documents[key], indent=2).encode())
    stale = old - {*documents, *values, *places.values()}
    _remove(target, stale & set(ZARR_MARKERS))
    _remove(target, {key for key in stale if _is_description(key)} - set(ZARR_MARKERS))
    _remove(target, {key for key in stale if not _is_description(key)} | {UNFINISHED})


def _is_description(key: str) -> bool:
    return key.rpartition("/")[2] in _DESCRIPTIONS


def _read(target: Location, key: str) -> bytes:
    return target.fs.cat_file((target / key).path)


def _remove(target: Location, keys: set[str]) -> None:
    remove_files(target.fs, [(target / key).path for key in sorted(keys)])


def _separator(array: dict[str, Any]) -> str:
    if "chunk_key_encoding" in array:
        return array["chunk_key_encoding"].get("configuration", {}).get("separator", "/")
    return array.get("dimension_separator") or "."


def _separators(target: Location, keys: set[str], version: int) -> dict[str, str]:
    """Return the separator of each array of this Zarr version that readers find in a store."""
    root, own = ("zarr.json", "zarr.json") if version == 3 else (".zmetadata", ".zarray")
    if not keys & set(ZARR_MARKERS):
        return {}
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        listed = json.loads(_read(target, root))
        if version == 3:
            arrays = listed["consolidated_metadata"]["metadata"]
        else:
            arrays = {
                key.rpartition("/")[0]: array
                for key, array in listed["metadata"].items()
                if key.endswith(own)
            }
        return {name: _separator(array) for name, array in arrays.items()}
    found = {}
    for key in keys:
        with suppress(ValueError):
            if key.endswith(f"/{own}"):
                found[key.rpartition("/")[0]] = _separator(json.loads(_read(target, key)))
    return found


def _respell(documents: dict[str, Any], name: str, version: int) -> None:
    """Give an array the other separator, in its own metadata and in the consolidated ones."""
    if version == 2:
        key = f"{name}/.zarray"
        for array in (documents[key], documents[".zmetadata"]["metadata"][key]):
            array["dimension_separator"] = "/"
        return
    listed = documents["zarr.json"]["consolidated_metadata"]["metadata"]
    for array in (documents[f"{name}/zarr.json"], listed[name]):
        array["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": "."}}


def _new_key(key: str, respelled: set[str], version: int) -> str:
    name, _, index = key.partition("/")
    if name not in respelled:
        return key
    return f"{name}/{index.replace('.', '/') if version == 2 else index.replace('/', '.')}"

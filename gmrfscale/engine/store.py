"""Scratch storage that the workers share: named records, written whole or not at all.

A record is any nesting of dicts (with string keys), lists, JSON scalars and NumPy arrays. Tuples
come back as lists and NumPy scalars as Python ones. On disk it is a JSON header followed by the
raw arrays, so local files are memory-mapped and nothing is ever unpickled.
"""

import json
import math
import mmap
import os
import shutil
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from gmrfscale.errors import InputError, JobError, redact

_MAGIC = b"gmrfrec1"
_ALIGN = 64


class Store(Protocol):
    """Records under slash-separated keys. Loaded arrays are read-only."""

    def save(self, key: str, record: Any) -> None: ...
    def load(self, key: str) -> Any: ...
    def names(self, folder: str) -> set[str]: ...
    def discard(self, folder: str) -> None: ...


def _convert(record: Any, on_array: Callable[[np.ndarray], Any]) -> Any:
    if isinstance(record, np.ndarray):
        return on_array(record)
    if isinstance(record, dict):
        return {key: _convert(value, on_array) for key, value in record.items()}
    if isinstance(record, list | tuple):
        return [_convert(value, on_array) for value in record]
    return record.item() if isinstance(record, np.generic) else record


def plain(record: Any) -> Any:
    """Return the record as a store would give it back, without copying its arrays."""

    def frozen(array: np.ndarray) -> np.ndarray:
        view = array.view()
        view.flags.writeable = False
        return view

    return _convert(record, frozen)


def record_bytes(record: Any) -> int:
    """Return the size of a record's arrays."""
    sizes: list[int] = []
    _convert(record, lambda array: sizes.append(array.nbytes))
    return sum(sizes)


def _encode(record: Any) -> Iterator[Any]:
    arrays: list[np.ndarray] = []
    size = 0

    def describe(array: np.ndarray) -> dict[str, Any]:
        nonlocal size
        if array.dtype.hasobject:
            raise TypeError("A record cannot hold arrays of Python objects.")
        arrays.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        start, size = size, size + array.nbytes + -array.nbytes % _ALIGN
        return {"__array__": [array.dtype.str, array.shape, start]}

    header = json.dumps(_convert(record, describe)).encode()
    header += b" " * (-(len(header) + 16) % _ALIGN)
    yield _MAGIC + len(header).to_bytes(8, "little") + header
    for array in arrays:
        yield array.data
        yield bytes(-array.nbytes % _ALIGN)


def _decode(buffer: Any) -> Any:
    if buffer[:8] != _MAGIC:
        raise ValueError("not a gmrfscale record")
    body = 16 + int.from_bytes(buffer[8:16], "little")

    def restore(entry: dict[str, Any]) -> Any:
        if "__array__" not in entry:
            return entry
        dtype, shape, start = entry["__array__"]
        return np.frombuffer(buffer, dtype, math.prod(shape), body + start).reshape(shape)

    return json.loads(buffer[16:body], object_hook=restore)


class MemoryStore:
    """Records in this process. It keeps the arrays it is given: do not change them afterwards."""

    def __init__(self) -> None:
        self._records: dict[str, Any] = {}

    def save(self, key: str, record: Any) -> None:
        self._records[key] = plain(record)

    def load(self, key: str) -> Any:
        return plain(self._records[key])

    def names(self, folder: str) -> set[str]:
        parts = (key.rpartition("/") for key in list(self._records))
        return {name for parent, _, name in parts if parent == folder}

    def discard(self, folder: str) -> None:
        for key in list(self._records):
            if key.startswith(folder + "/"):
                self._records.pop(key, None)


def locate(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system and the full path of a local path or an fsspec URL."""
    if "://" not in url:
        return LocalFileSystem(), os.path.abspath(os.path.expanduser(url))
    try:
        return fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        hint = " Install gmrfscale[s3]." if url.startswith("s3") else ""
        raise InputError(redact(f"Cannot use the URL {url} ({error}).{hint}")) from None


def is_local(fs: fsspec.AbstractFileSystem) -> bool:
    return isinstance(fs, LocalFileSystem)


@contextmanager
def writing(place: str) -> Iterator[None]:
    """Explain a failed write. Object stores raise errors of their own, not only OSError."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and "://" not in place:
            raise
        raise JobError(
            f"Cannot write to {place}: {getattr(error, 'strerror', None) or error}. "
            "Free some space or make it writable, then run again."
        ) from None


def write_whole(url: str, content: bytes) -> None:
    """Write a small file, which appears complete or not at all."""
    fs, path = locate(url)
    with writing(url):
        if is_local(fs):
            write_atomically(Path(path), [content])
        else:
            fs.pipe_file(path, content)


class FileStore:
    """Records in a folder, local or on object storage (any fsspec URL)."""

    def __init__(self, url: str, *, temporary: bool = False) -> None:
        self._fs, self._root = locate(url)
        self.remote = not is_local(self._fs)
        self.url = url if self.remote else self._root
        if temporary:
            # Lazy results hold the store, so their files last as long as they do.
            weakref.finalize(self, _remove_if_owner, self._fs, self._root, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker finds its own credentials; none travel with a task.
        return FileStore, (self.url,)

    def save(self, key: str, record: Any) -> None:
        self.save_bytes(key, list(_encode(record)))

    def save_bytes(self, key: str, parts: list[Any]) -> None:
        path = f"{self._root}/{key}"
        with writing(f"the scratch space {self.url}"):
            if self.remote:
                self._fs.pipe_file(path, b"".join(parts))
            else:
                write_atomically(Path(path), parts)

    def load(self, key: str) -> Any:
        path = f"{self._root}/{key}"
        with self._reading(key):
            if self.remote:
                return _decode(self._fs.cat_file(path))
            with open(path, "rb") as file:
                return _decode(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    def load_ranges(self, ranges: list[tuple[str, int, int]]) -> list[bytes]:
        """Fetch (key, start, stop) byte ranges of what `save_bytes` wrote, all at once."""
        keys, starts, stops = map(list, zip(*ranges, strict=True))
        with self._reading(keys[0].rpartition("/")[0]):
            parts = self._fs.cat_ranges([f"{self._root}/{key}" for key in keys], starts, stops)
            for part in parts:
                if isinstance(part, Exception):
                    raise part
        return parts

    def names(self, folder: str) -> set[str]:
        path = f"{self._root}/{folder}"
        self._fs.invalidate_cache()
        with self._reading(folder), suppress(FileNotFoundError):
            paths = self._fs.ls(path, detail=False) if self.remote else os.listdir(path)
            return {path.rpartition("/")[2] for path in paths if not path.endswith(".partial")}
        return set()

    def discard(self, folder: str) -> None:
        _remove(self._fs, f"{self._root}/{folder}".rstrip("/"))

    def free_bytes(self) -> float:
        """Return the room left on the disk; object storage has no limit."""
        if self.remote:
            return math.inf
        root = Path(self._root)
        return shutil.disk_usage(next(p for p in (root, *root.parents) if p.exists())).free

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise JobError(
                f"Cannot read {key} from the scratch space {self.url}: {error}. Every worker "
                "must see that folder; if it is damaged, delete it and run again."
            ) from None


def write_atomically(path: Path, parts: list[Any]) -> None:
    """Write a local file under another name, and then move it into place."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _remove(fs: fsspec.AbstractFileSystem, path: str) -> None:
    if is_local(fs):
        shutil.rmtree(path, ignore_errors=True)
    else:
        fs.invalidate_cache()
        with suppress(FileNotFoundError):
            fs.rm(path, recursive=True)


def _remove_if_owner(fs: fsspec.AbstractFileSystem, path: str, owner: int) -> None:
    if os.getpid() == owner:
        _remove(fs, path)

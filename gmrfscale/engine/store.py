"""Scratch storage that the workers share: named records, written whole or not at all."""

import asyncio
import concurrent.futures.thread  # noqa: F401  (see `_remove_with`)
import math
import mmap
import os
import shutil
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import fsspec
from fsspec.implementations.local import LocalFileSystem

from gmrfscale.engine.durable import PARTIAL, write_atomically
from gmrfscale.engine.records import decode, encode, plain
from gmrfscale.errors import GmrfWarning, InputError, JobError, redact

# The scratch space that is the workers' own memory.
ON_WORKERS = "workers://"


class RecordsLost(JobError):
    """Every worker that held a record is gone."""


class Store(Protocol):
    """Records under slash-separated keys. Loaded arrays are read-only."""

    def save(self, key: str, record: Any) -> None: ...
    def load(self, key: str) -> Any: ...
    def names(self, folder: str) -> set[str]: ...
    def discard(self, folder: str) -> None: ...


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
    """Records in a folder, local or on object storage (any fsspec URL).

    A `durable` store flushes each record to the disk before `save` returns.
    """

    def __init__(self, url: str, durable: bool = False, *, temporary: bool = False) -> None:
        self.durable = durable
        self._fs, self._root = locate(url)
        self.remote = not is_local(self._fs)
        self.url = url if self.remote else self._root
        if temporary:
            # Lazy results hold the store, so their files last as long as they do.
            _remove_with(self, self._fs, self._root)

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker finds its own credentials; none travel with a task.
        return FileStore, (self.url, self.durable)

    def save(self, key: str, record: Any) -> None:
        self.save_bytes(key, list(encode(record)))

    def save_bytes(self, key: str, parts: list[Any]) -> None:
        path = f"{self._root}/{key}"
        with writing(f"the scratch space {self.url}"):
            if self.remote:
                self._fs.pipe_file(path, b"".join(parts))
            else:
                write_atomically(Path(path), parts, durable=self.durable)

    def load(self, key: str) -> Any:
        path = f"{self._root}/{key}"
        with self._reading(key):
            if self.remote:
                return decode(self._fs.cat_file(path))
            with open(path, "rb") as file:
                return decode(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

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
            return {path.rpartition("/")[2] for path in paths if not path.endswith(PARTIAL)}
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


def _remove(fs: fsspec.AbstractFileSystem, path: str) -> None:
    if is_local(fs):
        shutil.rmtree(path, ignore_errors=True)
    else:
        fs.invalidate_cache()
        with suppress(FileNotFoundError):
            fs.rm(path, recursive=True)


def _remove_with(store: FileStore, fs: fsspec.AbstractFileSystem, path: str) -> None:
    """Remove a folder when its store is garbage, or else when Python exits."""
    finalizer = weakref.finalize(store, _remove_if_owner, fs, path, os.getpid())
    if not is_local(fs):
        # A cloud client needs its thread pool, which is shut down before `atexit` functions run.
        # These hooks run in reverse, so this one comes before the pool's.
        threading._register_atexit(finalizer)  # type: ignore[attr-defined]


def _remove_if_owner(fs: fsspec.AbstractFileSystem, path: str, owner: int) -> None:
    if os.getpid() != owner:
        return
    if not is_local(fs) and asyncio._get_running_loop() is not None:
        # Garbage may be collected on the cloud client's own loop, which cannot wait for itself.
        threading.Thread(target=_remove_if_owner, args=(fs, path, owner)).start()
        return
    try:
        _remove(fs, path)
    except Exception as error:
        message = f"Could not remove the scratch space {fs.unstrip_protocol(path)} ({error})."
        warnings.warn(redact(f"{message} Delete it by hand."), GmrfWarning, stacklevel=1)

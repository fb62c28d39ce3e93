"""Local paths and fsspec URLs, behind one type."""

import glob
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from gmrfscale.aliases import PathLike
from gmrfscale.engine.store import locate, write_atomically
from gmrfscale.errors import GmrfError, InputError, JobError, redact

_REQUESTS = 32


def is_path(obj: object) -> bool:
    return isinstance(obj, str | os.PathLike)


def sibling(name: str, variable: str) -> str:
    """Return the name of the file beside a GeoTIFF that holds a variable of another type."""
    stem, suffix = os.path.splitext(name)
    return f"{stem}.{variable}{suffix}"


@dataclass(frozen=True)
class Location:
    """A path on a file system. It is absolute, so that it means the same to every worker."""

    fs: Any
    path: str

    @classmethod
    def of(cls, path: PathLike) -> "Location":
        if not is_path(path) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {path!r}.")
        fs, inner = locate(os.fspath(path))
        return cls(fs, inner.rstrip("/") or inner)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def url(self) -> str:
        return self.path if self.local else self.fs.unstrip_protocol(self.path)

    @property
    def name(self) -> str:
        return (
            self.path.partition("://")[2].partition("?")[0].rpartition("/")[2]
            or (self.path.rpartition("/")[2])
        )

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return os.path.splitext(self.name)[1].lower()

    @property
    def parent(self) -> "Location":
        return replace(self, path=self.path.rpartition("/")[0] or "/")

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return redact(self.url)

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def head(self, count: int) -> bytes:
        """Return a file's first bytes."""
        # By position, s3fs would take the start for a version and fetch the whole object.
        return bytes(self.fs.cat_file(self.path, start=0, end=count)[:count])

    def files(self) -> list[str]:
        """Return the paths of all the files below this one."""
        self.fs.invalidate_cache()
        return list(self.fs.find(self.path))

    def write(self, data: bytes) -> None:
        """Write a file, whole or not at all: a retried task may be writing the same one."""
        if self.local:
            write_atomically(Path(self.path), [data])
        else:
            self.fs.pipe_file(self.path, data)

    def remove(self) -> None:
        if self.local and self.exists():
            self.fs.rm(self.path, recursive=True)
        elif self.exists():
            remove_files(self.fs, self.files())

    def move(self, target: "Location") -> None:
        """Move a file within its file system, replacing any that is at `target`."""
        if self.local:
            os.replace(self.path, target.path)
        else:
            self.fs.cp_file(self.path, target.path)
            self.fs.rm_file(self.path)

    def require(self) -> "Location":
        """Return the location of an input, which must exist."""
        try:
            self.fs.invalidate_cache()
            self.fs.info(self.path)
        except FileNotFoundError:
            raise InputError(f"{self} does not exist. Check the path.") from None
        except Exception as error:  # Each storage library has exceptions of its own.
            raise InputError(redact(f"Cannot reach {self.url} ({error}).")) from None
        return self


def remove_files(fs: Any, paths: Sequence[str]) -> None:
    """Remove remote files. fsspec's bulk calls are quicker, but take brackets for a pattern."""
    if any(map(glob.has_magic, paths)):
        with ThreadPoolExecutor(_REQUESTS) as pool:
            list(pool.map(fs.rm_file, paths))
    elif paths:
        fs.rm(list(paths))
    fs.invalidate_cache()


def copy_files(fs: Any, sources: Sequence[str], targets: Sequence[str]) -> None:
    """Copy files within a remote file system, whatever characters their names hold."""
    with ThreadPoolExecutor(_REQUESTS) as pool:
        list(pool.map(fs.cp_file, sources, targets))


@contextmanager
def writing(target: Location) -> Iterator[None]:
    """Report a failure of the storage as a `JobError`."""
    try:
        yield
    except GmrfError:
        raise
    except Exception as error:
        # netCDF4 raises RuntimeError, and GDAL and the cloud clients have their own families.
        library = type(error).__module__.partition(".")[0]
        ours = library in ("builtins", "dask", "distributed", "numpy", "xarray")
        if ours and not isinstance(error, OSError) and "NetCDF" not in str(error):
            raise
        reason = redact(str(getattr(error, "strerror", None) or error.__cause__ or error))
        raise JobError(
            f"Cannot write {target}: {reason}. Free some space or make it writable, then run again."
        ) from None

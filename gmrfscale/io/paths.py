"""Local paths and fsspec URLs, behind one type."""

import glob
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from gmrfscale.aliases import PathLike
from gmrfscale.engine.durable import write_atomically
from gmrfscale.engine.store import locate
from gmrfscale.errors import GmrfError, InputError, JobError, redact
from gmrfscale.io.gdal_names import as_url
from gmrfscale.io.retry import retrying

_WINDOWS_ROOT = re.compile(r"[A-Za-z]:[\\/]|\\\\")
_REQUESTS = 32


def is_path(obj: object) -> bool:
    return isinstance(obj, str | os.PathLike)


def sibling(name: str, variable: str) -> str:
    """Return the name of the file beside a GeoTIFF that holds a variable of another type."""
    stem, suffix = os.path.splitext(name)
    return f"{stem}.{variable}{suffix}"


@dataclass(frozen=True)
class Location:
    """A path on a file system. It is absolute, so that it means the same to every worker.

    Its parts are joined by ``/``, on Windows too. A path inside a zip or tar file has the URL of
    that `archive`. Reading a remote one is tried again after a passing fault.
    """

    fs: Any
    path: str
    archive: str = ""

    def __post_init__(self) -> None:
        if self.local and _WINDOWS_ROOT.match(self.path):
            object.__setattr__(self, "path", self.path.replace("\\", "/"))

    @classmethod
    def of(cls, path: PathLike) -> "Location":
        if not is_path(path) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {path!r}.")
        url, archive = as_url(os.fspath(path)), ""
        if match := re.fullmatch(r"(zip|tar)://(.*?)::(.+)", url):
            archive = cls.of(match[3]).require().url
            try:
                # fsspec would take brackets in the archive's name for a pattern.
                fs = fsspec.filesystem(match[1], fo=fsspec.open(archive, expand=False))
            except (zipfile.BadZipFile, tarfile.TarError):
                raise InputError(
                    f"{redact(archive)} is damaged, cut short or no archive."
                ) from None
            return cls(fs, match[2].strip("/"), archive)
        fs, inner = locate(url)
        return cls(fs, inner.rstrip("/") or inner)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

    @property
    def url(self) -> str:
        if self.archive:
            return f"{self.fs.protocol}://{self.path}::{self.archive}"
        return self.path if self.local else self.fs.unstrip_protocol(self.path)

    @property
    def name(self) -> str:
        return (self.path.partition("?")[0] if self.web else self.path).rpartition("/")[2]

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return os.path.splitext(self.name)[1].lower()

    @property
    def parent(self) -> "Location":
        path, mark, query = self.path.partition("?") if self.web else (self.path, "", "")
        folder = path.rpartition("/")[0] or ("" if self.archive else "/")
        return self.at(f"{folder}/" if re.fullmatch("[A-Za-z]:", folder) else folder + mark + query)

    def at(self, path: str) -> "Location":
        """Return another path on the same file system."""
        return replace(self, path=path)

    def __truediv__(self, name: str) -> "Location":
        path, mark, query = self.path.partition("?") if self.web else (self.path, "", "")
        return self.at(f"{path.rstrip('/')}/{name}{mark}{query}" if path else name)

    def __str__(self) -> str:
        return redact(self.url)

    def info(self) -> dict[str, Any]:
        """Return fsspec's record of a file or folder, or raise `FileNotFoundError`."""
        self.fs.invalidate_cache()
        if self.archive and not self.path:
            return {"type": "directory", "size": 0}
        return dict(retrying(lambda: self.fs.info(self.path), self))

    def exists(self) -> bool:
        return self._kind() is not None

    def is_folder(self) -> bool:
        return not self.web and self._kind() == "directory"

    def _kind(self) -> str | None:
        if self.local:
            return (
                "directory"
                if os.path.isdir(self.path)
                else "file"
                if self.fs.exists(self.path)
                else None
            )
        try:
            return str(self.info()["type"])
        except JobError:
            raise
        except Exception:  # `require` says what is wrong.
            return None

    def size(self) -> int:
        if (info := self.info())["type"] == "directory":
            raise IsADirectoryError(self.path)
        return len(self.read()) if info.get("size") is None else int(info["size"])

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Return a file's content, or the bytes from `start` to `stop`."""
        # By position, s3fs would take the start for a version and fetch the whole object.
        request = partial(self.fs.cat_file, self.path, start=start, end=stop)
        try:
            data = bytes(retrying(request, self))
        except KeyError:  # How an archive says it.
            raise FileNotFoundError(self.path) from None
        # A server that knows no ranges sends everything.
        whole = start is not None and stop is not None and len(data) > stop - start
        return data[start:stop] if whole else data

    def head(self, count: int) -> bytes:
        """Return a file's first bytes."""
        return self.read(0, count) if self.size() else b""

    def names(self) -> list[str]:
        """Return the sorted names in a folder: none if it is absent or cannot be listed."""
        self.fs.invalidate_cache()
        try:
            paths = retrying(lambda: self.fs.ls(self.path, detail=False), self)
        except JobError:
            raise
        except Exception:
            return []
        return sorted({path.rstrip("/").rpartition("/")[2] for path in paths})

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
            self.info()
        except JobError:
            raise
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

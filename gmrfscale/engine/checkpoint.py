"""A scratch store that outlives its job, tied to the inputs and settings that made it."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec

from gmrfscale._version import __version__
from gmrfscale.engine.durable import Snapshots, boot_id
from gmrfscale.engine.store import FileStore, is_local, locate, write_whole, writing
from gmrfscale.errors import InputError

FORMAT_VERSION = 1
# Records match by the name of their pass and their index. Raise this whenever a pass changes its
# name, its order or the meaning of its records.
REVISION = 3
# What `Job.once` keeps under these names is a model's JSON form, which every revision reads.
_DURABLE = ("model", "classifier")

_MANIFEST = "checkpoint.json"
# The boot of the machine whose cache may hold records that are not yet on the disk.
_CACHED = "cached_by"
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_HASHED_BYTES = 1 << 20
_STAMPS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def _digest(content: Any) -> str:
    data = content if isinstance(content, bytes) else json.dumps(content, default=str).encode()
    return hashlib.sha256(data).hexdigest()[:32]


def _stamp(info: dict[str, Any]) -> list[Any]:
    return [info.get("size"), next((info[key] for key in _STAMPS if key in info), None)]


def fingerprint(url: str) -> str | None:
    """Return a digest of a file or Zarr store, or None if `url` names neither.

    It hashes a small file's content, and otherwise the sizes and modification times.
    """
    try:
        fs, path = locate(url)
        fs.invalidate_cache()
        return _fingerprint(fs, path.rstrip("/"))
    except Exception:
        # Most option values are no path at all. What cannot be read is reported by its reader.
        return None


def _fingerprint(fs: fsspec.AbstractFileSystem, path: str) -> str | None:
    info = fs.info(path)
    if info["type"] != "directory":
        small = is_local(fs) and info["type"] == "file" and info["size"] <= _HASHED_BYTES
        return _digest(fs.cat_file(path) if small else _stamp(info))
    if not any(fs.exists(f"{path}/{marker}") for marker in _ZARR_MARKERS):
        return None
    files = fs.find(path, detail=True)
    return _digest([(name[len(path) :], _stamp(files[name])) for name in sorted(files)])


def checkpoint_url(output: str, scratch: str | None) -> str:
    """Return where an output's checkpoint lives: beside it, or in the folder `scratch`."""
    if scratch is None:
        return f"{output}.checkpoint"
    path = locate(output)[1]
    return f"{scratch.rstrip('/')}/{path.rpartition('/')[2]}-{_digest(path)[:8]}.checkpoint"


class Checkpoint:
    """A manifest and, under ``work/``, the job's store.

    `settings` and `files` (fingerprints) are JSON values, under the names that the user knows.
    """

    def __init__(self, url: str, settings: dict[str, Any], files: dict[str, str]) -> None:
        self.url = url
        self.store = FileStore(f"{url}/work")
        self._folder = FileStore(url)
        self._identity = json.loads(json.dumps({"settings": settings, "files": files}))
        self._manifest = self._read()
        self._snapshots = Snapshots(Path(self.store.url))

    @property
    def has_work(self) -> bool:
        """Whether an unfinished job has saved anything here."""
        return bool(self._manifest.get("open") and self.store.names("") - {"probe"})

    def check(self) -> None:
        """Refuse to mix the saved work with that of other inputs or settings."""
        if self.has_work and (reasons := self._differences()):
            raise InputError(
                f"The checkpoint {self.url} belongs to another job: {'; '.join(reasons)}. Run "
                "the original command to resume it, or add --restart to discard it."
            )

    def open(self, *, restart: bool) -> bool:
        """Make the checkpoint ready for this job, and return whether it holds earlier work."""
        if self.has_work and not restart:
            self.check()
            if self._manifest.get(_CACHED) not in (None, boot_id()):
                with writing(self.url):
                    self._snapshots.restore()
                self._write(self._manifest | {_CACHED: boot_id()})
            return True
        self.remove()
        fs, path = locate(self.url)
        if is_local(fs):
            with writing(self.url):
                fs.makedirs(path, exist_ok=True)
        self._write({"open": True, **self._identity, "outputs": {}, "revision": REVISION})
        return False

    def protect(self, *, one_machine: bool) -> None:
        """Choose how the work is to survive a power cut.

        On one machine that is by `Snapshots`. Otherwise every record is flushed as it is saved.
        """
        if self.store.remote:
            return
        if one_machine and self._snapshots.are_possible():
            self._write(self._manifest | {_CACHED: boot_id()})
            return
        self.store.durable = True
        if self._manifest.get(_CACHED):
            getattr(os, "sync", int)()
            self._write(self._manifest | {_CACHED: None})
        self._snapshots.remove()

    def flush_if_due(self) -> None:
        if self._manifest.get(_CACHED):
            self._snapshots.take_if_due()

    def flush(self) -> None:
        """Put all the finished work on the disk."""
        if self._manifest.get(_CACHED):
            self._snapshots.take()

    def migrate(self) -> bool:
        """Drop the records that another revision made, and return whether there was one.

        The staged inputs and the fitted models stay.
        """
        if self._manifest.get("revision", 0) == REVISION:
            return False
        self._remove_snapshots()
        fs, root = locate(self.store.url)
        fs.invalidate_cache()
        folders = {path: path[len(root) + 1 :].rpartition("/")[0] for path in fs.find(root)}
        marks = {name for name in folders.values() if name.endswith("@staged")}
        kept = marks | {name.removeprefix("done/").removesuffix("@staged") for name in marks}
        # A copy that was cut short has no mark yet.
        kept |= {name for name in folders.values() if name.split("/")[2:] == ["values"]}
        kept |= {name for name in folders.values() if name.rpartition("/")[2] in _DURABLE}
        with writing(self.url):
            for path, folder in folders.items():
                if folder not in kept:
                    fs.rm_file(path)
        self._write(self._manifest | {"revision": REVISION})
        return True

    def has_written(self, output: str) -> bool:
        """Whether this output is still as an earlier run of this job left it."""
        outputs, path = self._manifest.get("outputs", {}), locate(output)[1]
        return path in outputs and outputs[path] == fingerprint(output)

    def note_written(self, output: str) -> None:
        outputs = self._manifest["outputs"] | {locate(output)[1]: fingerprint(output)}
        self._write(self._manifest | {"outputs": outputs})

    def remove(self) -> None:
        """Delete everything. The manifest is emptied first, so a partial removal cannot resume."""
        if not self._manifest:
            return
        fs, path = locate(self.url)
        with writing(self.url):
            # Emptying the manifest needs no free space.
            fs.pipe_file(f"{path}/{_MANIFEST}", b"")
            self._remove_snapshots()
            self.store.discard("")
            self._folder.discard("")
        self._manifest = {}

    def _remove_snapshots(self) -> None:
        if not self.store.remote:
            self._snapshots.remove()

    def _read(self) -> dict[str, Any]:
        names = self._folder.names("")
        if not names:
            return {}
        fs, path = locate(self.url)
        with suppress(OSError, ValueError, KeyError, TypeError):
            content = fs.cat_file(f"{path}/{_MANIFEST}")
            if not content:
                return {"open": False}
            if json.loads(content)["format_version"]:
                return json.loads(content)
        raise InputError(
            f"{self.url} is in the way and is not a checkpoint that gmrfscale can read. "
            "Move or delete it, or choose another place with --scratch."
        )

    def _write(self, manifest: dict[str, Any]) -> None:
        manifest = manifest | {"format_version": FORMAT_VERSION, "written_by": __version__}
        write_whole(f"{self.url}/{_MANIFEST}", json.dumps(manifest, indent=2).encode())
        self._manifest = manifest

    def _differences(self) -> list[str]:
        if self._manifest["format_version"] != FORMAT_VERSION:
            return [f"it has format version {self._manifest['format_version']}"]
        old, new = self._manifest["settings"], self._identity["settings"]
        changed = {
            name: f"{name} was {_show(old.get(name))} and is now {_show(new.get(name))}"
            for name in old | new
            if json.dumps(old.get(name)) != json.dumps(new.get(name))
        }
        old, new = self._manifest["files"], self._identity["files"]
        for name in old | new:
            if old.get(name) != new.get(name):
                changed.setdefault(name, f"the file given as {name} has changed")
        return list(changed.values())


def _show(value: Any) -> str:
    return "the default" if value is None else str(value)

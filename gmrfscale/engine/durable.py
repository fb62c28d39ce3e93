"""Making files survive a power cut."""

import os
import shutil
import socket
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import psutil

PARTIAL = ".partial"
SNAPSHOT_SECONDS = 15.0
# Listing and linking the files may take this share of a job's time.
_SNAPSHOT_SHARE = 0.02


def boot_id() -> str:
    """Return text that changes when this machine restarts."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def sync(path: str | Path) -> None:
    """Flush a file, or a folder's list of names, to the disk."""
    folder = os.path.isdir(path)
    # Windows and some network file systems cannot flush a folder.
    with suppress(*[OSError] * folder):
        handle = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write_atomically(path: Path, parts: list[Any], *, durable: bool = True) -> None:
    """Write a local file under another name, and then move it into place.

    If `durable`, its content is on the disk before it has its name, and its name is on return.
    """
    created = [] if path.parent.exists() else [p for p in path.parents if not p.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    for entry in (path, *created) if durable else ():
        sync(entry.parent)


class Snapshots:
    """Flushed copies, made of hard links, of a checkpoint's folder of records.

    Flushing every record would write each step of an iteration to the disk, though the next step
    deletes it. So the job writes to the operating system's cache, which outlasts any process, and
    what it holds is flushed now and then. After a restart of the machine only that copy is trusted.
    """

    def __init__(self, live: Path) -> None:
        self._live, self._home = live, live.with_name("synced")
        self._due = monotonic() + SNAPSHOT_SECONDS
        self._flushing = threading.Thread()

    def are_possible(self) -> bool:
        """Return whether the file system has hard links."""
        first, second = self._home / f"a{PARTIAL}", self._home / f"b{PARTIAL}"
        try:
            write_atomically(first, [], durable=False)
            second.unlink(missing_ok=True)
            os.link(first, second)
        except OSError:
            return False
        return True

    def take_if_due(self) -> None:
        """Start a snapshot. No pass may begin, and nothing be discarded, until this returns."""
        if (started := monotonic()) >= self._due and not self._flushing.is_alive():
            self._start()
            self._due = started + max(SNAPSHOT_SECONDS, (monotonic() - started) / _SNAPSHOT_SHARE)

    def take(self) -> None:
        """Take a snapshot, and wait until it is on the disk."""
        self._wait()
        self._start()
        self._wait()

    def restore(self) -> None:
        """Put the last snapshot, or else nothing, in place of the live folder."""
        shutil.rmtree(self._live, ignore_errors=True)
        if numbers := self._numbers():
            place = os.link if self.are_possible() else shutil.copyfile
            _copy_tree(self._home / str(max(numbers)), self._live, place)

    def remove(self) -> None:
        self._wait()
        shutil.rmtree(self._home, ignore_errors=True)

    def _wait(self) -> None:
        if self._flushing.is_alive():
            self._flushing.join()

    def _numbers(self) -> list[int]:
        return [int(path.name) for path in self._home.glob("*") if path.name.isdigit()]

    def _start(self) -> None:
        for unfinished in self._home.glob(f"*{PARTIAL}"):
            shutil.rmtree(unfinished, ignore_errors=True)
        copy = self._home / f"{max(self._numbers(), default=0) + 1}{PARTIAL}"
        # If the disk is full, the last snapshot stands, and the job's own next write reports it.
        with suppress(OSError):
            _copy_tree(self._live, copy, os.link)
            self._flushing = threading.Thread(target=self._flush, args=(copy,), daemon=True)
            self._flushing.start()

    def _flush(self, copy: Path) -> None:
        older = [self._home / str(number) for number in self._numbers()]
        with suppress(OSError):
            for top, _, names in os.walk(copy):
                for path in (Path(top, name) for name in names):
                    if not any(_same(path, old / path.relative_to(copy)) for old in older):
                        sync(path)
                sync(top)
            copy.rename(copy.with_suffix(""))
            sync(self._home)
            sync(self._home.parent)
            for old in older:
                shutil.rmtree(old)


def _same(one: Path, other: Path) -> bool:
    return other.exists() and one.samefile(other)


def _folders(root: Path) -> Iterator[tuple[str, list[str]]]:
    for top, folders, names in os.walk(root):
        # Tasks are running. One that is listed as done has written its records by then.
        folders.sort(key=lambda name: name != "done")
        yield top, [name for name in names if not name.endswith(PARTIAL)]


def _copy_tree(source: Path, target: Path, place: Callable[[str, Path], Any]) -> None:
    target.mkdir(parents=True)
    for top, names in _folders(source):
        (folder := target / os.path.relpath(top, source)).mkdir(exist_ok=True)
        for name in names:
            place(os.path.join(top, name), folder / name)

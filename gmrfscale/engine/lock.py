"""One job at a time on an output, on any file system or object store.

The lock is a small file that its holder rewrites every few seconds. A holder on this machine is
looked up among the processes. One elsewhere is dead if the file stops changing, so clocks need
not agree.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

import psutil

from gmrfscale.engine.display import log
from gmrfscale.engine.durable import boot_id
from gmrfscale.engine.store import is_local, locate, write_whole, writing
from gmrfscale.errors import JobError

FORMAT_VERSION = 1
BEAT_SECONDS = 3.0
SILENT_BEATS = 10


def _machine() -> str:
    """Identify this boot and this container, within which a process id is meaningful."""
    with suppress(OSError):
        return f"{boot_id()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


class Lock:
    """A context manager that holds ``OUTPUT.lock``."""

    def __init__(self, output: str) -> None:
        self.output, self.url = output, f"{output}.lock"
        self._fs, self._path = locate(self.url)
        self._holder: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "beat": 0,
        }
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Lock":
        with writing(self.url):
            while not self._create():
                if self._take_over():
                    break
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        # A lock that cannot be removed is taken over by the next job.
        with suppress(Exception):
            if self._is_mine():
                self._fs.rm_file(self._path)

    def check(self) -> None:
        """Raise an error if another job has taken over the lock, as after a long suspension."""
        holder = self._read()
        if holder and holder.get("token") != self._holder["token"]:
            raise self._refusal(holder)

    def _content(self) -> bytes:
        return json.dumps(self._holder).encode()

    def _create(self) -> bool:
        if self._read() is not None:
            return False
        try:
            if is_local(self._fs):
                with open(self._path, "xb") as file:
                    file.write(self._content())
            else:
                self._fs.pipe_file(self._path, self._content(), mode="create")
        except FileExistsError:
            return False
        except OSError:
            if is_local(self._fs) and self._read() == {}:
                os.unlink(self._path)
            raise
        return True

    def _read(self) -> dict[str, Any] | None:
        """Return the holder: None without a file, and {} while the file is still empty."""
        self._fs.invalidate_cache()
        try:
            content = self._fs.cat_file(self._path)
        except FileNotFoundError:
            return None
        with suppress(ValueError, TypeError):
            if not content or "token" in json.loads(content):
                return dict(json.loads(content or "{}"))
        raise JobError(f"{self.url} is in the way and is not a gmrfscale lock. Move it.")

    def _is_mine(self) -> bool:
        return (self._read() or {}).get("token") == self._holder["token"]

    def _take_over(self) -> bool:
        holder = self._read()
        if holder is None:
            return False
        alive = self._is_running_here(holder)
        if alive is None:
            log(f"Waiting to see whether the job that locked {self.output} is still running")
            for _ in range(3 * SILENT_BEATS):
                time.sleep(BEAT_SECONDS / 3)
                if (now := self._read()) is None:
                    return False
                if now != holder:
                    raise self._refusal(now)
        elif alive:
            raise self._refusal(holder)
        write_whole(self.url, self._content())
        # Of two jobs that take over at once, the later writer wins.
        time.sleep(BEAT_SECONDS / 15)
        self.check()
        return True

    def _is_running_here(self, holder: dict[str, Any]) -> bool | None:
        """Return whether the holder's process runs, or None if it cannot be looked up from here."""
        if holder.get("machine") != self._holder["machine"]:
            return None
        try:
            process = psutil.Process(holder["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            return True if abs(process.create_time() - holder["started"]) < 2 else None
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return None

    def _beat(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            # A full disk or a dropped connection is the job's to report, when it writes.
            with suppress(Exception):
                if self._is_mine():
                    self._holder["beat"] += 1
                    write_whole(self.url, self._content())

    def _refusal(self, holder: dict[str, Any]) -> JobError:
        return JobError(
            f"Another job (process {holder.get('pid')} on {holder.get('host')}) is writing "
            f"{self.output}. Wait for it, stop it, or choose another output."
        )

"""Starting workers quickly: one process imports the libraries, and each worker is a fork of it.

Importing takes seconds. This module imports little, so that the server's imports can run beside
the client's own.
"""

import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker

import psutil

_THREAD_CAPS = (
    *("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
# The trim threshold and the hash seed are Dask's own; see `keep_freed_memory`.
WORKER_ENVIRONMENT = {
    **dict.fromkeys(_THREAD_CAPS, "1"),
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "PYTHONHASHSEED": "6640",
}


@contextmanager
def environment(variables: dict[str, str]) -> Iterator[None]:
    """Set environment variables for the processes that are started inside the block."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def fork_server(modules: Sequence[str]) -> Iterator[str]:
    """Run a server that has imported `modules`, and yield the start method that workers need.

    Inside another such block, the outer server is used.
    """
    # Elsewhere, system libraries are not safe to use after a fork.
    usable = sys.platform == "linux"
    before = set(psutil.Process().children())
    try:
        try:
            if usable:
                _start(modules)
        except OSError:
            # Its socket's path is too long under a deep temporary folder.
            usable = False
        yield "forkserver" if usable else "spawn"
    finally:
        for child in set(psutil.Process().children()) - before:
            with suppress(psutil.Error):
                if "multiprocessing.forkserver" in " ".join(child.cmdline()):
                    _end(child)


def start_tracker() -> None:
    """Start multiprocessing's resource tracker, with its warnings of leaks turned off."""
    if os.name == "posix":
        with environment({"PYTHONWARNINGS": "ignore"}):
            resource_tracker.ensure_running()


def _start(modules: Sequence[str]) -> None:
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["distributed", *modules])
    start_tracker()
    # The server must find the modules that this process finds, and none in the current folder.
    folders = filter(None, [os.environ.get("PYTHONPATH"), *map(os.path.abspath, sys.path)])
    search = {"PYTHONPATH": os.pathsep.join(folders), "PYTHONSAFEPATH": "1"}
    # Ctrl-C reaches every process of the terminal, and is the client's to handle.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with environment(WORKER_ENVIRONMENT | search):
            forkserver.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _end(server: psutil.Process) -> None:
    server.kill()
    # multiprocessing collects its exit status, and starts another, when one is next needed.
    while server.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.005)

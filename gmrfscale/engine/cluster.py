"""Starting a local cluster, joining another one, and noticing when either is gone."""

import json
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import dask
import distributed
import psutil

from gmrfscale.engine.display import log
from gmrfscale.engine.forking import WORKER_ENVIRONMENT, environment, fork_server, start_tracker
from gmrfscale.errors import InputError, JobError

T = TypeVar("T")

LOOPBACK = "127.0.0.1"
# Dask asks for a thread for every 5 s of waiting work.
_NAP_SECONDS, _NAPS_PER_THREAD = 0.5, 11
_WORKER_SETTINGS = {
    # With scratch files a worker holds only its task's arrays: pausing it would free nothing.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.preload": [__name__],
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.allowed-failures": 5,
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
}


def dask_setup(worker: Any) -> None:
    """Make a worker ignore Ctrl-C, which the client handles. Dask calls this on preloading."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Under a nanny, Dask lowers its log level again when the worker closes.
    logging.disable(logging.INFO)


@contextmanager
def worker_settings() -> Iterator[None]:
    """Configure the scheduler and the workers that this process starts."""
    start_tracker()
    # A nanny would set these variables in this process, and leave them set.
    with environment(WORKER_ENVIRONMENT), dask.config.set(_WORKER_SETTINGS):
        yield


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Silence Dask's logs in this process: its failures arrive as exceptions too."""
    noisy = ("distributed", "tornado", "asyncio")
    loggers = [logging.getLogger(n) for n in logging.root.manager.loggerDict if n.startswith(noisy)]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def local_client(workers: int, memory: int, modules: Sequence[str] = ()) -> Iterator[Any]:
    """Start single-threaded worker processes, with every port on loopback.

    `modules` are imported once for all the workers.
    """
    with (
        fork_server(modules) as method,
        dask.config.set({"distributed.worker.multiprocessing-method": method}),
        worker_settings(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        try:
            yield client
        except BaseException:
            # A worker would finish its task before closing, and every write is atomic anyway.
            for nanny in cluster.workers.values():
                nanny.close_gracefully()
                with suppress(psutil.Error):
                    if pid := nanny.pid:
                        psutil.Process(pid).kill()
            raise


def wait_for(find: Callable[[], T | None], timeout: float, failure: str) -> T:
    """Poll until `find` returns something, or fail with the message `failure`."""
    deadline = time.monotonic() + timeout
    while not (found := find()):
        if time.monotonic() > deadline:
            raise JobError(f"{failure} within {timeout:g} s. Check it, or raise --timeout.")
        time.sleep(0.1)
    return found


def scheduler_address(path: str, timeout: float) -> str:
    """Return the address in a scheduler file, once the scheduler has written it."""

    def find() -> str | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(Path(path).read_text())["address"])
        return None

    return wait_for(find, timeout, f"No scheduler wrote its address to {path}")


def connect(address: str, timeout: float, security: Any = None) -> Any:
    """Return a client of a running scheduler."""
    log(f"Connecting to the scheduler at {address}")
    try:
        return distributed.Client(address, timeout=timeout, security=security)
    except (OSError, TimeoutError):
        raise JobError(
            f"No scheduler answered at {address} within {timeout:g} s. Check that it is running "
            "and can be reached from here, or raise --timeout."
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot use the scheduler address {address}: {error}. Give it as tcp://HOST:PORT, or "
            "as tls://HOST:PORT with certificates in Dask's configuration."
        ) from None


def wait_for_workers(client: Any, count: int, timeout: float) -> None:
    """Wait until the scheduler has this many workers.

    An adaptive cluster starts workers only for waiting tasks, so it is kept supplied with some.
    """
    waiting: list[Any] = []

    def arrived() -> bool:
        if len(threads := client.nthreads()) >= count:
            return True
        waiting[:] = [task for task in waiting if not task.done()]
        wanted = _NAPS_PER_THREAD * count * max(threads.values(), default=1) if count > 1 else 1
        naps = [_NAP_SECONDS * (count > 1)] * (wanted - len(waiting))
        waiting.extend(client.map(time.sleep, naps, pure=False, priority=-1000))
        return False

    if len(client.nthreads()) < count:
        log(f"Waiting for {count} worker{'s' * (count > 1)}")
    what = "No worker" if count == 1 else f"Fewer than {count} workers"
    wait_for(arrived, timeout, f"{what} joined the scheduler at {client.scheduler.address}")


class Watchdog:
    """Logs lost workers, and closes the client when there have been none for `timeout` seconds.

    Dask would wait for ever. Closing the client fails whatever is waiting on it.
    """

    def __init__(self, client: Any, timeout: float) -> None:
        self.lost = 0
        self.failure: str | None = None
        self._client, self._timeout = client, timeout
        self._workers = set(client.nthreads())
        self._stopped = threading.Event()

    def __enter__(self) -> "Watchdog":
        # An adaptive cluster keeps a worker while it holds a result.
        self._anchor = self._client.submit(int, pure=False)
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def look(self) -> bool:
        """Count the workers lost since the last look, and return whether any are left."""
        before, self._workers = self._workers, (now := set(self._client.nthreads()))
        for address in before - now:
            self.lost += 1
            log(f"Lost the worker at {address}; its unfinished tasks run again")
        return bool(now)

    def _watch(self) -> None:
        last_seen = time.monotonic()
        while not self._stopped.wait(1.0):
            # The client reports the loss of its scheduler by itself.
            with suppress(Exception):
                if self.look():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > self._timeout:
                    self.failure = f"All workers were lost, and none came in {self._timeout:g} s"
                    self._client.close()
                    return

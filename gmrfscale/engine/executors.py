"""Running tasks: on a Dask cluster, on Dask's local schedulers, or in the calling thread."""

import math
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count, islice
from time import monotonic
from typing import Any, Protocol

import cloudpickle
import dask
import dask.base
import dask.local
import dask.threaded
from dask.system import CPU_COUNT

from gmrfscale.engine.dispatch import Task, in_order, run_bundle
from gmrfscale.engine.memory import Capacity, keep_freed_memory, machine_memory
from gmrfscale.errors import JobError

_CENSUS_SECONDS = 2.0
_TURN_SECONDS = 2**-13


class Executor(Protocol):
    """Where tasks run."""

    @property
    def in_process(self) -> bool:
        """Whether the tasks share this process's memory."""

    @property
    def remote(self) -> bool:
        """Whether the tasks may run on other machines, which see other files."""

    @property
    def slots(self) -> int:
        """How many tasks run at once."""

    @property
    def capacity(self) -> Capacity:
        """The process that has the least memory for each of its tasks."""

    def run(self, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield the tasks' results in order, holding only a bounded number at a time."""

    def ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        """Call a function on every remote worker, and return the answers by address."""


class Inline:
    """Tasks run one after another in the calling thread."""

    in_process = True
    remote = False
    slots = 1

    @property
    def capacity(self) -> Capacity:
        return Capacity(machine_memory())

    def run(self, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
        return (task() for task in tasks)

    def ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        return {}


@dataclass
class _Threads:
    threads: ThreadPoolExecutor
    slots: int
    largest_bundle: int = 1

    def submit(self, label: str, bundles: list[list[Task]]) -> list[Any]:
        return [self.threads.submit(run_bundle, bundle) for bundle in bundles]

    def fetch(self, futures: list[Any]) -> list[Any]:
        return [future.result() for future in futures]

    def cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


@contextmanager
def _prompt_turns() -> Iterator[None]:
    """Shorten the wait for the interpreter, which a thread has after each of its kernels."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _TURN_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(max(usual, sys.getswitchinterval()))


class LocalScheduler:
    """The threaded, synchronous or multiprocessing scheduler that Dask is configured with."""

    remote = False

    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        self._get = get
        self.in_process = get in (dask.threaded.get, dask.local.get_sync)
        workers = dask.config.get("num_workers", None) or CPU_COUNT
        self.slots = 1 if get is dask.local.get_sync else workers

    @property
    def capacity(self) -> Capacity:
        return Capacity(machine_memory(), self.slots)

    def run(self, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
        if not self.in_process:
            return self._in_waves(label, iter(tasks))
        return self._in_threads(tasks) if self.slots > 1 else Inline().run(label, tasks)

    def ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        return {}

    def _in_threads(self, tasks: Iterable[Task]) -> Iterator[Any]:
        with _prompt_turns(), ThreadPoolExecutor(self.slots, "gmrfscale") as threads:
            yield from in_order(_Threads(threads, self.slots), "", tasks)

    def _in_waves(self, label: str, tasks: Iterator[Task]) -> Iterator[Any]:
        while wave := list(islice(tasks, 16 * self.slots)):
            graph = {(label, number): (task,) for number, task in enumerate(wave)}
            yield from self._get(graph, list(graph))


class Cluster:
    """A `distributed` client. The scheduler reruns the tasks of a worker that is lost."""

    in_process = False
    remote = True
    largest_bundle = 32

    def __init__(self, client: Any) -> None:
        self.client = client
        self._slots, self._counted = 1, -math.inf
        self._numbers = count()

    @property
    def slots(self) -> int:
        if monotonic() - self._counted > _CENSUS_SECONDS:
            self._slots, self._counted = max(1, sum(self.client.nthreads().values())), monotonic()
        return self._slots

    @property
    def capacity(self) -> Capacity:
        """An adaptive cluster that has no workers yet is taken to be like this machine."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        each = [Capacity(w["memory_limit"] or machine_memory(), w["nthreads"]) for w in workers]
        return min(each, key=lambda c: c.memory / c.threads, default=Inline().capacity)

    def run(self, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
        with _prompt(self.client):
            yield from in_order(self, f"{label}-{uuid.uuid4().hex}", tasks)

    def submit(self, label: str, bundles: list[list[Task]]) -> list[Any]:
        # As bytes, a task is neither hashed nor unpickled on its way through the scheduler.
        pickled = [cloudpickle.dumps(bundle) for bundle in bundles]
        keys = [(label, next(self._numbers)) for _ in bundles]
        return self.client.map(_run_pickled, pickled, key=keys)

    def fetch(self, futures: list[Any]) -> list[Any]:
        return self.client.gather(futures)

    def cancel(self, futures: list[Any]) -> None:
        if self.client.status == "running":
            self.client.cancel(futures)

    def ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        if not self.client.nthreads():
            # A task waits for a worker, and makes an adaptive cluster start one.
            self.client.submit(int, pure=False).result()
        try:
            replies = self.client.run(question, on_error="return")
        except ModuleNotFoundError as error:
            raise JobError(f"{error} on the cluster. Install it for every worker.") from None
        for address, reply in replies.items():
            if isinstance(reply, BaseException) and not isinstance(reply, OSError):
                raise JobError(
                    f"The worker at {address} cannot run gmrfscale ({reply!r}). Install the same "
                    "version for every worker."
                )
        # A worker that does not answer is about to be dropped.
        return {w: reply for w, reply in replies.items() if not isinstance(reply, OSError)}


@contextmanager
def _prompt(client: Any) -> Iterator[None]:
    """Stop the client from holding each message back for 10 ms, which would double a short pass."""
    stream = client.scheduler_comm
    if not getattr(stream, "interval", None):
        yield
        return
    before, stream.interval = stream.interval, 0.0
    try:
        yield
    finally:
        stream.interval = before


def _run_pickled(bundle: bytes) -> Any:
    from gmrfscale.engine.worker_store import batched_requests

    keep_freed_memory()
    with batched_requests():
        return run_bundle(pickle.loads(bundle))


def _in_worker_task() -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and hasattr(distributed.worker.thread_state, "key")


def current_executor(*, lazy: bool) -> Executor:
    """Return the current Dask client if there is one, else the configured local scheduler.

    In a task of a cluster, data that are in memory are worked on in that task. For `lazy` data the
    task gives up its slot, or every slot could be waiting for work that has none to run in.
    """
    if (nested := _in_worker_task()) and not lazy:
        return Inline()
    get = dask.base.get_scheduler() or dask.threaded.get
    owner, distributed = getattr(get, "__self__", None), sys.modules.get("distributed")
    if distributed is None or not isinstance(owner, distributed.Client):
        return LocalScheduler(get)
    if nested:
        with suppress(KeyError):  # It has given it up already.
            distributed.secede()
    return Cluster(owner)

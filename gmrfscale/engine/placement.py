"""Where a batch job runs. Nothing is started until the job's plan is known."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.system import CPU_COUNT

from gmrfscale.engine.dispatch import Task
from gmrfscale.engine.executors import Cluster, Executor, LocalScheduler
from gmrfscale.engine.memory import USABLE, Capacity, format_size, machine_memory, peak_memory
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sharing import get_in_reach
from gmrfscale.errors import InputError, JobError

# Up to here, starting processes costs more than they gain over threads.
_SMALL_PIXELS = 1 << 23
_SMALL_SCRATCH_BYTES = 1 << 31


class DryRun(BaseException):
    """Raised in place of starting any work. No handler for errors should catch it."""

    def __init__(self, plan: Plan | None) -> None:
        self.plan = plan


@dataclass(frozen=True)
class Resources:
    """What the user asked for. With a scheduler, `workers` is how many to wait for.

    `modules` are those that the job's tasks are likely to import.
    """

    workers: int | None = None
    memory_limit: int | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    slurm: bool = False
    interface: str | None = None
    timeout: float = 120.0
    dry_run: bool = False
    verbose: bool = False
    modules: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.scheduler) + bool(self.scheduler_file) + self.slurm > 1:
            raise InputError("Give only one of --scheduler, --scheduler-file and --slurm.")
        if self.interface and not self.slurm:
            raise InputError("--interface is for --slurm. A local cluster listens on loopback.")


class Placement(ExitStack):
    """An executor that starts on first use, as threads, a local cluster or a scheduler's client."""

    def __init__(self, resources: Resources) -> None:
        super().__init__()
        self.resources = resources
        self.plan: Plan | None = None
        self._address = resources.scheduler
        if not (resources.scheduler_file or resources.slurm):
            self._address = self._address or os.environ.get("DASK_SCHEDULER_ADDRESS")
        self._remote = bool(self._address or resources.scheduler_file or resources.slurm)
        self._awaited = resources.workers or 1
        self._found: Capacity | None = None
        self._client: Any = None
        self._watchdog: Any = None
        self._executor: Executor | None = None

    def __enter__(self) -> "Placement":
        # Until a client takes over, Dask must not find a scheduler in the environment by itself.
        self.enter_context(dask.config.set({"scheduler-address": None, "scheduler": "threads"}))
        if self.resources.slurm and not self.resources.dry_run:
            from gmrfscale.engine.slurm import slurm_client, worker_count

            asked = self.resources
            self._awaited = asked.workers or worker_count()
            self._adopt(slurm_client(asked.memory_limit, asked.interface, asked.timeout))
        return self

    @property
    def in_process(self) -> bool:
        return self._started().in_process

    @property
    def remote(self) -> bool:
        return self._remote and not self.resources.dry_run

    @property
    def client(self) -> Any:
        """The client of a remote cluster, or None."""
        return self._join().client if self.remote else None

    @property
    def slots(self) -> int:
        """An operation may ask while it plans, before anything has started."""
        if self._executor is not None:
            return self._executor.slots
        if self.remote:
            return self._join().slots
        return self.resources.workers or CPU_COUNT

    def run(self, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
        return self._started().run(label, tasks)

    def ask(self, question: Callable[[], Any]) -> dict[str, Any]:
        return self._join().ask(question) if self.remote else {}

    @property
    def capacity(self) -> Capacity:
        asked = self.resources
        if self._remote and not (asked.dry_run and (asked.memory_limit or asked.slurm)):
            # Asked once: the answer is also wanted after the cluster has gone.
            found = self._found = self._found or self._join().capacity
            return Capacity(min(found.memory, asked.memory_limit or found.memory), found.threads)
        if asked.memory_limit or asked.workers:
            return Capacity(asked.memory_limit or machine_memory() // self._local_workers())
        return Capacity(machine_memory(), CPU_COUNT)

    def start(self, plan: Plan | None) -> None:
        """Start whatever suits the first plan. Later plans run on the same."""
        self.plan = self.plan or plan
        if self._executor is not None:
            return
        if self.resources.dry_run:
            raise DryRun(plan)
        if self._uses_threads():
            self._executor = LocalScheduler()
            return
        if not self._remote:
            from gmrfscale.engine.cluster import local_client

            self._check_machine()
            memory = self.worker_capacity().memory
            self._adopt(local_client(self._local_workers(), memory, self.resources.modules))
        self._executor = self._join()

    def worker_capacity(self) -> Capacity:
        """Return the capacity of each process that runs the plan."""
        if self._remote or self.resources.memory_limit or self._uses_threads():
            return self.capacity
        return Capacity(machine_memory() // self._local_workers())

    def describe(self) -> str:
        """Say where the plan runs."""
        if self._uses_threads():
            return f"{CPU_COUNT} thread{'s' * (CPU_COUNT > 1)} of this process"
        memory = format_size(self.worker_capacity().memory)
        if self._remote and self._client is None:
            return f"the cluster's workers, taken to have {memory} each"
        count = len(self._client.nthreads()) if self._remote else self._local_workers()
        place = f" at {self._client.scheduler.address}" if self._remote else " on this machine"
        return f"{count} worker{'s' * (count > 1)} of {memory}{place}"

    def measure(self) -> dict[str, Any]:
        """Return the peak memory of every process so far, and the number of workers lost."""
        peaks = {}
        if self._watchdog is not None:
            self._watchdog.look()
            peaks = self._client.run(peak_memory, on_error="ignore")
        return {
            "client_peak_bytes": peak_memory(),
            "worker_peak_bytes": list(peaks.values()),
            "workers_lost": self._watchdog.lost if self._watchdog else 0,
        }

    def explain(self, error: Exception) -> JobError | None:
        """Return the error to show in place of `error`, if it came of the cluster's failing."""
        if self._client is None:
            return None
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if isinstance(error, KilledWorker):
            return JobError(
                "One task ended several workers in a row, most likely for lack of memory. Raise "
                "--memory-limit, or begin again with a smaller --tile and --restart."
            )
        # A request that is under way fails before the client notices that its scheduler has gone.
        cut_off = any(isinstance(each, CommClosedError) for each in (error, error.__context__))
        if self._client.status == "running" and not cut_off:
            return None
        cause = getattr(self._watchdog, "failure", None) or "The scheduler was lost"
        return JobError(f"{cause}. Bring the cluster back, then run again.")

    def _started(self) -> Executor:
        self.start(None)
        assert self._executor is not None
        return self._executor

    def _uses_threads(self) -> bool:
        if self._executor is not None:
            return self._executor.in_process
        if self._remote or self.resources.workers or self.resources.memory_limit:
            return False
        plan = self.plan
        if plan is None or plan.tasks == 1 or CPU_COUNT == 1:
            return True
        small = plan.tiles == 1 or plan.tiles * plan.tile**2 <= _SMALL_PIXELS
        return small and plan.scratch_bytes <= _SMALL_SCRATCH_BYTES

    def _local_workers(self) -> int:
        if self.resources.workers:
            return self.resources.workers
        each = self.resources.memory_limit or (self.plan.peak_bytes() / USABLE if self.plan else 1)
        return max(1, min(CPU_COUNT, int(machine_memory() // each)))

    def _check_machine(self) -> None:
        workers, plan = self._local_workers(), self.plan
        if plan is not None and workers * plan.peak_bytes() > machine_memory():
            raise InputError(
                f"{workers} workers need up to {format_size(plan.peak_bytes())} each, and this "
                f"machine has {format_size(machine_memory())}. Use --workers "
                f"{max(1, machine_memory() // plan.peak_bytes())}, or a cluster."
            )

    def _adopt(self, client: Any) -> None:
        from gmrfscale.engine.cluster import quiet_dask

        self.enter_context(quiet_dask())
        self._client = self.enter_context(client)
        if self._remote:
            get = partial(get_in_reach, Cluster(self._client))
            self.enter_context(dask.config.set(scheduler=get))

    def _join(self) -> Cluster:
        from gmrfscale.engine.cluster import Watchdog, connect, scheduler_address, wait_for_workers

        asked = self.resources
        if self._client is None:
            address = self._address or scheduler_address(str(asked.scheduler_file), asked.timeout)
            self._adopt(connect(address, asked.timeout))
        if self._watchdog is None:
            wait_for_workers(self._client, self._awaited, asked.timeout)
            self._watchdog = self.enter_context(Watchdog(self._client, asked.timeout))
        return Cluster(self._client)

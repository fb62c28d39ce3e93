"""A cluster made of the tasks of one ``srun``, through dask-jobqueue, over TLS.

Task 0 is the scheduler, task 1 the client, and the others are workers. The scheduler makes a
certificate for this run alone, and shares it through a folder that only the user can read.
"""

import asyncio
import json
import logging
import os
import shutil
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import psutil
from distributed import Security
from distributed.utils import get_ip_interface

from gmrfscale.engine.cluster import LOOPBACK, connect, scheduler_address, wait_for, worker_settings
from gmrfscale.engine.memory import machine_memory
from gmrfscale.engine.store import write_whole, writing
from gmrfscale.errors import InputError, JobError

_SCHEDULER, _CLIENT = 0, 1
_ROLES = ("client", "scheduler", "worker")


def worker_count() -> int:
    """Return the number of workers in this allocation."""
    if not {"SLURM_PROCID", "SLURM_NTASKS", "SLURM_JOB_ID"} <= set(os.environ):
        raise InputError("--slurm needs a SLURM allocation. Start the command with srun.")
    tasks = int(os.environ["SLURM_NTASKS"])
    if tasks < 3:
        raise InputError(
            f"--slurm needs a scheduler, a client and a worker, and srun started {tasks} of these "
            "3 tasks. Raise --ntasks, or leave --slurm out to run on this node alone."
        )
    return tasks - 2


def _meeting_place() -> Path:
    # A requeued job keeps its id, and must not find the files of its earlier life.
    names = ("SLURM_JOB_ID", "SLURM_RESTART_COUNT", "SLURM_STEP_ID")
    return Path(".gmrfscale-" + "-".join(os.environ.get(name, "0") for name in names)).absolute()


def _host(interface: str | None) -> str:
    """Return the address that this task listens on, and that the others are told."""
    nodes = os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_JOB_NUM_NODES", "1")
    if interface is None and nodes == "1":
        return LOOPBACK
    try:
        candidates = _addresses() if interface is None else [get_ip_interface(interface)]
    except ValueError as error:
        raise InputError(f"--interface: {error}") from None
    for address in candidates:
        if nodes == "1" or not ip_address(address).is_loopback:
            return address
    cause = f"--interface {interface} is" if interface else f"{socket.gethostname()} has only"
    raise InputError(
        f"{cause} a loopback address, which the other nodes cannot reach. Name the network that "
        "joins the nodes with --interface."
    )


def _addresses() -> Iterator[str]:
    """Yield this node's addresses, the likeliest to reach the other nodes first."""
    # Debian and Ubuntu resolve a machine's own name to 127.0.1.1.
    with suppress(OSError):
        yield socket.gethostbyname(socket.gethostname())
    with suppress(OSError, KeyError), socket.socket(type=socket.SOCK_DGRAM) as route:
        # This sends nothing. It picks the address from which the node of `srun` is reached.
        route.connect((os.environ["SLURM_LAUNCH_NODE_IPADDR"], 9))
        yield route.getsockname()[0]
    up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries if name in up else ():
            if entry.family == socket.AF_INET and not ip_address(entry.address).is_link_local:
                yield entry.address


def _task_memory() -> int:
    if per_cpu := int(os.environ.get("SLURM_MEM_PER_CPU", 0)):
        return per_cpu * int(os.environ.get("SLURM_CPUS_PER_TASK", 1)) << 20
    node = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) << 20 or machine_memory()
    # The counts have the form "4(x2),3".
    counts = os.environ.get("SLURM_STEP_TASKS_PER_NODE", os.environ["SLURM_NTASKS"])
    return node // max(int(count.partition("(")[0]) for count in counts.split(","))


def _security(folder: Path, timeout: float) -> Security:
    path = folder / "tls.json"
    if int(os.environ["SLURM_PROCID"]) == _SCHEDULER:
        made = Security.temporary()
        with writing(str(folder)):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(mode=0o700)
        write_whole(str(path), json.dumps([made.tls_ca_file, made.tls_client_key]).encode())
    wait_for(path.exists, timeout, f"The scheduler task did not share {folder} with this task")
    if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
        raise JobError(f"{folder} belongs to another user. Submit from a folder of your own.")
    certificate, key = json.loads(path.read_text())
    return Security(
        require_encryption=True,
        tls_ca_file=certificate,
        **{f"tls_{role}_cert": certificate for role in _ROLES},
        **{f"tls_{role}_key": key for role in _ROLES},
    )


def _runner_class(timeout: float) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        from dask_jobqueue.slurm import SLURMRunner
    except ImportError:
        raise InputError(
            "--slurm needs the extra of that name: install gmrfscale[slurm]."
        ) from None
    # Importing dask-jobqueue makes Ctrl-C exit with status 0.
    signal.signal(signal.SIGINT, handler)

    class Runner(SLURMRunner):
        async def on_scheduler_start(self, scheduler: Any) -> None:
            """Close once the client has left, and so release the allocation.

            A task that has yet to join is awaited first: it would wait in vain for the scheduler.
            """
            deadline, joined, served = time.monotonic() + timeout, set[str](), False
            while scheduler.status.name == "running":
                joined |= set(scheduler.workers)
                serving = any(name.startswith("Client-") for name in scheduler.clients)
                served |= serving
                all_came = served and len(joined) >= worker_count()
                if not serving and (all_came or time.monotonic() > deadline):
                    break
                await asyncio.sleep(0.05)
            await scheduler.close()

    return Runner


async def _serve(runner: Any, scheduler_file: str, is_scheduler: bool, **options: Any) -> None:
    # Used synchronously, the runner would wait without limit and end by signalling itself.
    role = "scheduler" if is_scheduler else "worker"
    started = runner(
        scheduler_file=scheduler_file.replace("{", "{{").replace("}", "}}"),
        worker_class="distributed.Nanny",
        asynchronous=True,
        **{f"{role}_options": options},
    )
    await getattr(started, f"start_{role}")()


@contextmanager
def slurm_client(memory: int | None, interface: str | None, timeout: float) -> Iterator[Any]:
    """Yield a client in the client's task. The other tasks serve it, and then exit."""
    worker_count()
    rank, folder, host = int(os.environ["SLURM_PROCID"]), _meeting_place(), _host(interface)
    runner, scheduler_file = _runner_class(timeout), str(folder / "scheduler.json")
    try:
        security = _security(folder, timeout)
        address = "" if rank == _SCHEDULER else scheduler_address(scheduler_file, timeout)
        if rank == _CLIENT:
            with connect(address, timeout, security) as client:
                yield client
            return
        options = {"host": host, "protocol": "tls", "security": security, "dashboard": False}
        options |= {"dashboard_address": f"{LOOPBACK}:0"}
        if rank == _SCHEDULER:
            options |= {"port": 0}
        else:
            options |= {"nthreads": 1, "memory_limit": memory or _task_memory()}
            options |= {"death_timeout": timeout, "silence_logs": logging.CRITICAL}
        # A worker that comes after the job has ended has nothing to report.
        late = () if rank == _SCHEDULER else (OSError, RuntimeError)
        with worker_settings(), suppress(*late):
            asyncio.run(_serve(runner, scheduler_file, rank == _SCHEDULER, **options))
        raise SystemExit(0)
    finally:
        if rank == _SCHEDULER:
            shutil.rmtree(folder, ignore_errors=True)

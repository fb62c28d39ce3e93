"""Check that jobs on several hosts give the one-machine result, on one Linux machine, as root.

    python deploy/hosts.py                            # everything
    python deploy/hosts.py --short                    # what CI runs
    python deploy/hosts.py --routes s3 --jobs stack --faults kill

The scheduler and the client are on one host, a worker is on each of three more, and moto's S3
server is on another. They share no temporary folder. The route "slurm" starts slurmctld, and
slurmd on two hosts (Debian: slurmctld, slurmd, slurm-client, munge). The rasters are synthetic.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from itertools import product
from pathlib import Path

from network import (
    LOGS,
    SHARED,
    SUBNET,
    Host,
    enter_sandbox,
    in_sandbox,
    make_hosts,
    obstacle,
    wait_until,
)

ROUTES = ("workers", "s3", "slurm")
JOBS = ("fill", "stack", "iterated", "segment", "halo")
FAULTS = ("none", "kill", "cut", "both")
WORKERS = ("node1", "node2", "node3")
SHAPE, TILE = (128, 192), 64
CUT_SECONDS, JOB_SECONDS = 30, 3600
SCHEDULER, S3 = f"tcp://{SUBNET}.1:8786", f"http://{SUBNET}.5:5000"
GMRFSCALE, DASK = ([sys.executable, "-m", module] for module in ("gmrfscale", "dask"))
# No process may look for real credentials, or for any storage but the sandbox's own.
ENVIRONMENT = {
    **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "testing"),
    **dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), S3),
    **dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull),
    **dict.fromkeys(("NO_PROXY", "no_proxy"), "*"),
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_DEFAULT_REGION": "us-east-1",
}
SLURM_SETTINGS = f"""
ClusterName=hosts
SlurmctldHost=head({SUBNET}.1)
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/private
SlurmdSpoolDir=/run/private
SlurmctldPidFile=/run/private/slurmctld.pid
SlurmdPidFile=/run/private/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr={SUBNET}.2 CPUs=2 RealMemory=8000
NodeName=node2 NodeAddr={SUBNET}.3 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def text(log: str) -> str:
    return (LOGS / log).read_text(errors="replace")


def scene(job: str):
    """Return a job's input, its verb and its options."""
    import numpy as np
    import pandas as pd
    import xarray as xr
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(0)
    fields = gaussian_filter(random.normal(size=(9, *SHAPE)), (0, 6, 6)) * 20
    dims, coords, options = ("y", "x"), {}, ["--tile", TILE]
    if job == "segment":
        values = np.eye(3)[:2, fields[:3].argmax(0)] * 2 + random.normal(size=(2, *SHAPE))
        dims, options = ("band", *dims), [*options, "--classes", 3]
    elif job in ("stack", "iterated"):
        # So small a stack is solved directly, unless it is given a number of draws.
        options += ["--size", 16] * (job == "iterated")
        values = fields[0] + 0.3 * fields[1:5] + 0.05 * random.normal(size=(4, *SHAPE))
        values[fields[5:] > 0.6] = np.nan
        dims, coords = ("time", *dims), {"time": pd.date_range("2020-06-01", periods=4, freq="5D")}
    else:
        values = np.where(fields[1] > 0.4, np.nan, fields[0])
        (model := SHARED / "model.json").write_text('{"model": "Matern", "range": 30}')
        options += ["--model", model, *(["--method", "halo"] if job == "halo" else [])]
    raster = xr.DataArray(values, coords, dims, name="value")
    return raster, "segment" if job == "segment" else "fill", options


@cache
def prepared(job: str):
    """Write a job's input to the shared folder. Return its arguments and one-machine result."""
    import xarray as xr

    from gmrfscale.cli.main import main

    raster, verb, options = scene(job)
    raster.to_dataset().to_zarr(source := SHARED / f"{job}.zarr", zarr_format=2)
    with open(LOGS / "one-machine", "w") as log, redirect_stdout(log), redirect_stderr(log):
        main(
            list(map(str, [verb, source, output := SHARED / f"{job}-alone.zarr", *options])),
            standalone_mode=False,
        )
    return verb, options, xr.open_zarr(output).load()


class Site:
    """The hosts, and the services that have been started on them."""

    def __init__(self, delay: float) -> None:
        self.hosts = make_hosts({"head": 0} | dict.fromkeys((*WORKERS, "storage"), delay))
        self.head = self.hosts["head"]
        self._services: dict[str, subprocess.Popen[bytes]] = {}

    def _serve(self, host: Host, name: str, *command: object) -> bool:
        """Start a service unless it is running, and return whether it was started."""
        if name in self._services and self._services[name].poll() is None:
            return False
        host.connect()
        self._services[name] = host.start(name, *command)
        return True

    def start_dask(self) -> None:
        def listening(host: Host) -> list[str]:
            return ["--host", host.address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

        self._serve(self.head, "scheduler", *DASK, "scheduler", *listening(self.head))
        for host in map(self.hosts.get, WORKERS):
            size = ["--nthreads", 1, "--memory-limit", "2GB", "--no-nanny"]
            self._serve(host, host.name, *DASK, "worker", SCHEDULER, *listening(host), *size)

    def round_trip(self) -> float:
        """Return the milliseconds that a worker's host takes to refuse a connection."""
        timing = (
            "import socket, time; start = time.monotonic();"
            f"socket.socket().connect_ex(('{SUBNET}.2', 9)); print(time.monotonic() - start)"
        )
        return 1000 * min(float(self.head.run(sys.executable, "-Sc", timing)) for _ in range(3))

    def s3(self, action: str) -> None:
        """Call a method of the S3 file system on the client's host."""
        storage = self.hosts["storage"]
        if self._serve(storage, "s3", sys.executable, "-m", "moto.server", "-H", storage.address):
            wait_until(lambda: "Running on" in text("s3"), "the S3 server")
            self.s3("mkdir('bucket')")
        self.head.run(sys.executable, "-c", f"import s3fs; s3fs.S3FileSystem().{action}")

    def start_slurm(self) -> None:
        if missing := [
            n for n in ("slurmctld", "slurmd", "sbatch", "munged") if not shutil.which(n)
        ]:
            raise RuntimeError(f"The route slurm needs {', '.join(missing)}.")
        Path(os.environ.setdefault("SLURM_CONF", "/run/slurm.conf")).write_text(SLURM_SETTINGS)
        (key := Path("/run/munge.key")).touch(0o600)
        key.write_bytes(os.urandom(128))
        files = [f"--{name}=/run/munge.{name}" for name in ("socket", "pid-file", "seed-file")]
        self._serve(self.head, "munged", "munged", "-F", "--force", f"--key-file={key}", *files)
        wait_until(Path("/run/munge.socket").exists, "munged")
        self._serve(self.head, "slurmctld", "slurmctld", "-D")
        for name in WORKERS[:2]:
            self._serve(self.hosts[name], f"slurmd-{name}", "slurmd", "-D")
        wait_until(lambda: self.head.run("sinfo", "-ho", "%t %D").split() == ["idle", "2"], "SLURM")


def launch(site: Site, route: str, job: str, name: str) -> subprocess.Popen[bytes]:
    """Start a job. Its result will be at ``SHARED/name.zarr`` once `collect` has run."""
    verb, options, _ = prepared(job)
    options = [*options, "--verbose", "--report", SHARED / f"{name}.json"]
    source = SHARED / f"{job}.zarr"
    if route == "slurm":
        site.start_slurm()
        (wrapper := SHARED / "gmrfscale").write_text(
            f'#!/bin/sh\nexec {shlex.join(GMRFSCALE)} "$@"'
        )
        wrapper.chmod(0o755)
        batch = ["sbatch", "--wait", "--nodes=2", "--ntasks=4", f"--output={LOGS / name}"]
        script = [
            Path(__file__).resolve().with_name("gmrfscale.sbatch"),
            verb,
            source,
            f"{name}.zarr",
        ]
        return site.head.start(
            name, f"GMRFSCALE={wrapper}", *batch, *script, *options, folder=SHARED
        )
    site.start_dask()
    if route == "s3":
        site.s3(f"put('{source}', 'bucket/{name}-in.zarr', recursive=True)")
        files = [f"s3://bucket/{name}-in.zarr", f"s3://bucket/{name}.zarr"]
    else:
        files = [f"{name}-in.zarr", f"{name}.zarr"]
        shutil.copytree(source, site.head.files / files[0])
    cluster = ["--scheduler", SCHEDULER, "--workers", len(WORKERS)]
    return site.head.start(name, *GMRFSCALE, verb, *files, *options, *cluster)


def collect(site: Site, route: str, name: str):
    import xarray as xr

    if route == "s3":
        site.s3(f"get('bucket/{name}.zarr', '{SHARED / name}.zarr', recursive=True)")
    elif route == "workers":
        shutil.copytree(site.head.files / f"{name}.zarr", SHARED / f"{name}.zarr")
    return xr.open_zarr(SHARED / f"{name}.zarr").load()


def disturb(victim: Host, fault: str, client: subprocess.Popen[bytes], name: str) -> None:
    """Kill a host, or cut it off for a while, as soon as another solving pass has ended."""

    def passes() -> int:
        return len(re.findall(r"solving \S+:", text(name)))

    before = passes()
    wait_until(lambda: client.poll() is not None or passes() > before, "a pass", JOB_SECONDS)
    if client.poll() is not None:
        raise RuntimeError("The job ended before it could be disturbed.")
    if fault == "kill":
        victim.kill()
    else:
        victim.cut_off()
        time.sleep(CUT_SECONDS)
        victim.connect()


def check(site: Site, route: str, job: str, fault: str) -> str:
    """Run one case and describe it, or raise an error if its result is not the expected one."""
    import xarray as xr

    name = f"{route}-{job}-{fault}"
    client = launch(site, route, job, name)
    for each, victim in (("cut", WORKERS[1]), ("kill", WORKERS[2])):
        if fault in (each, "both"):
            disturb(site.hosts[victim], each, client, name)
    if client.wait(JOB_SECONDS):
        raise RuntimeError(f"The job ended with status {client.returncode}.")
    xr.testing.assert_equal(collect(site, route, name), prepared(job)[2])
    report = json.loads((SHARED / f"{name}.json").read_text())
    if (report.get("scratch") == "workers://") != (route == "workers"):
        raise RuntimeError("The job kept its intermediate results in the wrong place.")
    if fault in ("kill", "both") and not report["workers_lost"]:
        raise RuntimeError("The killed worker was never missed.")
    if "starting again" in text(name):
        raise RuntimeError("The job lost its intermediate results.")
    passes, lost = report["passes"], report["workers_lost"]
    return f"identical; {passes} passes in {report['seconds']:.0f} s, {lost} workers lost"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for flag, choices in (("--routes", ROUTES), ("--jobs", JOBS), ("--faults", FAULTS)):
        parser.add_argument(flag, nargs="+", choices=choices, default=choices)
    parser.add_argument("--delay", type=float, default=20, help="Milliseconds each way on a link.")
    parser.add_argument("--short", action="store_true", help="One case; skipped if not possible.")
    parser.add_argument("--verbose", action="store_true", help="Print each job's log.")
    asked = parser.parse_args()
    if not in_sandbox() and (reason := obstacle(asked.delay)):
        print(f"Skipped the run on several hosts: {reason}.")
        return 0 if asked.short else 2
    os.environ.update(ENVIRONMENT)
    os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
    enter_sandbox()
    # Only the iterated stack has passes enough to be disturbed twice.
    cases = [
        c
        for c in product(asked.routes, asked.jobs, asked.faults)
        if (c[0] != "slurm" or c[2] == "none") and (c[2] != "both" or c[1] == "iterated")
    ]
    site = Site(asked.delay)
    if asked.short:
        # The least that Dask allows. It would take half a minute to give up on the dead host.
        os.environ["DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP"] = "11s"
        cases = [("workers", "fill", "kill")]
    print(f"A round trip from the scheduler to a worker takes {site.round_trip():.0f} ms.")
    failed = 0
    for case in cases:
        try:
            outcome = check(site, *case)
        except (RuntimeError, AssertionError, subprocess.TimeoutExpired) as error:
            failed, outcome = failed + 1, f"FAILED: {error}"
            for log in sorted(LOGS.iterdir()):
                print(
                    f"--- {log.name}", *text(log.name).splitlines()[-25:], sep="\n", file=sys.stderr
                )
        if asked.verbose:
            print(text("-".join(case)), end="")
        print("{:<8}{:<9}{:<5}".format(*case), outcome, flush=True)
    print(f"hosts: {len(cases) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Real processes for the batch tests, and a small command whose tasks can be held up or broken."""

import inspect
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import psutil
from click.testing import CliRunner

from gmrfscale.cli.main import main
from gmrfscale.cli.options import OutputFile, job_command
from gmrfscale.cli.run import Outcome

ROOT = Path(__file__).parents[1]
TOY = [sys.executable, "-c", "from tests.batch_support import main; main()", "toy"]
GMRFSCALE = [sys.executable, "-m", "gmrfscale"]


def _scale_tile(source, target, factor, gate, index):
    # While the file `gate` exists, the second row of tiles waits, or fails as the file says.
    while index[0] > 0 and gate.exists():
        with suppress(FileNotFoundError):
            if gate.read_text() == "full":
                with open("/dev/full", "wb", buffering=0) as file:
                    file.write(b"x")
            if gate.read_text() == "crash":
                os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
    block = source.read(target.tiling.window(index)) * factor
    target.write(index, block)
    return np.nansum(block)


@job_command("toy", example="gmrfscale toy in.tif out.zarr")
@click.option("--factor", default=2.0)
@click.option("--note")
@click.option("--total", type=OutputFile())
def toy(run, factor, note, total):
    """Multiply a raster by a number."""
    from gmrfscale.engine.job import start_job
    from gmrfscale.engine.plan import Plan
    from gmrfscale.engine.planning import choose_plan
    from gmrfscale.io.raster import as_raster
    from gmrfscale.windows import Tiling

    def plan_for(size):
        tiles = len(Tiling(raster.grid.shape, size))
        return Plan(size, tiles, 1, 1, tiles, 20_000 * size**2, 1000)

    raster = as_raster(run.open())
    job = start_job("toy", lazy=True)
    tiling = Tiling(raster.grid.shape, choose_plan(job, plan_for, run.tile, 128).tile)
    target = job.array("scaled", tiling, float, (1,))
    gate = Path("gate").absolute()
    work = partial(_scale_tile, job.stage("input", raster.values), target, factor, gate)
    value = sum(job.map("scale", work, tiling.indices()))
    result = raster.wrap(job.result(target.read, tiling, float, (1,), lazy=True), name="scaled")
    return Outcome(result, [f"total {value:g}"], {total: {"total": value}})


main.add_command(toy)


def invoke(*arguments):
    """Run a command in this process."""
    run = partial(
        CliRunner.invoke, cli=main, args=list(map(str, arguments)), catch_exceptions=False
    )
    if "mix_stderr" not in inspect.signature(CliRunner).parameters:
        return run(CliRunner())
    # Before click 8.2, a result has either the two streams or their sum.
    result = run(CliRunner(mix_stderr=False))
    streams = {"stdout": result.stdout, "stderr": result.stderr}
    return SimpleNamespace(**vars(result), **streams, output=result.stderr + result.stdout)


def write_raster(path, values):
    import rasterio

    values = values.reshape(-1, *values.shape[-2:]).astype("float32")
    count, height, width = values.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    with rasterio.open(path, "w", "GTiff", width, height, count, dtype="float32", **place) as file:
        file.write(values)


@contextmanager
def started(command, log, **environment):
    """Start a process in a group of its own, and kill whatever is left of the group afterwards."""
    search = os.pathsep.join([os.environ["PYTHONPATH"], str(ROOT)])
    with open(log, "w") as file:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=file,
            stderr=file,
            stdin=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": search} | environment,
            start_new_session=True,
            # A shell that ran the tests in the background has Ctrl-C ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return found


def finished_tasks(output):
    """Return the records of finished tasks in an output's checkpoint."""
    walk = os.walk(f"{output}.checkpoint/work/done")
    return [Path(top, n) for top, _, names in walk for n in names if n.replace("-", "").isdigit()]


def workers_of(process):
    """Return the worker processes that a command started."""
    children = psutil.Process(process.pid).children()
    spawned = [child for child in children if "--multiprocessing-fork" in child.cmdline()]
    return spawned + [forked for server in children for forked in server.children()]


def has_ended(process):
    """Whether a process is gone, or only waits for its exit status to be collected."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def listening_hosts(process):
    """Return the addresses on which a process and its descendants listen."""
    parent = psutil.Process(process.pid)
    listed = getattr(psutil.Process, "net_connections", None) or psutil.Process.connections
    sockets = [s for p in (parent, *parent.children(recursive=True)) for s in listed(p)]
    return {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN}

"""`fill` and `segment` give the undisturbed result through kills, failed writes and any cluster."""

import json
import os
import re
import resource
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import distributed
import fsspec
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from tests.batch_support import (
    GMRFSCALE,
    finished_tasks,
    invoke,
    started,
    wait_until,
    workers_of,
    write_raster,
)
from tests.object_storage import loopback_bucket, storage_settings

SHAPE = (256, 320)


@dataclass(frozen=True)
class Case:
    verb: str
    scene: Path
    options: list
    expected: xr.Dataset
    tasks: int

    def arguments(self, *more, scene=None, output="out.zarr"):
        report = ["--report", "report.json"]
        return [self.verb, scene or self.scene, output, *self.options, *report, *more]

    def check(self, output="out.zarr"):
        xr.testing.assert_equal(xr.open_zarr(output).load(), self.expected)
        return json.loads(Path("report.json").read_text())


def prepare(verb, folder):
    random = np.random.default_rng(0)
    fields = gaussian_filter(random.normal(size=(3, *SHAPE)), (0, 8, 8)) * 30
    if verb == "fill":
        values = np.where(fields[1] > 0.4, np.nan, fields[0])
        (folder / "model.json").write_text('{"model": "Matern", "range": 30}')
        options = ["--model", folder / "model.json", "--tile", 64]
    else:
        values = np.eye(3)[:2, fields.argmax(0)] * 2 + random.normal(size=(2, *SHAPE))
        options = ["--classes", 3, "--tile", 64]
    write_raster(scene := folder / "scene.tif", values)
    with pytest.MonkeyPatch.context() as patch:
        # Keep the checkpoint, to learn how many tasks the job has.
        patch.setattr("gmrfscale.engine.checkpoint.Checkpoint.remove", lambda _: None)
        assert invoke(verb, scene, folder / "out.zarr", *options).exit_code == 0
        counted = finished_tasks(folder / "out.zarr")
    return Case(verb, scene, options, xr.open_zarr(folder / "out.zarr").load(), len(counted))


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    made = {}
    return lambda verb: (
        made.get(verb) or made.setdefault(verb, prepare(verb, tmp_path_factory.mktemp(verb)))
    )


@pytest.fixture(params=["fill", "segment"])
def case(request, cases):
    return cases(request.param)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wait_for_tasks(count, job):
    wait_until(lambda: len(finished_tasks("out.zarr")) >= count, job)


def test_a_worker_is_killed(case):
    with started([*GMRFSCALE, *case.arguments("--workers", 2)], "log") as job:
        wait_for_tasks(case.tasks // 4, job)
        workers_of(job)[0].kill()
        assert job.wait(300) == 0, Path("log").read_text()
    report = case.check()
    assert report["workers_lost"] == 1
    assert max(report["worker_peak_bytes"]) <= report["predicted_peak_bytes"]


@pytest.mark.slow
def test_the_whole_job_is_killed_again_and_again(case):
    saved = {}
    moments = [
        (2, lambda: len(finished_tasks("out.zarr")) >= case.tasks // 5),
        (1, lambda: len(finished_tasks("out.zarr")) >= case.tasks // 2),
        (1, Path("out.zarr.gmrfscale-partial").exists),
    ]
    for workers, moment in moments:
        cluster = ("--workers", workers, "--memory-limit", f"{3 - workers}GB")
        with started([*GMRFSCALE, *case.arguments(*cluster)], "log") as job:
            wait_until(moment, job)
            os.killpg(job.pid, signal.SIGKILL)
        assert not Path("out.zarr").exists()
        assert Path("out.zarr.lock").exists()
        now = {path: path.stat().st_mtime_ns for path in finished_tasks("out.zarr")}
        assert saved.items() < now.items(), "finished tasks ran again"
        saved = now
    assert invoke(*case.arguments()).exit_code == 0
    report = case.check()
    assert report["items_resumed"] > report["items_computed"]
    assert sorted(os.listdir()) == ["log", "out.zarr", "report.json"]


def test_writes_fail_and_the_job_resumes(case, monkeypatch):
    # With a limit on the size of files, the kernel refuses writes as it does on a full disk.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        full = invoke(*case.arguments())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert full.exit_code == 3
    assert re.search("Cannot write to the scratch space .*: File too large", full.stderr)

    def read_only(*_):
        raise OSError(30, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", read_only)
        refused = invoke(*case.arguments())
    assert refused.exit_code == 3
    assert re.search(r"Cannot write .*out\.zarr: Read-only file system", refused.stderr)
    assert not Path("out.zarr").exists()
    assert invoke(*case.arguments()).exit_code == 0
    assert case.check()["items_computed"] == 0


@pytest.mark.slow
def test_separate_dask_processes_work_on_disk_and_on_object_storage(cases, monkeypatch):
    case = cases("fill")
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    meet = ["--scheduler-file", "scheduler.json"]
    with (
        loopback_bucket() as bucket,
        started([*dask, "scheduler", *local, *meet, "--port", "0"], "scheduler.log"),
        started([*dask, "worker", *local, *meet, "--nthreads", 2, "--no-nanny"], "worker.log"),
    ):
        assert invoke(*case.arguments(*meet)).exit_code == 0
        assert len(case.check()["worker_peak_bytes"]) == 1

        address = json.loads(Path("scheduler.json").read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            assert list(client.run(storage_settings).values()) == [storage_settings()]
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", address)
        s3 = fsspec.filesystem("s3")
        s3.put_file(case.scene, scene := f"{bucket}/scene.tif")
        arguments = case.arguments(scene=scene, output=f"{bucket}/out.zarr")
        with monkeypatch.context() as patch:
            patch.setattr("gmrfscale.cli.runner.write_outcome", lambda *_: os.read(-1, 1))
            assert invoke(*arguments).exit_code == 3
        assert s3.exists(f"{bucket}/out.zarr.checkpoint/checkpoint.json")
        result = invoke(*arguments)
        assert result.exit_code == 0, result.output
        monkeypatch.delenv("DASK_SCHEDULER_ADDRESS")
        report = case.check(f"{bucket}/out.zarr")
        assert len(report["worker_peak_bytes"]) == 1
        assert report["items_resumed"] > report["items_computed"]
        assert [Path(p).name for p in s3.ls(bucket, refresh=True)] == ["out.zarr", "scene.tif"]

"""Records that the workers hold, through lost and retiring workers."""

import gc
import os
from functools import partial

import dask
import distributed
import numpy as np
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.directory import PREFIX
from gmrfscale.engine.job import start_job
from gmrfscale.engine.store import RecordsLost
from gmrfscale.engine.worker_store import WorkerStore
from gmrfscale.errors import InputError, JobError
from tests.batch_support import invoke, wait_until, write_raster
from tests.cluster_support import gappy, thread_cluster

MODEL = gs.Matern(range=10)


@pytest.fixture
def client():
    with thread_cluster(3) as client, dask.config.set({"gmrfscale.scratch": "workers://"}):
        yield client


def copies(client):
    return [len(who) for key, who in client.who_has().items() if str(key).startswith(PREFIX)]


def held(client):
    workers = client.cluster.workers.values()
    return sum(str(key).startswith(PREFIX) for worker in workers for key in list(worker.data))


def drop(client, count=1):
    """End workers without letting them hand over their data."""
    for worker in [w for w in client.cluster.workers.values() if w.status.name == "running"][
        :count
    ]:
        client.sync(client.cluster.scheduler.remove_worker, worker.address, stimulus_id="test")
        wait_until(lambda worker=worker: worker.status.name == "closed")


def _step(store, size, step, cell):
    near = [store.load(f"state/{step % 2}/{n % size}")["x"] for n in (cell - 1, cell + 1)]
    store.save(f"state/{(step + 1) % 2}/{cell}", {"x": near[0] - 2 * near[1]})


def test_passes_read_their_neighbours_latest_records_while_workers_are_lost(client):
    job, expected = start_job("ring", lazy=False), np.arange(18.0).reshape(6, 3)
    for cell, values in enumerate(expected):
        job.store.save(f"state/0/{cell}", {"x": values})
    for step in range(9):
        job.map("step", partial(_step, job.store, 6, step), range(6))
        expected = np.roll(expected, 1, 0) - 2 * np.roll(expected, -1, 0)
        if step in (2, 5):
            wait_until(lambda: copies(client) == [2] * 12)
            drop(client)
    found = [job.store.load(f"state/1/{cell}")["x"] for cell in range(6)]
    np.testing.assert_array_equal(found, expected)
    assert not found[0].flags.writeable


def test_both_copies_outlast_dasks_memory_manager_and_go_with_their_store(client):
    store = WorkerStore.create(client)
    for key in ("a/1", "a/deep/2", "ab/3"):
        store.save(key, np.ones(10))
    spare = client.scatter([1], broadcast=True)
    client.amm.run_once()
    assert (copies(client), len(client.who_has(spare)[spare[0].key])) == ([2, 2, 2], 1)
    assert store.names("a") == {"1"}
    store.discard("a")
    assert (store.names("a/deep"), store.names("ab")) == (set(), {"3"})
    with pytest.raises(JobError, match="no intermediate result a/1"):
        store.load("a/1")
    wait_until(lambda: held(client) == 2)
    del store
    gc.collect()
    wait_until(lambda: held(client) == 0)


def test_records_go_when_their_client_does(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        (store := WorkerStore.create(other)).save("a", 1)
        assert held(client) == 2
    wait_until(lambda: held(client) == 0)
    with pytest.raises(JobError, match="before closing its client"):
        store.load("a")


def test_records_are_spilled_and_handed_over_by_retiring_workers():
    limits = {"target": 1e-3, "spill": False, "pause": False}
    with (
        dask.config.set({f"distributed.worker.memory.{k}": v for k, v in limits.items()}),
        thread_cluster(3, memory_limit="1GB") as client,
    ):
        store = WorkerStore.create(client)
        for number in range(8):
            store.save(f"a/{number}", np.full(1 << 16, number))
        assert all(worker.data.slow for worker in client.cluster.workers.values())
        client.retire_workers(list(client.nthreads())[:2])
        assert [store.load(f"a/{number}").max() for number in range(8)] == list(range(8))


def test_losing_every_copy_is_an_error_that_names_the_remedy(client):
    store = WorkerStore.create(client)
    store.save("a", 1)
    drop(client, 3)
    with pytest.raises(RecordsLost, match="--scratch"):
        store.load("a")


def test_a_command_starts_again_if_every_copy_is_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster("in.tif", values := np.arange(200.0 * 300).reshape(200, 300))
    from gmrfscale.cli import runner

    write, calls = runner.write_outcome, []

    def lose_all_once(*details):
        if not calls:
            calls.append(drop(client, 2))
            client.cluster.scale(3)
        return write(*details)

    monkeypatch.setattr(runner, "write_outcome", lose_all_once)
    with thread_cluster(2) as client:
        cluster = ["--scheduler", client.scheduler.address, "--scratch", "workers://"]
        result = invoke("toy", "in.tif", "out.zarr", *cluster)
    assert result.exit_code == 0, result.output
    assert "cannot resume" in result.stderr
    assert "starting again" in result.stderr
    np.testing.assert_array_equal(xr.open_zarr("out.zarr").scaled, 2 * values)
    assert sorted(os.listdir()) == ["in.tif", "out.zarr"]


def test_a_lazy_result_is_read_from_the_workers(client):
    raster = gappy()
    found = gs.fill(raster.chunk(30), MODEL, tile=32)
    assert copies(client)
    drop(client)
    with dask.config.set({"scheduler": "sync", "gmrfscale.scratch": None}):
        expected = gs.fill(raster, MODEL, tile=32)
    xr.testing.assert_equal(found.compute(), expected)


def test_the_workers_memory_is_refused_without_a_cluster():
    with (
        dask.config.set({"gmrfscale.scratch": "workers://"}),
        pytest.raises(InputError, match="no such cluster"),
    ):
        gs.fill(gappy().chunk(30), MODEL)

import json
import os

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.engine.cluster import local_client
from gmrfscale.engine.job import start_job
from gmrfscale.engine.memory import Capacity
from gmrfscale.engine.store import FileStore
from gmrfscale.engine.worker_store import WorkerStore
from gmrfscale.errors import JobError
from gmrfscale.windows import Tiling, Window
from tests.batch_support import invoke, write_raster
from tests.cluster_support import gappy, thread_cluster
from tests.object_storage import storage_settings


@pytest.fixture(scope="module")
def client():
    before = dict(os.environ)
    with local_client(1, 10**9) as client:
        yield client
    assert all(os.environ.get(n) == before.get(n) for n in ("OMP_THREAD_LIMIT", "MALLOC_ARENA_MAX"))


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_arrays_are_worked_on_by_the_current_client(client, kind):
    values = np.arange(60.0).reshape(6, 10)
    job = start_job("operation", lazy=kind is da.from_array)
    assert job.executor.capacity == Capacity(10**9, 1)
    source = job.stage("input", kind(values))
    tiling = Tiling((6, 10), 4)
    (pid,) = client.run(os.getpid).values()
    for read, expected in (
        (source.read, values),
        (lambda w: source.read(w) * 0 + os.getpid(), pid),
    ):
        np.testing.assert_array_equal(job.result(read, tiling, float, lazy=False), expected)


def test_workers_inherit_the_guard_of_the_tests_and_one_thread(client):
    assert list(client.run(storage_settings).values()) == [storage_settings()]
    assert list(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == ["1"]


def test_a_scratch_space_that_the_workers_do_not_see_is_refused(client):
    with (
        dask.config.set({"gmrfscale.scratch": "memory://only-here"}),
        pytest.raises(JobError, match=r"cannot use the scratch space.*--scratch"),
    ):
        start_job("operation", lazy=True)


def test_a_temporary_folder_that_the_workers_do_not_see_gives_way_to_their_memory(client):
    assert isinstance(start_job("operation", lazy=True).store, FileStore)
    with dask.config.set({"temporary-directory": "memory://only-here"}):
        assert isinstance(start_job("operation", lazy=True).store, WorkerStore)


@pytest.mark.parametrize("place", ["memory://only-here/in.zarr", "in.zarr", "in.zarr/value"])
@pytest.mark.parametrize("reader", [gs.open_raster, lambda path: xr.open_zarr(path)["value"]])
def test_a_zarr_input_that_the_workers_do_not_see_is_not_taken_for_gaps(
    client, tmp_path, monkeypatch, place, reader
):
    monkeypatch.chdir(tmp_path)
    if "://" not in place:
        if not os.path.exists("/proc/self/cwd"):
            pytest.skip("needs /proc")
        place = f"/proc/self/cwd/{place}"  # Each process follows it into its own current folder.
    gappy().to_zarr(store := place.removesuffix("/value"), mode="w", zarr_format=2)
    place = place if reader is gs.open_raster else store
    source = start_job("operation", lazy=True).stage("input", reader(place).data)
    np.testing.assert_array_equal(source.read(Window(0, 50, 0, 70)), gappy())
    gs.save(reader(place), out := f"memory://only-here/{tmp_path.name}.zarr")
    np.testing.assert_array_equal(xr.open_zarr(out, chunks=None)["value"], gappy())


def test_fill_reads_an_unseen_input_itself_as_a_function_and_as_a_command(client, tmp_path):
    gappy().to_zarr(place := "memory://only-here/scene.zarr", mode="w", zarr_format=2)
    model = gs.Matern(range=10)
    with dask.config.set(scheduler="sync"):
        expected = gs.fill(gappy(), model).posterior_mean
    for method in (None, "halo"):
        np.testing.assert_allclose(
            gs.fill(place, model, method=method).posterior_mean, expected, atol=1e-9
        )
    (tmp_path / "model.json").write_text(json.dumps(model.to_dict()))
    options = ["--model", tmp_path / "model.json", "--scheduler", client.scheduler.address]
    result = invoke("fill", place, tmp_path / "out.nc", *options)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").posterior_mean, expected)


def test_a_worker_that_is_handed_a_store_that_it_cannot_see_fails(client):
    gappy().to_zarr(place := "memory://only-here/unseen.zarr", mode="w", zarr_format=2)
    with pytest.raises(JobError, match="cannot see the input"):
        gs.open_raster(place).compute()


def test_workers_read_the_inputs_that_they_see(client, tmp_path):
    gappy().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    readers = gs.open_raster(tmp_path / "in.zarr").data.map_blocks(
        lambda b: np.full_like(b, os.getpid())
    )
    source = start_job("operation", lazy=True).stage("input", readers)
    assert source.read(Window(0, 1, 0, 1)).item() in client.run(os.getpid).values()


@pytest.mark.parametrize("chunked", [False, True])
def test_fill_runs_inside_a_task_that_takes_the_only_slot(chunked):
    def task(raster):
        return gs.fill(raster.chunk(30) if chunked else raster, gs.Matern(range=10), tile=32).load()

    expected = task(gappy())
    with thread_cluster(1) as client:
        xr.testing.assert_equal(client.submit(task, gappy()).result(timeout=120), expected)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_adaptive_cluster_with_no_workers_grows_for_a_command(tmp_path, monkeypatch, workers):
    monkeypatch.chdir(tmp_path)
    write_raster("in.tif", np.ones((20, 30)))
    with thread_cluster(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms")
        cluster = ["--scheduler", client.scheduler.address, "--workers", workers, "--timeout", 30]
        result = invoke("toy", "in.tif", "out.zarr", *cluster)
    assert result.exit_code == 0, result.output

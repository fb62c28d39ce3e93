"""A 100,000 x 100,000 raster is planned without a pixel being read, and staged in small graphs."""

import json
from concurrent.futures import Future
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from gmrfscale.engine.executors import Cluster
from gmrfscale.engine.job import Job
from gmrfscale.engine.store import FileStore
from gmrfscale.io.open import open_raster
from gmrfscale.io.raster import as_raster
from gmrfscale.windows import Tiling
from tests.batch_support import invoke

SIDE = 100_000


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    path = tmp_path_factory.mktemp("huge") / "mosaic.zarr"
    values = da.empty((SIDE, SIDE), chunks=-1, dtype="f4")
    coords = {"y": -10.0 * np.arange(SIDE), "x": 10.0 * np.arange(SIDE)}
    xr.Dataset({"scene": (("y", "x"), values)}, coords).to_zarr(
        path,
        compute=False,
        zarr_format=2,
        encoding={"scene": {"chunks": (1000, 1000)}},
        safe_chunks=False,
    )
    return path


@pytest.mark.parametrize("verb", [["fill"], ["segment", "--classes", "6"]], ids=lambda v: v[0])
def test_planning_reads_no_pixel(mosaic, tmp_path, monkeypatch, verb):
    import zarr

    read = zarr.storage.LocalStore.get
    keys = []
    monkeypatch.setattr(
        zarr.storage.LocalStore,
        "get",
        lambda s, key, *a, **k: keys.append(key) or read(s, key, *a, **k),
    )
    report = tmp_path / "plan.json"
    options = ["--dry-run", "--memory-limit", "2GB", "--report", report]
    assert invoke(*verb, mosaic, tmp_path / "out.zarr", *options).exit_code == 0
    assert keys
    assert not [key for key in keys if key.startswith("scene/") and key[-1].isdigit()]
    facts = json.loads(report.read_text())
    assert facts["plan"]["tiles"] == (-(-SIDE // facts["plan"]["tile"])) ** 2
    assert facts["predicted_peak_bytes"] < 2e9


@pytest.mark.parametrize("chunks", [None, (1, 16, SIDE), (1, 250, 250)], ids=str)
def test_the_input_is_staged_in_small_graphs_on_a_large_cluster(mosaic, tmp_path, chunks):
    sizes = []

    def count(graph, keys, **_):
        sizes.append(len(graph.__dask_graph__()))
        raise StopIteration

    values = as_raster(open_raster(mosaic)).values
    values = values if chunks is None else da.empty(values.shape, chunks=chunks, dtype="f4")
    job = Job(FileStore(str(tmp_path)), SimpleNamespace(remote=False, in_process=False, slots=100))
    with dask.config.set(scheduler=count), pytest.raises(StopIteration):
        job.stage_slices("input", values)
    assert 100 < sizes[0] < 100_000


def test_a_pass_over_every_tile_reaches_the_scheduler_in_small_waves():
    waves = []

    def run(function, bundles, key):
        waves.append(len(bundles))
        futures = [Future() for _ in bundles]
        for future, bundle in zip(futures, bundles, strict=True):
            future.set_result(function(bundle))
        return futures

    client = SimpleNamespace(
        map=run,
        gather=lambda futures: [future.result() for future in futures],
        nthreads=lambda: dict.fromkeys(range(100), 1),
        scheduler_comm=None,
    )
    tiles = len(Tiling((SIDE, SIDE), 512))
    assert list(Cluster(client).run("pass", [int] * tiles)) == [0] * tiles
    assert max(waves) <= 800

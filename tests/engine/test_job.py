import gc
import threading
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest

from gmrfscale.engine.executors import LocalScheduler
from gmrfscale.engine.job import Job, start_job, use_job
from gmrfscale.engine.staging import block_groups, staging_tiling
from gmrfscale.engine.store import FileStore, MemoryStore
from gmrfscale.windows import Tiling, Window


def threads(count):
    with dask.config.set(num_workers=count):
        return LocalScheduler()


def test_tasks_go_on_past_a_slow_one_and_results_keep_their_order():
    last_ran = threading.Event()

    def work(item):
        if item == 199:
            last_ran.set()
        return item if item or last_ran.wait(20) else "the other thread stood idle"

    assert Job(executor=threads(2)).map("pass", work, range(200)) == list(range(200))


def test_large_results_do_not_pile_up_behind_a_slow_task():
    started, block = [], np.zeros(1 << 20)

    def work(item):
        started.append(item)
        if item == 0:
            threading.Event().wait(0.3)
            return len(started)
        return block

    assert next(Job(executor=threads(2)).stream("pass", work, range(500))) < 40


def test_an_error_stops_the_pass():
    ran = []

    def work(item):
        ran.append(item)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Job(executor=threads(2)).map("pass", work, range(1000))
    assert len(ran) < 100


@pytest.mark.parametrize("batch", [1, 3, 7])
def test_a_resumed_pass_runs_only_what_is_missing_whatever_its_batches(tmp_path, batch):
    store, ran = FileStore(str(tmp_path)), []
    Job(store, resumable=True).map("pass", lambda item: item * item, range(14), batch=4)
    (tmp_path / "done/job/pass/4-8").unlink()

    def work(item):
        ran.append(item)
        return item * item

    job = Job(store, resumable=True)
    assert job.map("pass", work, range(14), batch=batch) == [n * n for n in range(14)]
    assert ran == [4, 5, 6, 7]
    assert (job.progress.computed, job.progress.resumed) == (4, 10)


def operation(value):
    return start_job("operation", lazy=False).map("pass", lambda _: value, [0])[0]


def test_operations_called_twice_or_inside_once_or_a_task_keep_their_own_results():
    store = MemoryStore()
    with use_job(Job(store, resumable=True)) as job:
        assert job.once("first", lambda: operation(1)) == 1
        assert job.map("outer", operation, [5, 6]) == [5, 6]
    with use_job(Job(store, resumable=True)) as job:
        assert job.once("first", lambda: operation(0)) == 1
        assert [operation(2), operation(3)] == [2, 3]


@pytest.mark.parametrize("chunks", [(1, 7, 2100), (2, 1100, 2100), (1, 300, 900)])
def test_a_staged_array_reads_back_by_window(tmp_path, chunks):
    values = np.random.default_rng(0).integers(0, 255, (2, 1100, 2100), np.uint8)
    source = Job(FileStore(str(tmp_path))).stage("input", da.from_array(values, chunks))
    np.testing.assert_array_equal(source.read(Window(0, 1100, 0, 2100)), values)
    wrapped = values[:, 1000:1050][..., np.arange(-5, 1030) % 2100]
    np.testing.assert_array_equal(source.read(Window(1000, 1050, -5, 1030)), wrapped)


@pytest.mark.parametrize("chunks", [None, (1, 600, 600), (2, 1100, 1030), (5, 100, 1030)])
@pytest.mark.parametrize("place", ["", "memory://"])
def test_a_staged_slice_is_read_without_the_others(tmp_path, chunks, place):
    values = np.random.default_rng(0).integers(0, 255, (5, 1100, 1030), np.uint8)
    job = Job(FileStore(f"{place}{tmp_path}", temporary=True), LocalScheduler(dask.get))
    job.executor.in_process = False
    slices = job.stage_slices("input", da.from_array(values, chunks) if chunks else values)
    for part, expected in zip(slices, values, strict=True):
        np.testing.assert_array_equal(part.read(Window(0, 1100, 0, 1030)), expected)
        # Spoiling this slice leaves the later ones whole.
        for index in part.tiling.indices():
            job.store.save_bytes(f"{part.name}/{part.part(index)}", [b""])


def test_an_input_that_was_staged_and_discarded_is_not_read_again(tmp_path):
    job = Job(FileStore(str(tmp_path)), resumable=True)
    job.stage("input", da.ones((10, 10)))
    job.discard("input")
    job.stage("input", da.ones((10, 10)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0))))
    assert not (tmp_path / "job/input").exists()


@pytest.mark.parametrize("chunks", [(1024, 1024), (256, 256), (16, 100_000)])
@pytest.mark.slow
def test_staging_groups_cover_a_huge_raster_once_in_bounded_graphs(chunks):
    array = da.empty((100_000, 100_000), chunks=chunks, dtype="f4")
    tiling = staging_tiling(array[None])
    groups = [group.window for group in block_groups(array[None], tiling, slots=10_000)]
    assert sorted(i for group in groups for i in tiling.covering(group)) == tiling.indices()
    assert max(array[group.slices].npartitions for group in groups[:3]) < 10_000


def test_scratch_files_last_as_long_as_the_lazy_result(tmp_path):
    with dask.config.set({"gmrfscale.scratch": str(tmp_path)}):
        job = start_job("operation", lazy=True)
    source = job.stage("input", da.ones((5, 6)))
    result = job.result(source.read, Tiling((5, 6), 4), float, lazy=True)
    del job, source
    gc.collect()
    assert result.sum().compute() == 30
    del result
    gc.collect()
    assert not list(Path(tmp_path).iterdir())

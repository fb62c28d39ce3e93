import os

import dask.array as da
import numpy as np
import pytest

from gmrfscale.engine.cluster import local_client
from gmrfscale.engine.executors import Cluster
from gmrfscale.engine.job import start_job
from gmrfscale.engine.memory import Capacity
from gmrfscale.engine.store import FileStore
from gmrfscale.errors import JobError
from gmrfscale.windows import Tiling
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


def test_a_store_that_the_workers_do_not_see_is_refused(client):
    store = FileStore("memory://only-here", temporary=True)
    with pytest.raises(JobError, match=r"cannot use the scratch space.*--scratch"):
        Cluster(client).check_sharing(store, store.url)

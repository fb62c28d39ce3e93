import os
import subprocess
import sys

import fsspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmrfscale.engine.checkpoint import fingerprint
from gmrfscale.engine.job import Job
from gmrfscale.engine.store import FileStore
from gmrfscale.errors import JobError
from gmrfscale.windows import Tiling, Window
from tests.object_storage import loopback_bucket


def test_a_record_comes_back_as_it_was_saved(tmp_path):
    store = FileStore(str(tmp_path))
    array = np.asfortranarray(np.arange(12, dtype="f4").reshape(3, 4))
    store.save("a/b", {"array": array, "rest": (np.int64(3), None, "text", np.empty((0, 2)))})
    record = store.load("a/b")
    np.testing.assert_array_equal(record["array"], array, strict=True)
    assert record["rest"][:3] == [3, None, "text"]
    assert record["rest"][3].shape == (0, 2)
    assert store.names("a") == {"b"}


@pytest.mark.parametrize("length", [0, 20, 100])
def test_a_truncated_record_is_reported(tmp_path, length):
    store = FileStore(str(tmp_path))
    store.save("record", np.arange(100))
    (tmp_path / "record").write_bytes((tmp_path / "record").read_bytes()[:length])
    with pytest.raises(JobError, match="damaged"):
        store.load("record")


def remote_array(values, size):
    array = Job(FileStore("memory://scratch", temporary=True)).array(
        "a", Tiling(values.shape[-2:], size), values.dtype, values.shape[:-2]
    )
    for index in array.tiling.indices():
        array.write(index, values[(..., *array.tiling.window(index).slices)])
    return array


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.data(), st.sampled_from([(), (2,), (2, 3)]), st.sampled_from([70, 150, 600]))
def test_any_window_is_read_from_object_storage(data, leading, size):
    values = np.random.default_rng(0).integers(0, 9999, (*leading, 160, 330), np.int16)
    top, left = data.draw(st.integers(0, 159)), data.draw(st.integers(-20, 329))
    bottom, right = data.draw(st.integers(top + 1, 160)), data.draw(st.integers(left + 1, 350))
    found = remote_array(values, size).read(Window(top, bottom, left, right))
    np.testing.assert_array_equal(found, values[..., top:bottom, np.arange(left, right) % 330])


def test_a_halo_on_object_storage_costs_a_fraction_of_its_neighbours(monkeypatch):
    array, fetched, load = (
        remote_array(np.ones((3072, 3072), "u1"), 1024),
        [],
        FileStore.load_ranges,
    )

    def counting(store, ranges):
        fetched.extend(ranges)
        return load(store, ranges)

    monkeypatch.setattr(FileStore, "load_ranges", counting)
    assert array.read(Window(1008, 2064, 1008, 2064)).all()
    assert sum(stop - start for _, start, stop in fetched) < 1.3 * 1024**2
    assert len(fetched) < 24


def test_a_fingerprint_follows_the_chunks_of_a_zarr_store(tmp_path):
    assert fingerprint(str(tmp_path)) is None
    (tmp_path / ".zarray").write_text("{}")
    (tmp_path / "0.0").write_text("a")
    before = fingerprint(str(tmp_path))
    assert fingerprint(str(tmp_path)) == before
    (tmp_path / "0.0").write_text("ab")
    assert fingerprint(str(tmp_path)) not in (before, None)


def test_scratch_on_object_storage_is_removed_when_python_exits():
    script = (
        "import sys; from gmrfscale.engine.scratch import temporary_store;"
        "store = temporary_store(scratch=sys.argv[1]); store.save('a/b', 1);"
        "print(store.names('a'))"
    )
    with loopback_bucket() as bucket:
        # A name, unlike an address, is looked up in a thread pool.
        endpoint = os.environ["AWS_ENDPOINT_URL"].replace("127.0.0.1", "localhost")
        settings = dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), endpoint)
        settings |= dict.fromkeys(("NO_PROXY", "no_proxy"), "localhost")
        done = subprocess.run(
            [sys.executable, "-c", script, bucket],
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
        assert (done.stdout, done.stderr) == ("{'b'}\n", "")
        assert fsspec.filesystem("s3").find(bucket) == []

import dask.array
import numpy as np
import pytest

from gmrfscale.engine.job import Job
from gmrfscale.engine.records import record_bytes
from gmrfscale.windows import Window


@pytest.mark.parametrize(
    ("numbers", "narrow"),
    [
        ([0, 65534, np.nan], True),
        ([-40000, 7, 25534], True),
        ([0, 65535, np.nan], False),
        ([0, 0.5, 1], False),
        ([1e-30, 1, 2e-30], False),
        ([0, np.inf, 1], False),
        ([np.nan] * 3, False),
    ],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_whole_numbers_take_16_bits_and_all_come_back_unchanged(numbers, narrow, dtype):
    values, job = np.resize(np.array(numbers, dtype), (5, 7)), Job()
    read = job.stage("a", dask.array.from_array(values)).read(Window(1, 5, 2, 7))
    assert read.dtype == dtype
    np.testing.assert_array_equal(read, values[1:, 2:])
    stored = record_bytes(job.store.load(job.key("a/0.0")))
    assert stored == (2 * values.size if narrow else values.nbytes)

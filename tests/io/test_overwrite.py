"""Replacing a result on object storage, seen by a reader after every single request."""

import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import gmrfscale as gs


def result(value, rows=600):
    y = np.arange(rows, dtype=float)
    mean = xr.DataArray(np.full((rows, 40), value, "f4"), {"y": y, "x": y[:40]}, ("y", "x"))
    return xr.Dataset({"posterior_mean": mean, "observed": mean > 1})


def watch(monkeypatch, read):
    """Return the list that gets what `read` finds after each change to the storage."""
    seen = []

    def watched(method):
        def call(fs, *details, **options):
            answer = method(fs, *details, **options)
            if not any("partial" in str(path) for path in details[-1:] if isinstance(path, str)):
                seen.append(read())
            return answer

        return call

    for name in ("pipe_file", "cp_file", "rm_file"):
        monkeypatch.setattr(MemoryFileSystem, name, watched(getattr(MemoryFileSystem, name)))
    return seen


@pytest.mark.filterwarnings("ignore:Both zarr.json")
@pytest.mark.parametrize("formats", [(2, 2, 2), (3, 3, 3), (2, 3, 2)])
def test_a_zarr_store_always_reads_as_the_old_result_or_the_new(tmp_path, monkeypatch, formats):
    url = f"memory://{tmp_path.name}/out.zarr"
    gs.save(result(0), url, zarr_format=formats[0])

    def read():
        (value,) = np.unique(xr.open_zarr(url, chunks=None)["posterior_mean"])
        return value

    seen = watch(monkeypatch, read)
    for value, version in enumerate(formats[1:], 1):
        gs.save(result(value), url, overwrite=True, zarr_format=version)
    assert seen == sorted(seen)
    assert set(seen) == {0, 1, 2}
    monkeypatch.undo()
    gs.save(result(2), fresh := f"{url}-fresh.zarr", zarr_format=formats[-1])
    assert len(MemoryFileSystem().find(url)) == len(MemoryFileSystem().find(fresh))


@pytest.mark.filterwarnings("ignore:Object at gmrfscale-unfinished")
def test_old_pixels_never_get_new_coordinates(tmp_path, monkeypatch):
    url = f"memory://{tmp_path.name}/out.zarr"
    gs.save(result(0), url)

    def read():
        if not MemoryFileSystem().exists(f"{url}/.zgroup"):
            return None
        found = xr.open_zarr(url, chunks=None, consolidated=False)
        return float(found["posterior_mean"].mean()), float(found.y[0])

    seen = watch(monkeypatch, read)
    moved = result(1)
    gs.save(moved.assign_coords(y=moved.y + 5), url, overwrite=True)
    assert set(seen) == {(0, 0), None, (1, 5)}


def test_a_geotiff_is_always_there(tmp_path, monkeypatch):
    url = f"memory://{tmp_path.name}/out.tif"
    gs.save(result(0).assign(label=lambda d: d.observed.astype("u1")), url)
    seen = watch(monkeypatch, lambda: MemoryFileSystem().exists(url))
    gs.save(result(2).assign(label=lambda d: d.observed.astype("u1")), url, overwrite=True)
    assert len(seen) > 1
    assert all(seen)

"""GDAL, which shares no code with our layout of a TIFF, must read back what was written."""

import struct

import dask.array
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from gmrfscale.io import blocks, tiff_layout

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 1)


def saved(values, path, chunks=None):
    array = values if chunks is None else dask.array.from_array(values, chunks)
    gs.save(xr.DataArray(array, dims=("band", "y", "x"), name="a"), path)
    return path


def means_of_four(values):
    padded = np.pad(values, [(0, 0), *((0, n % 2) for n in values.shape[1:])], "edge")
    fours = padded.reshape(len(values), -1, 2, padded.shape[2] // 2, 2)
    return np.ma.masked_invalid(fours).mean(axis=(2, 4)).filled(np.nan)


@pytest.mark.parametrize("chunks", [None, (2, 50, 70), (1, 7, 301)])
@pytest.mark.parametrize(("dtype", "big"), [("f4", False), ("f8", True)])
def test_pixels_and_overviews_of_floats(tmp_path, monkeypatch, chunks, dtype, big):
    monkeypatch.setattr(tiff_layout, "_CLASSIC_BYTES", 1 if big else 1 << 32)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 131, 301)).astype(dtype)
    values[rng.random(values.shape) < 0.4] = np.nan
    path = saved(values, tmp_path / "a.tif", chunks)
    assert path.read_bytes()[2] == (43 if big else 42)
    with rasterio.open(path) as file:
        assert_array_equal(file.read(), values)
        assert file.overviews(3) == [2, 4, 8]
    for level in range(3):
        with rasterio.open(path, overview_level=level) as file:
            assert_allclose(file.read(), values := means_of_four(values), atol=1e-6)


def test_overviews_of_codes_hold_only_codes(tmp_path):
    codes = np.random.default_rng(0).choice(np.array([-300, 7, 900], "i2"), (1, 100, 129))
    with rasterio.open(saved(codes, tmp_path / "a.tif"), overview_level=1) as file:
        assert_array_equal(file.read(), codes[:, ::4, ::4])


def test_directories_come_first_and_then_framed_tiles_from_the_smallest_overview(tmp_path):
    path = saved(np.random.default_rng(0).normal(size=(2, 100, 200)), tmp_path / "a.tif")
    content, directories, end = path.read_bytes(), [], None
    for level in (1, 0, None):
        with rasterio.open(path, **{} if level is None else {"overview_level": level}) as file:
            directories.append(int(file.get_tag_item("IFD_OFFSET", "TIFF", 1)))
            for band in file.indexes:
                for (row, col), _ in file.block_windows(band):
                    start = int(file.get_tag_item(f"BLOCK_OFFSET_{col}_{row}", "TIFF", band))
                    size = file.block_size(band, row, col)
                    assert start - 4 == end if end else start > directories[0]
                    assert struct.unpack_from("<I", content, start - 4) == (size,)
                    end = start + size + 4
                    assert content[end - 4 : end] == content[end - 8 : end - 4]
    assert end == len(content) and directories == sorted(directories, reverse=True)

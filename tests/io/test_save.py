import json
import os
import resource
import shutil
from contextlib import contextmanager

import dask.array
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from gmrfscale import GmrfWarning, InputError, open_raster, save
from gmrfscale.engine.job import Job, use_job
from gmrfscale.engine.store import FileStore
from gmrfscale.errors import JobError
from gmrfscale.io.blocks import Blocks
from gmrfscale.io.raster import as_raster
from gmrfscale.io.save import check_output
from tests.io.support import CRS, SHAPE, TRANSFORM, coded, filled, placed, whole_numbers, write

CLEAN = whole_numbers()
RESULT = filled(placed(CLEAN).assign_attrs(units="K"))
FORMATS = ["tif", "zarr", "nc"]


def mean_in(path):
    return open_raster(path, variable="posterior_mean").values


def in_gdal(path):
    names = {".zarr": f'ZARR:"{path}":/posterior_mean', ".nc": f'NETCDF:"{path}":posterior_mean'}
    return rasterio.open(names.get(path.suffix, path))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("crs", [CRS, "+proj=laea +lat_0=47.3 +lon_0=11.7 +ellps=GRS80"])
def test_gdal_finds_the_values_and_their_place(tmp_path, suffix, crs):
    array = placed(whole_numbers((600, 530)), crs=crs).assign_attrs(units="K")
    result, path = filled(array.chunk(y=250, x=513)), tmp_path / f"out.{suffix}"
    save(result, path)
    with in_gdal(path) as file:
        assert_array_equal(file.read(1), array.fillna(100))
        assert (file.crs, file.transform, file.units[0]) == (array.rio.crs, TRANSFORM, "K")
    assert os.listdir(tmp_path) == [path.name]


# Zarr 3.0 warns of every text coordinate that it reads, whoever wrote it.
@pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.*not part in the Zarr"
)
@pytest.mark.parametrize(("suffix", "zarr_format"), [("nc", 2), ("zarr", 2), ("zarr", 3)])
def test_plain_xarray_reads_a_stack_back(tmp_path, suffix, zarr_format):
    array = placed(whole_numbers((2, 3, *SHAPE)), dims=("time", "band", "y", "x"))
    dates = np.array(["2020-01-01", "2020-02-01"], "M8[ns]")
    result = filled(array.assign_coords(time=dates, band=["blue", "red", "nir"])[..., ::-1, :])
    save(result.assign_attrs(ok=True), tmp_path / f"out.{suffix}", zarr_format=zarr_format)
    with xr.open_dataset(tmp_path / f"out.{suffix}") as back:
        xr.testing.assert_equal(back, result)
        assert back["observed"].dtype == bool
        assert back.rio.crs == back["posterior_mean"].rio.crs == CRS
        assert back["x"].attrs["standard_name"] == "projection_x_coordinate"
        assert (back.attrs["gmrfscale_format"], back.attrs["gmrfscale_operation"]) == (1, "fill")


def test_a_geotiff_is_cloud_optimised_with_named_bands(tmp_path):
    array = placed(whole_numbers((2, 530, 600)).astype("f4"), dims=("band", "y", "x"))
    save(filled(array.assign_coords(band=["red", "nir"])), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (file.overviews(1), file.compression.name) == ([2], "deflate")
        assert file.descriptions[1::2] == tuple(f"{name}:nir" for name in RESULT.data_vars)
        assert file.tags()["gmrfscale_format"] == "1"
    back = open_raster(tmp_path / "out.tif", variable="observed")
    assert list(back["band_name"].values) == ["red", "nir"]
    assert_array_equal(back, array.notnull())


@pytest.mark.parametrize(("dtype", "fill"), [("u1", 255), ("i2", -1)])
def test_labels_keep_class_zero_and_their_legend(tmp_path, dtype, fill):
    grid, codes = as_raster(RESULT["observed"]).grid, CLEAN % 2
    attrs = {"_FillValue": fill, "flag_values": [0, 1], "class_names": '["water", "forêt"]'}
    attrs["class_colors"] = '["#0000ff", "#008000"]'
    chances = grid.wrap(np.stack([1 - codes, codes]), leading={"class": ["water", "forêt"]})
    label = grid.wrap(coded(codes, fill, dtype), attrs=attrs)
    result = xr.Dataset({"label": label, "probability": chances})
    for suffix in FORMATS:
        save(result, tmp_path / f"map.{suffix}")
        back = open_raster(tmp_path / f"map.{suffix}", variable="label")
        assert_array_equal(back, codes)
        assert json.loads(back.attrs["class_names"]) == ["water", "forêt"]
    with rasterio.open(tmp_path / "map.tif") as file:
        assert (file.dtypes, file.nodata) == (("uint8",), 255)
        assert [file.colormap(1)[code] for code in (0, 1)] == [(0, 0, 255, 255), (0, 128, 0, 255)]
    assert_array_equal(open_raster(tmp_path / "map.probability.tif"), chances)
    (tmp_path / "map.tif").unlink()
    with pytest.raises(InputError, match=r"map\.probability\.tif already exists"):
        check_output(tmp_path / "map.tif")
    save(result[["label"]], tmp_path / "map.tif", overwrite=True)
    assert not (tmp_path / "map.probability.tif").exists()


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("dtype", "code", "stored"),
    [("u1", 0, [1, 255, 1, 1]), ("u1", 255, [0, 254, 0, 0]), ("i2", 0, [-500, 32767, 1, -1])],
)
def test_keep_clips_and_steps_off_the_nodata_code(tmp_path, suffix, dtype, code, stored):
    def edit(file):
        file.scales, file.offsets = [0.5], [10]

    source = write(tmp_path / "in.tif", coded(CLEAN, code, dtype), nodata=code, edit=edit)
    raster, path = as_raster(source), tmp_path / f"out.{suffix}"
    values = np.array(raster.values)
    values[0, 0, :4] = np.array([-500, 1e6, 0.2, -0.2]) * 0.5 + 10
    save(xr.Dataset({"posterior_mean": raster.wrap(values)}), path, dtype="keep")
    with in_gdal(path) as file:
        assert (file.nodata, file.scales, file.offsets) == (code, (0.5,), (10,))
        assert file.read(1).dtype == dtype
        assert file.read(1)[0, :4].tolist() == stored
        assert_array_equal(file.read(1)[1:], coded(CLEAN, code, dtype)[1:])


def test_keep_with_a_scale_for_each_band(tmp_path):
    stored = coded(whole_numbers((4, *SHAPE)), 0, "u1")
    scales = (1, 0.5, 2, 4)
    options = {"nodata": 0, "photometric": "minisblack"}
    path = write(tmp_path / "a.tif", stored, edit=lambda f: setattr(f, "scales", scales), **options)
    result = filled(path)
    save(result, tmp_path / "out.tif", dtype="keep")
    assert_array_equal(mean_in(tmp_path / "out.tif"), result["posterior_mean"])
    assert_array_equal(open_raster(tmp_path / "out.posterior_variance.tif"), stored == 0)
    with pytest.raises(InputError, match="different scales"):
        save(result, tmp_path / "out.nc", dtype="keep")


def test_keep_finds_a_free_code_when_the_input_had_none(tmp_path):
    raster = as_raster(np.zeros((1, 3), "u1"))
    for row in ([0, 255, 3], [0, np.nan, 3], [255, np.nan, 3]):
        save(raster.wrap(np.array([[row]], float)), tmp_path / "a.nc", dtype="keep", overwrite=True)
        assert_array_equal(open_raster(tmp_path / "a.nc"), [row])
    with pytest.warns(GmrfWarning, match="stored as 1"):
        save(raster.wrap(np.array([[[0, np.nan, 255]]])), tmp_path / "b.nc", dtype="keep")


def test_outputs_that_would_do_harm_are_refused(tmp_path):
    source = write(tmp_path / "in.tif", CLEAN)
    (tmp_path / "link.tif").symlink_to(source)
    (tmp_path / "photos.zarr").mkdir()
    (tmp_path / "photos.zarr" / "cat.jpg").touch()
    save(RESULT, tmp_path / "in.zarr")
    refusals = {
        "in.tif": "overwrite the input",
        "link.tif": "overwrite the input",
        "in.zarr/inner.zarr": "overwrite the input",
        "absent/out.tif": "folder .* does not exist",
        "out.png": "Use .tif, .zarr or .nc",
        "photos.zarr": "not a Zarr store",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, [source, tmp_path / "in.zarr"], overwrite=True)
    with pytest.raises(InputError, match="--overwrite"):
        save(RESULT, tmp_path / "in.zarr")


@contextmanager
def files_no_larger_than(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_failed_write_keeps_the_old_result(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    save(RESULT, path)
    large = filled(placed(np.random.default_rng(0).random((520, 520))))
    with files_no_larger_than(1 << 20), pytest.raises(JobError, match="Cannot write"):
        save(large, path, overwrite=True)
    assert_array_equal(mean_in(path), RESULT["posterior_mean"])
    assert os.listdir(tmp_path) == [path.name]
    save(large, path, overwrite=True)
    assert_array_equal(mean_in(path), large["posterior_mean"])


class Rows:
    """A raster of 12 chunks that counts them as they are computed, and can fail at one."""

    def __init__(self, failing):
        self.failing, self.computed = failing, []
        chunks = ((512,) * 12, (3,))
        values = dask.array.map_blocks(
            self.block, chunks=chunks, meta=np.empty((0, 0)), name="rows"
        )
        self.result = placed(values).to_dataset(name="posterior_mean")
        self.expected = np.repeat(np.arange(12.0), 512 * 3).reshape(-1, 3)

    def block(self, block_id=None):
        if block_id[0] == self.failing:
            raise KeyboardInterrupt
        self.computed.append(block_id[0])
        return np.full((512, 3), float(block_id[0]))

    def save(self, path, checkpoint):
        with use_job(Job(FileStore(str(checkpoint)), resumable=True)):
            save(self.result, path, overwrite=True)


@pytest.mark.parametrize(("lose_staged", "redone"), [(False, 4), (True, 12)])
def test_an_interrupted_zarr_is_invisible_and_resumes(tmp_path, lose_staged, redone):
    path = tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        Rows(failing=9).save(path, tmp_path / "checkpoint")
    assert not path.exists()
    if lose_staged:
        shutil.rmtree(tmp_path / "out.zarr.gmrfscale-partial")
    (rows := Rows(failing=None)).save(path, tmp_path / "checkpoint")
    assert len(rows.computed) == redone
    assert_array_equal(mean_in(path), rows.expected)


def test_chunks_that_went_astray_are_noticed(tmp_path):
    path = tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        Rows(failing=9).save(path, tmp_path / "checkpoint")
    (tmp_path / "out.zarr.gmrfscale-partial/new/posterior_mean/2.0").unlink()
    with pytest.raises(JobError, match="1 of the 12 chunks"):
        Rows(failing=None).save(path, tmp_path / "checkpoint")
    (rows := Rows(failing=None)).save(path, tmp_path / "checkpoint")
    assert_array_equal(mean_in(path), rows.expected)


@pytest.mark.parametrize("suffix", FORMATS)
def test_urls(tmp_path, suffix):
    url = f"memory://{tmp_path.name}/out.{suffix}"
    save(filled(placed(whole_numbers((600, 40)))), url)
    with pytest.raises(InputError, match="already exists"):
        save(RESULT, url)
    save(RESULT, url, overwrite=True)
    back = open_raster(url, variable="posterior_mean")
    assert_array_equal(back, RESULT["posterior_mean"])
    assert back.rio.crs == CRS


def test_a_store_half_copied_on_object_storage_has_no_metadata(tmp_path, monkeypatch):
    url = f"memory://{tmp_path.name}/out.zarr"

    def fail(*args, **kwargs):
        raise OSError("connection lost")

    with monkeypatch.context() as patch:
        patch.setattr("fsspec.implementations.memory.MemoryFileSystem.cp_file", fail)
        with pytest.raises(JobError, match="connection lost"):
            save(RESULT, url, overwrite=True)
    with pytest.raises(InputError, match="finished Zarr store"):
        open_raster(url)
    save(RESULT, url)
    assert_array_equal(mean_in(url), RESULT["posterior_mean"])


def test_chunks_that_depend_on_the_whole_array_are_computed_once(tmp_path):
    rows = Rows(failing=None)
    save(rows.result - rows.result.mean(), tmp_path / "out.zarr")
    assert len(rows.computed) == 12
    assert_allclose(mean_in(tmp_path / "out.zarr"), rows.expected - 5.5)


def test_a_block_of_a_huge_result_carries_only_its_own_tasks():
    values = dask.array.ones((1, 100_000, 100_000), chunks=1024, dtype="f4")[0, ::-1]
    blocks = Blocks(values, Job(), "huge")
    assert len(blocks) == 98**2
    assert len(blocks[5000].compute.args[0]) <= 6
    assert blocks[5000].compute().sum() == 1024**2

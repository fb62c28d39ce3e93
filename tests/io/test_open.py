"""Each way of storing a raster, read by each library, gives the clean raster's values."""

import pickle
import warnings

import dask
import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

from gmrfscale import GmrfWarning, InputError, open_raster
from gmrfscale.io.raster import as_raster
from tests.io.support import TRANSFORM, coded, never_compute, pixels, placed, whole_numbers, write
from tests.io.variants import CLEAN, GEOTIFFS, STACK, VARIABLES

pytestmark = pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ|Consolidated metadata")

READERS = {
    "open_raster": open_raster,
    "rioxarray": rioxarray.open_rasterio,
    "masked": lambda p: rioxarray.open_rasterio(p, masked=True),
    "scaled": lambda p: rioxarray.open_rasterio(p, mask_and_scale=True, chunks=16),
    "xarray": lambda p: xr.open_dataset(p, engine="rasterio")["band_data"],
}


@pytest.mark.parametrize("kind", GEOTIFFS)
def test_geotiff_variants_equal_the_clean_form(tmp_path, kind):
    path = GEOTIFFS[kind](tmp_path / "scene.tif")
    for name, read in READERS.items():
        array = read(path)
        assert_array_equal(pixels(array), STACK, err_msg=name)
        part = array.sel(band=[2, 3]).isel(y=slice(3, 20), x=slice(4, None))
        assert_array_equal(pixels(part), STACK[1:, 3:20, 4:], err_msg=name)
        assert as_raster(part).grid.transform[:6] == (10, 0, 500_040, 0, -10, 4_999_970)


@pytest.mark.parametrize("kind", VARIABLES)
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.filterwarnings("ignore:.*decode_coords")
def test_cf_variants_equal_the_clean_form(tmp_path, kind, suffix):
    stored, attrs = VARIABLES[kind]
    dataset, path = placed(stored).assign_attrs(attrs).to_dataset(), tmp_path / f"scene.{suffix}"
    dataset.to_netcdf(path) if suffix == "nc" else dataset.to_zarr(path, zarr_format=2)
    plain, raw = xr.open_dataset(path), xr.open_dataset(path, mask_and_scale=False, chunks={})
    for opened in (open_raster(path), plain, plain["height"], raw):
        assert_array_equal(pixels(opened)[0], CLEAN)
    for opened in (open_raster(path), plain):
        assert as_raster(opened).grid.crs == "EPSG:32632"


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", None), ("i2", None), ("i2", 0.01), ("u2", np.float32(0.1))]
)
def test_netcdf_values_never_written_are_missing(tmp_path, dtype, scale):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2)
        variable = file.createVariable("v", dtype, ("y", "x"))
        variable.setncatts({"scale_factor": scale, "add_offset": scale} if scale else {})
        variable[0] = [1, 2]
    for opened in (open_raster(tmp_path / "a.nc"), xr.open_dataset(tmp_path / "a.nc")["v"]):
        assert_allclose(pixels(opened)[0], [[1, 2], [np.nan, np.nan]], rtol=1e-6)


def test_a_crs_left_behind_in_the_dataset_is_fetched_or_reported(tmp_path):
    dataset = placed(CLEAN).drop_encoding().to_dataset().reset_coords("spatial_ref")
    dataset["height"].attrs["grid_mapping"] = "spatial_ref"
    dataset.to_netcdf(tmp_path / "a.nc"), dataset.to_zarr(tmp_path / "a.zarr")
    assert as_raster(xr.open_dataset(tmp_path / "a.nc")["height"]).grid.crs == "EPSG:32632"
    with pytest.warns(GmrfWarning, match="decode_coords"):
        as_raster(xr.open_zarr(tmp_path / "a.zarr")["height"])


@pytest.mark.parametrize("encoding", [{"chunks": (8, 8)}, {"chunks": (4, 4), "shards": (8, 16)}])
def test_zarr_3(tmp_path, encoding):
    placed(CLEAN).to_dataset().to_zarr(
        tmp_path / "a.zarr", zarr_format=3, encoding={"height": encoding}
    )
    assert_array_equal(open_raster(tmp_path / "a.zarr"), CLEAN)
    assert_array_equal(open_raster(tmp_path / "a.zarr" / "height"), CLEAN)


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("Île de Ré (2).TIF", "COG", {}),
        ("a.vrt", "VRT", {}),
        ("a.JP2", "JP2OpenJPEG", {"reversible": True, "quality": 100}),
        ("a.asc", "AAIGrid", {}),
        ("a.NC", "netCDF", {}),
    ],
)
def test_formats_and_names(tmp_path, name, driver, options):
    source = write(tmp_path / "source.tif", coded(CLEAN, 0, "i2"), nodata=0)
    rasterio.shutil.copy(source, tmp_path / name, driver=driver, **options)
    raster = as_raster(open_raster(tmp_path / name))
    assert_array_equal(raster.values[0], CLEAN)
    assert raster.grid.transform.almost_equals(TRANSFORM)


def test_nodata_replaces_the_tag(tmp_path):
    stored = coded(CLEAN, 0, "i2")
    stored[0, 0] = -1
    path = write(tmp_path / "a.tif", stored, nodata=-1)
    assert_array_equal(open_raster(path, nodata=0), np.where(stored == 0, np.nan, stored))
    with pytest.raises(InputError, match="int16 cannot hold"):
        open_raster(path, nodata=0.5)


def test_several_variables_are_listed(tmp_path):
    path = tmp_path / "a.nc"
    xr.Dataset({"tas": placed(CLEAN), "pr": placed(CLEAN + 1)}).to_netcdf(path)
    for variable in (None, "snow"):
        with pytest.raises(InputError, match=r"--variable.*tas, pr"):
            open_raster(path, variable=variable)
    assert_array_equal(open_raster(path, variable="pr"), CLEAN + 1)
    assert_array_equal(open_raster(path / "pr"), CLEAN + 1)


def test_bands_are_picked_by_name_or_number(tmp_path):
    path = write(tmp_path / "a.tif", STACK, edit=lambda f: setattr(f, "descriptions", "abc"))
    assert list(open_raster(path)["band_name"].values) == ["a", "b", "c"]
    assert_array_equal(open_raster(path, variable="b"), STACK[1])
    assert_array_equal(open_raster(path, variable="3"), STACK[2])
    with pytest.raises(InputError, match="a, b, c"):
        open_raster(path, variable="d")


@pytest.mark.parametrize("kind", ["tif", "NETCDF4", "NETCDF3_CLASSIC"])
def test_truncated_files_are_refused_on_opening(tmp_path, kind):
    path = tmp_path / ("a.tif" if kind == "tif" else "a.nc")
    write(path, CLEAN) if kind == "tif" else placed(CLEAN).to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"truncated|cut short"):
        open_raster(path)


@pytest.mark.parametrize("driver", ["AAIGrid", "ENVI", "PNG", "JP2OpenJPEG"])
def test_no_format_reads_a_lost_end_as_zeros(tmp_path, driver):
    path = tmp_path / "a.dat"
    rasterio.shutil.copy(write(tmp_path / "a.tif", coded(CLEAN, 0, "u1")), path, driver=driver)
    assert open_raster(path).values.any()
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=r"truncated|cut short"):
        open_raster(path).compute()


def test_control_points_are_reported_and_do_not_lend_their_crs(tmp_path):
    points = [GroundControlPoint(r, c, 5e5 + 10 * c, 5e6 - 10 * r) for r, c in np.eye(3, 2) * 20]
    path = write(tmp_path / "a.tif", CLEAN, transform=None, gcps=points)
    for read in (open_raster, rioxarray.open_rasterio):
        with pytest.warns(GmrfWarning, match="control points"):
            raster = as_raster(read(path))
        assert raster.grid.crs is None
        assert_array_equal(raster.values[0], CLEAN)


def test_wrong_files_are_refused(tmp_path):
    (tmp_path / "page.tif").write_text("<html>Please log in</html>")
    (tmp_path / "empty.nc").touch()
    (tmp_path / "half.zarr").mkdir()
    messages = {"page.tif": "another kind", "empty.nc": "empty", "half.zarr": "finished Zarr"}
    for name, message in {**messages, "absent.tif": "does not exist"}.items():
        with pytest.raises(InputError, match=message):
            open_raster(tmp_path / name)


def test_a_damaged_chunk_is_named(tmp_path):
    placed(CLEAN).to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr/height/0.0").write_bytes(b"not a compressed chunk at all")
    with pytest.raises(InputError, match="damaged"):
        open_raster(tmp_path / "a.zarr").compute()


def test_a_palette_marks_classes_whoever_opens_the_file(tmp_path):
    classes = np.arange(12, dtype="u1").reshape(3, 4)
    path = write(tmp_path / "a.tif", classes, edit=lambda f: f.write_colormap(1, {0: (9, 9, 9)}))
    assert all(as_raster(read(path)).categorical for read in READERS.values())
    assert not as_raster(write(tmp_path / "b.tif", classes)).categorical
    assert as_raster(placed(classes).assign_attrs(flag_values=[0, 1])).categorical


@pytest.mark.parametrize(("code", "dtype"), [(0, "u2"), (-9999, "f4")])
def test_an_untagged_border_draws_a_warning(tmp_path, code, dtype):
    values = np.nan_to_num(whole_numbers((900, 800)), nan=50)
    values[np.add(*np.indices(values.shape)) < 300] = np.nan
    path = write(tmp_path / "a.tif", coded(values, code, dtype))
    with pytest.warns(GmrfWarning, match=f"--nodata {code}"):
        as_raster(path).warn_of_border()
    showers = np.random.default_rng(0).poisson(2, (90, 80))
    with warnings.catch_warnings(action="error"):
        as_raster(open_raster(path, nodata=code)).warn_of_border()
        as_raster(showers).warn_of_border()


def test_a_huge_file_opens_without_reading_in_chunks_of_whole_blocks(tmp_path):
    options = {"tiled": True, "blockxsize": 384, "blockysize": 512, "sparse_ok": True}
    path, side = tmp_path / "a.tif", 100_000
    rasterio.open(path, "w", "GTiff", side, side, 1, None, TRANSFORM, "uint8", **options).close()
    with dask.config.set(scheduler=never_compute):
        raster = as_raster(open_raster(path))
    assert raster.values.chunksize == (1, 1024, 768)


def test_chunks_can_be_read_by_another_process_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = whole_numbers((1100, 1030))
    write("a.tif", values.astype("f4"), tiled=True)
    placed(values).to_netcdf("a.nc")
    sent = [pickle.dumps(open_raster(name).data) for name in ("a.tif", "a.nc")]
    monkeypatch.chdir("/")
    for array in map(pickle.loads, sent):
        assert array.npartitions == 4
        assert_allclose(array.compute(), values)

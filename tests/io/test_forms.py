"""Rasters on servers, in archives and under GDAL's names, and storage that fails."""

import gzip
import pickle
import shutil
import subprocess
import zipfile

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from numpy.testing import assert_array_equal

import gmrfscale as gs
from gmrfscale import InputError, open_raster
from gmrfscale.errors import JobError
from gmrfscale.io.paths import Location
from gmrfscale.io.raster import as_raster
from tests.batch_support import GMRFSCALE, invoke
from tests.io.support import TRANSFORM, coded, placed, whole_numbers, write
from tests.io.web import serving
from tests.object_storage import loopback_bucket

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
CLEAN = whole_numbers()
LARGE = whole_numbers((1100, 1100)).astype("f4")
MODEL = gs.Intrinsic(order=1).to_json()


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path) as server:
        yield server


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr("gmrfscale.io.retry.PAUSES", (0, 0))


def assert_clean(source, **options):
    raster = as_raster(open_raster(source, **options))
    assert_array_equal(pickle.loads(pickle.dumps(raster.values))[0], CLEAN)
    assert (raster.grid.transform, raster.grid.crs) == (TRANSFORM, "EPSG:32632")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("consolidated", [True, False])
def test_zarr_on_a_server_with_no_listings(tmp_path, web, version, consolidated):
    encoding = {"height": {"chunks": (8, 8), **({"shards": (16, 16)} if version == 3 else {})}}
    options = {"zarr_format": version, "consolidated": consolidated, "encoding": encoding}
    placed(CLEAN).to_dataset().to_zarr(tmp_path / "a.zarr", **options)
    assert_clean(f"{web.url}/a.zarr/height")
    assert_clean(f"{web.url}/a.zarr?token=1", variable=None if consolidated else "height")
    if not consolidated:
        with pytest.raises(InputError, match="--variable"):
            open_raster(f"{web.url}/a.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_array_at_the_root(tmp_path, version):
    options = {"zarr_format": version, "fill_value": np.nan}
    zarr.create_array(tmp_path / "a.zarr", shape=CLEAN.shape, dtype="f8", **options)[:] = CLEAN
    assert_array_equal(open_raster(tmp_path / "a.zarr"), CLEAN)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.tif"])
def test_archives(tmp_path, web, name):
    (inside := tmp_path / "inside").mkdir()
    gs.save(placed(CLEAN), inside / name)
    archive = shutil.make_archive(tmp_path / "b[1]", "zip", inside)
    for source in (archive, f"zip://{name}::{archive}", f"/vsizip/{archive}/{name}"):
        assert_clean(source)
    shutil.copy(archive, tmp_path / "c.zip")
    assert_clean(f"/vsizip//vsicurl/{web.url}/c.zip/{name}")
    if name == "a.zarr":
        assert_clean(shutil.make_archive(tmp_path / "a.zarr", "zip", inside / name))


def test_an_archive_of_several_rasters(tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "a.zip", "w") as file:
        for name in ("2020-01-01.tif", "2020-01-02.tif"):
            file.write(write(tmp_path / name, CLEAN), name)
    with pytest.raises(InputError, match="holds 2 rasters"):
        open_raster(archive)
    assert_array_equal(open_raster(f"zip://*.tif::{archive}"), [CLEAN, CLEAN])


def test_subdatasets(tmp_path):
    xr.Dataset({"a": placed(CLEAN + 1), "b": placed(CLEAN)}).to_netcdf(cube := tmp_path / "a.nc")
    package = tmp_path / "a.gpkg"
    for table, values in {"a": CLEAN + 1, "b": CLEAN}.items():
        options = {"RASTER_TABLE": table, "APPEND_SUBDATASET": "YES"}
        write(package, coded(values, -1, "f4"), driver="GPKG", **options)
    packed = tmp_path / "a.tif.gz"
    packed.write_bytes(gzip.compress(write(tmp_path / "a.tif", CLEAN).read_bytes()))
    names = [f'NETCDF:"{cube}":b', f"netcdf:{cube}:b", f'HDF5:"{cube}"://b', f"GPKG:{package}:b"]
    for name in (*names, f"/vsigzip/{packed}"):
        assert_clean(name, nodata=-1)
    assert_clean(package, variable="b", nodata=-1)
    with pytest.raises(InputError, match="one of: a, b"):
        open_raster(package)
    onto = invoke("fill", names[0], cube, "--overwrite")
    assert onto.exit_code == 2 and "overwrite the input" in onto.output


def test_windows_drive_paths():
    place = Location(LocalFileSystem(), r"C:\data\out.tif")
    assert (place.name, (place.parent / "b.tif").path) == ("out.tif", "C:/data/b.tif")
    assert (place.parent.parent / "b.tif").path == "C:/b.tif"
    assert Location(LocalFileSystem(), r"\\host\share\a.tif").parent.path == "//host/share"


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("records", [True, False])
def test_remote_netcdf_is_read_in_parts(tmp_path, web, kind, records):
    values = coded(whole_numbers((6, 1101, 301)), -1, "i2")
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        for dim, length in zip(("time", "y", "x"), values.shape, strict=True):
            file.createDimension(dim, None if records and dim == "time" else length)
            file.createVariable(dim, "f8", (dim,))[:] = np.arange(length)
        variable = file.createVariable("v", "i2", ("time", "y", "x"), fill_value=-1)
        variable[:], variable.units, variable.scale_factor = values, "K", 0.5
    array = open_raster(f"{web.url}/a.nc")
    assert web.sent < path.stat().st_size / 2
    assert array.attrs["units"] == "K" and list(array["time"]) == list(range(6))
    assert_array_equal(array, np.where(values < 0, np.nan, values / 2))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"truncated|cut short"):
        open_raster(path)


def test_a_server_that_knows_no_ranges(tmp_path, web):
    web.ranges = False
    write(tmp_path / "a.tif", LARGE[:300, :300], tiled=True)
    assert_array_equal(open_raster(f"{web.url}/a.tif"), LARGE[:300, :300])


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.zarr"])
def test_passing_faults_are_retried_and_lasting_ones_reported(tmp_path, web, hasty, name):
    gs.save(placed(LARGE), tmp_path / name)
    web.fails = lambda number, span: number % 7 == 1
    assert_array_equal(open_raster(f"{web.url}/{name}"), LARGE)
    array = open_raster(f"{web.url}/{name}")
    web.fails = lambda *_: True
    for read in (array.compute, lambda: open_raster(f"{web.url}/{name}")):
        with pytest.raises(JobError, match="503"):
            read()


def test_a_server_that_fails_midway_ends_a_command_with_3(tmp_path, web, hasty):
    write(tmp_path / "a.tif", LARGE, tiled=True)
    web.fails = lambda number, span: bool(span) and not span.startswith("bytes=0-")
    done = invoke("fill", f"{web.url}/a.tif", tmp_path / "b.tif", "--model", MODEL)
    assert done.exit_code == 3 and "503" in done.output


def test_a_damaged_block_on_a_worker_gives_no_traceback(tmp_path):
    path = write(tmp_path / "a.tif", LARGE, tiled=True, compress="deflate")
    with rasterio.open(path) as file, path.open("r+b") as raw:
        raw.seek(int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", bidx=1)))
        raw.write(bytes(200))
    arguments = ["fill", path, tmp_path / "b.zarr", "--model", MODEL, "--workers", "1"]
    done = subprocess.run([*GMRFSCALE, *arguments, "--tile", "256"], capture_output=True, text=True)
    assert done.returncode == 2 and "damaged" in done.stderr and "Traceback" not in done.stderr


def test_object_storage(tmp_path, monkeypatch):
    pytest.importorskip("moto")
    with loopback_bucket() as bucket:
        for name in ("a[1].tif", "a[1].nc", "a[1].zarr"):
            gs.save(placed(CLEAN + 1), other := f"{bucket}/{name.replace('[1]', '1')}")
            gs.save(placed(CLEAN + 2), f"{bucket}/{name}")
            gs.save(placed(CLEAN), f"{bucket}/{name}", overwrite=True)
            assert_clean(f"{bucket}/{name}")
            assert_array_equal(open_raster(other.replace("s3://", "/vsis3/")), CLEAN + 1)
        place = Location.of(f"{bucket}/a1.nc")
        assert len(place.parent.names()) == 6
        fetched, fetch = [], place.fs.cat_file
        monkeypatch.setattr(
            place.fs, "cat_file", lambda *a, **k: fetched.append(fetch(*a, **k)) or fetched[-1]
        )
        open_raster(place.url)
        assert len(fetched[0]) == 4

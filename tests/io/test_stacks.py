"""Stacks of files and Datasets of bands, against the arrays that they were written from."""

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from gmrfscale import GmrfWarning, InputError, open_raster
from gmrfscale.cli.invocation import Invocation
from gmrfscale.cli.run import Run
from gmrfscale.io.paths import Location
from gmrfscale.io.raster import as_raster
from tests.batch_support import invoke
from tests.io.support import TRANSFORM, coded, filled, never_compute, placed, whole_numbers, write

DATES = pd.to_datetime(["2019-12-30", "2020-02-29", "2020-06-11"])
CUBE = whole_numbers((3, 2, 24, 36))
CLOUDS = np.random.default_rng(1).random((3, 24, 36)) < 0.2
CLEAR = np.where(CLOUDS[:, None], np.nan, CUBE)
# The name of a file, the bands, and the cloud mask with its codes for clear and cloudy.
PRODUCTS = {
    "cbers": ("CBERS-4_AWFI_{b}_{d:%Y-%m-%d}.tif", ["B13", "B14"], ("CMASK", 0, 4)),
    "landsat": (
        "LC0{n}_L2SP_190028_{d:%Y%m%d}_2021010{n}_02_T1_{b}.TIF",
        ["SR_B4", "SR_B5"],
        ("QA_PIXEL", 21824, 22280),
    ),
    "sentinel": ("T33TVM_{d:%Y%m%d}T000000_{b}_20m.tif", ["B04", "B8A"], ("SCL", 4, 9)),
    "folders": ("S2{s}_33TVM_{d:%Y%m%d}_0_L2A/{b}.tif", ["nir", "red"], ("SCL", 5, 3)),
    "hls": ("HLS.S30.T33TVM.{d:%Y%j}T000000.v2.0.{b}.tif", ["B04", "B11"], ("Fmask", 64, 66)),
    "modis": ("MOD13Q1.A{d:%Y%j}.h18v04.061.202134012345{n}_{b}.tif", ["EVI", "NDVI"], None),
}


def product(folder, kind="cbers", masks=True):
    name, bands, mask = PRODUCTS[kind]
    for t, date in enumerate(DATES):
        slices = {band: coded(CUBE[t, b], -9999, "i2") for b, band in enumerate(bands)}
        if mask and masks:
            slices[mask[0]] = np.where(CLOUDS[t], mask[2], mask[1]).astype("u2")
        for band, values in slices.items():
            path = folder / name.format(b=band, d=date, n=8 + t % 2, s="AB"[t % 2])
            path.parent.mkdir(exist_ok=True)
            write(path, values, nodata=-9999 if values.dtype == "i2" else None)
    return folder


@pytest.mark.parametrize("kind", PRODUCTS)
@pytest.mark.filterwarnings("ignore:.*scale and offset")
def test_a_folder_of_a_product(tmp_path, kind):
    _, bands, mask = PRODUCTS[kind]
    with dask.config.set(scheduler=never_compute):
        stack = open_raster(product(tmp_path, kind), mask=mask and mask[0])
    assert stack.dims == ("time", "band", "y", "x")
    assert_array_equal(stack["time"], DATES)
    assert list(stack["band"].values) == [band.removeprefix("SR_") for band in bands]
    assert_array_equal(stack, CLEAR if mask else CUBE)
    assert as_raster(stack).grid.transform == TRANSFORM and stack.rio.crs == "EPSG:32632"
    if mask:
        with pytest.warns(GmrfWarning, match=f"{mask[0]} is a cloud mask"):
            assert_array_equal(as_raster(tmp_path).values, CLEAR.reshape(6, 24, 36))
        assert_array_equal(open_raster(tmp_path, mask=False), CUBE)


def test_lists_globs_and_chosen_bands(tmp_path):
    product(tmp_path)
    files, masks = (sorted(tmp_path.glob(f"*{b}*"), reverse=True) for b in ("B14", "CMASK"))
    for given in (files, str(tmp_path / "*B14*"), tmp_path / "*B1[4]*.tif"):
        assert open_raster(given).dims == ("time", "y", "x")
        assert_array_equal(as_raster(given).values, CUBE[:, 1])
    for mask in (masks, str(tmp_path / "*CMASK*")):
        assert_array_equal(open_raster(files, mask=mask), CLEAR[:, 1])
        assert_array_equal(open_raster(files[:2], mask=mask), CLEAR[1:, 1])
    assert_array_equal(open_raster(tmp_path, variable="B14,B13", mask="CMASK"), CLEAR[:, ::-1])
    with pytest.raises(InputError, match=r"lacks.*2019-12-30"):
        open_raster(files, mask=masks[:1])


def test_files_of_several_bands_with_dates_in_their_metadata(tmp_path):
    def describe(date):
        def edit(file):
            file.update_tags(ACQUISITION_DATE=str(date.date()))
            file.descriptions = ["red", "nir", "cloud"]

        return edit

    for name, date, values, cloud in zip("cab", DATES, CUBE, CLOUDS, strict=True):
        write(tmp_path / f"{name}.tif", np.stack([*values, cloud]), edit=describe(date))
    stack = open_raster(tmp_path, mask="cloud")
    assert_array_equal(stack, CLEAR)
    assert_array_equal(stack["time"], DATES)
    assert list(stack["band"].values) == ["red", "nir"]


def test_netcdf_files_of_several_dates(tmp_path):
    cube = placed(CUBE[:, 0], dims=("time", "y", "x")).assign_coords(time=DATES)
    cube[1:].to_netcdf(tmp_path / "a.nc"), cube[0].to_netcdf(tmp_path / "b.nc")
    stack = open_raster(tmp_path / "*.nc")
    assert_array_equal(stack, CUBE[:, 0])
    assert_array_equal(stack["time"], DATES)


def test_old_and_new_landsats_are_matched_by_colour(tmp_path):
    for t, (sensor, numbers) in enumerate({"LE07": (4, 3), "LC08": (5, 4)}.items()):
        for b, number in enumerate(numbers):
            name = f"{sensor}_L2SP_190028_{DATES[t]:%Y%m%d}_20210101_02_T1_SR_B{number}.TIF"
            write(tmp_path / name, CUBE[t, b])
    stack = open_raster(tmp_path)
    assert list(stack["band"].values) == ["nir", "red"]
    assert_array_equal(stack, CUBE[:2])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("CBERS-4_AWFI_B13_2021-01-01.tif", {"crs": "EPSG:32633"}, "CRS differs"),
        (
            "CBERS-4_AWFI_B13_2021-01-01.tif",
            {"transform": Affine(10, 0, 5, 0, -10, 9)},
            "elsewhere",
        ),
        ("CBERS-4_AWFI_B13_20200229.tif", {}, "same date"),
        ("CBERS-4_AWFI_B13_2020-02-29 (1).tif", {}, "same date"),
        ("CBERS-4_AWFI_B13_final.tif", {}, "Cannot tell the date"),
    ],
)
def test_a_file_that_does_not_fit_is_named(tmp_path, name, options, message):
    write(product(tmp_path, masks=False) / name, CUBE[0, 0], **options)
    with pytest.raises(InputError, match=message) as caught:
        open_raster(tmp_path)
    assert name in str(caught.value)


def test_an_absent_file_is_an_empty_slice(tmp_path):
    (product(tmp_path, masks=False) / "CBERS-4_AWFI_B13_2020-02-29.tif").unlink()
    with pytest.warns(GmrfWarning, match="B13 on 2020-02-29"):
        stack = open_raster(tmp_path)
    assert stack[1, 0].isnull().all()
    assert_array_equal(stack[:, 1], CUBE[:, 1])
    with pytest.raises(InputError, match="No file matches"):
        open_raster(tmp_path / "*.jp2")


def bands():
    def dated(values, **attrs):
        return placed(values, dims=("time", "y", "x")).assign_coords(time=DATES).assign_attrs(attrs)

    red = dated(coded(CUBE[:, 0], 0, "u2"), nodata=0)
    nir = dated(coded(2 * CUBE[:, 1], -1, "i2"), nodata=-1, scale_factor=0.5)
    return xr.Dataset({"red": red, "nir": nir, "scl": dated(np.where(CLOUDS, 8, 4))})


def test_a_dataset_of_bands():
    dataset = bands()
    result = gs.fill(dataset[["red", "nir"]], gs.Intrinsic(order=1))
    assert result["posterior_mean"].dims == ("time", "band", "y", "x")
    assert list(result["band"].values) == ["red", "nir"]
    assert_allclose(result["posterior_mean"].where(result["observed"]), CUBE)
    assert_array_equal(open_raster(dataset.chunk(), mask="scl"), CLEAR)
    with pytest.warns(GmrfWarning, match="scl is a cloud mask"):
        assert_array_equal(as_raster(dataset).values, CLEAR.reshape(6, 24, 36))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.rename(nir="mask"),
        lambda d: d.rename(nir="red_error"),
        lambda d: d.assign(nir=d.nir > 0),
        lambda d: d.assign(nir=d.nir[0]),
        lambda d: d.assign(nir=d.nir.assign_attrs(flag_values=[0, 1])),
        lambda d: d.assign(nir=d.nir.assign_attrs(units="K"), red=d.red.assign_attrs(units="mm")),
    ],
)
def test_variables_of_different_kinds_are_not_bands(change):
    with pytest.raises(InputError, match=r"not bands of one thing.*from: red, "):
        as_raster(change(bands()[["red", "nir"]]))


@pytest.mark.parametrize("dtype", [None, "keep"])
def test_one_geotiff_a_date(tmp_path, dtype):
    stack = open_raster(product(tmp_path), mask=False).chunk(time=2)
    (out := tmp_path / "out").mkdir()
    gs.save(filled(stack), out / "a_{date:%Y%j}.tif", dtype=dtype)
    assert len(list(out.iterdir())) == (9 if dtype else 3)
    with rasterio.open(out / "a_2020060.tif") as file:
        assert file.descriptions[:2] == ("posterior_mean:B13", "posterior_mean:B14")
        assert_array_equal(file.read([1, 2]), np.nan_to_num(CUBE[1], nan=100))
    again = open_raster(out, variable="posterior_variance")
    assert_array_equal(again, np.isnan(CUBE))
    assert_array_equal(again["time"], DATES)
    for name, message in {
        "a_{date:%Y%j}.tif": "already exists",
        "{date:%Y}.tif": "Two dates",
        "{date}.zarr": "one cube",
    }.items():
        with pytest.raises(InputError, match=message):
            gs.save(stack, out / name)
    with pytest.raises(InputError, match="no dates"):
        gs.save(stack[0, 0], out / "{date}.tif")


@pytest.mark.parametrize("fail_at", [2, 5])
def test_dated_files_arrive_together_or_not_at_all(tmp_path, monkeypatch, fail_at):
    cube = placed(CUBE[:, 0], dims=("time", "y", "x")).assign_coords(time=DATES)
    gs.save(cube, tmp_path / "{date}.tif")
    before, move, moves = {p: p.read_bytes() for p in tmp_path.iterdir()}, Location.move, []

    def failing(source, target):
        moves.append(source)
        if len(moves) == fail_at:
            raise OSError("no space")
        move(source, target)

    monkeypatch.setattr(Location, "move", failing)
    with pytest.raises(gs.GmrfError, match="no space"):
        gs.save(cube + 1, tmp_path / "{date}.tif", overwrite=True)
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before


def test_commands_take_stacks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "scenes").mkdir()
    files = sorted(map(str, product(folder).glob("*B13*")))
    options = "--model", gs.Intrinsic(order=1).to_json()
    for number, given in enumerate([files, ["scenes/*B13*"], ["scenes", "--variable", "B13"]]):
        output = f"{number}_{{date}}.tif"
        done = invoke("fill", *given, output, "--mask", "scenes/*CMASK*", *options)
        assert done.exit_code == 0, done.output
        observed = open_raster(f"{number}_*.tif", variable="observed")
        assert_array_equal(observed, ~np.isnan(CLEAR[:, 0]))
    forgotten = invoke("fill", *files, "--overwrite", *options)
    assert forgotten.exit_code == 2 and "may be one of the inputs" in forgotten.output
    onto = invoke("fill", "scenes", "scenes/CBERS-4_AWFI_B13_{date}.tif", "--overwrite", *options)
    assert onto.exit_code == 2 and "overwrite the input" in onto.output


def test_a_checkpoint_is_tied_to_every_file_and_its_name(tmp_path):
    def identity():
        run = Run("fill", input=str(tmp_path / "*B1*"), mask=str(tmp_path / "*CMASK*"))
        return str(Invocation(run, {}, {}, [], "raster", []).identity())

    product(tmp_path)
    seen = [identity()]
    assert identity() == seen[0]
    for band in ("B14", "CMASK"):
        write(last := tmp_path / f"CBERS-4_AWFI_{band}_2020-06-11.tif", CUBE[0, 0])
        seen.append(identity())
    last.rename(tmp_path / "CBERS-4_AWFI_CMASK_2020-06-12.tif")
    assert len({*seen, identity()}) == 4


def test_the_cbers_folder(data):
    stack = open_raster(data / "stacks/cbers", mask="CMASK")
    assert stack.shape == (24, 4, 50, 50)
    assert int(stack.isnull().sum()) == 4 * 453

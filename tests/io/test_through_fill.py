"""What the input layer promises of a whole fill."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from tests.batch_support import invoke
from tests.io.support import TRANSFORM, coded, globe, placed, whole_numbers, write
from tests.io.variants import CLEAN, GEOTIFFS, STACK, VARIABLES

MODEL = gs.Matern(range=8, sigma=50, mean=120)


def mean_of(array, model=MODEL, **options):
    return gs.fill(array, model, variance=False, **options)["posterior_mean"]


def test_the_layout_does_not_change_a_fill():
    clean = mean_of(placed(CLEAN))
    turned = mean_of(placed(CLEAN)[::-1].T.expand_dims("time", axis=1))
    assert turned.dims == ("x", "time", "y")
    assert_array_equal(turned.squeeze().T[::-1], clean)


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("repeated", [False, True])
def test_rolling_a_globe_rolls_the_result(west, repeated):
    def rolled(shift):
        values = np.roll(CLEAN, shift, axis=1)
        values = np.hstack([values, values[:, :1]]) if repeated else values
        return mean_of(globe(values, west + 10 * np.arange(values.shape[1]))).values

    result = rolled(-10)
    assert_allclose(result[:, :36], np.roll(rolled(0)[:, :36], -10, axis=1), atol=0.01)
    assert np.array_equal(result[:, -1], result[:, 0]) == repeated


def test_a_region_across_the_date_line_does_not_wrap():
    values = np.roll(CLEAN, -10, axis=1)
    region = globe(values, (np.arange(162, 198) + 180) % 360 - 180)
    assert_allclose(mean_of(region), mean_of(values), atol=1e-6)


def test_each_slice_has_its_own_gaps_and_an_empty_one_stays_empty():
    stack = np.stack([CLEAN, np.full_like(CLEAN, np.nan), whole_numbers(seed=1)])
    with pytest.warns(gs.GmrfWarning, match="slice"):
        result = mean_of(placed(stack, dims=("time", "y", "x"))).values
    assert np.isnan(result[1]).all()
    assert_allclose(result[::2], [mean_of(stack[0]), mean_of(stack[2])], atol=1e-6)


def test_an_untagged_border_is_reported():
    values = CLEAN.copy()
    values[:, :8] = 0
    with pytest.warns(gs.GmrfWarning, match="--nodata 0"):
        mean_of(values)


def test_the_command_masks_keeps_the_type_and_leaves_the_collar(tmp_path):
    stored, scl = coded(CLEAN, 0, "u2"), np.full((12, 18), 4, "u1")
    stored[:, :3], scl[7:9, 10:13] = 0, 9
    scene = write(tmp_path / "scene.tif", stored)
    mask = write(
        tmp_path / "scl.tif",
        scl,
        transform=rasterio.Affine(20, 0, TRANSFORM.c, 0, -20, TRANSFORM.f),
    )
    options = ["--mask", mask, "--mask-preset", "sentinel2-scl", "--nodata", 0, "--dtype", "keep"]
    outcome = invoke("fill", scene, tmp_path / "out.tif", "--domain", "footprint", *options)
    assert outcome.exit_code == 0, outcome.output
    seen = (stored != 0) & (np.kron(scl, np.ones((2, 2))) == 4)
    with rasterio.open(tmp_path / "out.tif") as file:
        result = file.read(1)
        assert (file.dtypes, file.nodata, file.transform) == (("uint16",), 0, TRANSFORM)
    assert_array_equal(result[seen], stored[seen])
    assert not result[:, :3].any() and result[1:-1, 4:-1].all()
    assert_array_equal(gs.open_raster(tmp_path / "out.observed.tif"), seen)


def commanded(source, *options, suffix="zarr"):
    """Return what the command makes of a file, with `MODEL`."""
    model, output = source.parent / "model.json", source.parent / f"out.{suffix}"
    model.write_text(MODEL.to_json())
    outcome = invoke("fill", source, output, "--model", model, "--no-variance", *options)
    assert outcome.exit_code == 0, outcome.output
    return gs.open_raster(output, variable="posterior_mean")


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
@pytest.mark.parametrize("kind", ["nodata tag", "alpha", "external mask", "a scale a band"])
def test_geotiff_variants_fill_as_the_clean_form_does(tmp_path, kind):
    path, clean = GEOTIFFS[kind](tmp_path / "scene.tif"), mean_of(STACK)
    assert_allclose(commanded(path, suffix="tif"), clean, atol=1e-3)
    assert_allclose(rioxarray.open_rasterio(path).gmrf.fill(MODEL).posterior_mean, clean, atol=1e-3)


def test_a_packed_variable_and_its_mask_come_from_one_file(tmp_path):
    stored, attrs = VARIABLES["packed"]
    clouds = np.zeros(CLEAN.shape, bool)
    clouds[15:19, 20:30] = True
    cube = {"ndvi": placed(stored).assign_attrs(attrs), "SCL": placed(np.where(clouds, 9, 4))}
    xr.Dataset(cube).to_netcdf(path := tmp_path / "cube.nc")
    options = ["--variable", "ndvi", "--mask", path / "SCL", "--mask-preset", "sentinel2-scl"]
    assert_allclose(commanded(path, *options), mean_of(np.where(clouds, np.nan, CLEAN)), atol=1e-3)


def test_a_geotiff_reports_coordinates_that_it_cannot_hold(tmp_path):
    rows, columns = np.indices(CLEAN.shape)
    coords = {"lon": (("j", "i"), columns + 0.3 * rows), "lat": (("j", "i"), 1.0 * rows)}
    result = mean_of(xr.DataArray(CLEAN, coords, ("j", "i")))
    with pytest.warns(gs.GmrfWarning, match="lon, lat"):
        gs.save(result, tmp_path / "a.tif")
    gs.save(result, tmp_path / "a.nc")
    assert_array_equal(gs.open_raster(tmp_path / "a.nc")["lon"], result["lon"])


def test_classes_are_refused_by_the_command_with_the_right_tool(tmp_path):
    codes = coded(CLEAN % 3, 9, "u1")
    path = write(tmp_path / "a.tif", codes, edit=lambda f: f.write_colormap(1, {0: (9, 9, 9)}))
    outcome = invoke("fill", path, tmp_path / "out.tif")
    assert outcome.exit_code == 2 and "segment" in outcome.output
    assert list(tmp_path.iterdir()) == [path]

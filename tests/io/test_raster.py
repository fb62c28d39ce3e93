import dask
import dask.array
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from gmrfscale import GmrfWarning, InputError, Matern, fill
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import as_raster
from tests.io.support import TRANSFORM, globe, never_compute, pixels, placed, whole_numbers, write

CLEAN = whole_numbers()
BASE = placed(CLEAN)
MARKED = BASE.assign_coords(y=BASE.y.assign_attrs(axis="Y"), x=BASE.x.assign_attrs(axis="X"))
LAYOUTS = {
    "x before y": BASE.T,
    "other names": BASE.rename(y="Northing", x="EASTING").T,
    "CF metadata alone": MARKED.rename(y="j", x="i").T,
    "unknown names": BASE.rename(y="a", x="b").expand_dims("band", axis=-1),
    "singletons": BASE.expand_dims(time=[0]).expand_dims("level", axis=2),
    "south up": BASE[::-1],
    "Fortran order": BASE.copy(data=np.asfortranarray(CLEAN)),
    "strided": BASE.copy(data=np.repeat(CLEAN, 2, axis=1)[:, ::2]),
    "big-endian": BASE.copy(data=CLEAN.astype(">f8")),
    "ragged chunks": BASE[::-1].T.chunk(x=5, y=7),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_equal_the_clean_form_and_come_back_as_they_were(layout):
    array = LAYOUTS[layout]
    raster = as_raster(array)
    assert_array_equal(raster.values, CLEAN[None])
    assert raster.values.dtype.isnative
    assert (raster.grid.transform, raster.grid.crs) == (TRANSFORM, "EPSG:32632")
    xr.testing.assert_equal(raster.wrap(raster.values), array)


def test_stacks_become_slices_and_take_a_leading_axis():
    values = whole_numbers((2, 3, 24, 36))
    array = placed(values, dims=("time", "band", "y", "x")).assign_coords(band=list("rgb"))
    array = array.transpose("y", "time", "x", "band")
    raster = as_raster(array)
    assert_array_equal(raster.values, values.reshape(6, 24, 36))
    draws = raster.wrap(np.stack([raster.values, -raster.values]), leading={"draw": [0, 1]})
    xr.testing.assert_equal(draws.sel(draw=1, drop=True), -array)


def test_clean_floats_are_not_copied_and_dirty_ones_are_not_changed():
    assert np.shares_memory(pixels(CLEAN), CLEAN)
    dirty = np.array([[1, np.inf]], "f4")
    assert_array_equal(pixels(dirty), [[[1, np.nan]]])
    assert dirty[0, 1] == np.inf
    assert_array_equal(pixels(np.ma.masked_equal([[1, 2]], 2)), [[[1, np.nan]]])


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4"])
def test_integers_are_held_exactly(dtype):
    ends = [np.iinfo(dtype).min, np.iinfo(dtype).max]
    assert pixels(np.array([ends], dtype)).ravel().tolist() == ends


def test_scale_attributes_that_outlived_arithmetic_draw_a_warning():
    with pytest.warns(GmrfWarning, match="physical units already"):
        as_raster(BASE.drop_encoding().assign_attrs(scale_factor=0.1))


def test_a_huge_lazy_array_is_not_read():
    with dask.config.set(scheduler=never_compute):
        raster = as_raster(dask.array.zeros((100_000, 100_000), chunks=1024, dtype="i2"))
        assert raster.lazy
        assert raster.wrap(raster.values).shape == (100_000, 100_000)


def test_a_rotated_grid_keeps_its_transform_through_slicing(tmp_path):
    path = write(tmp_path / "a.tif", CLEAN, transform=Affine(8, 6, 100, 6, -8, 900))
    grid = as_raster(path).grid
    assert (grid.pixel_size, grid.pixel_area) == ((10, 10), 100)
    part = as_raster(rioxarray.open_rasterio(path)[:, 2:, 3:])
    assert part.grid.transform.almost_equals(Affine(8, 6, 136, 6, -8, 902))
    assert part.wrap(part.values).rio.transform().almost_equals(part.grid.transform)


def test_no_crs_and_a_crs_with_no_code():
    assert as_raster(placed(CLEAN, crs=None)).grid.crs is None
    array = placed(CLEAN, crs="+proj=laea +lat_0=47.3 +lon_0=11.7 +ellps=GRS80")
    raster = as_raster(array)
    assert raster.wrap(raster.values).rio.crs == array.rio.crs


def test_uneven_coordinates_warn_and_rounded_ones_do_not(recwarn):
    as_raster(globe(CLEAN, (100 + 0.001 * np.arange(36)).astype("f4")))
    assert not recwarn.list
    grid = as_raster(uneven := BASE.assign_coords(x=np.arange(36.0) ** 2)).grid
    with pytest.warns(GmrfWarning, match="unevenly spaced"):
        fill(uneven, Matern(5))
    assert_allclose(grid.to_pixels(np.array([4, 6.5]), BASE.y.values[:2]), [[0, 1], [2, 2.5]])


@pytest.mark.parametrize(
    ("longitudes", "wraps"),
    [
        (np.arange(0, 360, 10), True),
        (np.arange(-175, 180, 10), True),
        (np.roll(np.arange(0, 360, 10), 7), True),
        (np.arange(350, -10, -10), True),
        (np.arange(36) * 9.7, False),
        ((np.arange(162, 198) + 180) % 360 - 180, False),
    ],
)
def test_only_global_grids_wrap(longitudes, wraps):
    assert as_raster(globe(CLEAN, longitudes)).grid.wraps is wraps
    assert not as_raster(BASE.assign_coords(x=np.arange(0, 360, 10))).grid.wraps


def test_a_repeated_last_column_is_dropped_and_put_back():
    array = globe(np.hstack([CLEAN, CLEAN[:, :1]]), np.arange(-180, 181, 10))
    raster = as_raster(array)
    assert raster.grid.wraps
    assert_array_equal(raster.values[0], CLEAN)
    xr.testing.assert_equal(raster.wrap(raster.values).drop_vars("spatial_ref"), array)


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        (np.zeros(5), "rows and columns"),
        (np.zeros((0, 4)), "no pixels"),
        (np.zeros((2, 2), complex), "real numbers"),
        ({"a": 1}, "not dict"),
        (BASE.isel(x=[0, 2, 1]), "not in order"),
        (xr.Dataset({"a": BASE, "mask": BASE}), "a, mask"),
        (dask.array.zeros((100_001, 2, 2)), "limit is 100,000"),
    ],
)
def test_refusals(obj, message):
    with pytest.raises(InputError, match=message):
        as_raster(obj)


def test_a_grid_from_bounds_covers_them():
    grid = Grid.from_bounds((0, 0, 0.3, 0.25), 0.1, 4326)
    assert grid.shape == (3, 3)
    assert_allclose(grid.wrap(np.zeros((3, 3))).rio.bounds(), (0, -0.05, 0.3, 0.25))
    with pytest.raises(InputError, match="units of the CRS"):
        Grid.from_bounds((0, 0, 1e6, 1e6), 0.001, 32632)

"""Outputs lie where their inputs do, as GDAL sees them, and keep what describes their axes."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from gmrfscale.io.raster import as_raster
from tests.io.support import TRANSFORM, filled, placed, whole_numbers

CLEAN = whole_numbers()
HEIGHT = 35_786_023.0
LAMBERT = {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "longitude_of_projection_origin": 10.0,
    "latitude_of_projection_origin": 52.0,
    "false_easting": 100.0,
    "false_northing": 0.0,
}
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": HEIGHT,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


def gdal_name(path, variable="posterior_mean"):
    forms = {".nc": f'NETCDF:"{path}":{variable}', ".zarr": f'ZARR:"{path}":/{variable}'}
    return forms.get(path.suffix, path)


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr"])
@pytest.mark.parametrize(
    ("mapping", "units", "step", "proj"),
    [
        (LAMBERT, "km", 5, "+proj=laea +lon_0=10 +lat_0=52 +x_0=100000"),
        (GOES, "rad", 5000 / HEIGHT, f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x"),
    ],
    ids=["km", "radians"],
)
@pytest.mark.filterwarnings("ignore:.*aux.xml")
def test_axes_in_kilometres_or_radians(tmp_path, suffix, mapping, units, step, proj):
    coords = {
        dim: (dim, sign * step * (0.5 + np.arange(n)), {"units": units})
        for dim, sign, n in zip("yx", (-1, 1), CLEAN.shape, strict=True)
    }
    variables = {"t": (("y", "x"), CLEAN, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    xr.Dataset(variables, coords).to_netcdf(source := tmp_path / "in.nc")
    result = filled(source)
    assert_array_equal(result["x"], coords["x"][1])
    gs.save(result, path := tmp_path / f"out.{suffix}")
    expected = pyproj.Proj(f"{proj} +ellps=WGS84")(102_500, -52_500, inverse=True)
    with rasterio.open(gdal_name(path)) as file:
        x, y = file.xy(10, 20)
        found = pyproj.Proj(file.crs.to_wkt())(x, y, inverse=True)
    assert_allclose(found, expected, atol=1e-5)
    again = as_raster(gs.open_raster(path, variable="posterior_mean"))
    assert_allclose(again.grid.pixel_size, 5000)


def cornered():
    """Return a stack with the coordinates and attributes that stackstac gives."""
    coords = {
        "time": pd.date_range("2020-01-01", periods=2),
        "y": TRANSFORM.f - 10.0 * np.arange(24),
        "x": TRANSFORM.c + 10.0 * np.arange(36),
        "epsg": 32632,
        "proj:shape": np.array({24, 36}, object),
        "platform": ("time", np.array(["a", None], object)),
        "eo:cloud_cover": ("time", np.array([None, 2.5], object)),
    }
    attrs = {"spec": object(), "crs": "epsg:32632", "transform": TRANSFORM, "resolution": 10}
    return xr.DataArray(np.stack([CLEAN, CLEAN]), coords, ("time", "y", "x"), "v", attrs)


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr"])
def test_coordinates_that_mark_corners(tmp_path, suffix):
    stack = cornered()[:, 2:, 3:]
    for number, array in enumerate([stack, stack.drop_attrs(deep=False)]):
        assert_array_equal((result := filled(array))["x"], stack["x"])
        gs.save(result, path := tmp_path / f"{number}.{suffix}")
        with rasterio.open(gdal_name(path)) as file:
            assert file.crs == "EPSG:32632"
            assert_allclose(file.transform[:6], (10, 0, 500_030, 0, -10, 4_999_980))
    if suffix != "tif":
        assert list(xr.open_dataset(path)["platform"].values) == ["a", ""]
    centres = stack.assign_coords(x=stack["x"] + 5, y=stack["y"] - 5)
    assert as_raster(centres).grid.transform == as_raster(stack).grid.transform


def test_bounds_show_that_coordinates_are_corners():
    dataset = placed(CLEAN).to_dataset()
    edges = dataset["x"].values - 5
    dataset = dataset.assign_coords(x=("x", edges, {"bounds": "x_bnds"}))
    dataset["x_bnds"] = ("x", "nv"), np.column_stack([edges, edges + 10])
    assert as_raster(dataset).grid.transform == TRANSFORM


@pytest.mark.parametrize(
    "crs",
    ["+proj=eqearth +lon_0=11", "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +o_lon_p=0 +lon_0=18"],
)
def test_a_crs_that_geotiff_keys_cannot_hold(tmp_path, crs):
    array = placed(CLEAN, TRANSFORM.scale(0.1, -0.1), f"{crs} +datum=WGS84")
    with pytest.warns(gs.GmrfWarning, match="aux.xml"):
        gs.save(array, path := tmp_path / "a.tif")
    with rasterio.open(path) as file:
        assert file.crs.to_dict() == array.rio.crs.to_dict()
    (beside := tmp_path / "a.tif.aux.xml").rename(kept := tmp_path / "kept")
    assert as_raster(path).grid.crs == array.rio.crs
    kept.rename(beside)
    gs.save(placed(CLEAN), path, overwrite=True)
    assert not beside.exists()


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_group_inherits_the_coordinates_above_it(tmp_path, suffix):
    path, array = tmp_path / f"a.{suffix}", placed(CLEAN)
    store = xr.Dataset.to_netcdf if suffix == "nc" else xr.Dataset.to_zarr
    options = {} if suffix == "nc" else {"zarr_format": 2}
    store(xr.Dataset(coords=array.coords), path, **options)
    inner = xr.Dataset({"v": (("y", "x"), CLEAN, {"grid_mapping": "/spatial_ref"})})
    store(inner, path, mode="a", group="science/grids", **options)
    grid = as_raster(gs.open_raster(path, variable="/science/grids/v")).grid
    assert (grid.transform, grid.crs) == (TRANSFORM, "EPSG:32632")


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_time_bounds_are_kept_and_no_reference_dangles(tmp_path, suffix, calendar):
    time = {"units": "days since 2000-01-01", "calendar": calendar, "bounds": "time_bnds"}
    attrs = {"ancillary_variables": "quality", "cell_measures": "area: areacella"}
    dataset = placed(np.stack([CLEAN] * 2), dims=("time", "y", "x")).assign_attrs(attrs)
    dataset = dataset.to_dataset().assign_coords(time=("time", [15.0, 45.0], time))
    dataset["time_bnds"] = ("time", "nv"), [[0.0, 30.0], [30.0, 60.0]]
    dataset.to_netcdf(source := tmp_path / "in.nc")
    gs.save(filled(source), path := tmp_path / f"out.{suffix}")
    saved, given = xr.open_dataset(path), xr.open_dataset(source)
    assert_array_equal(saved[saved["time"].attrs["bounds"]], given["time_bnds"])
    assert not attrs.keys() & saved["posterior_mean"].attrs.keys()
    gs.save(given.assign(quality=given["height"]), whole := tmp_path / "whole.nc")
    with netCDF4.Dataset(whole) as file:
        assert file["height"].ancillary_variables == "quality"
        assert file["time"].bounds == "time_bnds"
        assert "cell_measures" not in file["height"].ncattrs()


@pytest.mark.parametrize("cog", [True, False])
def test_a_geotiff_is_cloud_optimised_unless_declined(tmp_path, cog):
    values = whole_numbers((600, 700)).astype("f4")
    gs.save(placed(values), path := tmp_path / "a.tif", cog=cog)
    with rasterio.open(path) as file:
        assert (file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == cog
        assert file.overviews(1) == ([2] if cog else [])
        assert_array_equal(file.read(1), values)
    with pytest.raises(gs.InputError, match="apply to a GeoTIFF"):
        gs.save(placed(values), tmp_path / "a.nc", cog=cog)

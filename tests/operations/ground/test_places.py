"""Areas, and finding cells by longitude and latitude on grids whose rows are not parallels."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import gmrfscale as gs
from tests.sphere_support import RADIUS, curvilinear, globe, graticule, tilted

MODEL = gs.Matern(5)
EARTH = 510.0656e12
BOX = (9.205, 44.2005, 10.795, 45.8005)


def swath():
    """Return a bent and slanted grid, whose values are its longitudes."""
    rows, cols = np.mgrid[-15:15, -20:20]
    lon, lat = 10 + 0.08 * cols + 0.02 * rows, 45 + 0.09 * rows + 0.001 * cols**2
    return curvilinear(lon, lat).copy(data=lon), lon, lat


def rotated_pole():
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    x, y = np.arange(-20.0, 15), np.arange(-15.0, 15)
    to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(mapping), 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(x, y))
    coords = {"rlat": y, "rlon": x, "pole": xr.Variable((), 0, mapping)}
    return xr.DataArray(lon, coords, ("rlat", "rlon")), lon, lat


def box(*edges):
    return geopandas.GeoSeries([shapely.box(*edges)], crs=4326)


@pytest.mark.parametrize("raster", [globe(5), globe(5, poles=False)], ids=["poles", "none"])
def test_a_global_mean_weights_by_area(raster):
    values = raster.fillna(0) + np.sin(np.radians(raster.lat)) ** 2
    (row,) = gs.zonal(values, MODEL, zones=box(-180, -90, 180, 90), size=2, tile=16).itertuples()
    assert row.pixels == raster.size and row.total == pytest.approx(values.sum())
    assert row.mean == pytest.approx(1 / 3, abs=2e-3) and row.area_m2 == pytest.approx(EARTH)


def test_regions_and_classes_have_true_areas_on_uneven_and_curvilinear_grids():
    lon, lat = np.meshgrid(np.arange(2.5, 360, 5), np.arange(-87.5, 90, 5))
    uneven = graticule(lat[:, 0], lon[0] + 20 * np.sin(np.radians(lon[0])))
    for raster in (uneven, curvilinear(*tilted(lon, lat, 40))):
        labels = raster.copy(data=(lat > 30).astype(np.uint8))
        areas = gs.regularize(labels, beta=0).class_area.values
        np.testing.assert_allclose(areas / (4e6 * np.pi * RADIUS**2), [0.75, 0.25], rtol=6e-3)
        table = gs.regions(labels, tile=20)
        np.testing.assert_allclose(np.sort(table.area_m2), np.sort(areas), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "edges"),
    [(swath, BOX), (swath, (-180, -90, 180, 45)), (rotated_pole, (-180, 45, 180, 90))],
)
def test_a_polygon_holds_the_cells_whose_centres_it_covers(make, edges):
    raster, lon, lat = make()
    inside = shapely.intersects_xy(shapely.box(*edges), lon, lat)
    (row,) = gs.zonal(raster, MODEL, zones=box(*edges), size=2).itertuples()
    assert row.pixels == inside.sum() and row.total == pytest.approx(lon[inside].sum())


def test_fractions_and_small_zones_on_two_dimensional_coordinates():
    raster = swath()[0]
    zones = pd.concat([box(9.5, 44.5, 10.5, 45.5), box(10.01, 45.01, 10.011, 45.011)])
    table = gs.zonal(raster, MODEL, zones=zones, size=2, fractional=True)
    true = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(zones.iloc[0])[0])
    assert table.area_m2[0] == pytest.approx(true, rel=5e-3)
    whole = gs.zonal(raster, MODEL, zones=zones, size=2)
    np.testing.assert_allclose([table["mean"], whole["mean"]], 10, atol=0.05)
    with pytest.raises(gs.InputError, match="wholly on the grid"):
        gs.zonal(raster, MODEL, zones=box(0, 40, 10, 50), fractional=True)
    with pytest.raises(gs.InputError, match="No zone overlaps"):
        gs.zonal(raster, MODEL, zones=box(100, 40, 110, 50))


@pytest.mark.parametrize("make", [swath, rotated_pole])
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_points_find_their_cells_in_a_reopened_result(make, suffix, tmp_path):
    gs.save(gs.fill(make()[0], gs.Matern(50, units="km")), path := tmp_path / f"a.{suffix}")
    sites = pd.DataFrame({"lon": [9.33, 10.71, -170.0, 60.0], "lat": [44.4, 45.9, -45.0, 45.0]})
    with xr.open_dataset(path, engine="zarr" if suffix == "zarr" else None) as result:
        found = gs.predict(result, sites)["mean"]
    np.testing.assert_allclose(found, [9.33, 10.71, np.nan, np.nan], atol=0.01)


def test_places_on_a_map_are_refused_by_a_raster_without_coordinates():
    result = gs.fill(np.ones((60, 60)), MODEL)
    with pytest.raises(gs.InputError, match="has no coordinates"):
        gs.predict(result, pd.DataFrame({"lon": [10], "lat": [45]}))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_covariate_is_resampled_onto_two_dimensional_coordinates(lazy):
    raster, lon, lat = swath()
    covariate = graticule(np.arange(50, 40, -0.25), np.arange(5, 15, 0.25), 0)
    covariate = covariate + covariate.lon
    gappy = (3 * raster).where(lat < 45.5)
    result = gs.fill(gappy, MODEL, covariates=covariate.chunk(8) if lazy else covariate)
    np.testing.assert_allclose(result.posterior_mean, 3 * lon, atol=1e-4)


def test_coordinates_that_repeat_at_every_date_are_found():
    raster = swath()[0].expand_dims(time=2)
    raster = raster.assign_coords(
        {k: raster[k].broadcast_like(raster).variable for k in raster.coords}
    )
    table = gs.zonal(raster, MODEL, zones=box(*BOX), size=2)
    np.testing.assert_allclose(table["mean"], 10, atol=0.03)

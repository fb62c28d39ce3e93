"""Ordinary mistakes, which a verb must not turn into a plausible map in silence."""

import warnings
from functools import reduce

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import gmrfscale as gs
from gmrfscale import GmrfWarning, InputError
from gmrfscale.io.cf import raster_names
from gmrfscale.io.codes import isolated_codes, join_tallies, tally
from gmrfscale.io.coverage import covered_fractions
from gmrfscale.io.raster import as_raster
from gmrfscale.windows import Window
from tests.io.support import CRS, coded, placed, whole_numbers, write

CLEAN, MODEL = whole_numbers(), gs.Intrinsic(order=1)
WHOLE = np.nan_to_num(CLEAN, nan=100)


def quietly():
    return warnings.catch_warnings(action="error", category=GmrfWarning)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        *[(-32768, "i2"), (32767, "i2"), (-9999, "i2"), (2147483647, "i4"), (65535, "u2")],
        *[(1e20, "f4"), (9999.9, "f4"), (-99.9, "f4"), (-3.4028235e38, "f4"), (9.96921e36, "f8")],
    ],
)
def test_an_untagged_code_is_refused_with_a_remedy_that_works(tmp_path, code, dtype):
    values = WHOLE.copy()
    values[11, 17] = np.nan
    path = write(tmp_path / "a.tif", coded(values, code, dtype))
    with pytest.raises(InputError, match="in 1 pixels") as caught:
        gs.fill(path, MODEL)
    named = float(str(caught.value).partition("--nodata ")[2].split()[0])
    assert named == pytest.approx(code, rel=1e-6)
    assert_array_equal(gs.open_raster(path, nodata=named), values)
    with quietly():
        assert gs.fill(gs.open_raster(path, nodata=np.nan), MODEL)["observed"].all()


def test_codes_in_packed_stacks_side_inputs_and_scenes():
    stack = np.stack([WHOLE, np.full_like(WHOLE, -9999)]).astype("i2")
    packed = placed(stack, dims=("band", "y", "x")).assign_attrs(scale_factor=1e-3, add_offset=5)
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="-9999"):
        gs.fill(packed, MODEL)
    spoilt = placed(coded(CLEAN, -32768, "i2"))
    with pytest.warns(GmrfWarning, match="Covariate 1 holds -32768"):
        gs.fill(placed(CLEAN), gs.Matern(5), covariates=spoilt)
    with pytest.raises(InputError, match="-32768"):
        gs.grid(gs.Averages(spoilt), MODEL, resolution=5)
    with pytest.raises(InputError, match="-32768"):
        gs.segment(spoilt, classes=2)
    with quietly():
        gs.fill(spoilt, MODEL, domain=~np.isnan(CLEAN))


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-9999, -6000),
        np.r_[np.arange(0, 30000), 32767],
        np.r_[980, 981, 982, 999],
        np.r_[0, 0, 255],
        np.arange(-999, 400) / 10,
    ],
)
def test_real_extremes_are_no_codes(values):
    assert isolated_codes(tally(values.astype("f4"))) == []


def test_codes_do_not_depend_on_the_blocks():
    values = np.r_[-9999.0, -9999, -99.9, np.linspace(-20, 30, 50), -99.9, 9999.9]
    for parts in (1, 2, 55):
        counted = reduce(join_tallies, map(tally, np.array_split(values, parts)))
        found = {code.stored: code.count for code in isolated_codes(counted)}
        assert found == {-9999: 2, -99.9: 2, 9999.9: 1}


def test_no_public_raster_is_taken_to_hold_codes(data):
    paths = [p for p in data.rglob("*") if p.suffix in (".tif", ".nc", ".jp2", ".asc")]
    paths = [p for p in paths if "cbers" not in p.parts or "2017-11" in p.name]
    assert len(paths) > 60
    for path in paths:
        with warnings.catch_warnings(action="ignore"):
            names = (
                raster_names(xr.open_dataset(path, decode_cf=False))
                if path.suffix == ".nc"
                else [None]
            )
            rasters = [as_raster(gs.open_raster(path, variable=name)) for name in names]
        for raster in rasters:
            values = np.asarray(raster.values)
            assert not isolated_codes(tally(values[np.isfinite(values)], raster.packing)), path


def stations(count=60, signal=1.0, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-4, 4, count), rng.uniform(48, 54, count)
    value = signal * (np.sin(lon / 2) + np.cos(lat / 2)) + 0.2 * rng.normal(size=count)
    return pd.DataFrame({"lon": lon, "lat": lat, "t": value})


def edges(table):
    with quietly():
        result = gs.grid(table, MODEL, value="t", noise=0.2, resolution=0.5, variance=False)
    return result.rio.bounds()


@pytest.mark.parametrize(("shift", "cut"), [(0, 0), (180, -180)])
def test_stations_across_a_seam_of_longitude_get_a_local_grid(shift, cut):
    table = stations()
    table["lon"] = (table["lon"] + shift - cut) % 360 + cut
    assert_allclose(edges(table), (shift - 4.5, 47.5, shift + 4.5, 54.5), atol=0.5)


@pytest.mark.parametrize("stray", [(0, 0), (2, -51), (51, 2)])
def test_a_stray_point_does_not_stretch_the_grid(stray):
    table = stations()
    table.loc[60] = (*stray, 1.0)
    with pytest.warns(GmrfWarning) as caught:
        result = gs.grid(table, MODEL, value="t", noise=0.2, resolution=0.5)
    assert "leaves out row 60" in str(caught[0].message)
    assert result.rio.bounds() == edges(table[:60])


def test_a_range_that_was_meant_in_degrees():
    raster = placed(CLEAN, Affine(0.01, 0, 10, 0, -0.01, 50), "EPSG:4326")
    with pytest.warns(GmrfWarning, match="meant degrees, that is 20 pixels"):
        gs.fill(raster, gs.Matern(0.2))
    with pytest.warns(GmrfWarning, match="gets the mean"):
        gs.grid(stations(8), gs.Matern(1.5), value="t", noise=0.2, resolution=0.05)
    with quietly():
        gs.fill(raster, gs.Matern(2))


def test_stations_with_no_spatial_signal():
    with pytest.warns(GmrfWarning, match="no spatial pattern"):
        gs.grid(stations(signal=0), value="t", resolution=0.5)
    with quietly():
        gs.grid(stations(), value="t", resolution=0.5)


def test_covered_fractions_equal_the_areas_of_intersections():
    rng, window = np.random.default_rng(0), Window(3, 12, 2, 13)
    rows, columns = np.indices(window.shape).reshape(2, -1)
    cells = shapely.box(columns + 2, rows + 3, columns + 3, rows + 4)
    shapes = [shapely.make_valid(shapely.Polygon(rng.uniform(0, 15, (7, 2)))) for _ in range(20)]
    ring = shapely.box(4, 4, 13, 11).difference(shapely.Point(8, 7).buffer(2))
    for shape in (*shapes, ring, ring.reverse()):
        found = np.zeros(len(cells))
        np.put(found, *covered_fractions(shape, window))
        assert_allclose(found, shapely.area(shapely.intersection(shape, cells)), atol=1e-8)


def plots():
    def box(left, top, right, bottom):
        return shapely.box(5e5 + 10 * left, 5e6 - 10 * bottom, 5e5 + 10 * right, 5e6 - 10 * top)

    shapes = [
        box(1, 1, 3.25, 2),
        box(7.1, 2.1, 7.3, 2.2),
        box(4.9, 0.6, 5.3, 0.8),
        box(90, 0, 95, 5),
    ]
    names = ["field", "garden", "hedge", "elsewhere", "unmapped"]
    return geopandas.GeoDataFrame({"name": names}, geometry=[*shapes, None], crs=CRS)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_every_zone_gets_a_row(fractional, lazy):
    raster = placed(WHOLE).chunk(10) if lazy else placed(WHOLE)
    options = {"zones": plots(), "zone_column": "name", "size": 2, "fractional": fractional}
    table = gs.zonal(raster, MODEL, **options).set_index("zone").loc[plots()["name"]]
    field = np.average(WHOLE[1, 1:4], weights=[1, 1, 0.25 * fractional])
    hedge = np.average(WHOLE[0, 4:6], weights=[1, 3])
    assert_allclose(table["mean"], [field, WHOLE[2, 7], hedge, np.nan, np.nan])
    assert_allclose(table["pixels"], [2.25, 0.02, 0.08, 0, 0] if fractional else [2, 1, 1, 0, 0])
    assert_allclose(table["total"], table["mean"] * table["pixels"])


def test_every_code_of_a_finer_raster_of_zones_gets_a_row():
    codes = np.ones((72, 120))
    codes[3, 6], codes[:, 110:] = 2, 3
    zones = placed(codes, Affine(10 / 3, 0, 5e5, 0, -10 / 3, 5e6))
    table = gs.zonal(placed(WHOLE), MODEL, zones=zones, size=2)
    assert_allclose(table["mean"], [WHOLE.mean(), WHOLE[1, 2], np.nan])

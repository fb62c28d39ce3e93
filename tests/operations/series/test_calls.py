"""The forms of a call for stations over time. The data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gmrfscale as gs
from tests.batch_support import invoke
from tests.series_support import DATA, DATES, MODEL, record

TABLE, SEEN = record()
GIVEN = TABLE[SEEN]
COARSE = DATA | {"resolution": 8000}
PLACES = TABLE.groupby("name")[["x", "y"]].first()


@pytest.fixture(scope="module")
def result():
    return GIVEN.gmrf.grid(MODEL, **COARSE)


@pytest.mark.parametrize("form", ["wide", "wide files", "named", "Points"])
def test_every_form_of_table_gives_one_result(result, form, tmp_path):
    table, options = (
        GIVEN.pivot(index="date", columns="name", values="t"),
        COARSE | {"stations": PLACES},
    )
    if form == "wide files":
        table.to_csv(tmp_path / "wide.csv", sep=";", decimal=",")
        table = tmp_path / "wide.csv"
        PLACES.to_csv(tmp_path / "places.csv")
        options |= {"stations": tmp_path / "places.csv", "value": None}
    elif form == "named":
        table = GIVEN[["date", "name", "t"]]
    elif form == "Points":
        table = gs.Points(GIVEN, "t", time="date", crs=32632)
        options = {name: COARSE[name] for name in ("resolution", "bounds")}
    xr.testing.assert_allclose(gs.grid(table, MODEL, **options), result)


@pytest.mark.parametrize("suffix", ["nc", pytest.param("zarr", marks=pytest.mark.slow)])
def test_the_command_writes_a_cube_that_predicts_alike(result, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GIVEN.to_csv("in.csv", index=False)
    (sites := TABLE[~SEEN & (TABLE.date != DATES[4])]).to_csv("at.csv", index=False)
    flags = "--value t --time date --crs EPSG:32632 --resolution 8000 --bounds -2e4 -2e4 6e4 6e4"
    flags += " --at at.csv --predictions out.csv --plot out.png"
    run = invoke("grid", "in.csv", f"out.{suffix}", "--model", MODEL.to_json(), *flags.split())
    assert run.exit_code == 0 and "Stations: 14" in run.output, run.output
    expected = gs.predict(result, sites, time="date")[["mean", "sd"]]
    np.testing.assert_allclose(pd.read_csv("out.csv")[["mean", "sd"]], expected, rtol=1e-5)
    with xr.open_dataset(f"out.{suffix}", engine="zarr" if suffix == "zarr" else None) as saved:
        found = saved.gmrf.predict(sites, time="date")
    np.testing.assert_allclose(found[["mean", "sd"]], expected, rtol=1e-5)


def test_covariates_are_columns_or_rasters(result):
    height = (TABLE.name.str[1:].astype(int) * 137) % 900
    slope = (0 * result.posterior_mean[0] + result.x / 1e4).drop_vars("time")
    table = TABLE.assign(height=height, t=TABLE.t - 0.05 * height + 20 * TABLE.x / 1e4)
    found = gs.grid(table[SEEN], MODEL, covariates={"height": "height", "east": slope}, **COARSE)
    assert float(found.slope.mean()) == pytest.approx(-0.05, abs=0.01)
    assert json.loads(found.coefficients)["east"][0] == pytest.approx(20, abs=3)
    sites = pd.DataFrame({"x": 1e4, "y": 1e4, "date": DATES[0], "height": [0, 100]})
    low, high = gs.predict(found, sites, time="date")["mean"]
    assert high - low == pytest.approx(100 * found.slope.values[0, 0])
    with pytest.warns(gs.GmrfWarning, match="needs height"):
        assert gs.predict(found, sites.drop(columns="height"), time="date")["mean"].isna().all()


def test_a_stations_offset_is_told_from_the_field(result):
    shifted = GIVEN.assign(t=GIVEN.t + 10 * (GIVEN.name == "S3"))
    change = gs.grid(shifted, MODEL, **COARSE).station_offset - result.station_offset
    assert float(result.station_x[change.argmax("station")]) == pytest.approx(PLACES.x["S3"])
    assert 1 < change.max() < 10


def test_the_logarithm_a_domain_and_quantiles(result):
    options = COARSE | {"log": True, "quantiles": 0.5}
    positive = gs.grid(GIVEN.assign(t=np.exp(GIVEN.t)), MODEL, **options)
    np.testing.assert_allclose(
        np.log(positive.posterior_quantile[0]), result.posterior_mean, atol=1e-3
    )
    with pytest.warns(gs.GmrfWarning, match="outside the domain"):
        west = gs.grid(GIVEN, MODEL, domain=shapely.box(-2e4, -2e4, 2e4, 6e4), **COARSE)
    assert west.sizes["station"] == (PLACES.x < 2e4).sum()
    assert (west.posterior_variance.isnull() == (west.x > 2e4)).all()


@pytest.mark.parametrize("noise", [pytest.param(None, marks=pytest.mark.slow), 0.5])
def test_a_given_field_of_anomalies_is_kept(noise):
    options = COARSE | {"noise": noise, "variance": False}
    with pytest.warns(gs.GmrfWarning, match="only 14 stations"):
        found = gs.grid(GIVEN, gs.Matern(15, 1.5, units="km"), **options)
    model = gs.load_model(found.model)
    assert (model.long_range, model.sigma) == (15, 1.5)
    assert model.noise == noise if noise else 0.1 < model.noise < 1.5


def test_points_with_dates_observe_the_slices_of_a_raster():
    cube = xr.DataArray(np.full((3, 1, 3), np.nan), {"time": DATES[:3]}, ("time", "y", "x"))
    cube[:, 0, 0] = 0
    table = pd.DataFrame({"x": 2.5, "y": 0.5, "day": DATES[[2, 0]], "t": [6.0, 2.0]})
    found = gs.fill(cube, gs.Intrinsic(), observations=gs.Points(table, "t", noise=0, time="day"))
    np.testing.assert_allclose(found.posterior_mean[:, 0, 1], [1, 0, 3], atol=1e-4)
    sites = table.assign(x=1.5)
    np.testing.assert_allclose(gs.predict(found, sites, time="day")["mean"], [3, 1], atol=1e-4)
    with pytest.raises(gs.InputError, match="no slice for"):
        gs.predict(found, sites.assign(day="2001-01-09"), time="day")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (GIVEN[GIVEN.date == DATES[0]], {}, "one date"),
        (GIVEN.assign(x=np.linspace(0, 4e4, len(GIVEN))), {}, "several dates"),
        (GIVEN, {"likelihood": "poisson"}, "cannot be combined"),
        (GIVEN.assign(t=0.0), {}, "one value"),
        (GIVEN, {"noise": "t"}, "one number"),
        (GIVEN, {"model": gs.Intrinsic()}, "StationModel"),
        (GIVEN, {"model": MODEL, "time": None}, "needs stations with time"),
        (GIVEN, {"model": MODEL, "crs": None}, "no CRS"),
        (GIVEN, {"times": "20min"}, "The limit is"),
        (
            GIVEN[["date", "name", "t"]],
            {"stations": PLACES.reset_index(drop=True)},
            "record's names",
        ),
        (GIVEN, {"covariates": "height"}, "no column 'height'"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.grid(table, **COARSE | options)


def test_stations_all_over_the_globe_get_the_whole_sphere():
    model = gs.load_model(MODEL.to_json().replace('"km"', '"degrees"'))
    table = GIVEN.assign(lon=GIVEN.x / 112 - 179, lat=GIVEN.y / 400 - 50).drop(columns=["x", "y"])
    table = pd.concat([table, table.assign(lon=-table.lon)])
    found = gs.grid(table, model, value="t", time="date", resolution=10)
    assert found.posterior_mean.shape == (9, 18, 36) and found.posterior_variance.notnull().all()

"""Stations over time, against dense algebra. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gmrfscale as gs
from gmrfscale.solvers.network import Network
from tests.series_support import DATA, DATES, MODEL, dense_posterior, record, rows

TABLE, SEEN = record()
GIVEN = TABLE[SEEN]
OPTIONS = DATA | {"times": DATES}
SITES = rows([5e3, 21e3, 39e3, 25e3], [5e3, 19e3, 31e3, 45e3])


@pytest.fixture(scope="module")
def result():
    return gs.grid(GIVEN, MODEL, **OPTIONS)


def assert_agrees(found, mean, covariance, tolerance, excess=0.0):
    """The variances rest on 128 draws, which leaves each a standard error of at most 12.5%."""
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((found["mean"] - mean) / sd).max() < tolerance
    ratios = found.sd**2 / sd**2 - excess
    assert abs(ratios.mean() - 1) < 0.08 and np.abs(ratios - 1).max() < 0.4


def test_a_stations_missing_dates(result):
    found = gs.predict(result, TABLE[~SEEN], time="date")
    assert_agrees(found, *dense_posterior(GIVEN, TABLE[~SEEN], own=True), 0.01)
    np.testing.assert_array_equal(gs.predict(result, GIVEN, time="date")["mean"], GIVEN.t)
    assert result.observed.sum(("x", "y")).values[4] == 0 and result.points_used == len(GIVEN)


@pytest.mark.parametrize("own", [False, True], ids=["field", "new station"])
def test_other_places(result, own):
    found = gs.predict(result, SITES, time="date", noise=None if own else 0)
    # Interpolated variances err on the high side.
    assert_agrees(found, *dense_posterior(GIVEN, SITES, own=own), 0.15, 0.05)


def test_dates_that_the_cube_does_not_have(result):
    dates = pd.to_datetime(["2001-03-20", "2002-09-01"])
    wanted = rows([21e3, TABLE.x[30]], [19e3, TABLE.y[30]], dates)
    mean, covariance = dense_posterior(GIVEN, wanted, own=True)
    found, sd = gs.predict(result, wanted, time="date"), np.sqrt(covariance.diagonal())
    assert np.abs((found["mean"] - mean) / sd).max() < 0.3
    np.testing.assert_allclose(found.sd, sd, rtol=0.25)


def test_a_zones_series_has_the_joint_uncertainty():
    zone, centres = shapely.box(1e4, 1e4, 3e4, 3e4), np.arange(11e3, 3e4, 2e3)
    table = gs.zonal(GIVEN, MODEL, zones=zone, size=160, **OPTIONS)
    mean, covariance = dense_posterior(
        GIVEN, rows(*np.reshape(np.meshgrid(centres, centres), (2, -1))), own=False
    )
    sd = np.sqrt(covariance.reshape(100, 10, 100, 10).mean(axis=(0, 2)).diagonal())
    assert np.abs((table["mean"] - mean.reshape(100, 10).mean(axis=0)) / sd).max() < 0.35
    np.testing.assert_allclose(table.mean_sd, sd, rtol=3.5 / 320**0.5)
    assert table.gmrf.plot().axes[0].get_lines()


@pytest.mark.slow
def test_draws_are_correlated_in_time():
    draws = gs.sample(GIVEN, MODEL, size=160, **OPTIONS).sel(x=25e3, y=45e3).values
    covariance = dense_posterior(GIVEN, SITES[-10:], own=False)[1]
    changes = np.diff(np.eye(10), axis=0)
    expected = np.sqrt((changes @ covariance @ changes.T).diagonal())
    np.testing.assert_allclose(np.diff(draws).std(axis=0), expected, rtol=3.5 / 320**0.5)


def test_neither_the_tiles_nor_the_way_of_solving_matter(result, monkeypatch):
    monkeypatch.setattr("gmrfscale.inference.stations.fields.FEW_STATIONS", 0)
    other = gs.grid(GIVEN.sample(frac=1), MODEL, tile=16, variance=False, **OPTIONS)
    xr.testing.assert_allclose(other.posterior_mean, result.posterior_mean, atol=2e-3)
    one, two = (gs.sample(GIVEN, MODEL, size=n, tile=t, **DATA) for n, t in ((1, 16), (2, None)))
    xr.testing.assert_allclose(one, two[:1], atol=2e-3)


def test_a_long_record_has_a_banded_precision_in_time(result, monkeypatch):
    monkeypatch.setattr("gmrfscale.models.stations._DENSE_DATES", 0)
    monkeypatch.setattr("gmrfscale.models.slice_covariance.DENSE_SLICES", 0)
    banded = gs.grid(GIVEN, MODEL, variance=False, **OPTIONS)
    xr.testing.assert_allclose(banded.posterior_mean, result.posterior_mean, atol=0.02)
    assert np.isfinite(gs.sample(GIVEN, MODEL, **OPTIONS)).all()


def test_a_large_network_is_close_to_its_dense_covariance():
    spots = np.random.default_rng(0).uniform(0, 60, (400, 3)) * [1, 1, 0]
    root = Network.of(spots).root(MODEL.fading).matrix
    dense = MODEL.fading.covariance(np.linalg.norm(spots[:, None] - spots, axis=2))
    assert np.abs(root @ dense @ root.T - np.eye(400)).max() < 0.05


@pytest.mark.slow
def test_a_fit_finds_the_model_and_calibrated_intervals():
    table, seen = record(45, pd.date_range("2001-01-01", periods=40, freq="MS"))
    model = gs.fit(table[seen], **DATA)
    assert gs.load_model(model.to_json()) == model and "yearly" in str(model)
    assert model.empirical <= 0.2 and len(model.lasting) == 3
    assert model.sigma == pytest.approx(1.5, rel=0.25) and model.noise == pytest.approx(
        0.7, rel=0.25
    )
    options = DATA | {"resolution": 8000, "times": "MS"}
    found = gs.predict(gs.grid(table[seen], model, **options), table[~seen], time="date")
    mean = dense_posterior(table[seen], table[~seen], own=True)[0]
    assert (found["mean"] - table.t[~seen]).std() < 1.05 * (mean - table.t[~seen]).std()
    assert 0.91 < table.t[~seen].between(found.lower, found.upper).mean() < 0.985

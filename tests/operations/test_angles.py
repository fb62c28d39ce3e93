"""Directions and other angles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfscale as gs
from tests.gaussian_support import smooth_field

MODEL = gs.Matern(6, 40.0)
SHAPE = (12, 14)
TRUTH = (60 * smooth_field(SHAPE, length=3)) % 360
GAPPY = TRUTH.copy()
GAPPY[2:10, 3:11] = np.nan


def turn(one, other):
    return (np.asarray(one) - np.asarray(other) + 180) % 360 - 180


def test_the_result_is_the_angle_of_two_kriged_components():
    result = gs.fill(GAPPY, MODEL, period=360, quantiles=(0.1, 0.9))
    # Ordinary kriging by dense algebra, and then angles by simulation.
    covariance = np.linalg.inv(MODEL.precision(SHAPE).toarray()) + 1e9
    seen = np.isfinite(GAPPY).ravel()
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    sd = np.sqrt(np.diag(covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]))
    vector = gain @ np.exp(1j * np.radians(GAPPY.ravel()[seen])) * 180 / np.pi
    white = np.random.default_rng(0).normal(size=(20_000, 1, 2)) @ [1, 1j]
    angles = np.angle(1 + sd * white / vector, deg=True)
    mean, variance = (result[f"posterior_{n}"].values.ravel()[~seen] for n in ("mean", "variance"))
    assert np.abs(turn(mean, np.angle(vector, deg=True))).max() < 1e-2
    np.testing.assert_allclose(variance, np.mean(angles**2, axis=0), rtol=0.05)
    found = turn(result.posterior_quantile.values.reshape(2, -1)[:, ~seen], mean)
    np.testing.assert_allclose(found, np.quantile(angles, (0.1, 0.9), axis=0), rtol=0.05)
    assert result.posterior_quantile.min() >= 0 and result.posterior_quantile.max() <= 360


def test_draws_agree_with_the_moments_and_keep_the_observations():
    result, draws = (
        gs.fill(GAPPY, MODEL, period=360),
        gs.sample(GAPPY, MODEL, period=360, size=1500),
    )
    spread = np.mean(turn(draws, result.posterior_mean) ** 2, axis=0)
    np.testing.assert_allclose(spread, result.posterior_variance, rtol=0.25)
    np.testing.assert_array_equal(draws[7].values[np.isfinite(GAPPY)], GAPPY[np.isfinite(GAPPY)])


def test_a_fit_does_not_depend_on_where_north_is():
    one, other = (gs.fill((GAPPY + shift) % 360, period=360) for shift in (0, 130))
    assert np.abs(turn(one.posterior_mean + 130, other.posterior_mean)).max() < 0.5
    np.testing.assert_allclose(one.posterior_variance, other.posterior_variance, rtol=0.05)
    assert gs.load_model(one.attrs["model"]).fit.period == 360


def test_metadata_switch_it_on_and_signed_radians_stay_signed():
    attrs = {"standard_name": "wind_from_direction", "units": "radians"}
    raster = xr.DataArray([[3.0, np.nan, -3.1]], dims=("y", "x"), attrs=attrs)
    assert float(gs.fill(raster, gs.Intrinsic()).posterior_mean[0, 1]) == pytest.approx(
        np.pi - 0.05
    )
    assert float(gs.fill(raster, gs.Intrinsic(), period=0).posterior_mean[0, 1]) == pytest.approx(
        -0.05
    )
    with pytest.warns(gs.GmrfWarning, match="values are angles"):
        gs.zonal(raster, gs.Intrinsic(), zones=np.ones((1, 3)), size=2)


def test_a_stack_takes_an_angle_from_the_other_dates():
    stack = xr.DataArray([TRUTH, GAPPY], {"time": [0, 1]}, ("time", "y", "x"))
    model = gs.SpaceTime.separable(gs.TwoScale(3, 8, 40), decay=500)
    result = gs.fill(stack, model, period=360)
    assert np.abs(turn(result.posterior_mean[1], TRUTH)).max() < 3
    draws = gs.sample(stack, model, period=360, size=48)
    ratio = np.mean(turn(draws, result.posterior_mean) ** 2) / result.posterior_variance.mean()
    assert float(ratio) == pytest.approx(1, abs=0.2)


def test_stations_either_side_of_north_predict_north():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 20, (30, 2)), columns=["x", "y"])
    table["to"] = (2 * table.x - 20) % 360
    options = {"value": "to", "resolution": 1, "period": 360, "noise": 1}
    result = gs.grid(table, gs.Matern(30, 30), **options)
    assert np.abs(turn(result.posterior_mean, 0)).max() < 30
    predicted = gs.predict(result, pd.DataFrame({"x": np.linspace(9, 11, 9), "y": 10}))
    assert np.abs(turn(predicted["mean"], 2 * predicted.x - 20)).max() < 2
    assert float(gs.validate(table, gs.Matern(30, 30), **options).rmse) < 4

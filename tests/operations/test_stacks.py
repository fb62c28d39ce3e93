"""Joint inference on stacks, against dense algebra and on held-out synthetic data."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.inference.stack import direct
from gmrfscale.models import slice_covariance
from gmrfscale.observations import axes
from gmrfscale.tiled import conjugate
from tests.stack_support import (
    EPOCH_DAYS,
    SPATIAL,
    START,
    clouded,
    dated,
    dense_posterior,
    landscape,
    time_covariance,
)

DAYS, SHAPE = np.array([0, 2, 3, 11]), (11, 13)
BANDS = np.array([[1.0, 0.7], [0.7, 1.5]])
MODEL = gs.SpaceTime.separable(SPATIAL, decay=6, persistent=0.5, nugget=0.05, bands=BANDS)


def small():
    """Return a cloudy stack with an empty date and a pixel that is never seen."""
    values = clouded(3 + np.random.default_rng(0).normal(size=(4, 2, *SHAPE)))
    values[2], values[..., 5, 6] = np.nan, np.nan
    return values


def precision(days=DAYS, domain=None):
    between = np.kron(time_covariance(days, 6, 0.5, nugget=0.05), BANDS)
    return np.kron(np.linalg.inv(between), SPATIAL.precision(SHAPE, domain).toarray())


def assert_close(result, mean, covariance, sd_error):
    sd = np.sqrt(covariance.diagonal())
    assert np.all(np.abs(result.posterior_mean.values.ravel() - mean) <= 0.01 * sd + 1e-12)
    np.testing.assert_allclose(np.sqrt(result.posterior_variance.values.ravel()), sd, rtol=sd_error)


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("tile", [None, 5])
def test_a_small_stack_is_exact(noise, tile):
    result = gs.fill(dated(small(), DAYS), MODEL, noise=noise, tile=tile)
    assert_close(result, *dense_posterior(small(), precision(), 3, noise), 1e-8)
    assert result.attrs["joint"] == 1 and not result.observed[2].any()


@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_iterative_solver_matches_dense_algebra(noise):
    result = gs.fill(dated(small(), DAYS), MODEL, noise=noise, size=128)
    mean, covariance = dense_posterior(small(), precision(), 3, noise)
    # If all of a variance were sampled, its root would have a relative error of 1 / sqrt(2 size).
    assert_close(result, mean, covariance, 4 / np.sqrt(2 * 128))
    unknown = covariance.diagonal() > 0
    ratios = result.posterior_variance.values.ravel()[unknown] / covariance.diagonal()[unknown]
    assert np.sqrt(np.mean((np.sqrt(ratios) - 1) ** 2)) < 0.05
    assert result.attrs["converged"] and result.attrs["rounds"] > 1


@pytest.mark.parametrize("seed", range(3))
def test_the_tiling_and_the_chunks_do_not_change_the_iterates(seed):
    random, stack = np.random.default_rng(seed), dated(small(), DAYS)
    whole = gs.fill(stack, MODEL, size=16)
    chunks = {dim: int(random.integers(1, length + 1)) for dim, length in stack.sizes.items()}
    tiled = gs.fill(stack.chunk(chunks), MODEL, size=16, tile=int(random.integers(6, 12)))
    xr.testing.assert_allclose(tiled.compute(), whole, rtol=1e-4)


def test_a_fitted_model_on_many_dates_matches_its_own_precision(monkeypatch):
    monkeypatch.setattr(slice_covariance, "DENSE_SLICES", 4)
    monkeypatch.setattr(direct, "_MOST_UNKNOWNS", 0)
    truth, days = landscape(12, (12, 12))
    values = clouded(truth)
    model = gs.fit(dated(values, days), joint=True)
    result = gs.fill(dated(values, days), model.to_json(), variance=False)
    levels = [each["constant"][0] for each in json.loads(result.attrs["coefficients"])]
    matrix = model.precision((12, 12), days=days + EPOCH_DAYS).toarray()
    mean, covariance = dense_posterior(values, matrix, np.repeat(levels, 144))
    error = np.abs(result.posterior_mean.values.ravel() - mean)
    assert np.all(error <= 0.01 * np.sqrt(covariance.diagonal()) + 1e-9)


def test_a_domain_and_a_noise_raster():
    domain, noise = np.ones(SHAPE, bool), np.random.default_rng(2).uniform(0.1, 1, SHAPE)
    domain[:4, 3:9] = False
    result = gs.fill(dated(small(), DAYS), MODEL, domain=domain, noise=noise)
    mean, covariance = dense_posterior(
        small()[..., domain], precision(domain=domain), 3, np.tile(noise[domain], 8)
    )
    np.testing.assert_allclose(result.posterior_mean.values[..., domain].ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(
        result.posterior_variance.values[..., domain].ravel(), covariance.diagonal()
    )
    assert result.posterior_mean.isnull().values[..., ~domain].all()


def test_times_in_any_order_and_layout():
    stack = dated(small(), DAYS).isel(time=[3, 0, 2, 1]).transpose("y", "band", "time", "x")
    result = gs.fill(stack, MODEL, times=["2020-03-08T12", "2020-03-01"])
    assert result.posterior_mean.dims == stack.dims
    assert list(result.time.values) == [START + pd.Timedelta(days=7.5), START]
    values = np.insert(small(), 3, np.nan, axis=0)
    mean, covariance = dense_posterior(values, precision(np.array([0, 2, 3, 7.5, 11])), 3)
    for name, expected in (("mean", mean), ("variance", covariance.diagonal())):
        found = result[f"posterior_{name}"].transpose("time", "band", "y", "x")
        np.testing.assert_allclose(found, expected.reshape(values.shape)[[3, 0]], atol=1e-8)


def test_a_360_day_calendar_counts_its_own_days():
    times = xr.date_range("2001-02-29", periods=12, calendar="360_day", use_cftime=True)[DAYS]
    result = gs.fill(dated(small(), DAYS).assign_coords(time=times), MODEL)
    assert_close(result, *dense_posterior(small(), precision(), 3), 1e-8)


def test_draws_have_the_joint_covariance():
    size, (mean, covariance) = 160, dense_posterior(small(), precision(), 3)
    draws = gs.sample(dated(small(), DAYS), MODEL, size=size, seed=3).values.reshape(size, -1)
    unknown = covariance.diagonal() > 0
    root = np.linalg.cholesky(covariance[np.ix_(unknown, unknown)])
    white = np.linalg.solve(root, (draws - mean)[:, unknown].T)
    assert abs(white.var() - 1) < 5 * np.sqrt(2 / white.size)
    assert np.abs(white @ white.T / size - np.eye(len(white))).max() < 6 * np.sqrt(2 / size)
    tiled = gs.sample(dated(small(), DAYS), MODEL, size=2, seed=3, tile=8)
    np.testing.assert_allclose(tiled.values.reshape(2, -1), draws[:2], atol=1e-4)


def test_zones_and_exceedance_summarise_the_same_draws():
    stack, zones = dated(small(), DAYS), np.indices(SHAPE)[1] // 7
    draws = gs.sample(stack, MODEL, size=40, times="4D")
    chance = gs.exceedance(stack, MODEL, size=40, times="4D", threshold=3.2)
    np.testing.assert_allclose(chance, (draws > 3.2).mean("draw"), atol=1e-12)
    table = gs.zonal(stack, MODEL, size=40, times="4D", zones=zones)
    totals = np.stack([draws.values[..., zones == zone].sum(axis=-1) for zone in (0, 1)], axis=-1)
    np.testing.assert_allclose(table["total"], totals.mean(axis=0).ravel())
    np.testing.assert_allclose(table["total_sd"], totals.std(axis=0, ddof=1).ravel(), atol=1e-9)
    assert table["time"].nunique() == 3


def test_log_is_the_joint_model_of_the_logarithms():
    result = gs.fill(dated(np.exp(small()), DAYS), MODEL, log=True)
    mean, covariance = dense_posterior(small(), precision(), 3)
    np.testing.assert_allclose(
        result.posterior_mean.values.ravel(), np.exp(mean + covariance.diagonal() / 2)
    )


def rmse(result, truth, values):
    return float(np.sqrt(np.mean((result.posterior_mean.values - truth)[np.isnan(values)] ** 2)))


def test_the_default_fills_a_stack_jointly_and_its_model_serves_the_next():
    truth, days = landscape(10, (36, 40))
    values = clouded(truth)
    result, alone = gs.fill(dated(values, days)), gs.fill(dated(values, days), shared_model=True)
    assert rmse(result, truth, values) < 0.5 * rmse(alone, truth, values)
    inside = np.abs(result.posterior_mean - truth) <= 1.96 * np.sqrt(result.posterior_variance)
    assert 0.9 < inside.values[np.isnan(values)].mean() < 0.99
    model = gs.load_model(result.attrs["model"])
    assert "persistent" in str(model) and model.fit["rmse"]["joint"] < model.fit["rmse"]["alone"]
    later, other_days = landscape(7, (30, 30), seed=5)
    gappy = dated(clouded(later), other_days + 100)
    assert rmse(gs.fill(gappy, model), later, gappy.values) < 0.6 * rmse(
        gs.fill(gappy, model, joint=False), later, gappy.values
    )
    assert gs.fill(gappy[0], model).attrs["model"] == model.spatial.to_json()


def test_an_empty_date_is_filled_with_wider_intervals_that_hold():
    truth, days = landscape(12, (30, 30))
    truth += np.random.default_rng(4).normal(size=(12, 1, 1))
    values = clouded(truth, share=0.2)
    values[[4, 8]] = np.nan
    result = gs.fill(dated(values, days))
    error, sd = result.posterior_mean.values - truth, np.sqrt(result.posterior_variance.values)
    assert error[4].std() < 0.5 * truth[4].std() and sd[4].min() > np.median(sd[5][sd[5] > 0])
    assert np.mean(np.abs(error[[4, 8]]) < 3 * sd[[4, 8]]) > 0.95
    draws = gs.sample(dated(values, days), result.attrs["model"], size=64)
    assert 0.75 < float(draws.std("draw")[4].mean()) / sd[4].mean() < 1.25


def test_the_level_of_an_empty_date_is_counted_once():
    model, stack = replace(MODEL, trend="constant"), dated(small(), DAYS)
    result, matrix = gs.fill(stack, model), precision()
    empty = np.repeat(np.arange(4) == 2, 2 * 143)
    # Each band's average departure from its mean given the other dates, as weights on the stack.
    departures = np.linalg.solve(matrix[empty][:, empty], matrix[empty]).reshape(2, 143, -1)
    weights = np.eye(empty.size)[empty].reshape(2, 143, -1) - departures.mean(1, keepdims=True)
    covariance = dense_posterior(small(), matrix, 3)[1]
    kriged = np.array([each["constant"][1] for each in json.loads(result.coefficients)[4:6]]) ** 2
    expected = (weights @ covariance * weights).sum(axis=2) + kriged[:, None]
    np.testing.assert_allclose(result.posterior_variance[2].values.reshape(2, -1), expected)
    average = weights.mean(axis=1)
    spread = (average @ covariance * average).sum(axis=1) + kriged
    found = gs.sample(stack, model, size=128)[:, 2].mean(["y", "x"]).var("draw")
    np.testing.assert_allclose(found, spread, rtol=4 * np.sqrt(2 / 128))


def test_a_covariate_explains_what_no_date_has_seen():
    truth, days = landscape(6, (30, 30))
    height = np.random.default_rng(7).normal(size=(30, 30))
    truth += np.linspace(2, 4, 6)[:, None, None] * height
    values = clouded(truth)
    values[:, 10:16, 10:16] = np.nan
    plain, helped = (gs.fill(dated(values, days), covariates=given) for given in (None, height))
    assert helped.attrs["joint"] and rmse(helped, truth, values) < 0.5 * rmse(plain, truth, values)


def test_a_fitted_noise_is_removed():
    truth, days = landscape(8, (30, 30))
    noisy = truth + 0.5 * np.random.default_rng(8).normal(size=truth.shape)
    result = gs.fill(dated(noisy, days), noise=0.5)
    assert result.attrs["joint"] and (result.posterior_mean - truth).std() < 0.28
    assert 0.4 < gs.fit(dated(noisy, days), noise="fit").fit["noise"] < 0.6


def test_slices_with_nothing_in_common_are_filled_one_by_one():
    truth, days = landscape(3, (40, 40), persistent=0)
    stack = dated(clouded(truth), days)
    xr.testing.assert_identical(gs.fill(stack, tile=64), gs.fill(stack, joint=False, tile=64))


def test_validation_hides_other_pixels_on_each_date():
    truth, days = landscape(8, (30, 30))
    joint, alone = (gs.validate(dated(truth, days), joint=each) for each in (None, False))
    assert joint.pixels == alone.pixels and joint.rmse < 0.6 * alone.rmse


@pytest.mark.parametrize("values", [np.ones((3, 4, 5)), np.arange(24.0).reshape(2, 3, 4)])
def test_a_tiny_stack_is_still_filled(values):
    values = values.copy()
    values[1], values[0, 1, 1] = np.nan, np.nan
    with pytest.warns(gs.GmrfWarning, match="too few observations"):
        result = gs.fill(dated(values, np.arange(len(values))))
    assert np.isfinite(result.posterior_mean).all() and (result.posterior_variance[1] > 0).all()


def test_a_band_with_no_data_stays_empty():
    truth, days = landscape(5, (20, 20))
    values = np.stack([np.full(truth.shape, np.nan), clouded(truth)], axis=1)
    with pytest.warns(gs.GmrfWarning, match="stay NaN"):
        mean = gs.fill(dated(values, days)).posterior_mean
    assert mean[:, 0].isnull().all() and mean[:, 1].notnull().all()


def test_non_convergence_is_reported(monkeypatch):
    monkeypatch.setattr(conjugate, "MAX_ITERATIONS", 2)
    with pytest.warns(gs.ConvergenceWarning, match="After 2 iterations"):
        assert not gs.fill(dated(small(), DAYS), MODEL, size=16).attrs["converged"]


def test_a_stack_over_the_limit(monkeypatch):
    monkeypatch.setattr(axes, "MAX_JOINT_SLICES", 7)
    with pytest.raises(gs.InputError, match="at most 7 slices"):
        gs.fill(dated(small(), DAYS), MODEL)
    with pytest.warns(gs.GmrfWarning, match="one by one"):
        assert "joint" not in gs.fill(dated(landscape(8, (6, 6))[0], range(8))).attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint": True, "model": SPATIAL}, "joint cannot be combined"),
        ({"joint": True, "shared_model": True}, "joint cannot be combined"),
        ({"times": "2D", "joint": False}, "times needs"),
        ({"times": "2D", "likelihood": "poisson"}, "times needs"),
        ({"size": 16, "joint": False}, "size"),
        ({"model": gs.SpaceTime.separable(SPATIAL, decay=3)}, "for 1 bands"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fill(dated(small(), DAYS), **options)


def test_a_global_stack_has_no_seam():
    values = clouded(3 + np.random.default_rng(0).normal(size=(3, 9, 18)))
    values[1, :, :2] = values[1, :, -2:] = np.nan
    place = {"lat": np.arange(80, -90, -20.0), "lon": np.arange(0, 360, 20.0)}
    stack = dated(values, DAYS[:3]).rename(y="lat", x="lon").assign_coords(place)
    model = gs.SpaceTime.separable(SPATIAL, decay=6)
    spatial = SPATIAL.precision((9, 18), wrap=True).toarray()
    joint = np.kron(np.linalg.inv(time_covariance(DAYS[:3], 6)), spatial)
    assert_close(
        gs.fill(stack, model, size=64), *dense_posterior(values, joint, 3), 4 / np.sqrt(128)
    )

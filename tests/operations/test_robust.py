"""Outliers in synthetic pixels, stacks and stations, and points on tracks."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfscale as gs

MODEL = gs.Matern(20, 1.0)
SHAPE = (60, 70)
TRUTH = gs.simulate(MODEL, SHAPE, seed=3).values[0]
RNG = np.random.default_rng(0)
GAPPY = np.where(RNG.random(SHAPE) < 0.3, np.nan, TRUTH)
WRONG = (RNG.random(SHAPE) < 0.02) & np.isfinite(GAPPY)
WRONG[20:27, 30:37] = np.isfinite(GAPPY[20:27, 30:37])
# One outlier is alone in a gap, with no neighbours to be compared with.
GAPPY[40:, :24], WRONG[40:, :24] = np.nan, False
GAPPY[55, 5], WRONG[55, 5] = TRUTH[55, 5], True
SPOILT = GAPPY + 8 * WRONG
SPOILT[55, 5] += 20


def test_spikes_and_a_small_cloud_are_treated_as_gaps():
    result = gs.fill(SPOILT, MODEL, robust=True)
    np.testing.assert_array_equal(result.outlier > 0.5, WRONG)
    np.testing.assert_array_equal(np.isnan(result.outlier), np.isnan(GAPPY))
    expected = gs.fill(np.where(WRONG, np.nan, GAPPY), MODEL)
    xr.testing.assert_allclose(result[list(expected)[:2]], expected[list(expected)[:2]], atol=0.02)
    assert result.attrs["outliers"] == WRONG.sum()
    xr.testing.assert_allclose(gs.fill(SPOILT, MODEL, robust=True, tile=24), result, atol=1e-3)
    draws = gs.sample(SPOILT, MODEL, robust=True, size=20)
    assert float(np.abs(draws.mean("draw") - result.posterior_mean).max()) < 1


def test_clean_data_are_left_alone():
    result = gs.fill(GAPPY, MODEL, robust=True)
    np.testing.assert_array_equal(result.posterior_mean, gs.fill(GAPPY, MODEL).posterior_mean)


def test_the_fit_does_not_see_them():
    options = {"anisotropy": False, "family": "matern", "local": False}
    clean, robust = (gs.fit(v, robust=True, **options) for v in (GAPPY, SPOILT))
    assert robust.scale**-0.5 == pytest.approx(clean.scale**-0.5, rel=0.3)
    assert gs.fit(SPOILT, **options).scale < clean.scale / 5


def test_a_wide_missed_cloud_is_found_from_the_other_dates():
    changes = 0.1 * gs.simulate(MODEL, SHAPE, size=5, seed=4).values
    values, cloud = TRUTH + changes + np.arange(5)[:, None, None], np.zeros((5, *SHAPE), bool)
    cloud[2, 10:40, 10:45] = True
    stack = xr.DataArray(values + 3 * cloud, {"time": range(5)}, ("time", "y", "x"))
    model = gs.SpaceTime.separable(gs.TwoScale(20, 20), decay=1, persistent=0.98)
    result = gs.fill(stack, model, robust=True)
    assert np.mean((result.outlier > 0.5) != cloud) < 1e-3
    assert np.sqrt(np.mean((result.posterior_mean.values - values)[cloud] ** 2)) < 0.25


def stations(rows, cols, values):
    table = pd.DataFrame({"x": cols + 0.5, "y": len(values) - 0.5 - rows, "v": values[rows, cols]})
    return table, {"value": "v", "resolution": 1, "bounds": (0, 0, *values.shape[::-1])}


def test_wrong_stations_are_named_and_left_out():
    table, options = stations(*np.divmod(np.arange(150) * 1031 % TRUTH.size, SHAPE[1]), TRUTH)
    table.index, wrong = [f"s{n}" for n in range(150)], ["s7", "s80", "s99"]
    table.loc[wrong, "v"] += [7, -9, 12]
    result = gs.grid(table, MODEL, noise=0.05, robust=True, **options)
    assert json.loads(result.attrs["outlier_points"]) == wrong
    assert (result.outlier > 0.5).sum() == 3
    expected = gs.grid(table.drop(wrong), MODEL, noise=0.05, **options)
    np.testing.assert_allclose(result.posterior_mean, expected.posterior_mean, atol=0.05)


def test_tracks_give_no_false_anisotropy_and_are_validated_in_sections():
    rows, cols = np.mgrid[4:60:10, :70].reshape(2, -1)
    # Each line has an offset of its own, as a survey's has before it is levelled.
    table, options = stations(rows, cols, TRUTH + 0.3 * np.sin(np.arange(60) * 1.3)[:, None])
    model = gs.fit(table, local=False, **options)
    assert "tracks" in model.fit.method and model.ratio == 1
    default, single = (
        gs.validate(table, model, folds=f, **options) for f in (None, "leave-one-out")
    )
    assert default.attrs["scored_on"] == "sections of the tracks"
    assert default.rmse > 1.5 * single.rmse

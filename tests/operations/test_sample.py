import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.stats import norm

import gmrfscale as gs
from gmrfscale.inference.gaussian import exact
from tests.gaussian_support import assert_draws_follow, dense_posterior, smooth_field

SHAPE = (9, 11)


def holed():
    values = smooth_field(SHAPE, length=2)
    values[1:8, 2:9] = np.nan
    return values


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    "model",
    [
        gs.Matern(6, mean=1),
        gs.Matern(5, order=3, ratio=2, angle=40),
        gs.TwoScale(1, 8, trend="linear"),
        gs.Intrinsic(1),
        gs.Intrinsic(2),
        gs.Stencil([[0, -3, 0], [-1, 8.2, -1], [0, -3, 0]]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_draws_have_the_posterior_mean_and_covariance(model, noise):
    draws = gs.sample(holed(), model, noise=noise, size=1200, seed=3, tile=6)
    assert draws.dims == ("draw", "y", "x") and draws.attrs["levels"] > 1
    assert_draws_follow(draws.values, *dense_posterior(holed(), model, noise))


def test_the_check_refuses_draws_with_independent_pixels():
    mean, covariance = dense_posterior(holed(), gs.Matern(6))
    draws = (
        mean
        + np.random.default_rng(0).normal(size=(1200, mean.size)) * covariance.diagonal() ** 0.5
    )
    with pytest.raises(AssertionError):
        assert_draws_follow(draws, mean, covariance)


@pytest.mark.parametrize(
    "model", [gs.Matern(30, trend="constant"), gs.Stencil([[1, -4.2, 6.6, -4.2, 1]])]
)
def test_a_seed_fixes_the_draws_whatever_the_tiles_and_batches(model, monkeypatch):
    values = smooth_field((70, 90))
    values[5:66, 10:85] = np.nan
    whole = gs.sample(values, model, noise=0.1, size=18, seed=5)
    monkeypatch.setattr(exact, "_BATCH_VALUES", 1)
    tiled = gs.sample(xr.DataArray(values).chunk(33), model, noise=0.1, size=20, seed=5, tile=32)
    np.testing.assert_allclose(tiled[:18], whole, atol=1e-5)
    assert np.abs(gs.sample(values, model, noise=0.1, seed=6)[0] - whole[0]).max() > 0.1


def test_slices_get_independent_draws_and_the_domain_stays_empty():
    domain = np.indices(SHAPE)[1] != 0
    draws = gs.sample(np.exp([holed(), holed()]), gs.Matern(6), log=True, domain=domain, size=400)
    assert draws[..., 0].isnull().all() and (draws[..., 1:] > 0).all()
    assert abs(np.corrcoef(np.log(draws[:, :, 4, 5].T))[0, 1]) < 4 / 400**0.5


def test_exceedance_matches_the_normal_tail(monkeypatch):
    monkeypatch.setattr(exact, "_BATCH_VALUES", 100_000)
    mean, covariance = dense_posterior(holed(), gs.Matern(6), 0.2)
    found = gs.exceedance(holed(), gs.Matern(6), threshold=[-0.5, 1], noise=0.2, size=1000, tile=6)
    expected = norm.sf([[-0.5], [1]], mean, covariance.diagonal() ** 0.5)
    error = np.sqrt(expected * (1 - expected) / 1000)
    assert np.all(np.abs(found.values.reshape(2, -1) - expected) < 4.5 * error + 2e-3)
    assert gs.exceedance(holed(), gs.Matern(6), threshold=0, size=3).dims == ("y", "x")


@pytest.mark.parametrize("form", ["labels", "overlapping polygons"])
def test_a_zone_has_the_sd_of_its_sum(form, monkeypatch):
    monkeypatch.setattr(exact, "_BATCH_VALUES", 100_000)
    raster = xr.DataArray(holed(), {"y": 8.5 - np.arange(9), "x": 0.5 + np.arange(11)})
    cols = np.indices(SHAPE)[1]
    if form == "labels":
        masks, names = [cols < 4, cols > 4], [0, 7]
        options = {"zones": np.select(masks, names, np.nan)}
    else:
        masks, names = [cols < 7, cols >= 4], ["=west", "east"]
        boxes = [shapely.box(0, 0, 7, 9), shapely.box(4, 0, 11, 9)]
        frame = geopandas.GeoDataFrame({"name": names}, geometry=boxes)
        options = {"zones": frame, "zone_column": "name"}
    table = gs.zonal(raster, gs.Matern(6), size=1500, tile=6, **options)
    mean, covariance = dense_posterior(holed(), gs.Matern(6))
    weights = np.reshape(masks, (2, -1))
    sd = np.sqrt(np.diag(weights @ covariance @ weights.T))
    assert table["zone"].tolist() == names
    np.testing.assert_array_equal(table["pixels"], weights.sum(axis=1))
    np.testing.assert_allclose(table["total_sd"], sd, rtol=4 / 3000**0.5)
    assert np.all(np.abs(table["total"] - weights @ mean) < 4 * sd / 1500**0.5)
    np.testing.assert_allclose(table["mean_sd"] * table["pixels"], table["total_sd"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, m: gs.sample(y, m, size=0), "size must be"),
        (lambda y, m: gs.sample(y, m, seed=0.5), "seed must be"),
        (lambda y, m: gs.exceedance(y, m, threshold=[]), "number of thresholds"),
        (lambda y, m: gs.zonal(y, m, zones=np.full(SHAPE, 0.5), size=2), "whole numbers"),
        (lambda y, m: gs.zonal(y, m, zones=np.full(SHAPE, np.nan), size=2), "No zone"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(gs.InputError, match=message):
        call(holed(), gs.Matern(6))

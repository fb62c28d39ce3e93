import json
from itertools import product

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import gmrfscale as gs
from gmrfscale.inference.gibbs import estimator, target
from gmrfscale.inference.gibbs.blocks import Mosaic
from gmrfscale.inference.gibbs.target import Sums
from tests.gaussian_support import assert_draws_follow, dense_posterior, one_solve, smooth_field
from tests.operations.test_simulate import SKEWED, globe

METHODS = ["gibbs", "block-gibbs"]
unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def speckled(shape, share=0.4):
    gaps = np.random.default_rng(1).random(shape) < share
    return np.where(gaps, np.nan, 5 + smooth_field(shape, length=2))


def summarise(draws):
    """`draws` is (sweeps, pixels, chains)."""
    sums = Sums(draws.shape[2], len(draws))
    totals = np.zeros((sums.depth, draws.shape[1]))
    for sweep, state in enumerate(draws):
        sums.add(totals, np.ascontiguousarray(state), np.arange(len(state)), sweep)
    return sums.summarise(totals)


def test_sums_equal_the_statistics_of_stored_draws():
    draws = 1e7 + np.random.default_rng(0).normal(size=(70, 5, 3)) + [0, 0.2, 1]
    mean, variance, rhat, _ = summarise(draws)
    kept = draws[-32:]
    np.testing.assert_allclose(mean, kept.mean(axis=(0, 2)), rtol=1e-14)
    np.testing.assert_allclose(variance, kept.var(axis=(0, 2), ddof=1), rtol=1e-7)
    halves = np.concatenate([kept[:16], kept[16:]], axis=2)
    within, means = halves.var(axis=0, ddof=1).mean(axis=1), halves.mean(axis=0)
    np.testing.assert_allclose(rhat**2, 15 / 16 + means.var(axis=1, ddof=1) / within, rtol=1e-6)


@pytest.mark.parametrize("memory", [0.3, 0.8])
def test_effective_size_is_that_of_an_autoregression(memory):
    white = np.random.default_rng(0).normal(size=(3200, 200, 4))
    size = summarise(lfilter([1], [1, -memory], white, axis=0))[3]
    assert np.median(size) == pytest.approx(6400 * (1 - memory) / (1 + memory), rel=0.1)


@unmixed
@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (gs.Matern(3, mean=4), 0.3),
        (gs.Matern(4, order=3, ratio=2, angle=40, trend="linear"), 0),
        (gs.Intrinsic(1), 0.5),
        (gs.Intrinsic(2), 0),
        (SKEWED, 0),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize(("method", "sweeps"), [("gibbs", 200), ("block-gibbs", 32)])
def test_draws_have_the_posterior_covariance_across_seams(model, noise, method, sweeps):
    values = speckled((3, 50), 0.1)
    values[:2, 23:27] = np.nan
    draws = gs.sample(values, model, noise=noise, method=method, sweeps=sweeps, size=600, tile=25)
    assert_draws_follow(draws.values, *dense_posterior(values, model, noise))


@unmixed
@pytest.mark.parametrize("tile", [3, 5])
def test_blocks_of_every_colour_join_up_in_a_hole(tile):
    values = speckled((7, 8), 0)
    values[1:6, 2:7] = np.nan
    draws = gs.sample(values, gs.Matern(3), method="block-gibbs", sweeps=40, size=800, tile=tile)
    assert_draws_follow(draws.values, *dense_posterior(values, gs.Matern(3)))


def assert_within_monte_carlo_error(result, mean, variance):
    np.testing.assert_array_equal(result.posterior_mean.isnull(), np.isnan(mean))
    drawn, exact = variance > 0, variance == 0
    np.testing.assert_array_equal(result.posterior_mean.values[exact], mean[exact])
    np.testing.assert_array_equal(result.posterior_variance.values[exact], 0)
    np.testing.assert_array_equal(result.rhat.notnull(), drawn)
    size = result.effective_sample_size.values[drawn]
    errors = (result.posterior_mean.values - mean)[drawn] / np.sqrt(variance[drawn] / size)
    assert np.abs(errors).max() < 5.5 and 0.7 < np.sqrt(np.mean(errors**2)) < 1.3
    ratio = result.posterior_variance.values[drawn] / variance[drawn]
    assert np.abs((ratio - 1) / np.sqrt(2 / size)).max() < 5.5
    assert ratio.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("noise", "wrap"), [(0, False), (0.2, True)])
def test_fill_matches_one_solve(method, noise, wrap):
    values, model = speckled((14, 53)), gs.Matern(5, mean=5)
    values[:, 18:44] = np.nan_to_num(values[:, 18:44], nan=5)
    values[5:8, [-1, 0, 1]] = np.nan
    domain = np.hypot(*(np.indices(values.shape) - 7)) > 3
    raster = globe(*values.shape).copy(data=values) if wrap else values
    result = gs.fill(raster, model, noise=noise, domain=domain, method=method, tile=27)
    assert result.attrs["converged"]
    assert_within_monte_carlo_error(result, *one_solve(values, model, noise, domain, wrap))
    assert result.attrs["max_rhat"] == pytest.approx(float(result.rhat.max()))
    assert result.attrs["min_ess"] == pytest.approx(float(result.effective_sample_size.min()))


@pytest.mark.parametrize("method", METHODS)
def test_a_blurred_scene_gives_the_exact_methods_answer(method):
    options = {"noise": 0.3, "psf": np.ones((3, 3)) / 9, "tile": 27}
    values, model = speckled((12, 50)), gs.Matern(3, mean=5)
    exact = gs.fill(values, model, **options)
    result = gs.fill(values, model, method=method, **options)
    moments = exact.posterior_mean.values, exact.posterior_variance.values
    assert_within_monte_carlo_error(result, *moments)


@pytest.mark.parametrize("method", METHODS)
def test_a_trend_adds_its_uncertainty(method):
    values, model = speckled((6, 20), 0.2), gs.Matern(2, trend="linear")
    values[:, 4:] = np.nan
    mean, covariance = dense_posterior(values, model)
    variance = covariance.diagonal().reshape(values.shape)
    result = gs.fill(values, model, method=method, chains=8)
    np.testing.assert_allclose(result.posterior_variance, variance, rtol=0.25)
    assert (
        np.abs(result.posterior_mean.values.ravel() - mean) <= 0.2 * variance.ravel() ** 0.5
    ).all()
    assert set(json.loads(result.attrs["coefficients"])) == {"constant", "row", "column"}


@unmixed
@pytest.mark.parametrize(
    ("model", "noise", "wrap"),
    [
        (gs.Matern(40, trend="constant"), 0, False),
        (gs.Matern(20, order=3, ratio=2, angle=30), 3.0, False),
        (gs.Intrinsic(2), 0.1, True),
        (gs.Intrinsic(1), 0, True),
    ],
)
def test_tiling_changes_no_bit(model, noise, wrap, monkeypatch):
    values = speckled((20, 131) if wrap else (140, 24), 0.9)
    raster = globe(*values.shape).copy(data=values) if wrap else xr.DataArray(values)
    domain = np.random.default_rng(2).random(values.shape) < 0.97
    options = {"noise": noise, "domain": domain, "method": "gibbs", "sweeps": 50, "seed": 4}
    whole = gs.fill(raster, model, tile=200, **options)
    if not noise:
        monkeypatch.setattr(target, "SHELF_BYTES", 0)
    xr.testing.assert_equal(gs.fill(raster.chunk(37), model, tile=33, **options), whole)


@unmixed
@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_each_draw(method, monkeypatch):
    def draw(**options):
        values = np.exp(speckled((2, 9, 12)))
        return gs.sample(
            values, gs.Matern(4), log=True, method=method, sweeps=32, tile=6, **options
        )

    first = draw(size=6)
    assert (first > 0).all() and np.unique(first.sum(["y", "x"])).size == 12
    assert (draw(seed=1) != first[:1]).any()
    monkeypatch.setattr(estimator, "_BATCH_VALUES", 1)
    monkeypatch.setattr(target, "SHELF_BYTES", 0)
    np.testing.assert_array_equal(draw(size=9)[:6], first)


@pytest.mark.parametrize("model", [gs.Matern(100), gs.Intrinsic(1)])
def test_a_wide_hole_defeats_single_sites_but_not_blocks(model):
    values = speckled((60, 60), 0)
    values[5:55, 5:55] = np.nan
    with pytest.warns(gs.ConvergenceWarning, match="not mixed"):
        result = gs.fill(values, model, method="gibbs", sweeps=200)
    assert not result.attrs["converged"] and result.effective_sample_size[30, 30] < 100
    with pytest.warns(gs.ConvergenceWarning, match="not mixed"):
        gs.sample(values, model, method="gibbs", sweeps=200)
    assert gs.fill(values, model, method="block-gibbs", sweeps=100, tile=40).attrs["converged"]


@pytest.mark.parametrize("method", METHODS)
def test_a_raster_with_no_gaps_comes_back(method):
    values = speckled((4, 5), 0)
    result = gs.fill(values, gs.Matern(3), method=method)
    np.testing.assert_array_equal(result.posterior_mean, values)
    assert result.attrs["converged"]


def test_blocks_of_one_colour_never_interact_round_the_globe():
    for width, tile in product(range(4, 30), [1, 4, 5, 9, 40]):
        mosaic, held = Mosaic.of((1, width), True, 2, tile), {}
        for index in mosaic.tiling.indices():
            block = mosaic.block(index)
            columns = np.arange(block.left, block.right + 2) % width
            held.setdefault(mosaic.colour(index), []).extend(columns)
        assert all(len(set(columns)) == len(columns) for columns in held.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweeps": 8}, "sweeps must"),
        ({"chains": 1}, "chains must"),
        ({"seed": -1}, "seed must"),
        ({"domain": np.eye(4, dtype=bool)}, "too few observations"),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_refusals(method, options, message):
    values = np.where(np.arange(16).reshape(4, 4) == 5, np.nan, 1.0)
    with pytest.raises(gs.InputError, match=message):
        gs.fill(values, gs.Intrinsic(), method=method, **options)

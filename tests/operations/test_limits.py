"""Censored observations, quantiles and the default limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr, ndtri

import gmrfscale as gs
from gmrfscale.io.packing import read_packing
from gmrfscale.models.marginals import censored
from tests.batch_support import invoke

SHAPE, LIMITS = (9, 10), (-0.3, 0.9)
MODEL = gs.Matern(4, 1.0, mean=0.2)
CHAINS, SWEEPS = 3000, 120


def observed(precision, shape, seed=1):
    rng = np.random.default_rng(seed)
    field = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=len(precision)))
    values = (field + MODEL.mean).clip(*LIMITS).reshape(shape)
    values[..., 3:6, 2:7] = np.nan
    return values


def exact_chains(precision, values, mean=MODEL.mean):
    """Return the ends of many Gibbs chains on the truncated normal, clipped to the limits."""
    rng, flat = np.random.default_rng(0), values.ravel()
    low = np.where(flat == LIMITS[1], LIMITS[1], -np.inf)
    high = np.where(flat == LIMITS[0], LIMITS[0], np.inf)
    free = np.flatnonzero(np.isnan(flat) | np.isin(flat, LIMITS))
    state = np.tile(np.nan_to_num(flat, nan=mean)[:, None], CHAINS)
    for _ in range(SWEEPS):
        for i in free:
            near, sd = np.flatnonzero(precision[i]), precision[i, i] ** -0.5
            centre = state[i] - precision[i, near] @ (state[near] - mean) * sd**2
            ends = ndtr((low[i] - centre) / sd), ndtr((high[i] - centre) / sd)
            state[i] = centre + sd * ndtri(rng.uniform(*ends).clip(1e-15, 1 - 1e-15))
    return state.T.clip(*LIMITS).reshape(CHAINS, *values.shape)


@pytest.fixture(scope="module")
def case():
    precision = MODEL.precision(SHAPE).toarray()
    values = observed(precision, SHAPE)
    assert np.isin(values, LIMITS).mean() > 0.3
    return values, exact_chains(precision, values)


def test_the_moments_and_quantiles_match_exact_chains_and_clipping_does_not(case):
    values, chains = case
    result, gaps = gs.fill(values, MODEL, limits=LIMITS, quantiles=(0.2, 0.8)), np.isnan(values)
    np.testing.assert_allclose(result.posterior_mean, chains.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(result.posterior_variance**0.5, chains.std(axis=0), atol=0.025)
    expected = np.quantile(chains, (0.2, 0.8), axis=0)
    np.testing.assert_allclose(result.posterior_quantile, expected, atol=0.07)
    np.testing.assert_array_equal(result.posterior_mean.values[~gaps], values[~gaps])
    assert result.attrs["censored"] == np.isin(values, LIMITS).sum()
    plain = gs.fill(values, MODEL)
    moments = plain.posterior_mean.values, plain.posterior_variance.values
    assert np.abs(censored(LIMITS, False).moments(*moments)[0] - chains.mean(axis=0)).max() > 0.1


def test_draws_exceedance_and_totals_match_the_chains(case):
    values, chains = case
    options = {"limits": LIMITS, "size": 1500}
    draws = gs.sample(values, MODEL, **options).values
    assert LIMITS[0] == draws.min() and draws.max() == LIMITS[1]
    np.testing.assert_allclose(draws.mean(axis=0), chains.mean(axis=0), atol=0.05)
    above = gs.exceedance(values, MODEL, threshold=0.5, **options)
    np.testing.assert_allclose(above, (chains > 0.5).mean(axis=0), atol=0.06)
    zone = gs.zonal(values, MODEL, zones=np.ones(SHAPE), **options).iloc[0]
    totals = chains.sum(axis=(1, 2))
    assert zone.total == pytest.approx(totals.mean(), abs=0.12 * totals.std())
    assert zone.total_sd == pytest.approx(totals.std(), rel=0.08)


@pytest.mark.slow
def test_a_stack_matches_exact_chains():
    model = gs.SpaceTime.separable(gs.TwoScale(2, 4, mean=0.2), decay=2, nugget=0.3)
    precision = model.precision((7, 8), days=[0, 1]).toarray()
    values = observed(precision, (2, 7, 8))
    values[1, 3:6, 2:4] = LIMITS[1]
    stack = xr.DataArray(values, {"time": [0, 1]}, ("time", "y", "x"))
    result, chains = gs.fill(stack, model, limits=LIMITS), exact_chains(precision, values)
    np.testing.assert_allclose(result.posterior_mean, chains.mean(axis=0), atol=0.035)
    draws = gs.sample(stack, model, limits=LIMITS, size=400)
    np.testing.assert_allclose(draws.mean("draw"), chains.mean(axis=0), atol=0.1)


def test_stations_at_pixel_centres_are_censored_as_pixels_are(case):
    values = case[0]
    rows, cols = np.nonzero(np.isfinite(values))
    table = pd.DataFrame({"x": cols + 0.5, "y": 8.5 - rows, "v": values[rows, cols]})
    where = {"resolution": 1, "bounds": (0, 0, 10, 9)}
    result = gs.grid(table, MODEL, value="v", noise=0, limits=LIMITS, **where)
    np.testing.assert_allclose(result.posterior_mean, case[1].mean(axis=0), atol=0.03)
    predicted = gs.predict(result, table, noise=0.3)
    assert predicted.lower.min() == LIMITS[0] and predicted.upper.max() == LIMITS[1]


def test_the_tiling_does_not_matter(case):
    values = np.tile(case[0], (3, 3))
    whole, tiled = (gs.fill(values, MODEL, limits=LIMITS, tile=tile) for tile in (None, 12))
    xr.testing.assert_allclose(whole, tiled, atol=2e-3)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("limits", [(0.5, 3.0), (0.0, 2.0), (1.0, np.inf)])
def test_censored_moments_match_quadrature(limits, log):
    mean, sd = np.array([-9.0, 0.2, 1.0, 2.5]), np.array([0.1, 0.7, 0.3, 1.0])
    latent = mean + sd * ndtri((np.arange(200_000)[:, None] + 0.5) / 200_000)
    values = (np.exp(latent) if log else latent).clip(*limits)
    found = censored(limits, log).moments(mean, sd**2)
    np.testing.assert_allclose(found, (values.mean(axis=0), values.var(axis=0)), 5e-3, 1e-9)


def test_quantiles_are_skewed_under_a_logarithm_and_for_counts():
    values, levels = np.array([[1.0, np.nan, 9.0]]), np.array([0.025, 0.6])
    result = gs.fill(values, gs.Intrinsic(), log=True, quantiles=levels).posterior_quantile
    np.testing.assert_allclose(result[:, 0, 1], stats.lognorm.ppf(levels, 0.5**0.5, scale=3))
    np.testing.assert_array_equal(result[:, 0, 2], 9)
    lazy = gs.fill(xr.DataArray(values).chunk(), MODEL, likelihood="poisson", quantiles=levels)
    expected = np.exp(lazy.latent_mean.values + np.outer(ndtri(levels), lazy.latent_variance**0.5))
    np.testing.assert_allclose(lazy.posterior_quantile[:, 0], expected)


@pytest.mark.parametrize(
    ("dtype", "valid", "limits"),
    [
        ("u1", (0, 100), (0, 100)),
        ("u1", (0, 254), (-np.inf, np.inf)),
        ("u2", (1, 65535), (-np.inf, np.inf)),
        ("u2", (7500, 65535), (7500, np.inf)),
        ("i2", (-32767, 32767), (-np.inf, np.inf)),
        ("i2", (0, 32767), (0, np.inf)),
        ("f4", (-3.4e38, 3.4e38), (-np.inf, np.inf)),
    ],
)
def test_the_range_of_a_type_is_no_limit(dtype, valid, limits):
    assert read_packing({"valid_range": valid}, dtype).limits == limits


def test_the_valid_range_is_the_default_unless_it_is_far_or_turned_off(case, tmp_path):
    def fill(valid, **options):
        raster = xr.DataArray(case[0], dims=("y", "x"), attrs={"valid_range": valid}, name="v")
        return gs.fill(raster, MODEL, **options).posterior_mean.values

    np.testing.assert_array_equal(
        fill(LIMITS), gs.fill(case[0], MODEL, limits=LIMITS).posterior_mean
    )
    plain = gs.fill(case[0], MODEL).posterior_mean
    np.testing.assert_array_equal(fill((-50, 50)), plain)
    np.testing.assert_array_equal(fill(LIMITS, limits=(None, None)), plain)


def test_a_negative_fill_of_data_with_many_zeros_names_the_option():
    rain = np.array([[9.0, 4, 0, np.nan, np.nan, 0, 4, 9]])
    with pytest.warns(gs.GmrfWarning, match=r"2 pixels .* negative.*limits=\(0, None\)"):
        gs.fill(rain, gs.Matern(20, 5))
    assert gs.fill(rain, gs.Matern(20, 5), limits=(0, None)).posterior_mean.min() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": (0, 1)}, "beyond the limits"),
        ({"limits": (1, 0)}, "below the upper"),
        ({"limits": 0}, "must be a pair"),
        ({"limits": (0, np.nan)}, "finite number"),
        ({"quantiles": (2.5, 97.5)}, "between 0 and 1"),
        ({"quantiles": 0.5, "variance": False}, "cannot be combined"),
        ({"limits": LIMITS, "method": "halo"}, "cannot be combined"),
    ],
)
def test_refusals(case, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fill(case[0], MODEL, **options)


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_the_command_writes_what_predict_needs(case, tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    coords = {"y": 8.5 - np.arange(9), "x": 0.5 + np.arange(10)}
    gs.save(raster := xr.DataArray(case[0], coords, name="v"), "in.tif")
    (tmp_path / "m.json").write_text(MODEL.to_json())
    flags = [
        "--model",
        "m.json",
        "--limits",
        "-0.3",
        "none",
        "--quantiles",
        "0.1,0.9",
        "--plot",
        "p.png",
    ]
    run = invoke("fill", "in.tif", f"out.{suffix}", *flags)
    assert run.exit_code == 0 and "censored observations" in run.output
    stored = gs.open_raster("out.tif") if suffix == "tif" else xr.load_dataset("out.nc")
    at = pd.DataFrame({"x": [4.2], "y": [4.4]})
    expected = gs.predict(gs.fill(raster, MODEL, limits=(-0.3, None)), at)
    pd.testing.assert_frame_equal(gs.predict(stored, at), expected, atol=1e-5)


def test_validation_scores_the_censored_distribution(case):
    values, chains = case
    scores = gs.validate(values, MODEL, limits=LIMITS, reference=chains[0])
    gaps = chains[:, np.isnan(values)]
    crps = np.abs(gaps - gaps[0]).mean() - np.abs(gaps - gaps[::-1]).mean() / 2
    assert float(scores.crps) == pytest.approx(crps, rel=0.05)


def test_a_result_of_new_dates_alone_has_no_observations_to_check_against(case):
    stack = xr.DataArray([case[0]] * 2, {"time": [0, 2]}, ("time", "y", "x"))
    result = gs.fill(stack, gs.SpaceTime.separable(gs.TwoScale(2, 4), decay=2), times=[1])
    assert np.isfinite(result.posterior_mean).all() and not result.observed.any()

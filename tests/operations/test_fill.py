import json

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gmrfscale as gs
from gmrfscale.solvers.cholesky import Factor
from gmrfscale.solvers.skeleton import Compression
from gmrfscale.tiled import cholesky as solver
from gmrfscale.tiled import layout, levels
from tests.gaussian_support import assert_same_posterior, one_solve, smooth_field

MODELS = {
    "matern": gs.Matern(100, 2, mean=0.5),
    "order 3": gs.Matern(30, order=3),
    "anisotropic": gs.Matern(40, ratio=3, angle=30),
    "two-scale": gs.TwoScale(2, 200),
    "membrane": gs.Intrinsic(1),
    "plate": gs.Intrinsic(2, sigma=0.1),
    "stencil": gs.Stencil([[-0.5, -3, 0], [-1, 9.01, -1], [0, -3, -0.5]], mean=1),
}
SHAPE = (38, 45)


def case(name):
    values, domain = smooth_field(SHAPE), None
    rows, cols = np.indices(SHAPE)
    if name == "wide hole":
        values[3:36, 4:41] = np.nan
    elif name == "empty tiles":
        values[(rows // 16 + cols // 16) % 2 == 0] = np.nan
    elif name == "nearly all missing":
        kept = np.zeros(SHAPE, bool)
        kept[[3, 30, 17], [5, 9, 40]] = True
        values[~kept] = np.nan
    elif name == "stripes":
        values[(rows + cols // 5) % 9 < 4] = np.nan
    else:
        domain = np.hypot(rows - 19, cols - 22) < 23
        domain[:28, 21] = domain[20:23, 30:] = False
        values[6:33, 8:36] = np.nan
    return values, domain


@pytest.fixture
def short_edges(monkeypatch):
    """Compress even the edges of small tiles, as those of real ones are."""
    compression = property(lambda self: Compression(56 * self.reach, shortest=8))
    monkeypatch.setattr(layout.Layout, "compression", compression)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    "gaps", ["wide hole", "empty tiles", "nearly all missing", "stripes", "coast"]
)
@pytest.mark.parametrize("model", MODELS)
def test_tiles_give_the_answer_of_one_solve(model, gaps, noise, short_edges):
    values, domain = case(gaps)
    result = gs.fill(values, MODELS[model], noise=noise, domain=domain, tile=8)
    assert result.attrs["levels"] >= 3
    assert result.attrs["converged"] and result.attrs["remaining_error"] < 1e-3
    assert_same_posterior(result, *one_solve(values, MODELS[model], noise, domain))


@pytest.mark.parametrize(
    ("model", "unit", "single"),
    [
        (gs.Matern(30), 1.0, True),
        (gs.TwoScale(1.5, 900, 1e-25, ratio=6, angle=170), 1e-25, True),
        (gs.Matern(1.5, 1e25), 1e25, True),
        (gs.Matern(60, order=3), 1.0, False),
    ],
)
def test_the_rougher_factorisation_of_large_rasters_keeps_the_accuracy(
    model, unit, single, monkeypatch
):
    values = unit * smooth_field((150, 170), length=20)
    values[np.hypot(*np.ogrid[-70:80, -60:110]) < 72] = np.nan
    exact = gs.fill(values, model, tile=170)
    monkeypatch.setattr(layout, "_LARGE_PIXELS", 0)
    monkeypatch.setattr(layout, "_LEAF_TIMES_REACH", 32 * model.reach)
    precisions, variance = set(), Factor.variance

    def watched(factor, interface):
        precisions.add(interface.dtype.name)
        return variance(factor, interface)

    monkeypatch.setattr(Factor, "variance", watched)
    result = gs.fill(values, model, tile=128)
    assert ("float64" not in precisions) == single
    assert result.attrs["rounds"] <= model.reach - 1
    assert_same_posterior(result, exact.posterior_mean.values, exact.posterior_variance.values)


@pytest.mark.parametrize("gaps", ["wide hole", "empty tiles", "coast"])
def test_tiles_are_merged_a_stripe_at_a_time(gaps, monkeypatch, short_edges):
    monkeypatch.setattr(levels, "_LEAST_STRIPE", 1)
    values, domain = case(gaps)
    result = gs.fill(values, MODELS["matern"], domain=domain, tile=8)
    assert_same_posterior(result, *one_solve(values, MODELS["matern"], 0, domain))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_leaves_of_a_tile_are_merged_in_stages(count, monkeypatch, short_edges):
    monkeypatch.setattr(layout, "_LEAF_TIMES_REACH", 16)
    values, domain = case("coast")
    result = gs.fill(values, MODELS["matern"], domain=domain, tile=8 * count)
    assert_same_posterior(result, *one_solve(values, MODELS["matern"], 0, domain))


@pytest.mark.parametrize("model", ["matern", "plate"])
def test_full_size_tiles_match_one_tile_with_a_thousandth_observed(model):
    values = smooth_field((300, 330), length=20)
    values[np.random.default_rng(1).random(values.shape) > 0.001] = np.nan
    domain = np.ones(values.shape, bool)
    domain[:200, 170] = False
    whole = gs.fill(values, MODELS[model], domain=domain, tile=512)
    tiled = gs.fill(values, MODELS[model], domain=domain, tile=256)
    assert whole.attrs["levels"] == 1 < tiled.attrs["levels"]
    assert_same_posterior(tiled, whole.posterior_mean.values, whole.posterior_variance.values)


def test_one_tile_is_exact_to_rounding():
    values, domain = case("coast")
    expected = one_solve(values, MODELS["matern"], 0, domain)
    result = gs.fill(values, MODELS["matern"], domain=domain)
    assert_same_posterior(result, *expected, mean_error=1e-9, sd_error=1e-10)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 26), st.integers(1, 26)),
    tile=st.integers(1, 30),
    model=st.sampled_from(["matern", "order 3", "anisotropic", "two-scale", "membrane", "stencil"]),
    noisy=st.booleans(),
    seed=st.integers(0, 99),
)
@example(shape=(1, 1), tile=1, model="matern", noisy=True, seed=0)
@example(shape=(1, 23), tile=3, model="order 3", noisy=False, seed=0)
@example(shape=(23, 1), tile=2, model="matern", noisy=False, seed=1)
def test_any_shape_tile_and_chunks(shape, tile, model, noisy, seed):
    rng = np.random.default_rng(seed)
    values = smooth_field(shape, seed)
    values.flat[1:][rng.random(values.size - 1) < rng.random()] = np.nan
    noise = rng.choice([0, 1e-4, 0.1, 30], shape) if noisy else np.zeros(shape)
    cuts = (np.flatnonzero(np.r_[True, rng.random(n - 1) < 0.3, True]) for n in shape)
    raster = xr.DataArray(values, dims=("y", "x")).chunk(
        dict(zip("yx", (tuple(np.diff(c).tolist()) for c in cuts), strict=True))
    )
    result = raster.gmrf.fill(MODELS[model], noise=noise, tile=max(tile, max(shape) // 8))
    assert result.posterior_mean.chunks is not None
    assert_same_posterior(result, *one_solve(values, MODELS[model], noise))


def test_worked_example():
    values = [[4, 3, 5, 1], [2, 8, np.nan, 6], [3, 5, 7, 6], [3, 6, 5, 4]]
    result = gs.fill(values, gs.Stencil([[0, -3, 0], [-1, 10, -1], [0, -3, 0]], mean=5))
    assert result.posterior_mean[1, 2] == pytest.approx(6.0)
    assert result.posterior_variance[1, 2] == pytest.approx(0.1)
    np.testing.assert_array_equal(result.observed, np.isfinite(values))
    np.testing.assert_array_equal(result.posterior_mean.where(result.observed), values)
    assert np.count_nonzero(result.posterior_variance) == 1


def test_second_order_reproduces_a_plane():
    rows, cols = np.indices(SHAPE)
    plane = 300 + 0.5 * rows - 2.0 * cols
    values = np.where(np.isnan(case("nearly all missing")[0]), np.nan, plane)
    result = gs.fill(values, gs.Intrinsic(2), tile=10, variance=False)
    np.testing.assert_allclose(result.posterior_mean, plane, atol=1e-5)
    assert "posterior_variance" not in result


@pytest.mark.parametrize("model", [None, gs.Intrinsic(1), gs.Matern(9, trend="constant")])
def test_a_constant_raster_stays_constant(model, recwarn):
    values = np.where(np.isnan(case("wide hole")[0]), np.nan, 273.15)
    np.testing.assert_allclose(gs.fill(values, model, tile=16).posterior_mean, 273.15, rtol=1e-12)


def test_rounds_repair_a_rough_factorisation_and_report_when_they_cannot(monkeypatch):
    rough = property(lambda self: Compression(112, shortest=8, tolerance=1e-3))
    monkeypatch.setattr(layout.Layout, "compression", rough)
    values, model = case("wide hole")[0], MODELS["matern"]
    mean, variance = one_solve(values, model)
    result = gs.fill(values, model, tile=16)
    assert result.attrs["rounds"] > 1
    assert_same_posterior(result, mean, variance, sd_error=0.02)
    monkeypatch.setattr(solver, "MAX_ROUNDS", 1)
    with pytest.warns(gs.ConvergenceWarning, match="may still be off"):
        result = gs.fill(values, model, tile=16)
    gaps = variance > 0
    error = np.abs(result.posterior_mean.values - mean)[gaps] / np.sqrt(variance[gaps])
    assert not result.attrs["converged"]
    assert 1e-4 < error.max() < result.attrs["remaining_error"]


@pytest.mark.parametrize("noise", [0, 0.3])
def test_trend_and_covariates_are_universal_kriging(noise, short_edges):
    shape, model = (22, 25), gs.Matern(8, 1.5)
    rows, cols = np.indices(shape)
    height = 900 + 200 * smooth_field(shape, 5, 1.5)
    values = 20 + 0.1 * rows - 0.01 * height + smooth_field(shape)
    values[4:, 9:] = np.nan
    result = gs.fill(
        values, model, noise=noise, trend="linear", covariates={"height": height}, tile=7
    )

    covariance, seen = np.linalg.inv(model.precision(shape).toarray()), np.isfinite(values).ravel()
    design = np.column_stack([np.ones(seen.size), rows.ravel(), cols.ravel(), height.ravel()])
    inverse = np.linalg.inv(covariance[seen][:, seen] + noise**2 * np.eye(seen.sum()))
    spread = np.linalg.inv(design[seen].T @ inverse @ design[seen])
    beta = spread @ design[seen].T @ inverse @ values.ravel()[seen]
    gain = covariance[:, seen] @ inverse
    left = design - gain @ design[seen]
    mean = design @ beta + gain @ (values.ravel() - design @ beta)[seen]
    variance = np.diag(covariance - gain @ covariance[seen] + left @ spread @ left.T)
    np.testing.assert_allclose(result.posterior_mean.values.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(result.posterior_variance.values.ravel(), variance, atol=1e-6)
    found = json.loads(result.attrs["coefficients"])
    assert list(found) == ["constant", "row", "column", "height"]
    np.testing.assert_allclose(list(found.values()), np.c_[beta, np.diag(spread) ** 0.5], rtol=1e-5)


def test_the_log_transform_gives_lognormal_moments():
    logs, model = case("stripes")[0], gs.TwoScale(1, 9)
    mean, variance = one_solve(logs, model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    points = np.exp(mean[..., None] + np.sqrt(variance)[..., None] * nodes)
    first, second = points @ weights / weights.sum(), points**2 @ weights / weights.sum()
    result = gs.fill(np.exp(logs), model, log=True, tile=16)
    np.testing.assert_allclose(result.posterior_mean, first, rtol=1e-7)
    np.testing.assert_allclose(result.posterior_variance, second - first**2, rtol=1e-6, atol=1e-11)
    np.testing.assert_array_equal(result.posterior_mean.where(result.observed), np.exp(logs))


@pytest.mark.parametrize("tile", [5, 11, 512])
@pytest.mark.parametrize("model", ["matern", "order 3", "plate", "stencil"])
def test_a_global_grid_wraps(model, tile, short_edges):
    values = smooth_field((18, 45))
    values[2:15, :12] = values[4:17, 33:] = np.nan
    coords = {"lat": 85.0 - 10 * np.arange(18), "lon": 8.0 * np.arange(45)}
    result = gs.fill(xr.DataArray(values, coords), MODELS[model], tile=tile)
    assert_same_posterior(result, *one_solve(values, MODELS[model], wrap=True))


@pytest.mark.parametrize("tile", [16, 512])
def test_each_slice_has_its_own_gaps_and_an_empty_one_stays_empty(tile):
    slices = [case("stripes")[0], np.full(SHAPE, np.nan), case("wide hole")[0]]
    stack = xr.DataArray(np.array(slices), dims=("time", "y", "x"), attrs={"units": "K"})
    with pytest.warns(gs.GmrfWarning, match="1 of 3 slices"):
        result = gs.fill(stack.transpose("y", "time", "x"), MODELS["matern"], tile=tile)
    assert result.posterior_mean.dims == ("y", "time", "x")
    assert (result.posterior_mean.units, result.posterior_variance.units) == ("K", "K2")
    assert result.posterior_mean.isel(time=1).isnull().all()
    for time in (0, 2):
        assert_same_posterior(result.isel(time=time), *one_solve(slices[time], MODELS["matern"]))


def test_models_are_fitted_to_each_slice_or_shared(recwarn):
    stack = np.array([case("stripes")[0], 50 * case("empty tiles")[0]])
    one, other = map(gs.load_model, json.loads(gs.fill(stack, joint=False).attrs["model"]))
    assert other.sigma > 5 * one.sigma
    shared = gs.fill(stack, shared_model=True)
    again = gs.fill(stack, shared.attrs["model"])
    np.testing.assert_allclose(shared.posterior_mean, again.posterior_mean)


def test_max_distance_limits_the_fill():
    values = case("wide hole")[0]
    result = gs.fill(values, MODELS["matern"], max_distance=4.5, tile=16)
    distance = np.linalg.norm(
        np.indices(SHAPE).T[:, :, None] - np.argwhere(np.isfinite(values)), axis=-1
    )
    mean, variance = one_solve(values, MODELS["matern"])
    far = distance.min(axis=-1).T > 4.5
    assert_same_posterior(result, np.where(far, np.nan, mean), np.where(far, np.nan, variance))


def test_schedulers_agree():
    from distributed import Client

    values = case("wide hole")[0]
    expected = one_solve(values, MODELS["matern"])
    with dask.config.set(scheduler="synchronous"):
        assert_same_posterior(gs.fill(values, MODELS["matern"], tile=16), *expected)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        for raster in (values, xr.DataArray(values).chunk(13)):
            assert_same_posterior(gs.fill(raster, MODELS["matern"], tile=16), *expected)


def on_a_line():
    values = np.full((9, 9), np.nan)
    values[range(9), range(9)] = 1.0
    return values


def lake():
    domain = np.ones((40, 90), bool)
    domain[:, 5] = False
    return {"raster": np.where(np.indices((40, 90))[1] < 5, 1.0, np.nan), "domain": domain}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": -1}, "noise must not be negative"),
        ({"noise": -np.ones((9, 9))}, "noise is negative"),
        ({"noise": np.ones((4, 4))}, "shape"),
        ({"noise": "fit"}, "needs no model"),
        ({"model": gs.Intrinsic(2)}, "too few observations"),
        ({**lake(), "model": gs.Intrinsic(1)}, "too few observations"),
        ({**lake(), "model": gs.Intrinsic(1), "tile": 30}, "too few observations"),
        ({**lake(), "model": gs.Intrinsic(2), "tile": 30}, "too few observations"),
        ({"model": 3}, "model must be"),
        ({"raster": np.full((3, 3), np.nan)}, "no observations"),
        ({"domain": np.zeros((9, 9), bool)}, "domain holds no pixel"),
        ({"trend": "linear"}, "cannot tell the trend"),
        ({"covariates": on_a_line()}, "covariate is missing"),
        ({"covariates": np.ones((9, 9))}, "everywhere"),
        ({"raster": -on_a_line(), "log": True}, "needs positive values"),
        ({"tile": 0}, "tile must be"),
        ({"max_distance": 1e6}, "at most"),
        ({"raster": xr.DataArray(on_a_line(), attrs={"flag_values": [1]})}, "class codes"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fill(**{"raster": on_a_line(), "model": gs.Matern(5), **arguments})

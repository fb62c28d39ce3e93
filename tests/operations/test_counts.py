import json

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, optimize, stats
from scipy.special import expit, logit

import gmrfscale as gs
from gmrfscale.fitting import counts as cells
from gmrfscale.inference.gaussian import laplace
from gmrfscale.models.likelihoods import LIKELIHOODS
from tests.count_support import counted, dense_laplace, keywords
from tests.gaussian_support import assert_draws_follow, smooth_field

BOTH = pytest.mark.parametrize("likelihood", ["poisson", "binomial"])


def assert_same_latent(result, mode, covariance):
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((result.latent_mean.values.ravel() - mode) / sd).max() < 1e-4
    np.testing.assert_allclose(result.latent_variance.values.ravel() ** 0.5, sd, rtol=1e-3)


@BOTH
@pytest.mark.parametrize(
    "model",
    [gs.Matern(8, 1.5, mean=-0.5), gs.TwoScale(2, 12, trend="linear"), gs.Intrinsic(sigma=0.7)],
    ids=lambda model: type(model).__name__,
)
def test_the_mode_and_variances_are_those_of_a_dense_newton_solve(likelihood, model):
    counts, sizes = counted(likelihood, (20, 23))
    result = gs.fill(counts, model, tile=8, **keywords(likelihood, sizes))
    assert result.attrs["levels"] > 1 and result.attrs["converged"]
    assert_same_latent(result, *dense_laplace(likelihood, counts, sizes, model)[:2])
    np.testing.assert_array_equal(result.observed, np.isfinite(counts) & (sizes > 0))


@pytest.mark.parametrize(
    ("likelihood", "model", "size"),
    [
        ("poisson", gs.Matern(30, 0.2, mean=-12), 1),
        ("poisson", gs.Matern(4, 6, mean=10), 1e6),
        ("binomial", gs.Matern(10, 20, mean=8), 1),
        ("binomial", gs.Matern(20, 0.3, mean=-15), 500),
    ],
)
def test_newton_converges_when_the_prior_is_far_from_the_data(likelihood, model, size):
    counts = (smooth_field((12, 12), length=2) > 0.5) * (size if likelihood == "binomial" else 9e4)
    result = gs.fill(1.0 * counts, model, **keywords(likelihood, size))
    sizes = np.full(counts.shape, size)
    assert result.attrs["converged"]
    assert_same_latent(result, *dense_laplace(likelihood, counts, sizes, model)[:2])


@pytest.mark.parametrize("sd", [0.01, 0.7, 1.49, 1.51, 4, 25])
@pytest.mark.parametrize("mean", [-9, -1, 0, 3])
def test_the_moments_of_a_probability_match_quadrature(mean, sd):
    def expected(function):
        cut = np.clip(-mean / sd, -9, 9)
        return integrate.quad(
            lambda z: function(expit(mean + sd * z)) * np.exp(-z * z / 2), -10, 10, points=[cut]
        )[0] / np.sqrt(2 * np.pi)

    first = expected(lambda p: p)
    found = LIKELIHOODS["binomial"].link.moments(np.array([float(mean)]), np.array([float(sd**2)]))
    wanted = [first, expected(lambda p: (p - first) ** 2)]
    np.testing.assert_allclose(np.ravel(found), wanted, rtol=1e-4, atol=1e-12)


def test_a_rate_has_log_normal_moments_and_not_the_units_of_its_counts():
    counts, sizes = counted("poisson", (9, 11))
    raster = xr.DataArray(counts, dims=("y", "x"), attrs={"units": "cases"})
    result = raster.gmrf.fill(gs.Matern(5), likelihood="poisson", exposure=sizes)
    rate = stats.lognorm(result.latent_variance**0.5, scale=np.exp(result.latent_mean))
    np.testing.assert_allclose(result.posterior_mean, rate.mean())
    np.testing.assert_allclose(result.posterior_variance, rate.var())
    assert "units" not in result.posterior_mean.attrs
    assert len(result.gmrf.plot().axes) == 4


@BOTH
def test_draws_follow_the_approximation(likelihood):
    (counts, sizes), model = counted(likelihood, (6, 7)), gs.Matern(5, trend="constant")
    draws = gs.sample(counts, model, size=800, **keywords(likelihood, sizes)).values
    latent = np.log(draws) if likelihood == "poisson" else logit(draws)
    assert_draws_follow(latent, *dense_laplace(likelihood, counts, sizes, model)[:2])


def test_slices_have_their_own_exposures_and_may_be_lazy():
    (counts, sizes), model = counted("poisson", (9, 11)), gs.Matern(5)
    stack = xr.DataArray([counts, counts], dims=("time", "y", "x")).chunk(x=4)
    exposures = np.array([sizes, 3 * sizes])
    result = gs.fill(stack, model, likelihood="poisson", exposure=exposures, variance=False)
    assert set(result) == {"posterior_mean", "latent_mean", "observed"}
    for found, exposure in zip(result.latent_mean.values, exposures, strict=True):
        mode = dense_laplace("poisson", counts, exposure, model)[0]
        np.testing.assert_allclose(found.ravel(), mode, atol=1e-4)


@BOTH
def test_a_fit_maximises_the_dense_marginal_likelihood(likelihood):
    counts, sizes = counted(likelihood, (12, 13))

    def marginal(x):
        model = gs.Matern(*np.exp(x), trend="constant")
        return dense_laplace(likelihood, counts, sizes, model)[2]

    model = gs.fit(counts, anisotropy=False, **keywords(likelihood, sizes))
    found = np.log([model.range, model.sigma])
    best = optimize.minimize(lambda x: -marginal(x), [1.5, 0], method="Nelder-Mead", tol=0.01)
    assert marginal(found) > -best.fun - 0.02
    assert model.fit["log_likelihood"] == pytest.approx(marginal(found), abs=0.01)
    sizing = {"exposure" if likelihood == "poisson" else "trials": sizes}
    assert "latent_mean" in gs.fill(counts, model.to_json(), **sizing)


@pytest.mark.parametrize(("length", "step"), [(8, 1), (120, 4)])
@pytest.mark.slow
def test_a_raster_beyond_the_sample_is_fitted_on_cells_that_suit_it(monkeypatch, length, step):
    monkeypatch.setattr(cells, "MAX_CELLS", 6400)
    truth = gs.Matern(length, 0.8, mean=1)
    latent = gs.simulate(truth, (320, 320), seed=1).values[0]
    model = gs.fit(1.0 * np.random.default_rng(0).poisson(np.exp(latent)), likelihood="poisson")
    assert model.fit["cell_size"] == step and model.fit["cells"] <= 6400
    # Only their ratio is well determined when the raster is a few ranges wide.
    assert model.sigma / model.range == pytest.approx(0.8 / length, rel=0.2)
    assert model.range == pytest.approx(length, rel=0.15 if step == 1 else 0.5)


@pytest.mark.slow
def test_clouds_are_predicted_from_6000_pixels(data):
    cloud = gs.open_raster(data / "gaps/modis_cloud_binary.tif").values
    chosen = np.random.default_rng(0).choice(cloud.size, 6000, replace=False)
    given = np.isin(np.arange(cloud.size), chosen).reshape(cloud.shape)
    result = gs.fill(np.where(given, cloud, np.nan), likelihood="binomial")
    chance, truth = result.posterior_mean.values[~given], cloud[~given] == 1
    pairs = truth.sum() * (~truth).sum()
    assert np.mean((chance - truth) ** 2) <= 0.09
    assert stats.mannwhitneyu(chance[truth], chance[~truth]).statistic / pairs >= 0.95
    assert json.loads(result.attrs["model"])["fit"]["likelihood"] == "binomial"


def test_stopping_short_is_not_silent(monkeypatch):
    monkeypatch.setattr(laplace, "MAX_STEPS", 1)
    with pytest.warns(gs.ConvergenceWarning, match="Newton steps"):
        result = gs.fill(counted("poisson", (9, 11))[0], gs.Matern(5), likelihood="poisson")
    assert not result.attrs["converged"]


POISSON, BINOMIAL = {"likelihood": "poisson"}, {"likelihood": "binomial"}


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -1], POISSON, "whole numbers, zero or more"),
        ([1, 0.5], BINOMIAL, "whole numbers, zero or more"),
        ([1, 2], BINOMIAL, "more than its trials"),
        ([1, 2], POISSON | {"exposure": np.array([[1, 0]])}, "more than its exposure"),
        ([1, 2], POISSON | {"exposure": np.array([[1, np.nan]])}, "missing or negative"),
        ([1, 2], POISSON | {"exposure": 0}, "must be positive"),
        ([1, 2], BINOMIAL | {"trials": 2.5}, "whole number"),
        ([1, 2], BINOMIAL | {"trials": np.array([[2.5, 3]])}, "trials must be whole"),
        ([1, 2], POISSON | {"trials": 3}, "needs likelihood='binomial'"),
        ([1, 2], {"exposure": 3}, "needs likelihood='poisson'"),
        ([1, 2], POISSON | {"noise": 0.1}, "noise cannot be combined"),
        ([1, 2], POISSON | {"log": True}, "log cannot be combined"),
        ([1, 2], POISSON | {"method": "gibbs"}, "cannot be combined"),
        ([1, 2], {"likelihood": "gamma"}, "must be one of"),
        ([0, 0], POISSON | {"trend": "constant"}, "Every count is 0"),
        ([1, 1], BINOMIAL | {"model": None}, "Every trial is a success"),
        ([1, 0], POISSON | {"model": gs.Matern(3, fit=BINOMIAL)}, "was fitted with"),
    ],
)
def test_impossible_input_is_refused(values, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fill(np.array([values], float), **{"model": gs.Matern(3)} | options)

import json
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import special

import gmrfscale as gs
from gmrfscale.fitting.parameters import explore
from tests.count_support import counted, dense_laplace, keywords
from tests.gaussian_support import smooth_field

SHAPE = (8, 10)


@cache
def unit(length):
    return np.linalg.inv(gs.Matern(length).precision(SHAPE).toarray())


def dense_gaussian(values, model, noise):
    """Return the mean, the variance and the log-likelihood, from the covariance matrix."""
    seen, covariance = np.isfinite(values).ravel(), model.sigma**2 * unit(model.range)
    y, among = values.ravel()[seen] - model.mean, covariance[np.ix_(seen, seen)]
    inverse = np.linalg.inv(among + noise**2 * np.eye(y.size))
    gain = covariance[:, seen] @ inverse
    variance = covariance.diagonal() - (gain * covariance[:, seen]).sum(axis=1)
    return model.mean + gain @ y, variance, (np.linalg.slogdet(inverse)[1] - y @ inverse @ y) / 2


def quadrature(solve, found, nodes):
    """Return the mixed mean and variance, and each parameter's quantiles, on a full grid.

    `found` gives the priors' medians, and a box that is checked to hold all the mass.
    """
    axes = []
    for each in found.values():
        low, high = np.log([each["low"], each["high"]])
        axes.append(np.linspace(low - 0.7 * (high - low), high + 0.7 * (high - low), nodes))
    points = np.array(list(product(*axes)))
    solved = [solve(**dict(zip(found, np.exp(point), strict=True))) for point in points]
    means, variances, fits = map(np.array, zip(*solved, strict=True))
    fits -= ((points - np.log([each["prior_median"] for each in found.values()])) ** 2).sum(1) / 4.5
    weights = np.exp(fits - fits.max()) / np.exp(fits - fits.max()).sum()
    mean, quantiles = weights @ means, []
    for number, axis in enumerate(axes):
        mass = (
            np.moveaxis(weights.reshape([nodes] * len(axes)), number, 0).reshape(nodes, -1).sum(1)
        )
        assert max(mass[0], mass[-1]) < 2e-3
        edges = axis + (axis[1] - axis[0]) / 2
        quantiles.append(np.interp([0.025, 0.5, 0.975], np.cumsum(mass), edges))
    return mean, weights @ (variances + (means - mean) ** 2), np.array(quantiles)


def assert_matches(result, prefix, solve, nodes, tolerance):
    found = json.loads(result.attrs["parameters"])
    mean, variance, quantiles = quadrature(solve, found, nodes)
    free = variance > 1e-9
    sd = np.sqrt(variance[free])
    errors = {
        "mean": np.abs(result[f"{prefix}_mean"].values.ravel() - mean)[free] / sd,
        "sd": np.abs(result[f"{prefix}_variance"].values.ravel()[free] ** 0.5 / sd - 1),
    }
    ours = np.log([[each[key] for key in ("low", "median", "high")] for each in found.values()])
    assert max(each.max() for each in errors.values()) < tolerance
    assert (np.abs(ours - quantiles) < 0.05 * np.ptp(quantiles, axis=1)[:, None]).all()
    return sd, free


def scattered(noise=0.0, share=0.3):
    rng = np.random.default_rng(1)
    values = smooth_field(SHAPE, length=1.2) + noise * rng.normal(size=SHAPE)
    return np.where(rng.random(SHAPE) < share, values, np.nan)


def test_a_gaussian_mixture_matches_quadrature_and_one_model_does_not():
    values, model = scattered(), gs.Matern(30, 5)
    result = gs.fill(values, model, integrate=True, tile=5)
    sd, free = assert_matches(
        result, "posterior", lambda **p: dense_gaussian(values, replace(model, **p), 0), 31, 0.01
    )
    plain = gs.fill(values, result.attrs["model"])
    assert np.abs(plain.posterior_variance.values.ravel()[free] ** 0.5 / sd - 1).max() > 0.03
    seen = np.isfinite(values)
    assert (result.posterior_mean.values[seen] == values[seen]).all()
    assert (result.posterior_variance.values[seen] == 0).all()
    priors = {k: v["prior_median"] for k, v in json.loads(result.attrs["parameters"]).items()}
    assert priors == pytest.approx({"range": 2.5, "sigma": np.ptp(values[seen]) / 4})


@pytest.mark.slow
def test_a_fitted_noise_is_integrated_too():
    values, model = scattered(0.5, 0.9), gs.Matern(5, fit={"noise": 0.3})
    result = gs.fill(values, model, noise="fit", integrate=True)

    def solve(noise, **parameters):
        return dense_gaussian(values, replace(model, **parameters), noise)

    assert_matches(result, "posterior", solve, 25, 0.05)


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_mixture_for_counts_matches_quadrature(likelihood):
    (counts, sizes), model = counted(likelihood, SHAPE), gs.Matern(5, trend="constant")
    result = gs.fill(counts, model, integrate=True, **keywords(likelihood, sizes))

    def solve(**parameters):
        mode, covariance, fit = dense_laplace(
            likelihood, counts, sizes, replace(model, **parameters)
        )
        return mode, covariance.diagonal(), fit

    assert_matches(result, "latent", solve, 21, 0.03)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 4])
def test_the_design_of_a_skewed_density_has_its_moments(dimensions):
    mixing, shape = np.tril(np.ones((dimensions, dimensions))), 6.0

    def log_density(x):
        logs = np.linalg.solve(mixing, x)
        return (shape * logs - np.exp(logs)).sum()

    design = explore(log_density, np.zeros(dimensions), np.tile([-20, 20], (dimensions, 1)), 3)
    assert design.complete and len(design.points) <= 40
    logs = np.linalg.solve(mixing, design.points.T)
    np.testing.assert_allclose(logs @ design.weights, special.digamma(shape), atol=0.01)
    covariance = np.cov(logs, aweights=design.weights, ddof=0) / special.polygamma(1, shape)
    np.testing.assert_allclose(covariance, np.eye(dimensions), atol=0.06)


def test_a_model_without_parameters_is_refused():
    with pytest.raises(gs.InputError, match="integrate needs"):
        gs.fill(scattered(), gs.Stencil([[0, -1, 0], [-1, 5, -1], [0, -1, 0]]), integrate=True)

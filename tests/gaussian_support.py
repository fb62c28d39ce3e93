"""Oracles for Gaussian posteriors. They use a model's precision and nothing else of the package."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
from scipy.ndimage import gaussian_filter


def smooth_field(shape, seed=0, length=4.0):
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.normal(size=shape), length, mode="wrap")
    return field / (field.std() or 1) + 0.02 * rng.normal(size=shape)


def one_solve(values, model, noise=0.0, domain=None, wrap=False):
    """Return the posterior mean and variance from one dense factorisation of the whole raster."""
    domain = np.ones(values.shape, bool) if domain is None else domain
    prior = model.precision(values.shape, domain, wrap=wrap)
    y, sd = values[domain] - model.mean, np.broadcast_to(noise, values.shape)[domain]
    exact = np.isfinite(y) & (sd == 0)
    weight = np.where(np.isfinite(y) & ~exact, 1 / np.where(sd > 0, sd, 1) ** 2, 0)[~exact]
    x, spread = np.where(exact, y, 0), np.zeros(y.size)
    if not exact.all():
        factor = cholesky(prior[~exact][:, ~exact].toarray() + np.diag(weight))
        rhs = weight * np.nan_to_num(y[~exact]) - (prior @ x)[~exact]
        x[~exact] = cho_solve((factor, False), rhs)
        spread[~exact] = (lapack.dtrtri(factor)[0] ** 2).sum(axis=1)
    mean, variance = np.full((2, *values.shape), np.nan)
    mean[domain], variance[domain] = np.where(exact, values[domain], x + model.mean), spread
    return mean, variance


def assert_same_posterior(result, mean, variance, *, mean_error=1e-3, sd_error=1e-4):
    """Errors are the worst pixel's, relative to its posterior sd."""
    found_mean, found_variance = result.posterior_mean.values, result.posterior_variance.values
    np.testing.assert_array_equal(np.isnan(found_mean), np.isnan(mean))
    np.testing.assert_allclose(np.sqrt(found_variance), np.sqrt(variance), rtol=sd_error)
    excess = np.abs(found_mean - mean) - mean_error * np.sqrt(variance)
    assert np.nanmax(excess) <= 0


def dense_posterior(values, model, noise=0.0):
    """Return the flat posterior mean and covariance. A trend's coefficients have a flat prior."""
    prior, y = model.precision(values.shape).toarray(), values.ravel() - model.mean
    if model.trend:
        plane = np.column_stack([np.ones(y.size), *np.indices(values.shape).reshape(2, -1)])
        pull = prior @ plane[:, : 3 if model.trend == "linear" else 1]
        prior = prior - pull @ np.linalg.solve(plane[:, : pull.shape[1]].T @ pull, pull.T)
    seen = np.isfinite(y)
    free, weight = ~seen | (noise > 0), seen / (noise or 1) ** 2 * (noise > 0)
    covariance, x = np.zeros(prior.shape), np.where(free, 0, y)
    covariance[np.ix_(free, free)] = np.linalg.inv((prior + np.diag(weight))[np.ix_(free, free)])
    return model.mean + x + covariance @ (weight * np.nan_to_num(y) - prior @ x), covariance


def assert_draws_follow(draws, mean, covariance):
    """Whitened, the draws must have mean 0 and unit covariance, within Monte Carlo error."""
    deviations, free = draws.reshape(len(draws), -1) - mean, covariance.diagonal() > 1e-14
    np.testing.assert_allclose(deviations[:, ~free], 0, atol=1e-6)
    variances, axes = np.linalg.eigh(covariance[np.ix_(free, free)])
    kept = variances > 1e-10 * variances.max()
    white = deviations[:, free] @ axes[:, kept] / np.sqrt(variances[kept])
    count, size = white.shape
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    errors = (white.T @ white / count - np.eye(size)) / np.sqrt((1 + np.eye(size)) / count)
    assert np.abs(errors).max() < 5.5
    assert abs(np.trace(errors)) < 4.5 * np.sqrt(size)

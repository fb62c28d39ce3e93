"""Likelihoods and held-out predictions of patches, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import gmrfscale as gs
from gmrfscale.models.spectral import line_spectrum, semivariance
from gmrfscale.solvers.holdout import Holdout
from gmrfscale.solvers.likelihood import PatchLikelihood, PseudoLikelihood
from gmrfscale.solvers.patch import Candidate, Patch
from gmrfscale.solvers.scores import crps, interval_score

SHAPE = (11, 13)
MODELS = [
    gs.Matern(5, 2),
    gs.Matern(4, 0.5, order=3, ratio=2, angle=120),
    gs.TwoScale(1.5, 9, 3, ratio=3, angle=30),
]


def make_patch(*, regressors=0, ragged=False, missing=0.3, shape=SHAPE, **more):
    rng = np.random.default_rng(0)
    domain = rng.random(shape) > 0.15 * ragged
    seen = domain & (rng.random(shape) > missing)
    data = rng.normal(size=(1 + regressors, *shape))
    return Patch(data, seen.astype(int), np.zeros(shape), domain, probes=data, **more)


def covariance(model, patch, noise=0.0):
    """Return the covariance of all the patch's cells, noise included."""
    inside, result = patch.domain.ravel(), np.zeros((patch.domain.size,) * 2)
    precision = model.precision(patch.domain.shape, patch.domain).toarray()
    result[np.ix_(inside, inside)] = np.linalg.inv(precision)
    return result + noise**2 * np.eye(inside.size)


def density(values, full, marks):
    marks = marks.ravel()
    return multivariate_normal(cov=full[np.ix_(marks, marks)]).logpdf(values.ravel()[marks])


@pytest.mark.parametrize("shape", [SHAPE, (1, 6), (6, 1), (5, 2), (26, 26)])
@pytest.mark.parametrize("model", MODELS)
def test_the_precision_is_the_sum_over_its_roots(model, shape):
    region = make_patch(ragged=True, shape=shape).region()
    expected = sum(root.T @ root for root in model.window_roots(region)).toarray()
    np.testing.assert_allclose(model.window_precision(region).toarray(), expected, atol=1e-10)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("model", MODELS)
def test_likelihood_is_the_dense_one_at_the_best_coefficients(model, noise):
    patch = make_patch(regressors=2, ragged=True)
    full, seen = covariance(model, patch, noise), patch.observed.ravel()
    y, *columns = patch.data[:, patch.observed]
    weighted = np.linalg.solve(full[np.ix_(seen, seen)], np.transpose(columns)).T
    best = np.linalg.solve(weighted @ np.transpose(columns), weighted @ y)
    residual = patch.data[0] - np.tensordot(best, patch.data[1:], 1)
    found = PatchLikelihood(patch).evidence(Candidate(model, noise))
    np.testing.assert_allclose(found.regression()[0], best, rtol=1e-7)
    assert found.log_likelihood() == pytest.approx(density(residual, full, seen), rel=1e-8)


def test_a_cut_patch_is_conditioned_on_its_rim():
    patch, model = make_patch(cuts=(True, False, True, True)), MODELS[2]
    full, boundary = covariance(model, patch), patch.observed & patch.boundary(3)
    expected = density(patch.data[0], full, patch.observed) - density(patch.data[0], full, boundary)
    assert PatchLikelihood(patch).evidence(Candidate(model)).log_likelihood() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("order", [1, 2])
def test_intrinsic_likelihood_uses_the_generalised_determinant(order):
    patch, model = make_patch(), gs.Intrinsic(order, sigma=1.7)
    q, seen = model.precision(SHAPE).toarray(), patch.observed.ravel()
    positive = np.linalg.eigvalsh(q)[2 * order - 1 :]
    gaps, link = q[np.ix_(~seen, ~seen)], q[np.ix_(~seen, seen)]
    marginal, y = (
        q[np.ix_(seen, seen)] - link.T @ np.linalg.solve(gaps, link),
        patch.data[0].ravel(),
    )
    twice = np.log(positive).sum() - np.linalg.slogdet(gaps)[1] - y[seen] @ marginal @ y[seen]
    twice -= (seen.sum() - 2 * order + 1) * np.log(2 * np.pi)
    assert PatchLikelihood(patch).evidence(Candidate(model)).log_likelihood() == pytest.approx(
        twice / 2
    )


def test_pseudo_likelihood_multiplies_the_full_conditionals():
    patch, model = make_patch(missing=0), MODELS[0]
    full, y = covariance(model, patch), patch.data[0]
    whole = density(y, full, patch.observed)
    expected = sum(whole - density(y, full, np.arange(y.size) != n) for n in range(y.size))
    found = PseudoLikelihood(patch).evidence(Candidate(model))
    assert found.log_likelihood() == pytest.approx(expected)


@pytest.mark.parametrize("regressors", [0, 1])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_hidden_cells_are_kriged(noise, regressors):
    patch, model = make_patch(regressors=regressors, ragged=True), MODELS[2]
    hidden = patch.observed & (np.random.default_rng(1).random(SHAPE) < 0.3)
    # A very wide prior on the coefficient gives universal kriging.
    y, columns = patch.data[0].ravel(), patch.data[1:].reshape(regressors, hidden.size)
    full = covariance(model, patch, noise) + 1e7 * columns.T @ columns
    given, asked = (patch.observed & ~hidden).ravel(), hidden.ravel()
    gain = np.linalg.solve(full[np.ix_(given, given)], full[np.ix_(given, asked)]).T
    error, variance = next(Holdout(patch, hidden, hidden).predict([Candidate(model, noise)]))
    np.testing.assert_allclose(error, y[asked] - gain @ y[given], atol=1e-4)
    left = full[np.ix_(asked, asked)] - gain @ full[np.ix_(given, asked)]
    np.testing.assert_allclose(variance, left.diagonal(), rtol=1e-4)


@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize("model", MODELS)
def test_the_errors_change_as_when_they_are_solved_for_again(model, step):
    patch = make_patch(ragged=True, step=step)
    hidden = patch.observed & (np.random.default_rng(1).random(SHAPE) < 0.3)
    name, holdout = (
        "range" if hasattr(model, "range") else "short_range",
        Holdout(patch, *[hidden] * 2),
    )
    changes = {name: 1.0001 * getattr(model, name)}, {"ratio": 1.0001 * model.ratio}
    here, *nearby = (Candidate(replace(model, **change)) for change in ({}, *changes))
    errors = np.array([found[0] for found in holdout.predict([here, *nearby])])
    np.testing.assert_allclose(holdout.changes(here, nearby), errors[1:] - errors[0], atol=2e-7)
    assert np.abs(errors[1:] - errors[0]).max(axis=1).min() > 2e-6


@pytest.mark.parametrize("model", MODELS)
def test_second_moments_match_a_large_torus(model):
    waves = 2 * np.pi * np.fft.fftfreq(256)
    power = 1 / model.spectrum(waves[:, None], waves)
    by_lag = np.fft.ifft2(power).real
    lags = np.array([(0, 1), (1, 1), (2, -2), (8, 0), (-16, 16), (0, 64)])
    expected = by_lag[0, 0] - by_lag[tuple(lags.T)]
    np.testing.assert_allclose(semivariance(model, lags), expected, rtol=5e-3)
    lines = power.mean(axis=0)[1:128:9], power.mean(axis=1)[1:128:9]
    np.testing.assert_allclose(line_spectrum(model, waves[1:128:9]), lines, rtol=1e-2)


@pytest.mark.parametrize(("error", "sd"), [(0.3, 1.0), (-4.0, 0.7)])
def test_crps_is_its_integral(error, sd):
    below = quad(lambda x: norm.cdf(x, scale=sd) ** 2, -np.inf, error)[0]
    above = quad(lambda x: norm.sf(x, scale=sd) ** 2, error, np.inf)[0]
    assert crps(np.array(error), np.array(sd)) == pytest.approx(below + above)


def test_scores_of_certain_and_missed_predictions():
    np.testing.assert_allclose(crps(np.array([0.0, -2.0]), np.zeros(2)), [0, 2])
    found = interval_score(np.array([0.0, 1.5, -2.0]), -np.ones(3), np.ones(3))
    np.testing.assert_allclose(found, [2, 22, 42])

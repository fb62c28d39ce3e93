import json

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import cKDTree

import gmrfscale as gs
from gmrfscale.inference.edges import mode, settling
from gmrfscale.windows import Window


def fields(shape, noise, seed=0, count=8):
    """Return a piecewise-constant scene, and the same with noise."""
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0, 1, (count, 2)) * shape
    nearest = cKDTree(centres).query(np.indices(shape).reshape(2, -1).T)[1]
    truth = rng.normal(size=count)[nearest].reshape(shape)
    return truth, truth + noise * rng.normal(size=shape)


def error(result, truth):
    return float(np.sqrt(np.mean((result.posterior_mean.values - truth) ** 2)))


def test_the_error_is_clearly_below_that_of_the_best_gaussian_model():
    truth, noisy = fields((64, 64), 0.25)
    scales = np.geomspace(0.05, 1, 9)
    gaussians = [gs.Intrinsic(order, sigma=s) for order in (1, 2) for s in scales]
    gaussians += [gs.Matern(r, s, mean=truth.mean()) for r in (8, 16, 32) for s in (0.5, 1, 2)]
    best = min(error(gs.fill(noisy, each, noise=0.25, variance=False), truth) for each in gaussians)
    result = gs.fill(noisy, gs.GemanMcClure(), noise="fit")
    assert error(result, truth) < best / 2
    assert result.attrs["noise"] == pytest.approx(0.25, rel=0.1)
    steps = np.abs(np.diff(truth, axis=1))
    assert result.edges.values[:, 1:][steps > 1.5].mean() > 0.9 > 0.1 > np.median(result.edges)
    assert len(result.gmrf.plot().axes) == 3


@pytest.mark.parametrize(("noise", "wrap"), [(0.2, False), (0, False), (0.2, True)])
def test_the_result_is_the_gaussian_posterior_given_its_own_weights(monkeypatch, noise, wrap):
    monkeypatch.setattr(mode, "SOLVER_TILE", 8)
    values, domain = fields((18, 24), noise)[1], np.ones((18, 24), bool)
    values[7:10], domain[:3, 4:9] = np.nan, False
    coords = {"lat": np.linspace(80, -80, 18), "lon": np.arange(24) * 15.0}
    raster = xr.DataArray(values, coords) if wrap else values
    result = gs.fill(raster, gs.GemanMcClure(0.1, 0.25), noise=noise, domain=domain)
    assert result.attrs["levels"] > 1 and result.attrs["variance_given"] == "the edges found"
    assert np.isnan(result.edges.values[~domain]).all()

    number = np.where(domain, np.cumsum(domain).reshape(domain.shape) - 1, -1)
    across = np.column_stack([number, number[:, 0]]) if wrap else number
    pairs = np.hstack([[n[:-1].ravel(), n[1:].ravel()] for n in (number, across.T)])
    one, other = np.eye(domain.sum())[pairs[:, pairs.min(axis=0) >= 0]]
    x, y = result.posterior_mean.values[domain], values[domain]
    weights = ((1 + ((one - other) @ x / 0.25) ** 2) ** -2 + 1e-4) / 0.1**2
    precision = np.isfinite(y) / (noise or 1e-7) ** 2
    covariance = np.linalg.inv((one - other).T * weights @ (one - other) + np.diag(precision))
    np.testing.assert_allclose(x, covariance @ (precision * np.nan_to_num(y)), atol=2e-3)
    sd = result.posterior_variance.values[domain] ** 0.5
    np.testing.assert_allclose(sd, covariance.diagonal() ** 0.5, rtol=0.01, atol=1e-6)


def test_creeping_edges_are_followed_within_blocks_and_the_energy_falls(monkeypatch):
    monkeypatch.setattr(mode, "SOLVER_TILE", 24)
    monkeypatch.setattr(mode, "_SWEEPS_A_ROUND", 4)
    values, model, totals, passes = fields((40, 50), 0.2)[1], gs.GemanMcClure(0.08, 0.2), [], []
    values[15:22] = np.nan
    run = settling.Settling.store

    def recorded(step, *arguments):
        if not any(step is each for each in passes):
            passes.append(step)
            field = step.field.read(Window(0, 40, 0, 50))
            prior = sum(energy(np.diff(field, axis=axis), 0.08, 0.2).sum() for axis in (0, 1))
            totals.append(prior + np.nansum((field - values) ** 2) / (2 * 0.2**2))
        run(step, *arguments)

    monkeypatch.setattr(settling.Settling, "store", recorded)
    rounds = gs.fill(values, model, noise=0.2, variance=False).attrs["iterations"]
    assert np.diff(totals).max() < 1e-9 and totals[1] < totals[0] - 1
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 0)
    assert gs.fill(values, model, noise=0.2, variance=False).attrs["iterations"] > 3 * rounds


def energy(difference, sigma, threshold):
    return (difference / sigma) ** 2 / 2 * (1 / (1 + (difference / threshold) ** 2) + 1e-4)


def assert_follows(draws, nodes, density):
    """The Kolmogorov distance of independent draws passes 2 / sqrt(size) once in 1500 times."""
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    found = np.searchsorted(np.sort(draws), nodes) / len(draws)
    assert np.abs(found - cumulative).max() < 2 / np.sqrt(len(draws))


def test_the_chains_match_quadrature_on_a_noisy_square():
    values, nodes = np.array([[0.0, 0.2], [1.1, 1.6]]), np.linspace(-3, 4.5, 301)
    draws = gs.sample(values, gs.GemanMcClure(0.25, 0.5), noise=0.5, size=1500, sweeps=120)
    link = np.exp(-energy(nodes[:, None] - nodes, 0.25, 0.5))
    ring = [np.exp(-2 * (nodes - y)[:, None] ** 2) * link for y in values.ravel()[[0, 1, 3, 2]]]
    for turn, (row, col) in enumerate([(0, 0), (0, 1), (1, 1), (1, 0)]):
        density = np.linalg.multi_dot(ring[turn:] + ring[:turn]).diagonal()
        assert_follows(draws.values[:, row, col], nodes, density)
    assert 0.2 < draws.attrs["acceptance_rate"] < 0.8


def test_a_gap_on_an_edge_takes_either_side():
    values = np.array([[0, 0, 0], [0, np.nan, 2], [2, 2.1, 2]])
    draws = gs.sample(values, gs.GemanMcClure(0.1, 0.35), size=1000, sweeps=150).values
    nodes = np.linspace(-40, 40, 16001)
    density = np.exp(-energy(nodes[:, None] - [0, 0, 2, 2.1], 0.1, 0.35).sum(axis=1))
    assert_follows(draws[:, 1, 1], nodes, density)
    assert (draws[:, np.isfinite(values)] == values[np.isfinite(values)]).all()


@pytest.mark.parametrize("wrap", [False, True])
def test_the_mode_and_the_chains_do_not_depend_on_the_tiling(wrap):
    values, model = fields((130, 135), 0.2)[1], gs.GemanMcClure(0.06, 0.18)
    values[60:66] = np.nan
    coords = {"lat": np.linspace(80, -80, 130), "lon": np.arange(135) * 360 / 135}
    raster = xr.DataArray(values, coords if wrap else None, ("lat", "lon") if wrap else ("y", "x"))
    whole = gs.sample(raster, model, noise=0.2, size=1, sweeps=60)
    tiled = gs.sample(raster.chunk(50), model, noise=0.2, size=2, sweeps=60, tile=70)
    np.testing.assert_allclose(tiled[0], whole[0], atol=1e-9)
    assert np.abs(tiled[1] - whole[0]).mean() > 0.01


def test_each_slice_gets_its_own_scales():
    values = fields((20, 20), 0.2)[1]
    result = gs.fill(
        np.array([values, 64 * values]), gs.GemanMcClure(), noise="fit", variance=False
    )
    first, second = (gs.load_model(each) for each in json.loads(result.attrs["model"]))
    assert second.sigma == pytest.approx(64 * first.sigma)
    np.testing.assert_allclose(result.posterior_mean[1], 64 * result.posterior_mean[0], atol=1e-6)


def test_stopping_short_is_not_silent(monkeypatch):
    values = fields((60, 60), 0.2)[1]
    with pytest.warns(gs.ConvergenceWarning, match="have not settled"):
        gs.sample(values, gs.GemanMcClure(0.06, 0.1), noise=0.2, sweeps=2, size=4)
    monkeypatch.setattr(mode, "MAX_ROUNDS", 1)
    monkeypatch.setattr(mode, "_SWEEPS_A_ROUND", 1)
    with pytest.warns(gs.ConvergenceWarning, match="reweighting"):
        gs.fill(values, gs.GemanMcClure(), noise=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "No two neighbouring pixels"),
        ({"trend": "linear"}, "trend cannot be combined"),
        ({"likelihood": "poisson"}, "likelihood.* cannot be combined"),
        ({"integrate": True}, "integrate cannot be combined"),
        ({"method": "gibbs"}, "cannot be combined"),
        ({"sweeps": 10}, "sweeps is for Markov chains"),
    ],
)
def test_what_the_model_cannot_do_is_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fill(np.array([[1.0, np.nan, 2.0]]), gs.GemanMcClure(), **options)

"""Points as the data of every verb, and counts at points, against dense algebra."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import gmrfscale as gs
from gmrfscale.inference.validation import points as validation
from gmrfscale.inference.validation.tally import averages, count_scores
from gmrfscale.models.likelihoods import LIKELIHOODS
from tests.batch_support import invoke
from tests.count_support import counted, keywords
from tests.gaussian_support import assert_draws_follow, smooth_field
from tests.linear_support import kriged, placed, point_rows

SHAPE = (12, 14)
LIKE = placed(np.zeros(SHAPE))
MODEL = gs.Matern(6, 1.5, mean=0.5)
BOTH = pytest.mark.parametrize("likelihood", ["poisson", "binomial"])


def stations(count=30, shape=SHAPE, seed=0, wrap=False):
    """Return a table of measurements and counts, and its observation matrix."""
    rng = np.random.default_rng(seed)
    rows, cols = rng.uniform(0, np.subtract(shape, (1, not wrap)), (count, 2)).T
    operator = point_rows(rows, cols, shape, wrap)
    field, n = operator @ smooth_field(shape, seed).ravel(), rng.integers(1, 9, count)
    table = {"x": cols + 0.5, "y": shape[0] - rows - 0.5, "z": field + rng.normal(0, 0.2, count)}
    table |= {"poisson": rng.poisson(n * np.exp(field)), "binomial": rng.binomial(n, expit(field))}
    return pd.DataFrame(table | {"n": n, "sd": rng.uniform(0.1, 0.4, count)}), operator


def left_out(model, shape, operator, values, noise, **more):
    """Return each observation's mean and variance, kriged from all the others."""
    found = []
    for others, row in zip(~np.eye(len(values), dtype=bool), operator, strict=True):
        given = operator[others], values[others], noise[others]
        mean, covariance = kriged(model, shape, given, **more)
        found.append([row @ mean, row @ covariance @ row])
    return np.transpose(found)


@pytest.mark.parametrize(
    ("noise", "trend", "tile"), [("sd", None, None), (0.2, "linear", 5), (0, "constant", 5)]
)
def test_leave_one_out_matches_kriging_without_each_point(noise, trend, tile):
    table, operator = stations()
    sd = table.sd.values if noise == "sd" else np.full(30, noise)
    plane = np.column_stack([np.ones(operator.shape[1]), *np.indices(SHAPE).reshape(2, -1)])
    terms = plane[:, : {None: 0, "constant": 1, "linear": 3}[trend]]
    mean, variance = left_out(MODEL, SHAPE, operator, table.z.values, sd, regressors=terms)
    scores = table.gmrf.validate(MODEL, value="z", like=LIKE, noise=noise, trend=trend, tile=tile)
    np.testing.assert_allclose(scores.predicted, mean, atol=1e-3)
    np.testing.assert_allclose(scores.sd, np.sqrt(variance + sd**2), rtol=1e-3)
    assert scores.rmse == pytest.approx(np.sqrt(np.mean((mean - table.z) ** 2)), rel=1e-3)
    assert scores.pixels == 30 and scores.attrs["converged"]


def test_leave_one_out_crosses_the_seam_of_a_globe():
    shape = (8, 12)
    table, operator = stations(20, shape, wrap=True)
    table = table.assign(x=30 * table.x % 360, y=30 * table.y / 2 - 60)
    like = placed(np.zeros(shape), 30)
    like = like.assign_coords(y=like.y / 2 - 60).rio.write_crs("EPSG:4326")
    scores = gs.validate(table, MODEL, value="z", like=like, noise=0.2)
    mean, _ = left_out(MODEL, shape, operator, table.z.values, np.full(20, 0.2), wrap=True)
    assert (table.x > 345).any()
    np.testing.assert_allclose(scores.predicted, mean, atol=1e-3)


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_points_that_share_a_probe_hardly_disturb_each_other(noise):
    shape, count = (30, 30), 500
    table, operator = stations(count, shape)
    covariance = operator @ np.linalg.solve(MODEL.precision(shape).toarray(), operator.T)
    inverse = np.linalg.inv(covariance + noise**2 * np.eye(count))
    scores = gs.validate(table, MODEL, value="z", like=placed(np.zeros(shape)), noise=noise)
    errors = inverse @ (table.z - MODEL.mean) / inverse.diagonal()
    assert count > 3 * validation.MAX_PROBES
    np.testing.assert_allclose(scores.sd, inverse.diagonal() ** -0.5, rtol=2e-3)
    np.testing.assert_allclose(scores.observed - scores.predicted, errors, rtol=4e-3)


@pytest.mark.filterwarnings("ignore:The model is fitted to only", "ignore:Fold")
@pytest.mark.parametrize("options", [{}, {"model": MODEL, "log": True, "noise": "sd"}])
def test_a_fold_is_predicted_as_grid_and_predict_would(options):
    table = stations(40)[0].set_index(np.arange(100, 140))
    table["z"] = np.exp(table.z)
    scores = gs.validate(table, value="z", like=LIKE, folds=3, **options)
    held = scores.fold.values == 1
    result = gs.grid(table[~held], value="z", like=LIKE, **options)
    for label, row in table[held][:3].iterrows():
        noise = row.sd if options else None
        expected, found = (
            gs.predict(result, table.loc[[label]], noise=noise),
            scores.sel(point=label),
        )
        assert float(found.predicted) == pytest.approx(expected["mean"].item(), rel=1e-6)
        assert float(found.sd) == pytest.approx(expected.sd.item(), rel=1e-6)
    # Compact groups: a point's nearest neighbour is nearly always in its own fold.
    apart = np.hypot(*(np.subtract.outer(table[n].values, table[n].values) for n in "xy"))
    assert np.mean(scores.fold.values[apart.argsort(axis=1)[:, 1]] == scores.fold.values) > 0.8
    assert isinstance(json.loads(scores.attrs["model"]), dict if options else list)


def test_points_outside_the_domain_are_not_scored():
    table, domain = stations()[0], placed(np.indices(SHAPE)[1] < 9)
    with pytest.warns(gs.GmrfWarning, match="outside the domain"):
        scores = gs.validate(table, MODEL, value="z", like=LIKE, domain=domain, noise=0.2)
    assert list(scores.point) == list(table.index[table.x < 9])
    assert scores.attrs["points_outside"] == (table.x >= 9).sum()


def test_fit_gives_the_model_of_grid_and_its_noise_is_reused():
    table = stations(60)[0]
    model, whole = table.gmrf.fit(value="z", like=LIKE), gs.grid(table, value="z", like=LIKE)
    assert model.to_dict() == json.loads(whole.attrs["model"])
    again = gs.grid(table[:30], model.to_json(), value="z", like=LIKE)
    assert again.attrs["noise"] == whole.attrs["noise"] == model.fit["noise"] > 0
    assert "row" in gs.fit(table, value="z", like=LIKE, trend="linear").fit["coefficients"]
    with pytest.warns(gs.GmrfWarning, match="pixels of size 2, but this grid's are 1"):
        gs.grid(table, gs.fit(table, value="z", resolution=2), value="z", resolution=1)


def test_draws_exceedance_and_zones_of_stations():
    table, operator = stations()
    options = {"value": "z", "like": LIKE, "noise": 0.2, "size": 600}
    mean, covariance = kriged(MODEL, SHAPE, (operator, table.z.values, 0.2))
    draws = table.gmrf.sample(MODEL, **options).values
    assert_draws_follow(draws, mean, covariance)
    chance = table.gmrf.exceedance(MODEL, threshold=0.3, **options)
    np.testing.assert_allclose(chance, (draws > 0.3).mean(axis=0), atol=1e-6)
    zones = table.gmrf.zonal(MODEL, zones=LIKE, **options)
    assert zones.total_sd.item() == pytest.approx(draws.sum(axis=(1, 2)).std(ddof=1), rel=1e-6)


def dense_mode(likelihood, operator, counts, sizes, model):
    """Return the mode, and the Gaussian observations and sds that match the counts there."""
    prior, x = model.precision(SHAPE).toarray(), np.full(operator.shape[1], model.mean)
    for _ in range(80):
        at = operator @ x
        rate = np.exp(at) if likelihood == "poisson" else expit(at)
        weight = sizes * rate * (1 if likelihood == "poisson" else 1 - rate)
        slope = operator.T @ (counts - sizes * rate) - prior @ (x - model.mean)
        x = x + np.linalg.solve(prior + operator.T * weight @ operator, slope).clip(-1, 1) / 2
    return x, at + (counts - sizes * rate) / weight, weight**-0.5


@BOTH
@pytest.mark.parametrize("tile", [None, 5])
def test_counts_at_points_match_the_dense_laplace_approximation(likelihood, tile):
    table, operator = stations()
    mode, *gaussian = dense_mode(
        likelihood, operator, table[likelihood].values, table.n.values, MODEL
    )
    options = keywords(likelihood, "n") | {"value": likelihood, "like": LIKE, "tile": tile}
    result = gs.grid(table, MODEL, **options)
    variance = kriged(MODEL, SHAPE, (operator, *gaussian))[1].diagonal()
    np.testing.assert_allclose(result.latent_mean.values.ravel(), mode, atol=1e-3)
    np.testing.assert_allclose(result.latent_variance.values.ravel(), variance, rtol=5e-3)
    rate = LIKELIHOODS[likelihood].link.moments(*left_out(MODEL, SHAPE, operator, *gaussian))[0]
    scores = gs.validate(table, MODEL, **options)
    np.testing.assert_allclose(scores.predicted, table.n * rate, rtol=5e-3)


@BOTH
def test_points_beside_a_raster_of_counts(likelihood):
    (table, operator), (counts, sizes) = stations(), counted(likelihood, SHAPE)
    seen = (np.isfinite(counts) & (sizes > 0)).ravel()
    joined = [np.append(a.ravel()[seen], table[b]) for a, b in ((counts, likelihood), (sizes, "n"))]
    mode = dense_mode(likelihood, np.vstack([np.eye(seen.size)[seen], operator]), *joined, MODEL)[0]
    points = gs.Points(table, likelihood, **{LIKELIHOODS[likelihood].size_name: "n"})
    result = gs.fill(placed(counts), MODEL, observations=points, **keywords(likelihood, sizes))
    np.testing.assert_allclose(result.latent_mean.values.ravel(), mode, atol=1e-3)


def test_a_fit_to_counts_at_points_finds_their_field():
    truth, rng = gs.Matern(40, 0.8, mean=1), np.random.default_rng(0)
    field = gs.simulate(truth, (200, 200), seed=1).values[0]
    rows, cols = rng.integers(200, size=(2, 400))
    table = {"x": cols + 0.5, "y": 199.5 - rows, "n": rng.poisson(4 * np.exp(field[rows, cols]))}
    model = gs.fit(
        pd.DataFrame(table), value="n", like=placed(field), likelihood="poisson", exposure=4
    )
    assert model.fit["cell_size"] == 3 and model.ratio == 1
    assert model.sigma / model.range == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": "z"}, "whole numbers"),
        ({"exposure": "z"}, "missing or negative"),
        ({"likelihood": "binomial"}, "more than its trials"),
        ({"noise": 0.1}, "noise cannot be combined"),
        ({"exposure": LIKE}, "names a column"),
    ],
)
def test_impossible_counts_at_points_are_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.grid(stations()[0], MODEL, **{"value": "poisson", "likelihood": "poisson"} | options)


@BOTH
def test_scores_of_counts_match_their_exact_distribution(likelihood):
    rng, size, count = np.random.default_rng(0), 6.0, 20_000
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    latent, outcomes = 0.3 + 0.6 * nodes, np.arange(400)
    law = (
        stats.poisson(size * np.exp(latent))
        if likelihood == "poisson"
        else stats.binom(6, expit(latent))
    )
    mass = law.pmf(outcomes[:, None]) @ weights / weights.sum()
    counts = rng.choice(outcomes, count, p=mass / mass.sum())
    same = np.ones(count)
    found = count_scores(
        LIKELIHOODS[likelihood], 1.0 * counts, size * same, (0.3 * same, 0.36 * same), (0,)
    )
    scores, mean = averages(found.terms.sum(axis=1)), mass @ outcomes
    crps = ((mass.cumsum() - (outcomes >= outcomes[:, None])) ** 2).sum(axis=1)[counts]
    assert scores["crps"] == pytest.approx(crps.mean(), rel=0.005)
    assert scores["predicted_rmse"] ** 2 == pytest.approx(mass @ (outcomes - mean) ** 2, rel=1e-4)
    assert stats.kstest(found.z, "norm").pvalue > 0.01
    if likelihood == "binomial":
        share, chance = counts.mean() / size, mean / size
        assert scores["brier"] == pytest.approx(share * (1 - chance) ** 2 + (1 - share) * chance**2)


@BOTH
def test_hidden_counts_are_covered_by_the_true_model_and_not_by_a_wrong_one(likelihood):
    truth, rng = gs.Matern(12, 1, mean=0.5), np.random.default_rng(0)
    latent = gs.simulate(truth, (96, 96), seed=2).values[0]
    counts = (
        rng.poisson(9 * np.exp(latent))
        if likelihood == "poisson"
        else rng.binomial(9, expit(latent))
    )
    right, wrong = (
        gs.validate(1.0 * counts, model, **keywords(likelihood, 9))
        for model in (truth, replace(truth, sigma=0.15))
    )
    assert abs(right.coverage - 0.95) < 0.025 and wrong.coverage < 0.92
    assert right.crps < wrong.crps and ("brier" in right) == (likelihood == "binomial")


def test_integration_over_stations_matches_dense_quadrature():
    shape = (24, 24)
    table, operator = stations(12, shape)
    options = {"value": "z", "like": placed(np.zeros(shape)), "noise": 0.2, "trend": "constant"}
    result = gs.grid(table, MODEL, integrate=True, **options)
    parts, ones = [], np.ones((operator.shape[1], 1))
    for point in json.loads(result.attrs["design"]):
        model = gs.Matern(point["range"], point["sigma"])
        mean, covariance = kriged(model, shape, (operator, table.z.values, 0.2), regressors=ones)
        parts.append(point["weight"] * np.array([mean, covariance.diagonal() + mean**2]))
    mean, square = sum(parts)
    np.testing.assert_allclose(result.posterior_mean.values.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(
        result.posterior_variance.values.ravel(), square - mean**2, rtol=1e-5
    )
    # The posterior of sigma, on a grid of both parameters, under the continuous Matérn covariance.
    from scipy.special import k1

    found, logs = json.loads(result.attrs["parameters"]), np.linspace(-5, 5, 61)
    lengths, sigmas = (found[name]["prior_median"] * np.exp(logs) for name in ("range", "sigma"))
    apart = np.hypot(
        np.hypot(*(np.subtract.outer(table[n].values, table[n].values) for n in "xy")), 0.5
    )
    contrasts, density = np.diff(np.eye(12), axis=0), np.empty((61, 61))
    for i, j in np.ndindex(density.shape):
        scaled = 8**0.5 * apart / lengths[i]
        covariance = sigmas[j] ** 2 * scaled * k1(scaled) + 0.04 * np.eye(12)
        law = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T)
        density[i, j] = law.logpdf(contrasts @ table.z) - (logs[i] ** 2 + logs[j] ** 2) / 4.5
    mass = np.exp(density - density.max()).sum(axis=0)
    median = np.interp(0.5, (mass.cumsum() - mass / 2) / mass.sum(), sigmas)
    assert found["sigma"]["median"] == pytest.approx(median, rel=0.1)


def test_integration_takes_in_the_noise_of_points_beside_a_raster(monkeypatch):
    monkeypatch.setattr("gmrfscale.fitting.parameters.MAX_POINTS", 6)
    points = gs.Points(stations(60)[0], "z")
    result = gs.fill(LIKE.where(np.eye(*SHAPE, 12) > 0), MODEL, observations=points, integrate=True)
    noise, fit = json.loads(result.attrs["parameters"])["noise"], json.loads(result.model)["fit"]
    assert noise["low"] < fit["observation_noise"]["0"] < noise["high"] < 0.5
    assert result.attrs["noise"] == 0 and "noise" not in fit


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("fit p.csv m.json --value z", "noise"),
        ("validate p.csv v.json --value z --folds 2 --plot v.png", "2 spatial folds"),
        ("validate p.csv --value binomial --likelihood binomial --trials n", "Brier"),
        ("sample p.csv s.nc --value z --noise sd --size 2", "Points: 60 used"),
        ("exceedance p.csv e.nc --value z --threshold 0 --size 4", "Points: 60 used"),
        ("zonal p.csv z.csv --value z --zones like.tif --size 4", "Zones: 1"),
        ("grid p.csv g.nc --value poisson --likelihood poisson --exposure n", "Newton steps"),
    ],
)
def test_commands_take_stations(tmp_path, monkeypatch, line, said):
    monkeypatch.chdir(tmp_path)
    stations(60)[0].to_csv("p.csv", index=False)
    gs.save(LIKE.rio.write_crs("EPSG:32633"), "like.tif")
    outcome = invoke(*line.split(), "--like", "like.tif")
    assert outcome.exit_code == 0 and said in outcome.output, outcome.output
    refused = invoke(*line.split(), "--overwrite", "--resolution", 1, "--like", "like.tif")
    assert refused.exit_code == 2 and "not both" in refused.output

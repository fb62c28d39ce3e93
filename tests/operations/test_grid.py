import json
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyproj import Transformer
from scipy import ndimage

import gmrfscale as gs
from gmrfscale.engine.job import Job
from gmrfscale.engine.scratch import temporary_store
from gmrfscale.operations.options import Options
from gmrfscale.operations.request import make_request
from tests.gaussian_support import assert_same_posterior, one_solve, smooth_field
from tests.linear_support import kriged, placed, point_rows

MODEL = gs.Matern(range=9, sigma=1.5, mean=3.0)
LIKE = placed(np.zeros((20, 26)), 100, 500_000, 5_000_000, "EPSG:32633")


def scattered(count=40, like=LIKE, seed=0):
    rng = np.random.default_rng(seed)
    rows, cols = (rng.uniform(0, length - 1, count) for length in like.shape)
    x, y = (
        np.interp(at, np.arange(len(axis)), axis) for at, axis in ((cols, like.x), (rows, like.y))
    )
    values = 3 + np.sin(rows / 4) + np.cos(cols / 5) + rng.normal(0, 0.1, count)
    return pd.DataFrame({"x": x, "y": y, "z": values}), rows, cols


def drawn(model, shape):
    return gs.simulate(model, shape, seed=1).values[0]


def test_every_form_of_table_gives_the_kriging_of_its_points(tmp_path):
    table, rows, cols = scattered()
    mean, covariance = kriged(MODEL, LIKE.shape, (point_rows(rows, cols, LIKE.shape), table.z, 0.2))
    lon, lat = Transformer.from_crs(32633, 4326, always_xy=True).transform(table.x, table.y)
    degrees = pd.DataFrame({"Latitude": lat, "LON": lon, "z": table.z})
    degrees.to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16")
    table.to_parquet(tmp_path / "a.parquet")
    frame = geopandas.GeoDataFrame(
        table[["z"]], geometry=geopandas.points_from_xy(lon, lat), crs=4326
    )
    frame.to_crs(3857).to_file(tmp_path / "a.gpkg")
    for points in (
        table,
        degrees,
        frame,
        *(tmp_path / f"a.{s}" for s in ("csv", "parquet", "gpkg")),
    ):
        result = gs.grid(points, MODEL, value="z", like=LIKE, noise=0.2, tile=12)
        assert_same_posterior(result, *np.reshape([mean, covariance.diagonal()], (2, *LIKE.shape)))
    assert result.rio.crs == LIKE.rio.crs
    assert set(map(tuple, np.argwhere(result.observed.values))) == set(
        zip(rows.round(), cols.round(), strict=True)
    )


def test_points_in_many_buckets_are_each_used_once_and_tasks_hold_none():
    like, rng = placed(np.zeros((150, 140))), np.random.default_rng(0)
    values = 3 + smooth_field(like.shape)
    rows, cols = rng.integers(0, 150, 9000), rng.integers(0, 140, 9000)
    table = pd.DataFrame({"x": like.x[cols], "y": like.y[rows], "z": values[rows, cols]})
    counts = np.zeros(like.shape)
    np.add.at(counts, (rows, cols), 1)
    result = gs.grid(table, MODEL, value="z", like=like, noise=0.3, tile=64)
    expected = gs.fill(np.where(counts, values, np.nan), MODEL, noise=0.3 / counts.clip(1) ** 0.5)
    assert_same_posterior(
        result, expected.posterior_mean.values, expected.posterior_variance.values
    )
    request = make_request("grid", Options(raster=table, value="z", like=like, noise=0.3))
    (operator,) = request.stage(Job(temporary_store()))[0].operators
    assert len(operator.buckets) > 1
    assert len(pickle.dumps(operator)) < 2000


def test_exact_points_are_the_pixels_of_fill():
    values = np.where(
        np.random.default_rng(0).random(LIKE.shape) < 0.1, smooth_field(LIKE.shape), np.nan
    )
    table = LIKE.copy(data=values).to_dataframe("z").dropna().reset_index()
    result = gs.grid(table, MODEL, value="z", like=LIKE, noise=0, tile=12)
    mean, variance = one_solve(values, MODEL)
    np.testing.assert_allclose(result.posterior_mean, mean, atol=1e-4)
    np.testing.assert_allclose(result.posterior_variance, variance, atol=1e-6)


def test_rows_that_are_left_out_are_counted():
    table, _, cols = scattered()
    table.loc[:1, "z"], table.loc[2:4, "x"] = np.nan, 400_000
    domain = np.broadcast_to(np.arange(26) < 20, LIKE.shape)
    with pytest.warns(gs.GmrfWarning) as caught:
        attrs = gs.grid(table, value="z", like=LIKE, domain=domain).attrs
    beyond = np.count_nonzero(cols[5:] >= 19.5)
    assert "3 outside the grid and 2 without a value" in str(caught[0].message)
    assert f"{beyond} outside the domain" in str(caught[-1].message)
    counts = [attrs[f"points_{name}"] for name in ("used", "outside", "without_value")]
    assert counts == [35 - beyond, 3 + beyond, 2]


def test_the_fit_finds_anisotropy_noise_and_a_covariate():
    truth = gs.Matern(range=25, sigma=2, ratio=3, angle=40)
    like = placed(np.zeros((140, 160)))
    table, rows, cols = scattered(1000, like)
    height = smooth_field(like.shape, 3, 3.0)
    field = ndimage.map_coordinates(drawn(truth, like.shape) + 4 * height, [rows, cols], order=1)
    table["z"] = 100 + field + np.random.default_rng(1).normal(0, 0.5, len(table))
    result = gs.grid(table[:400], value="z", like=like, covariates={"height": height})
    model, (slope, error) = gs.load_model(result.model), json.loads(result.coefficients)["height"]
    assert 2 < model.ratio < 4.5 and abs(model.angle - 40) < 10
    assert 0.3 < result.noise < 0.7
    assert abs(slope - 4) < 3 * error < 0.5
    predicted = gs.predict(result, table[400:])
    assert 0.92 < table.z[400:].between(predicted.lower, predicted.upper).mean() < 0.98


@pytest.mark.slow
def test_the_fit_to_a_sample_of_many_points_finds_their_noise():
    like = placed(np.zeros((90, 90)))
    table, rows, cols = scattered(5000, like)
    field = ndimage.map_coordinates(drawn(MODEL, like.shape), [rows, cols], order=1)
    table["z"] = field + np.random.default_rng(1).normal(0, 0.4, len(table))
    for model in (None, MODEL):
        assert gs.grid(table, model, value="z", like=like).noise == pytest.approx(0.4, rel=0.15)


def test_a_fitted_model_gives_the_same_map_again():
    table = scattered()[0]
    first = gs.grid(table, value="z", like=LIKE, log=True)
    again = gs.grid(table[::-1], first.model, value="z", like=LIKE, tile=12)
    assert_same_posterior(again, first.posterior_mean.values, first.posterior_variance.values)


def test_points_that_contradict_their_noise_get_a_warning_and_a_sane_model():
    table = scattered()[0]
    both = pd.concat([table, table.assign(z=table.z + 0.3)])
    with pytest.warns(gs.GmrfWarning, match=r"as if their noise were 0\.(19|2)"):
        result = gs.grid(both, value="z", like=LIKE, noise=0)
    assert gs.load_model(result.model).sigma < 10


def test_points_that_do_not_vary_give_their_value():
    with pytest.warns(gs.GmrfWarning, match="do not vary"):
        result = gs.grid(scattered()[0].assign(z=0.0), value="z", like=LIKE)
    np.testing.assert_allclose(result.posterior_mean, 0, atol=1e-9)


def test_the_default_grid_holds_the_points_across_the_date_line():
    table = pd.DataFrame({"lon": [178, 179.5, -179], "lat": [10, 12, 11], "z": [1, 2, 3]})
    result = gs.grid(table, MODEL, value="z", noise=0, resolution=0.1)
    assert result.posterior_mean.shape == (24, 34)
    np.testing.assert_allclose(gs.predict(result, table)["mean"], table.z, atol=1e-4)


def test_downscaling_keeps_the_means_and_is_honest_about_the_detail():
    fine = drawn(gs.Matern(range=20, ratio=2, angle=120), (96, 120))
    means = fine.reshape(24, 4, 30, 4).mean(axis=(1, 3))
    result = gs.grid(gs.Averages(placed(means, 40)), resolution=10)
    found = result.posterior_mean.values
    np.testing.assert_allclose(found.reshape(24, 4, 30, 4).mean(axis=(1, 3)), means, atol=1e-4)
    assert 0.85 < np.std((found - fine) / np.sqrt(result.posterior_variance.values)) < 1.15
    assert abs(gs.load_model(result.model).angle - 120) < 10


def test_deblurring_fits_the_model_and_the_noise():
    sharp, kernel = drawn(gs.Matern(range=10), (60, 64)), np.outer([1, 2, 1], [1, 2, 1]) / 16
    image = ndimage.convolve(sharp, kernel) + np.random.default_rng(0).normal(0, 0.03, sharp.shape)
    result = gs.fill(image, psf=kernel, noise="fit")
    assert result.noise == pytest.approx(0.03, rel=0.2)
    errors = result.posterior_mean.values - sharp
    assert 0.85 < np.std(errors / np.sqrt(result.posterior_variance.values)) < 1.15


@pytest.mark.parametrize("log", [False, True])
def test_predictions_at_pixel_centres_are_the_posterior_plus_noise(log):
    table = scattered()[0]
    options = {"value": "z", "like": LIKE.chunk(8), "noise": 0.2}
    result = gs.grid(table, MODEL, log=log, **options)
    plain = gs.grid(table.assign(z=np.log(table.z) if log else table.z), MODEL, **options)
    sites = pd.DataFrame({"x": [LIKE.x.item(3), 0], "y": LIKE.y.item(5)}, ["in", "out"])
    found = gs.predict(result, sites, level=0.6827)
    mean, sd = (
        plain.posterior_mean.values[5, 3],
        (plain.posterior_variance.values[5, 3] + 0.04) ** 0.5,
    )
    ends = np.array([mean - sd, mean + sd])
    np.testing.assert_allclose(
        found.loc["in", ["lower", "upper"]], np.exp(ends) if log else ends, 1e-4
    )
    assert found.loc["out", "mean":].isna().all()


DEGREES = pd.DataFrame({"x": [15.005, 15.01, 15.02], "y": [45.14, 45.145, 45.15], "z": [1, 2, 4]})
REFUSALS = {
    "look like degrees": (DEGREES, {"like": LIKE}),
    "were swapped": (DEGREES, {"like": LIKE, "x": "y", "y": "x", "crs": 4326}),
    "which are degrees": (DEGREES, {"resolution": 1000, "crs": 4326}),
    "the limit is 1e": (scattered()[0], {"resolution": 0.001}),
    "not both": (DEGREES, {"like": LIKE, "resolution": 1}),
    "too few observations": (scattered(2)[0], {"like": LIKE}),
    "all at one place": (DEGREES[:1], {}),
    "positive values": (scattered()[0].assign(z=0), {"log": True}),
    "no column 'sd'": (DEGREES, {"noise": "sd"}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_mistakes_are_named(message):
    points, options = REFUSALS[message]
    with pytest.raises(gs.InputError, match=message):
        gs.grid(points, value="z", **options)


def test_the_official_splits_are_kriged_as_well_as_by_pykrige(data):
    pytest.importorskip("pykrige")
    from workflows.benchmarks.stations import compare

    rows = compare(data)
    for ours, theirs in zip(rows[::2], rows[1::2], strict=True):
        assert ours["rmse"] <= 1.03 * theirs["rmse"]
        assert 0.88 <= ours["coverage"] <= 0.99


def test_the_station_workflow_writes_its_map_and_scores(tmp_path):
    from workflows.grid_stations import main

    scattered(60)[0].to_csv(tmp_path / "a.csv")
    arguments = [tmp_path / "a.csv", tmp_path / "out", "--value=z", "--resolution=100", "--folds=3"]
    outcome = CliRunner().invoke(main, list(map(str, arguments)))
    assert outcome.exit_code == 0, outcome.output
    scores = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert scores["stations"] == 60 and 0.1 < scores["rmse"] < scores["sd_of_values"] / 2
    assert (tmp_path / "out" / "map.png").stat().st_size > 10_000

"""The local scale, on synthetic fields that are calm on one side and rough on the other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import gmrfscale as gs
from gmrfscale.inference.extended import scale

MODEL = gs.Matern(5, 1.0)
SHAPE = (72, 96)
SD = np.geomspace(0.15, 2.0, SHAPE[1])
CALM, ROUGH = np.s_[..., :28], np.s_[..., -28:]


def scene(seed, sd=SD):
    truth = gs.simulate(MODEL, SHAPE, seed=seed).values[0] * sd
    clouds = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 2)
    return truth, np.where(clouds > np.quantile(clouds, 0.7), np.nan, truth)


def coverage(result, truth, part):
    inside = (result.posterior_mean - truth) ** 2 <= 1.96**2 * result.posterior_variance
    return inside.values[part][~result.observed.values[part]].mean()


@pytest.fixture(scope="module")
def model():
    return gs.load_model(gs.fill(scene(0)[1], MODEL, local=True).attrs["model"])


def test_a_saved_law_calibrates_the_next_scene_and_leaves_the_mean(model):
    truth, gappy = scene(1)
    result, plain = gs.fill(gappy, model.to_json()), gs.fill(gappy, model, local=False)
    assert coverage(plain, truth, CALM) > 0.995 and coverage(plain, truth, ROUGH) < 0.86
    assert all(0.88 < coverage(result, truth, part) < 0.99 for part in (CALM, ROUGH))
    np.testing.assert_array_equal(result.posterior_mean, plain.posterior_mean)
    xr.testing.assert_identical(
        plain, gs.fill(gappy, MODEL).assign_attrs(model=plain.attrs["model"])
    )


def test_variance_draws_and_totals_are_those_of_the_scaled_precision(model):
    gappy = scene(1)[1][:20, 40:70]
    result, gaps = gs.fill(gappy, model), np.isnan(gappy)
    inverse = 1 / result.local_scale.values[gaps]
    precision = MODEL.precision(gaps.shape).toarray()[gaps.ravel()][:, gaps.ravel()]
    covariance = np.linalg.inv(inverse[:, None] * precision * inverse)
    np.testing.assert_allclose(result.posterior_variance.values[gaps], covariance.diagonal(), 1e-5)
    draws = gs.sample(gappy, model, size=1200).values[:, gaps] - result.posterior_mean.values[gaps]
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert np.abs(white @ white.T / 1200 - np.eye(len(white))).max() < 0.2
    zone = gs.zonal(gappy, model, zones=np.ones(gaps.shape), size=1200).iloc[0]
    assert zone.total_sd == pytest.approx(covariance.sum() ** 0.5, rel=0.08)


def test_neither_tiles_nor_blocks_matter_and_halos_come_close(model, monkeypatch):
    gappy = np.tile(scene(1)[1], 3)[:40]
    whole = gs.fill(gappy, model)
    by_halos = gs.fill(gappy, model, method="halo", tile=96)
    assert np.nanmedian(np.abs(by_halos.posterior_variance / whole.posterior_variance - 1)) < 0.05
    monkeypatch.setattr(scale, "_BLOCK", 32)
    xr.testing.assert_allclose(gs.fill(gappy, model, tile=32), whole, rtol=2e-3, atol=1e-3)


def test_the_default_takes_it_only_where_it_pays():
    assert gs.fit(scene(0)[1], method="pseudo-likelihood", family="matern").format_version == 3
    even = gs.fit(scene(0, 1.0)[1], method="pseudo-likelihood", family="matern")
    assert even.fit.local is None and even.format_version == 1


def test_a_stack_is_calibrated_on_both_sides():
    truth, gappy = np.swapaxes([scene(seed) for seed in range(4)], 0, 1)
    stack = xr.DataArray(gappy, {"time": range(4)}, ("time", "y", "x"))
    model = gs.SpaceTime.separable(gs.TwoScale(5, 5, 1.05), decay=0.1)
    result = gs.fill(stack, model, local=True, size=16)
    for part in (CALM, ROUGH):
        assert 0.89 < coverage(result, truth, part) < 0.99
    draws = gs.sample(stack, result.attrs["model"], size=32)
    for part in (CALM, ROUGH):
        ratio = draws.var("draw", ddof=1)[part].sum() / result.posterior_variance[part].sum()
        assert float(ratio) == pytest.approx(1, abs=0.1)


def test_stations_are_calibrated_on_both_sides():
    truth, rng = scene(0)[0], np.random.default_rng(0)
    rows, cols = np.divmod(rng.choice(truth.size, 900, replace=False), SHAPE[1])
    table = pd.DataFrame({"x": cols + 0.5, "y": 71.5 - rows, "v": truth[rows, cols]})
    options = {"value": "v", "noise": 0, "resolution": 1, "bounds": (0, 0, 96, 72), "local": True}
    result = gs.grid(table, replace(MODEL, sigma=0.9), **options)
    assert all(0.88 < coverage(result, truth, part) < 0.995 for part in (CALM, ROUGH))
    scores = gs.validate(table, result.attrs["model"], **options)
    assert float(scores.predicted_rmse_by_roughness[4] / scores.predicted_rmse_by_roughness[0]) > 3


def test_validation_ranks_the_pixels_by_the_roughness_of_the_truth():
    truth, gappy = scene(1)
    scores, result = gs.validate(gappy, MODEL, reference=truth), gs.fill(gappy, MODEL)
    gaps = np.isnan(gappy)
    order = np.argsort(gaussian_filter(np.square(np.gradient(truth)).sum(axis=0), 8)[gaps])
    z = ((result.posterior_mean - truth) / result.posterior_variance**0.5).values[gaps][order]
    expected = [np.mean(np.abs(part) <= 1.96) for part in np.array_split(z, 5)]
    np.testing.assert_allclose(scores.coverage_by_roughness, expected, atol=0.008)
    assert scores.pixels_by_roughness.sum() == scores.pixels
    assert any("by roughness" in axes.get_title() for axes in scores.gmrf.plot().axes)


def test_what_cannot_have_a_scale_says_so(model):
    with pytest.warns(gs.GmrfWarning, match="too few neighbouring"):
        assert "local_scale" not in gs.fill(np.array([[1.0, np.nan, 3.0]]), MODEL, local=True)
    with pytest.warns(gs.GmrfWarning, match="take no local scale"):
        gs.fill(np.array([[1.0, np.nan, 3.0]]), model, observations=gs.Constraint(mean=0))
    form = model.to_dict()
    del form["fit"]["local"]["coefficients"]["contrast"]
    with pytest.raises(gs.InputError, match="incomplete"):
        gs.load_model(form)


def dense_precision(ranges, sigmas):
    """Return D^-1 (k^2 M + L) M^-1 (k^2 M + L) D^-1, where M holds the areas in ranges squared."""
    paths = (np.diff(np.eye(length), axis=0) for length in ranges.shape)
    down, across = (path.T @ path for path in paths)
    laplacian = np.kron(down, np.eye(len(across))) + np.kron(np.eye(len(down)), across)
    typical = np.exp(np.log(ranges).mean())
    areas = (typical / ranges.ravel()) ** 2
    root = (8 / typical**2 * np.diag(areas) + laplacian) / np.sqrt(areas)[:, None] / sigmas.ravel()
    return gs.Matern(typical).scale * root.T @ root


@pytest.mark.parametrize("tile", [None, 8])
def test_rasters_of_sigma_and_range_match_dense_algebra(tile, tmp_path):
    gappy, (rows, cols) = scene(1)[1][:18, :20], np.indices((18, 20))
    ranges, sigmas, gaps = 3 + rows / 3, 0.5 + np.sin(cols / 4) ** 2, np.isnan(gappy).ravel()
    precision = dense_precision(ranges, sigmas)
    covariance = np.linalg.inv(precision + np.diag(~gaps * 25.0))
    mean = 2 + covariance @ np.nan_to_num(25 * (gappy.ravel() - 2))
    model = gs.Matern(ranges, xr.DataArray(sigmas).chunk(), mean=2)
    result = gs.fill(gappy, model, noise=0.2, tile=tile)
    np.testing.assert_allclose(result.posterior_mean.values.ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(
        result.posterior_variance.values.ravel(), covariance.diagonal(), 1e-4
    )
    if tile is None:
        draws = gs.sample(gappy, model, noise=0.2, size=600).values.reshape(600, -1)
        np.testing.assert_allclose(draws.var(axis=0), covariance.diagonal(), rtol=0.3)
        prior = gs.simulate(model, (18, 20), size=600).values.reshape(600, -1)
        np.testing.assert_allclose(prior.var(axis=0), np.linalg.inv(precision).diagonal(), rtol=0.3)
        np.testing.assert_allclose(model.precision((18, 20)).toarray(), precision, 1e-6, 1e-9)


def test_a_stack_takes_a_raster_of_sigma():
    gappy = np.array([scene(seed)[1][:8, :9] for seed in range(2)])
    sigmas, gaps = np.tile(SD[::11], (8, 1)), np.isnan(gappy).ravel()
    even, uneven = (gs.SpaceTime.separable(gs.TwoScale(2, 5, s), decay=3) for s in (1, sigmas))
    inverse = np.tile(1 / sigmas.ravel(), 2)
    precision = inverse[:, None] * even.precision((8, 9), days=[0, 1]).toarray() * inverse
    result = gs.fill(xr.DataArray(gappy, {"time": [0, 1]}, ("time", "y", "x")), uneven)
    expected = np.linalg.inv(precision[gaps][:, gaps]).diagonal()
    np.testing.assert_allclose(result.posterior_variance.values.ravel()[gaps], expected, 1e-4)


def test_a_model_file_names_its_raster_and_bad_rasters_are_refused(tmp_path):
    gappy, sigmas = np.array([[1.0, np.nan, 3.0]] * 2), np.array([[1.0, 2.0, 4.0]] * 2)
    gs.save(xr.DataArray(sigmas, dims=("y", "x"), name="sd"), tmp_path / "sd.nc")
    stored = gs.fill(gappy, gs.Matern(3, tmp_path / "sd.nc").to_json())
    xr.testing.assert_allclose(stored, gs.fill(gappy, gs.Matern(3, sigmas)))
    assert stored.attrs["per_pixel"] == "sigma"
    with pytest.raises(gs.InputError, match="zero or negative at 2 pixels"):
        gs.fill(gappy, gs.Matern(3, sigmas - 1))
    with pytest.raises(gs.InputError, match="give its path"):
        gs.Matern(3, sigmas).to_json()

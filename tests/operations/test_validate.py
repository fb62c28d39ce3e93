import json

import dask.array
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.integrate import quad
from scipy.ndimage import distance_transform_edt
from scipy.stats import lognorm, norm

import gmrfscale as gs
from gmrfscale.cli.main import main
from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource
from gmrfscale.inference.validation.tally import pixel_scores
from gmrfscale.models.geometry import Geometry
from gmrfscale.observations.hiding import hide
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window
from tests.batch_support import write_raster
from tests.fit_support import benchmark, clouded, draw, scattered
from tests.gaussian_support import one_solve

TRUE = gs.Matern(10, 2)


def remaining(values, seed=0):
    """Return a reader of the values that `validate` leaves to the model."""
    return hide(Job(), ObservedSlice(Geometry(values.shape), ArraySource(values)), seed).values.read


def whole(values):
    return Window(0, values.shape[0], 0, values.shape[1])


def test_scores_against_a_reference_match_a_direct_solve():
    truth = draw(TRUE, (30, 36))
    values = clouded(truth)
    scores, gaps = gs.validate(values, TRUE, reference=truth), np.isnan(values)
    mean, variance = one_solve(values, TRUE)
    error, sd = (truth - mean)[gaps], np.sqrt(variance[gaps])
    z = error / sd
    expected = {
        "pixels": gaps.sum(),
        "mae": np.abs(error).mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "crps": np.mean(sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)),
        "interval_score": np.mean(sd * (3.92 + 40 * (np.abs(z) - 1.96).clip(0))),
        "coverage": np.mean(np.abs(z) < 1.96),
    }
    assert {name: scores[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)
    distance = distance_transform_edt(gaps)[gaps]
    third = (distance > 2) & (distance <= 4)
    assert scores.mae_by_distance.sel(distance=4) == pytest.approx(np.abs(error[third]).mean())
    assert scores.calibration.sel(level=0.5) == pytest.approx(np.mean(np.abs(z) < norm.ppf(0.75)))


def test_the_scorer_gives_the_published_figures(data):
    assert benchmark("heaton").check_scorer(data)["rmse"] == pytest.approx(2.644, abs=5e-4)


def test_lognormal_scores_are_their_definitions():
    law, truth = lognorm(0.6, scale=2), 9.0
    terms, _ = pixel_scores(*np.array([[truth], [law.mean()], [law.var()]]), log=True)
    below = quad(lambda x: law.cdf(x) ** 2, 0, truth)[0]
    low, high = law.interval(0.95)
    assert terms[3, 0] == pytest.approx(below + quad(lambda x: law.sf(x) ** 2, truth, np.inf)[0])
    assert terms[4, 0] == pytest.approx(high - low + 40 * (truth - high))


@pytest.mark.parametrize(("noise", "log"), [(0, False), (0.7, False), (0.7, True)])
def test_the_true_model_is_calibrated_and_a_timid_one_is_not(noise, log):
    field = draw(TRUE, (120, 120)) + noise * np.random.default_rng(8).normal(size=(120, 120))
    values = scattered(np.exp(field) if log else field, 0.25)
    scores = gs.validate(values, TRUE, noise=noise, log=log)
    bound = 4 * 0.5 / np.sqrt(scores.pixels.item())
    np.testing.assert_allclose(scores.calibration, scores.level, atol=bound)
    assert gs.validate(values, gs.Matern(10, 6), noise=noise, log=log).coverage > 0.98


def test_second_moments_of_a_draw_follow_the_model():
    model = gs.Matern(8, 2, ratio=3)
    values = clouded(draw(model, (200, 200)), 0.1)
    scores = gs.validate(values, model)
    np.testing.assert_allclose(scores.semivariance, scores.model_semivariance, rtol=0.25)
    np.testing.assert_allclose(scores.covariance, scores.model_covariance, atol=0.7)
    np.testing.assert_allclose(scores.spectrum, scores.model_spectrum, rtol=0.4)


@pytest.mark.parametrize(
    "gaps", [clouded, np.copy, lambda v: scattered(v, 0.98), lambda v: clouded(v, 0.02)]
)
def test_a_fair_share_is_hidden_whatever_the_window(gaps):
    values = gaps(draw(TRUE, (120, 150)))
    read = remaining(values)
    left = read(whole(values))
    assert 0.05 < 1 - np.isfinite(left).sum() / np.isfinite(values).sum() < 0.45
    np.testing.assert_array_equal(read(Window(31, 97, 50, 149)), left[31:97, 50:149])
    assert not np.array_equal(left, remaining(values, 1)(whole(values)), equal_nan=True)


def test_the_fit_does_not_see_the_hidden_pixels():
    values = clouded(draw(TRUE, (50, 50)))
    fitted = gs.fit(remaining(values)(whole(values)))
    assert gs.load_model(gs.validate(values).attrs["model"]) == fitted


def test_tiles_chunks_and_slices():
    truth = np.array([draw(TRUE, (70, 80), seed) for seed in range(2)])
    values = clouded(truth)
    both = gs.validate(dask.array.from_array(values, (1, 33, 50)), TRUE, reference=truth, tile=32)
    each = [gs.validate(values[n], TRUE, reference=truth[n]).crps for n in range(2)]
    assert both.crps == pytest.approx(np.mean(each), rel=1e-4)


def test_denoising_is_scored_on_every_pixel():
    truth = draw(TRUE, (30, 30))
    noisy = truth + np.random.default_rng(8).normal(size=truth.shape)
    scores = gs.validate(noisy, TRUE, noise=1, reference=truth)
    assert scores.pixels == 900 and scores.rmse < 0.7


def test_refusals():
    values = clouded(draw(TRUE, (20, 20)))
    with pytest.raises(gs.InputError, match="nothing to score"):
        gs.validate(values, TRUE, reference=values)
    with pytest.raises(gs.InputError, match="has 2 slices"):
        gs.validate(values, TRUE, reference=np.zeros((2, 20, 20)))
    with pytest.raises(gs.InputError, match="Counts must be whole"):
        gs.validate(values, gs.Matern(5, fit={"likelihood": "poisson"}))
    with pytest.raises(gs.InputError, match="too few observed pixels"):
        gs.validate(np.array([[1.0]]), TRUE)


def test_the_command_prints_a_table_and_writes_json_and_a_picture(tmp_path):
    source, path, picture = (str(tmp_path / name) for name in ("a.tif", "s.json", "v.png"))
    write_raster(source, clouded(draw(TRUE, (40, 40))))
    result = CliRunner().invoke(main, ["validate", source, path, "--plot", picture])
    assert result.exit_code == 0, result.output
    document = json.loads((tmp_path / "s.json").read_text())
    assert document["rmse"] == pytest.approx(gs.validate(source).rmse.item())
    assert f"{document['rmse']:.4g}" in result.output and document["format_version"] == 1
    assert (tmp_path / "v.png").stat().st_size > 10_000

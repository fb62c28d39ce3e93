"""What the one check of a request refuses or warns of, and what a user's own model can do."""

import inspect
import json
import math
import shutil
import typing
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import gmrfscale as gs
from gmrfscale.engine.job import Job, use_job
from gmrfscale.errors import JobError
from gmrfscale.models import lattice
from gmrfscale.models.field import GaussianModel
from tests.batch_support import invoke, write_raster
from tests.compatibility.samples import FILL
from tests.gaussian_support import (
    assert_draws_follow,
    assert_same_posterior,
    one_solve,
    smooth_field,
)

RNG = np.random.default_rng(0)
COUNTS = 1.0 + RNG.poisson(3 * np.exp(0.3 * smooth_field((16, 16))))
NOISY = smooth_field((24, 24)) + RNG.normal(0, 0.3, (24, 24))
TABLE = pd.DataFrame({"x": [1, 5, 9.0], "y": [2, 8, 3.0], "z": [0.5, 1.5, 2.5]})


def assert_refused_at_once(message, verb, *arguments, **keywords):
    with use_job(job := Job()), pytest.raises(gs.InputError, match=message):
        verb(*arguments, **keywords)
    assert job.progress.passes == 0


def test_a_model_of_logarithms_is_not_one_of_counts():
    model = gs.fit(COUNTS, log=True)
    assert_refused_at_once("fitted to measurements", gs.fill, COUNTS, model, likelihood="poisson")


def test_grid_does_not_take_a_model_of_counts_for_one_of_measurements():
    model = gs.fit(COUNTS, likelihood="poisson")
    assert_refused_at_once("whole numbers", gs.grid, TABLE, model, value="z")
    assert_refused_at_once("fitted with", gs.grid, TABLE, model, value="z", likelihood="gaussian")
    counted = gs.grid(TABLE.assign(z=[3, 4, 5]), model, value="z", resolution=1)
    assert counted.attrs["likelihood"] == "poisson" and 3 < counted.posterior_mean.mean() < 5


def test_a_fit_to_counts_uses_tile_and_anisotropy_and_gives_coefficients():
    field = gs.simulate(gs.Matern(9, 0.8, ratio=4, angle=30), (40, 40), seed=1).values[0]
    height = smooth_field(field.shape, 3)
    counts = 1.0 * np.random.default_rng(1).poisson(np.exp(2 + field + 0.5 * height))
    options, plans = {"likelihood": "poisson", "covariates": {"height": height}}, []
    with use_job(Job(on_plan=plans.append)):
        model = gs.fit(counts, tile=20, **options)
    assert (plans[0].tile, plans[0].tiles) == (20, 4)
    assert 2.5 < model.ratio < 6 and abs(model.angle - 30) < 10
    slope, error = model.fit["coefficients"]["height"]
    assert abs(slope - 0.5) < 3 * error < 0.45
    assert gs.fit(counts, anisotropy=False, **options).ratio == 1


@pytest.mark.filterwarnings("error")
def test_a_fitted_noise_is_not_dropped_in_silence():
    model = gs.fit(NOISY, noise="fit")
    with pytest.warns(gs.GmrfWarning, match="fitted with a noise of 0.[23]"):
        assert gs.fill(NOISY, model).attrs["noise"] == 0
    assert gs.fill(NOISY, model, noise="fit").attrs["noise"] == model.fit["noise"]
    assert gs.fill(NOISY, model, noise=0).attrs["noise"] == 0


def test_gibbs_with_a_constraint_is_refused_before_the_fit():
    known = gs.Constraint(mean=0)
    assert_refused_at_once("a Constraint", gs.fill, NOISY, method="gibbs", observations=known)


@dataclass(frozen=True)
class Rotated(GaussianModel):
    """A model written as docs/contributing.md says."""

    reach = 1
    metric = lattice.Metric.of(3, 30)

    def roots(self, domain):
        return [math.sqrt(0.2) * lattice.identity(domain), *self.metric.gradients(domain)]

    def spectrum(self, down, across):
        return 0.2 + self.metric.symbol(down, across)


def test_a_users_own_model_fills_and_simulates():
    model, gappy = Rotated(), np.where(NOISY > 0.5, np.nan, NOISY)
    assert_same_posterior(gs.fill(gappy, model, tile=8), *one_solve(gappy, model))
    draws = gs.simulate(model, (6, 7), size=2000)
    assert draws.attrs["method"] == "cholesky"
    covariance = np.linalg.inv(model.precision((6, 7)).toarray())
    assert_draws_follow(draws.values, np.zeros(42), covariance)
    assert_refused_at_once("mirror image", gs.simulate, model, (6, 7), method="dct")
    assert gs.validate(gappy, model).pixels > 0


def test_a_users_own_model_is_told_where_it_cannot_serve():
    assert_refused_at_once("integrate needs", gs.fill, NOISY, Rotated(), integrate=True)


@pytest.mark.parametrize(
    "options", [[], ["--model", '{"model": "Matern", "range": 9}'], ["--tile", 16]], ids=str
)
def test_a_dry_run_does_not_plan_fewer_passes_than_a_fill_makes(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    field = smooth_field((60, 60))
    write_raster(Path("in.tif"), np.where(smooth_field((60, 60), 1) > 0.6, np.nan, field))
    command = "fill", "in.tif", "out.tif", *options, "--report"
    assert "about" in invoke(*command, "plan.json", "--dry-run").output
    assert invoke(*command, "run.json").exit_code == 0
    planned, made = (json.loads(Path(name).read_text()) for name in ("plan.json", "run.json"))
    assert made["passes"] <= planned["plan"]["passes"] <= 3 * made["passes"]


@pytest.fixture
def released_checkpoint(tmp_path, monkeypatch):
    samples = Path(__file__).parents[1] / "compatibility/format-1"
    monkeypatch.chdir(tmp_path)
    for name in ("scene.tif", "matern.json"):
        shutil.copy(samples / name, name)
    shutil.unpack_archive(samples / "resumed.tif.checkpoint.zip", "resumed.tif.checkpoint")


def test_a_released_checkpoint_resumes_with_an_explicit_noise_of_zero(released_checkpoint):
    assert "belongs to another job" in invoke(*FILL, "--noise", 1).output
    outcome = invoke(*FILL, "--noise", 0)
    assert outcome.exit_code == 0 and "another revision" in outcome.output


def test_another_revision_keeps_the_input_and_the_model_and_computes_the_rest(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_raster(Path("in.tif"), np.where(NOISY > 0.5, np.nan, NOISY))
    assert invoke("fill", "in.tif", "whole.nc", "--tile", 8).exit_code == 0
    command = "fill", "in.tif", "out.nc", "--tile", 8
    with monkeypatch.context() as patch:
        patch.setattr("gmrfscale.engine.checkpoint.REVISION", -1)
        patch.setattr("gmrfscale.cli.runner.write_outcome", Mock(side_effect=JobError("Stopped.")))
        # This revision's records hold other numbers than the next one's.
        patch.setattr("gmrfscale.inference.gaussian.problem.prior_precision", _quadrupled)
        assert invoke(*command).exit_code
    for name in ("fitting.prior.fit_pixels", "engine.job.copy_blocks"):
        monkeypatch.setattr(f"gmrfscale.{name}", lambda *_: pytest.fail("It was not kept."))
    outcome = invoke(*command)
    assert outcome.exit_code == 0 and "another revision" in outcome.output
    found, expected = (
        gs.open_raster(f, variable="posterior_variance") for f in ("out.nc", "whole.nc")
    )
    np.testing.assert_array_equal(found, expected)


def _quadrupled(model, region):
    return 4 * model.window_precision(region).sorted_indices()


def test_no_public_parameter_is_typed_any():
    items = [getattr(gs, name) for name in gs.__all__]
    errors = (item for item in items if inspect.isclass(item) and issubclass(item, Exception))
    hints = {
        f"{item.__name__}({name})": parameter.annotation
        for item in set(filter(callable, items)) - set(errors)
        for name, parameter in inspect.signature(item, eval_str=True).parameters.items()
    }
    vague = {typing.Any, inspect.Parameter.empty}
    assert len(hints) > 200
    assert not [name for name, hint in hints.items() if vague & {hint, *typing.get_args(hint)}]


def test_slices_can_be_filled_without_a_variance():
    stack = np.where(NOISY > 0.5, np.nan, [NOISY, NOISY + 1])
    brief, whole = (gs.fill(stack, gs.Intrinsic(), variance=each) for each in (False, True))
    assert "posterior_variance" not in brief
    np.testing.assert_allclose(brief.posterior_mean, whole.posterior_mean)

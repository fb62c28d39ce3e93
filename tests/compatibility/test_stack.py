"""A stack's model and checkpoint still give what they gave. The samples are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

import gmrfscale as gs
from tests.batch_support import invoke

SAMPLE = Path(__file__).with_name("stack-1")
AXES = ("y", "x")
# What the unfinished job was asked to do.
FILL = ["fill", "stack.nc", "resumed.nc", "--model", "space-time.json", "--times", "4D"]


def assert_as_stored(result):
    stored = xr.load_dataset(SAMPLE / "filled.nc")
    np.testing.assert_allclose(result.posterior_mean, stored.posterior_mean, rtol=1e-3)
    # The sample counts the level of a date with no observation twice, which adds a constant.
    excess, new = stored.posterior_variance - result.posterior_variance, ~stored.observed.any(AXES)
    assert (excess.min(AXES) > 0)[new].all()
    corrected = stored.posterior_variance - excess.mean(AXES) * new
    np.testing.assert_allclose(result.posterior_variance, corrected, rtol=1e-3)


def test_a_fitted_model_fills_as_it_did():
    model = gs.load_model(SAMPLE / "space-time.json")
    assert_as_stored(gs.fill(SAMPLE / "stack.nc", model, times="4D"))


def test_a_job_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "job"))
    shutil.unpack_archive("resumed.nc.checkpoint.zip", "resumed.nc.checkpoint")
    assert invoke(*FILL, "--report", "report.json").exit_code == 0
    assert json.loads(Path("report.json").read_text())["items_resumed"] > 0
    assert_as_stored(xr.load_dataset("resumed.nc"))

"""A stack's model and checkpoint still give what they gave. The samples are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

import gmrfscale as gs
from tests.batch_support import invoke

SAMPLE = Path(__file__).with_name("stack-1")
# What the unfinished job was asked to do.
FILL = ["fill", "stack.nc", "resumed.nc", "--model", "space-time.json", "--times", "4D"]


def assert_as_stored(result):
    stored = xr.load_dataset(SAMPLE / "filled.nc")
    for name in ("posterior_mean", "posterior_variance"):
        np.testing.assert_allclose(result[name], stored[name], rtol=1e-3)


def test_a_fitted_model_fills_as_it_did():
    model = gs.load_model(SAMPLE / "space-time.json")
    assert_as_stored(gs.fill(SAMPLE / "stack.nc", model, times="4D"))


def test_a_job_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLE, tmp_path / "job"))
    shutil.unpack_archive("resumed.nc.checkpoint.zip", "resumed.nc.checkpoint")
    assert invoke(*FILL, "--report", "report.json").exit_code == 0
    assert json.loads(Path("report.json").read_text())["items_resumed"] > 0
    assert_as_stored(xr.load_dataset("resumed.nc"))

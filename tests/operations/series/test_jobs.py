"""Stations over time give one result after an interruption, and on a cluster."""

import json
from itertools import count
from pathlib import Path

import dask
import pandas as pd
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.errors import JobError
from gmrfscale.inference.stations import posterior
from tests.batch_support import invoke
from tests.cluster_support import thread_cluster
from tests.series_support import DATA, MODEL, record

TABLE, SEEN = record()
GIVEN, OPTIONS = TABLE[SEEN], DATA | {"resolution": 8000}


@pytest.mark.slow
def test_the_command_resumes_among_the_draws(tmp_path, monkeypatch):
    def failing(*arguments):
        if next(calls):
            raise JobError("Stopped.")
        return add_draws(*arguments)

    monkeypatch.chdir(tmp_path)
    GIVEN.to_csv("in.csv", index=False)
    zones = gs.grid(GIVEN, MODEL, variance=False, **OPTIONS).posterior_mean[0] > 20
    gs.save(zones.astype("uint8"), "zones.tif")
    flags = "--value t --time date --crs EPSG:32632 --like zones.tif --zones zones.tif --size 12"
    command = ["zonal", "in.csv", "out.csv", "--model", MODEL.to_json(), *flags.split()]
    add_draws, calls = posterior._add_draws, count()
    with monkeypatch.context() as patch:
        patch.setattr(posterior, "_add_draws", failing)
        assert invoke(*command).exit_code == 3
    assert invoke(*command, "--report", "report.json").exit_code == 0
    assert json.loads(Path("report.json").read_text())["items_resumed"] > 10
    expected = gs.zonal(GIVEN, MODEL, zones="zones.tif", size=12, **OPTIONS)
    columns = ["mean", "mean_sd"]
    pd.testing.assert_frame_equal(pd.read_csv("out.csv")[columns], expected[columns])


@pytest.mark.slow
def test_workers_that_share_no_disk():
    expected = gs.grid(GIVEN, MODEL, **OPTIONS)
    options = DATA | {
        "resolution": None,
        "bounds": None,
        "like": expected.posterior_mean[0].chunk(),
    }
    with dask.config.set({"gmrfscale.scratch": "workers://"}), thread_cluster(2):
        found = gs.grid(GIVEN, MODEL, tile=6, **options)
        assert found.posterior_mean.chunks
        predicted = gs.predict(found, GIVEN.assign(x=1e4), time="date")
        xr.testing.assert_allclose(found.compute(), expected, atol=2e-3)
    assert predicted["mean"].notnull().all()

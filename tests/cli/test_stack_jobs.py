"""A stack's job gives one result from the command, after an interruption and on a cluster."""

import json
import re
from itertools import count
from pathlib import Path

import dask
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.errors import JobError
from gmrfscale.tiled import conjugate
from tests.batch_support import invoke
from tests.cluster_support import thread_cluster
from tests.stack_support import clouded, dated, landscape

TRUTH, DAYS = landscape(5, (20, 24))
STACK = dated(clouded(TRUTH), DAYS).rename("ndvi")
OPTIONS = {"times": "6D", "size": 16}


@pytest.fixture(scope="module")
def expected():
    return gs.fill(STACK, **OPTIONS)


def assert_same(result, expected):
    for name in expected.data_vars:
        xr.testing.assert_allclose(result[name].variable, expected[name].variable, rtol=1e-4)


def test_the_command_resumes_in_the_middle_of_the_iterations(expected, tmp_path, monkeypatch):
    def failing(*arguments):
        if re.search("stack/.*iteration-3", arguments[0][2].name) and next(calls):
            raise JobError("Stopped.")
        return advance(*arguments)

    monkeypatch.chdir(tmp_path)
    STACK.to_netcdf("in.nc")
    command = ["fill", "in.nc", "out.nc", "--times", "6D", "--size", 16, "--tile", 12]
    command += ["--report", "report.json", "--plot", "out.png"]
    advance, calls = conjugate._advance, count()
    with monkeypatch.context() as patch:
        patch.setattr(conjugate, "_advance", failing)
        assert invoke(*command).exit_code == 3
    result = invoke(*command)
    assert result.exit_code == 0 and "SpaceTime" in result.output
    assert json.loads(Path("report.json").read_text())["items_resumed"] > 50
    assert_same(xr.load_dataset("out.nc"), expected)
    assert Path("out.png").stat().st_size > 10_000


def test_workers_that_share_no_disk(expected):
    with dask.config.set({"gmrfscale.scratch": "workers://"}), thread_cluster(2):
        model = expected.attrs["model"]
        assert_same(gs.fill(STACK.chunk(time=2), model, **OPTIONS, tile=16).compute(), expected)

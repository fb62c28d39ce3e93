"""The commands that loop round the solver give the same result however often they are stopped."""

import json
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from gmrfscale.engine.job import Job
from gmrfscale.errors import JobError
from gmrfscale.inference.gaussian import exact
from tests.batch_support import invoke, write_raster
from tests.count_support import counted

MATERN = ["--model", '{"model": "Matern", "range": 6, "mean": 1}']
EDGES = ["--model", '{"model": "GemanMcClure"}', "--noise", "fit"]
COUNTS = ["--likelihood", "poisson", "--exposure", "sizes.tif"]


def read(name):
    return pd.read_csv(name).to_xarray() if name.endswith(".csv") else xr.load_dataset(name)


@pytest.mark.parametrize(
    ("verb", "options", "said"),
    [
        ("fill", [*COUNTS, "--model", '{"model": "Intrinsic"}', "--integrate"], "95% interval"),
        ("fill", EDGES, "conditional on the edges"),
        ("sample", [*EDGES, "--size", 3, "--sweeps", 20], "acceptance rate"),
        ("exceedance", [*MATERN, *COUNTS, "--threshold", 2, "--size", 5], "Newton steps"),
        ("zonal", [*MATERN, "--zones", "sizes.tif", "--size", 5, "--tile", 8], "Zones: 7"),
    ],
)
def test_a_stopped_command_resumes_to_the_same_result(tmp_path, monkeypatch, verb, options, said):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(exact, "_BATCH_VALUES", 1)
    monkeypatch.setattr(exact, "_FEWEST_IN_A_BATCH", 2)
    for name, values in zip(("in.tif", "sizes.tif"), counted("poisson", (14, 16)), strict=True):
        write_raster(Path(name), values)
    stream, suffix = Job.stream, ".csv" if verb == "zonal" else ".nc"

    def run(output, stop, *more):
        passes = count()

        def stopping(*arguments, **keywords):
            if next(passes) == stop:
                raise JobError("Stopped.")
            return stream(*arguments, **keywords)

        monkeypatch.setattr(Job, "stream", stopping)
        arguments = [verb, "in.tif", output + suffix, *options, *more]
        return invoke(*arguments), next(passes)

    whole, passes = run("whole", None, "--plot", "whole.png")
    assert whole.exit_code == 0 and said in whole.output
    assert Path("whole.png").stat().st_size > 5000
    for stop in (passes // 2, passes - 2):
        assert run("parts", stop)[0].exit_code
    resumed = run("parts", None)[0]
    assert resumed.exit_code == 0 and "Resuming" in resumed.output
    xr.testing.assert_equal(read("parts" + suffix), read("whole" + suffix))


def test_a_model_fitted_to_counts_carries_its_likelihood_to_fill(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_raster(Path("in.tif"), counted("binomial", (14, 16))[0])
    options = ["--trials", 6]
    assert invoke("fit", "in.tif", "m.json", "--likelihood", "binomial", *options).exit_code == 0
    assert json.loads(Path("m.json").read_text())["fit"]["likelihood"] == "binomial"
    filled = invoke("fill", "in.tif", "out.nc", "--model", "m.json", "--workers", 1, *options)
    assert filled.exit_code == 0
    chance = read("out.nc").posterior_mean
    assert 0 < chance.min() < chance.max() < 1
    refused = invoke("fill", "in.tif", "k.nc", "--model", "m.json", "--dtype", "keep", *options)
    assert refused.exit_code and "--dtype keep" in refused.output

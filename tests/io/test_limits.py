"""Input past a documented limit is refused before any pixel is read."""

from pathlib import Path

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import gmrfscale as gs
from tests.io.support import never_compute

PAGE = Path(__file__).parents[2] / "docs" / "inputs.md"


def stack(slices):
    return dask.array.zeros((slices, 500, 500), chunks=-1)


def padded_model(folder):
    (path := folder / "model.json").write_text(gs.Matern(8).to_json() + " " * 2**24)
    return path


PAST = {
    "100,000": lambda _: gs.fill(stack(100_001)),
    "65,535": lambda at: gs.save(xr.DataArray(stack(65_536)), at / "a.tif"),
    "1,024": lambda _: gs.segment(stack(1025), classes=2),
    "255": lambda _: gs.segment(stack(3), classes=256),
    "32": lambda _: gs.fill(stack(1), covariates=stack(33)),
    "7": lambda _: gs.Stencil(np.pad([[1.0]], 8, constant_values=-1e-4)),
    "16 MiB": lambda at: gs.fill(stack(1), padded_model(at)),
    "10,000,000": lambda _: gs.simulate(gs.Matern(8), (1, 10_000_001)),
}


@pytest.mark.parametrize("limit", PAST)
def test_the_refusal_gives_the_limit_that_the_manual_states(limit, tmp_path):
    assert f"| {limit} " in PAGE.read_text(encoding="utf-8")
    with dask.config.set(scheduler=never_compute), pytest.raises(gs.InputError) as refusal:
        PAST[limit](tmp_path)
    assert limit.replace(",", "") in str(refusal.value).replace(",", "")

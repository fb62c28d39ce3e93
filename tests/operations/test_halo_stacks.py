"""The halo method under a joint model of the dates and bands."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import gmrfscale as gs
from tests.batch_support import invoke

DATES = pd.to_datetime(["2020-06-01", "2020-06-06", "2020-06-16"])
DAYS = (DATES - pd.Timestamp("1970-01-01")).days.values
SHAPE = (24, 60)


def joint_model(**options):
    return gs.SpaceTime.separable(gs.TwoScale(4, 20, **options), decay=20, persistent=0.5)


def stack(share=0.2):
    random = np.random.default_rng(0)
    fields = gaussian_filter(random.normal(size=(4, *SHAPE)), (0, 3, 3)) * 10
    values = fields[0] + 0.3 * fields[1:] + 0.1 * random.normal(size=(3, *SHAPE))
    values[random.random(values.shape) < share] = np.nan
    return xr.DataArray(values, {"time": DATES}, ("time", "y", "x"), name="value")


def errors(found, exact):
    apart = abs(found.posterior_mean - exact.posterior_mean) / exact.posterior_variance**0.5
    return apart.where(exact.posterior_variance > 0, 0).values


def test_tiles_give_the_dense_joint_posterior_and_read_nothing_beforehand():
    raster, model, read = stack(), joint_model(mean=0.5), []
    lazy = raster.chunk(time=1, x=25).data.map_blocks(
        lambda b: read.append(1) or b, meta=np.empty((0, 0, 0))
    )
    found = gs.fill(raster.copy(data=lazy), model, method="halo", tile=20)
    assert not read
    gap, found = raster.isnull().values.ravel(), found.compute()
    precision = model.precision(SHAPE, days=DAYS)[gap].toarray()
    covariance = np.linalg.inv(precision[:, gap])
    mean = 0.5 - covariance @ precision[:, ~gap] @ (raster.values.ravel()[~gap] - 0.5)
    np.testing.assert_allclose(found.posterior_mean.values.ravel()[gap], mean, atol=1e-6)
    np.testing.assert_allclose(found.posterior_variance.values.ravel()[gap], covariance.diagonal())
    np.testing.assert_array_equal(
        found.posterior_mean.values.ravel()[~gap], raster.values.ravel()[~gap]
    )
    assert found.seam_error.max() < 0.02


@pytest.mark.parametrize("trend", [None, "constant"])
def test_seam_error_marks_a_cloud_that_covers_every_date(trend):
    raster, model = stack(0.02), replace(joint_model(sigma=0.7), trend=trend)
    raster[:, :, 14:36] = np.nan
    found = gs.fill(raster, model, method="halo", tile=20, halo=4).compute()
    error, seam = errors(found, gs.fill(raster, model)), found.seam_error.values
    assert (error > 0.3).sum() > 20
    assert (seam[error > 0.3] > 0.1).mean() > 0.95
    assert seam[..., 50:].max() < 0.1
    assert error[seam == 0].max() < 1e-6


def test_a_fitted_model_and_new_dates_give_what_the_exact_method_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster, times = np.exp(0.2 * stack()), ["2020-06-10", "2020-06-01"]
    exact = gs.fill(raster, log=True, times=times)
    found = gs.fill(raster, log=True, times=times, method="halo", tile=32).compute()
    assert (found.model, found.joint) == (exact.model, 1)
    assert errors(found, exact).max() < 0.05
    xr.testing.assert_equal(found.observed, exact.observed)

    raster.to_netcdf("in.nc")
    Path("model.json").write_text(json.dumps(json.loads(exact.model)))
    options = [
        "--model",
        "model.json",
        "--times",
        ",".join(times),
        "--method",
        "halo",
        "--tile",
        32,
    ]
    result = invoke("fill", "in.nc", "out.nc", *options)
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(xr.load_dataset("out.nc").posterior_mean, found.posterior_mean)

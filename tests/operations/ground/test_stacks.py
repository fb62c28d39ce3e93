"""A stack on the sphere."""

import numpy as np
import pytest
import xarray as xr

import gmrfscale as gs
from gmrfscale.io.raster import as_raster
from gmrfscale.models.geometry import Geometry, Region
from gmrfscale.windows import Window
from tests.sphere_support import globe
from tests.stack_support import clouded, dense_posterior, time_covariance

SPATIAL = gs.TwoScale(3000, 9000, 2, units="km")
MODEL = gs.SpaceTime.separable(SPATIAL, decay=3, persistent=0.4)
DAYS = [0.0, 1.0, 4.0]


@pytest.fixture(scope="module")
def stack():
    draws = gs.simulate(SPATIAL, globe(10, poles=False), size=3).rename(draw="time")
    values = clouded(draws.values + draws.values[0])
    values[1, :4] = np.nan
    return draws.copy(data=values).assign_coords(time=DAYS)


def one_slice_precision(raster):
    """The single slice's precision is checked against the harmonic series in `test_priors`."""
    rows, cols = raster.shape
    geometry, model = SPATIAL.placed(Geometry((rows, cols), True), as_raster(raster).grid.surface)
    thrice = Region(geometry, Window(0, rows, -cols, 2 * cols), np.ones((rows, 3 * cols), bool))
    matrix = model.window_precision(thrice).toarray().reshape(rows, 3, cols, rows, 3, cols)
    return matrix[:, 1].sum(axis=3).reshape(rows * cols, -1)


@pytest.mark.parametrize("tile", [None, 12])
def test_the_joint_posterior_is_that_of_dense_algebra(stack, tile, monkeypatch):
    monkeypatch.setattr("gmrfscale.tiled.bands._BAND_PIXELS", 1)
    monkeypatch.setattr("gmrfscale.tiled.bands._FEWEST_ROWS", 4 if tile else 8)
    between = np.linalg.inv(time_covariance(np.array(DAYS), 3, 0.4))
    mean, covariance = dense_posterior(
        stack.values, np.kron(between, one_slice_precision(stack[0])), 0
    )
    result = gs.fill(stack, MODEL, tile=tile, size=None if tile else 64, variance=not tile)
    gaps, sd = stack.isnull().values.ravel(), np.sqrt(covariance.diagonal())
    assert np.abs((result.posterior_mean.values.ravel() - mean)[gaps] / sd[gaps]).max() < 0.01
    assert result.rounds < 40
    if not tile:
        ratios = result.posterior_variance.values.ravel()[gaps] / sd[gaps] ** 2
        assert abs(ratios.mean() - 1) < 0.05 and ratios.std() < 0.15


@pytest.mark.slow
def test_a_stack_is_fitted_in_kilometres_and_has_one_value_on_a_pole():
    draws = gs.simulate(SPATIAL, globe(6), size=4).rename(draw="time")
    gappy = draws.copy(data=clouded(draws.values + 2 * draws.values[0])).where(draws.lat < 80)
    model = gs.fit(gappy, joint=True)
    assert isinstance(model, gs.SpaceTime) and model.units == "km"
    result = gs.fill(gappy, model, variance=False).posterior_mean
    xr.testing.assert_equal(result[:, 0].min("lon"), result[:, 0].max("lon"))

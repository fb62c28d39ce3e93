"""Models on the ground, against the spherical-harmonic series and the plane's closed form."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.special import k1

import gmrfscale as gs
from gmrfscale.models.geometry import Geometry, Region
from gmrfscale.windows import Window
from tests.sphere_support import (
    curvilinear,
    globe,
    graticule,
    harmonic_series,
    places,
    prior_moments,
    tilted,
)

MODEL = gs.Matern(range=3000, units="km")


def assert_follows_series(raster, pixel, model=MODEL, inner=np.s_[:], tolerance=0.03):
    variance, covariance = prior_moments(gs.fill, raster, model, pixel)
    series = harmonic_series(places(raster) @ places(raster)[pixel], model.range)
    np.testing.assert_allclose(variance[inner], series[pixel], rtol=tolerance)
    correlation = covariance / np.sqrt(variance * variance[pixel])
    np.testing.assert_allclose(correlation[inner], (series / series[pixel])[inner], atol=tolerance)
    return variance, covariance


@pytest.mark.parametrize(("poles", "row"), [(True, 0), (True, 4), (True, 45), (False, 0)])
def test_a_globe_follows_the_harmonic_series(poles, row):
    for moment in assert_follows_series(globe(2, poles=poles), (row, 7)):
        assert not poles or np.ptp(moment[0]) == np.ptp(moment[-1]) == 0


def test_uneven_latitudes_follow_the_series():
    even = np.linspace(-1, 1, 110)
    lat = 88.5 * (even + 0.1 * np.sin(np.pi * even))
    assert_follows_series(graticule(lat, np.arange(0, 360, 2.0)), (75, 3))


def test_a_ring_of_two_dimensional_coordinates_with_repeats_follows_the_series():
    lon, lat = np.meshgrid(np.arange(0, 365, 2.5), np.arange(-88.75, 90, 2.5))
    raster = curvilinear(*tilted(lon + 0.3 * lat * np.cos(np.radians(lat)), lat, 50))
    variance, _ = assert_follows_series(raster, (30, 1), gs.Matern(4000, units="km"))
    np.testing.assert_array_equal(variance[:, :2], variance[:, -2:])


def matern(dx, dy, model):
    turn = np.exp(-1j * np.radians(model.angle)) * (dx + 1j * dy)
    distance = np.hypot(turn.real / model.ratio**0.5, turn.imag * model.ratio**0.5)
    scaled = 8**0.5 * distance / model.range + 1e-9
    return scaled * k1(scaled)


@pytest.mark.parametrize("form", ["oblong", "uneven", "slanted"])
def test_anisotropy_is_on_the_ground(form):
    model = gs.Matern(16, ratio=1.6, angle=30, units="km")
    x, y = np.arange(-40.0, 41), np.arange(-40, 41, 1.6)
    x = 25 * np.sinh(x / 30) if form == "uneven" else x
    dx, dy = np.meshgrid(x, y)
    if form == "slanted":
        dx = dx + 0.3 * dy + 0.002 * dy**2
        raster = curvilinear(dx / 111.195, dy / 111.195)
    else:
        coords = {"y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
        raster = xr.DataArray(np.full(dx.shape, np.nan), coords, ("y", "x"))
    variance, covariance = prior_moments(gs.fill, raster, model, (25, 40))
    near = np.hypot(dx, dy) < 20
    np.testing.assert_allclose(variance[near], 1, atol=0.04)
    np.testing.assert_allclose(covariance[near], matern(dx, dy, model)[near], atol=0.04)


@pytest.mark.parametrize(
    "model",
    [
        gs.Matern(4, ratio=2, angle=30),
        gs.Matern(4, order=3),
        gs.TwoScale(2, 7, ratio=3, angle=120),
        gs.Intrinsic(1),
    ],
    ids=repr,
)
def test_unit_squares_by_finite_volumes_are_the_plain_lattice(model):
    domain = np.random.default_rng(0).random((7, 9)) < 0.8
    cells = np.multiply.outer([1.0, 1, 1, 0, 1, 1, 0], np.ones(domain.shape))
    general, plain = Region.plain(domain, cells), model.window_precision(Region.plain(domain))
    assert abs(model.window_precision(general) - plain).max() < 1e-10


@pytest.mark.parametrize("model", [gs.Matern(4, order=3), gs.TwoScale(2, 7, ratio=2, angle=20)])
def test_the_roots_give_the_precision_on_any_cells(model):
    random = np.random.default_rng(0)
    cells = random.uniform(0.5, 2, (7, 6, 8))
    cells[[3, 6]] -= 1.2
    region = Region.plain(random.random((6, 8)) < 0.8, cells)
    roots = sp.vstack(model.window_roots(region))
    assert abs(roots.T @ roots - model.window_precision(region)).max() < 1e-9


def test_a_range_factor_is_another_range():
    class Doubled:
        def read(self, window):
            return np.full(window.shape, 2.0)

    geometry, domain = Geometry((9, 9), range_factor=Doubled()), np.ones((9, 9), bool)
    found = gs.Matern(10).window_precision(Region(geometry, Window(0, 9, 0, 9), domain))
    np.testing.assert_allclose(found.toarray(), gs.Matern(20).precision((9, 9)).toarray(), 0.05)

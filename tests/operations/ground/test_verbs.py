"""The verbs with a model on the ground."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmrfscale as gs
from tests.sphere_support import globe, graticule, harmonic_series, places, vectors

MODEL = gs.Matern(range=6000, sigma=2, units="km")


@pytest.fixture(scope="module")
def gappy():
    field = gs.simulate(MODEL, globe(5), seed=3)[0].drop_vars("draw")
    return field.where(np.random.default_rng(0).random(field.shape) < 0.3).where(
        abs(field.lat) < 75
    )


def test_a_fill_is_kriging_on_the_sphere_whatever_the_tiles_and_the_first_longitude(gappy):
    sparse = gappy.where(np.random.default_rng(1).random(gappy.shape) < 0.08)
    result, seen = gs.fill(sparse, MODEL, noise=0.3), sparse.notnull().values.ravel()
    spots = places(sparse).reshape(-1, 3)
    cross = 4 * harmonic_series(spots @ spots[seen].T, 6000)
    weights = np.linalg.solve(cross[seen] + 0.09 * np.eye(seen.sum()), cross.T)
    sd = np.sqrt(4 * harmonic_series(1.0, 6000) - (weights * cross.T).sum(axis=0))
    errors = (result.posterior_mean.values.ravel() - sparse.values.ravel()[seen] @ weights) / sd
    assert np.sqrt(np.mean(errors**2)) < 0.08
    np.testing.assert_allclose(result.posterior_variance.values.ravel() ** 0.5, sd, atol=0.1)
    rolled = gs.fill(sparse.roll(lon=17), MODEL, noise=0.3, tile=16).roll(lon=-17)
    xr.testing.assert_allclose(rolled, result, atol=1e-3)


def test_a_fit_on_a_globe_is_in_kilometres_and_does_not_depend_on_the_seam(gappy):
    options = {"family": "matern", "method": "likelihood", "anisotropy": False}
    model = gs.fit(gappy, **options)
    assert model.units == "km" and model.ratio == 1 and " km" in str(model)
    assert model.sigma / model.range == pytest.approx(2 / 6000, rel=0.15)
    rolled = gs.fit(gappy.roll(lon=11), **options)
    # The mean is summed in another order, so the search starts a rounding error away.
    for name in ("range", "sigma", "mean"):
        assert getattr(rolled, name) == pytest.approx(getattr(model, name), rel=1e-6)


def test_draws_have_the_posterior_variance_and_one_value_on_a_pole(gappy):
    result, draws = gs.fill(gappy, MODEL), gs.sample(gappy, MODEL, size=200)
    assert np.ptp(draws.values[:, [0, -1]], axis=2).max() == 0
    ratios = (draws.var("draw") / result.posterior_variance.where(gappy.isnull())).mean("lon")
    np.testing.assert_allclose(ratios, 1, atol=3.5 * (2 / 200) ** 0.5)


def test_an_observed_pole_gives_its_whole_row_its_value(gappy):
    known = gappy.copy()
    known[0, 5] = 1.5
    result = gs.fill(known, MODEL)
    assert (result.posterior_mean[0] == 1.5).all() and (result.posterior_variance[0] == 0).all()


def test_stations_on_a_globe_give_their_range_back():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-180, 180, 250), np.degrees(np.arcsin(random.uniform(-1, 1, 250)))
    covariance = harmonic_series(vectors(lon, lat) @ vectors(lon, lat).T, 5000) + 0.01 * np.eye(250)
    values = np.linalg.cholesky(covariance) @ random.normal(size=250)
    table = pd.DataFrame({"lon": lon, "lat": lat, "v": values})
    model = gs.fit(table, value="v", like=globe(3), family="matern")
    assert model.units == "km" and 3500 < model.range < 7000 and model.ratio == 1
    coarse, fine = (gs.grid(table, model, value="v", like=globe(step)) for step in (6, 3))
    assert float((coarse.posterior_mean - fine.posterior_mean).std()) < 0.1


def projected(values, side):
    y, x = (side * (np.arange(n) + 0.5) for n in values.shape)
    return xr.DataArray(values, {"y": -y, "x": x}, ("y", "x"), attrs={"crs": "EPSG:32632"})


@pytest.mark.parametrize(
    ("ground", "pixels"),
    [
        (gs.Matern(0.24, ratio=2, angle=20, units="km"), gs.Matern(8, ratio=2, angle=20)),
        (gs.TwoScale(60, 300, units="m"), gs.TwoScale(2, 10)),
        (gs.Intrinsic(2, sigma=0.1, units="m"), gs.Intrinsic(2, sigma=3)),
    ],
    ids=repr,
)
def test_on_square_pixels_a_model_on_the_ground_is_one_in_pixels(gappy, ground, pixels):
    raster = projected(gappy.values[10:25, :20], 30)
    xr.testing.assert_allclose(gs.fill(raster, ground), gs.fill(raster, pixels))
    xr.testing.assert_allclose(gs.simulate(ground, raster), gs.simulate(pixels, raster))


def test_a_fit_reports_and_converts_its_lengths(gappy):
    options = {"family": "matern", "method": "likelihood", "anisotropy": False}
    raster = projected(gappy.values[10:25, :20], 30)
    model = gs.fit(raster, **options)
    assert gs.fit(raster, units="m", **options).range == pytest.approx(30 * model.range, rel=1e-3)
    assert model.to_units("km").range == pytest.approx(0.03 * model.range)
    degrees = graticule(np.arange(15) / 100, np.arange(20) / 100, raster.values)
    model = gs.fit(degrees, **options)
    assert f"{1.11195 * model.range:.4g} km" in str(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "halo", "halo": 30, "tile": 20}, {"integrate": True}], ids=str
)
def test_other_methods_follow_the_sphere(gappy, options):
    sparse = gappy[::2, ::2]
    exact, found = (gs.fill(sparse, MODEL, **each).compute() for each in ({}, options))
    assert float(abs(found.posterior_mean - exact.posterior_mean).max()) < 0.15
    assert json.loads(found.attrs["model"])["units"] == "km"


def test_what_cannot_be_on_the_ground_is_refused():
    with pytest.raises(gs.InputError, match="no CRS"):
        gs.fill(np.ones((4, 4)), MODEL)
    with pytest.raises(gs.InputError, match="needs a CRS"):
        gs.fit(np.ones((4, 4)), units="km")
    with pytest.raises(gs.InputError, match="equal cells"):
        gs.simulate(MODEL, globe(10), method="fft")
    with pytest.raises(gs.InputError, match="to_units"):
        MODEL.precision((3, 3))
    with pytest.raises(gs.InputError, match="units"):
        gs.Matern(3, units="miles")

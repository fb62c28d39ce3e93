import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import gamma, kv

import gmrfscale as gs
from gmrfscale.inference.simulation import transform
from gmrfscale.io.grid import Grid
from gmrfscale.kernels.ziggurat import white_lines
from tests.gaussian_support import assert_draws_follow

SLANTED = gs.Matern(5, ratio=2.5, angle=30, mean=-1)
MIRRORED = gs.Stencil([[0.5, -3, 0.5], [-1, 10, -1], [0.5, -3, 0.5]], mean=2)
SKEWED = gs.Stencil([[-2, -1, 0], [-1, 8.5, -1], [0, -1, -2]])


def globe(rows, cols):
    size = 360 / cols
    grid = Grid.from_bounds((0, -rows * size / 2, 360, rows * size / 2), size, "EPSG:4326")
    assert grid.wraps
    return grid.wrap(np.zeros(grid.shape))


def assert_follows_precision(draws, model, wrap=False):
    precision = model.precision(draws.shape[1:], wrap=wrap).toarray()
    covariance = np.linalg.pinv(precision, 1e-11, hermitian=True)
    assert_draws_follow(draws.values, model.mean, covariance)
    unseen = np.eye(len(precision)) - precision @ covariance
    np.testing.assert_allclose(
        (draws.values.reshape(len(draws), -1) - model.mean) @ unseen, 0, atol=1e-5
    )


def test_ziggurat_is_normal_into_the_tails():
    values = white_lines(np.array([1, 2], np.uint64), 0, 1000, 1000).ravel()
    edges = np.r_[-np.inf, np.linspace(-4.2, 4.2, 85), np.inf]
    expected = values.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (gs.Matern(6, 2, mean=10), "dct"),
        (gs.Matern(4, order=3, ratio=2, angle=90), "dct"),
        (gs.TwoScale(1, 20), "dct"),
        (gs.Intrinsic(1, sigma=2), "dct"),
        (MIRRORED, "dct"),
        (SLANTED, "cholesky"),
        (SKEWED, "cholesky"),
        (gs.Intrinsic(2), "cholesky"),
    ],
)
@pytest.mark.parametrize("wrap", [False, True])
def test_default_has_the_models_covariance(model, method, wrap):
    size = 4000 if method == "dct" else 1500
    draws = gs.simulate(model, globe(4, 9) if wrap else (5, 7), size=size, tile=64)
    assert draws.attrs["method"] == method
    assert_follows_precision(draws, model, wrap)


@pytest.mark.parametrize("model", [SLANTED, gs.Intrinsic(1), gs.Intrinsic(2)])
@pytest.mark.parametrize("wrap", [False, True])
def test_tiled_cholesky_gives_the_draws_of_one_factorisation(model, wrap):
    shape = globe(18, 40) if wrap else (21, 26)
    whole, tiled = (gs.simulate(model, shape, size=2, method="cholesky", tile=t) for t in (64, 10))
    assert "levels" in tiled.attrs and "levels" not in whole.attrs
    np.testing.assert_allclose(tiled, whole, atol=2e-3 * float(whole.std()))


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (2, 2)])
def test_thin_plate_on_thin_grids(shape):
    draws = gs.simulate(gs.Intrinsic(2), shape, size=500)
    if shape == (1, 1):
        np.testing.assert_array_equal(draws, 0)
    else:
        assert_follows_precision(draws, gs.Intrinsic(2))


@pytest.mark.parametrize("model", [gs.Matern(3, ratio=2, angle=30, mean=-1), SKEWED])
def test_fft_gives_a_window_on_the_endless_field(model, monkeypatch):
    monkeypatch.setattr(transform, "_WIDEST_STRIP", 3)
    inside = np.arange(41 * 42).reshape(41, 42)[18:22, 18:23].ravel()
    covariance = np.linalg.inv(model.precision((41, 42)).toarray())[np.ix_(inside, inside)]
    draws = gs.simulate(model, (4, 5), size=3000, method="fft")
    assert_draws_follow(draws.values, model.mean, covariance)


@pytest.mark.parametrize("method", ["dct", "fft"])
def test_strips_leave_no_trace(method, monkeypatch):
    whole = gs.simulate(gs.Matern(8), (37, 50), size=2, method=method)
    monkeypatch.setattr(transform, "_WIDEST_STRIP", 7)
    strips = gs.simulate(gs.Matern(8), (37, 50), size=2, method=method, tile=16)
    np.testing.assert_allclose(strips, whole, atol=1e-12)


@pytest.mark.parametrize("smoothness", [0.5, 1.7])
def test_spectral_method_has_the_matern_covariance(smoothness):
    model = gs.Matern(6, 2, mean=3, ratio=2, angle=30)
    draws = gs.simulate(model, (4, 5), size=1500, smoothness=smoothness)
    rows, cols = np.indices((4, 5)).reshape(2, -1)
    places = (cols - 1j * rows) * np.exp(-1j * np.radians(30))
    lags = places[:, None] - places
    distance = np.hypot(lags.real / np.sqrt(2), lags.imag * np.sqrt(2))
    x = (np.sqrt(8 * smoothness) / 6 * distance).clip(1e-12)
    covariance = 4 * 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)
    assert_draws_follow(draws.values, 3, covariance)


@pytest.mark.parametrize("method", ["fft", "spectral"])
def test_global_grids_have_no_seam(method):
    draws = gs.simulate(gs.Matern(20, order=3), globe(30, 90), size=20, method=method).values
    steps = np.mean((draws - np.roll(draws, 1, axis=2)) ** 2, axis=(0, 1))
    assert steps[0] < 2 * steps[1:].mean()


@pytest.mark.parametrize("method", ["cholesky", "dct", "fft", "spectral"])
def test_a_seed_fixes_the_draws(method):
    def draw(**options):
        return gs.simulate(gs.Matern(7), (20, 30), method=method, **options).values

    first = draw(size=2, seed=3)
    np.testing.assert_allclose(draw(size=3, seed=3, tile=9)[:2], first, atol=2e-3)
    assert np.abs(draw(size=2, seed=4) - first).max() > 1


@pytest.mark.parametrize(
    ("model", "method"),
    [(gs.Matern(50), "dct"), (SLANTED, "fft"), (gs.Intrinsic(2), "dct"), (SKEWED, "fft")],
)
def test_large_grids_use_a_transform_and_keep_the_conditionals(model, method):
    draws = gs.simulate(model, (520, 530))
    assert draws.attrs["method"] == method
    precision = model.precision((520, 530))
    # Far from the edges, Q x has the variance Q_ii whatever happens at them.
    loads = precision @ (draws.values.ravel() - model.mean) / np.sqrt(precision.diagonal())
    assert loads.reshape(520, 530)[5:-5, 5:-5].var() == pytest.approx(1, abs=0.02)


def test_a_template_gives_its_grid_and_laziness():
    grid = Grid.from_bounds((500_000, 0, 500_300, 200), 10, "EPSG:32633")
    template = grid.wrap(da.zeros((3, 20, 30)), leading={"band": None})
    draws = gs.simulate(gs.Matern(5), template, size=2, tile=16)
    assert draws.dims == ("draw", "y", "x") and draws.chunks[1:] == ((16, 4), (16, 14))
    xr.testing.assert_identical(draws.x, template.x)
    assert draws.spatial_ref.attrs == template.spatial_ref.attrs
    np.testing.assert_array_equal(draws, gs.simulate(gs.Matern(5), (20, 30), size=2))


def test_a_stencil_follows_the_rows_of_a_south_up_template():
    grid = Grid.from_bounds((500_000, 0, 500_040, 30), 10, "EPSG:32633")
    template = grid.wrap(np.zeros(grid.shape)).isel(y=slice(None, None, -1))
    assert_follows_precision(gs.simulate(SKEWED, template, size=1500), SKEWED)


def test_a_huge_spectral_field_costs_only_what_is_read():
    draws = gs.simulate(gs.Matern(30), (50_000, 50_000), method="spectral")
    corner = gs.simulate(gs.Matern(30), (40, 40), method="spectral")
    np.testing.assert_allclose(draws[:, :40, :40], corner, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "shape", "options", "message"),
    [
        (None, (4, 4), {}, "must be a model"),
        (gs.Matern(5), 4, {}, "rows, columns"),
        (gs.Matern(5), (4, 0), {}, "side"),
        (gs.Matern(5), (10**7, 10**7), {}, "limit"),
        (gs.Matern(5), (4, 4), {"size": 0}, "size"),
        (gs.Matern(5), (4, 4), {"method": "magic"}, "one of"),
        (gs.Matern(5), (4, 4), {"sweeps": 3}, "no sweeps"),
        (gs.Matern(5), (4, 4), {"smoothness": 0}, "smoothness must"),
        (gs.Matern(5), (4, 4), {"smoothness": 1, "method": "fft"}, "spectral"),
        (gs.Matern(1e6), (4, 4), {"method": "fft"}, "die out"),
        (gs.Intrinsic(), (4, 4), {"method": "fft"}, "die out"),
        (SLANTED, (4, 4), {"method": "dct"}, "mirror"),
        (SKEWED, (4, 4), {"method": "spectral"}, "for Matern"),
        (gs.Potts(2, 1), (4, 4), {"method": "fft"}, "gibbs"),
        (gs.Potts(2, 1), (4, 4), {"sweeps": 0}, "sweeps must"),
    ],
)
def test_refusals(model, shape, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.simulate(model, shape, **options)

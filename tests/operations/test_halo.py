import json
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import gmrfscale as gs
from gmrfscale.errors import InputError
from gmrfscale.inference.halo import method
from tests.batch_support import invoke, write_raster
from tests.cluster_support import gappy, thread_cluster

MODEL = gs.Matern(range=8)


def halo(raster, model=MODEL, **options):
    return gs.fill(raster, model, method="halo", **options)


def errors(found, exact):
    """Return each pixel's distance from the exact mean, in its sds; 0 where that is certain."""
    apart = abs(found.posterior_mean - exact.posterior_mean)
    return (apart / exact.posterior_variance**0.5).where(exact.posterior_variance > 0, 0).values


def assert_agree(found, exact, tolerance=1e-6):
    for name in exact:
        xr.testing.assert_allclose(found[name], exact[name], rtol=tolerance, atol=tolerance)


def clouded(model, side, seed):
    cloud = gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), side / 16)
    field = gs.simulate(model, (side, side), seed=seed).squeeze()
    return field.where(cloud < np.quantile(cloud, 0.65))


@pytest.fixture
def solves(monkeypatch):
    """The windows that have been solved."""
    windows, solve = [], method.solve_window

    def counted(data, model, window, support, law):
        windows.append(window)
        return solve(data, model, window, support, law)

    monkeypatch.setattr(method, "solve_window", counted)
    return windows


def test_a_halo_wider_than_the_raster_gives_the_dense_answer(solves):
    values = gappy((9, 11)).values
    gap, precision = np.isnan(values).ravel(), MODEL.precision(values.shape).toarray()
    covariance = np.linalg.inv(precision[gap][:, gap])
    found = halo(da.from_array(values, (2, 3)), halo=500).compute()
    mean = -covariance @ precision[gap][:, ~gap] @ values.ravel()[~gap]
    np.testing.assert_allclose(found.posterior_mean.values.ravel()[gap], mean)
    np.testing.assert_allclose(found.posterior_variance.values.ravel()[gap], covariance.diagonal())
    np.testing.assert_array_equal(found.posterior_mean.values.ravel()[~gap], values.ravel()[~gap])
    assert not found.seam_error.any()
    assert len(solves) == 1


@pytest.mark.parametrize("chunks", [(50, 70), (7, 33), (1, 70), ((3, 40, 7), (69, 1))])
def test_any_chunking_gives_the_exact_answer_on_speckle(chunks):
    raster = gappy()
    assert_agree(
        halo(raster.copy(data=da.from_array(raster.values, chunks))), gs.fill(raster, MODEL)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"noise": 0.1},
        {"noise": np.linspace(0, 0.1, 3500).reshape(50, 70)},
        {"domain": np.indices((50, 70)).sum(axis=0) % 60 > 9},
        {"log": True},
        {"variance": False, "max_distance": 1},
        {"model": gs.Intrinsic(order=2)},
        {"model": gs.Matern(range=8, ratio=2, angle=30)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_mean_what_they_do_for_the_exact_method(options):
    raster, options = np.exp(gappy()), {"model": MODEL} | options
    raster[20:25, 30:35] = np.nan
    raster = raster.assign_coords(y=np.arange(50.0), x=np.arange(70.0))
    found, exact = halo(raster, tile=20, **options), gs.fill(raster, **options)
    assert set(found) == {*exact, "seam_error"}
    assert_agree(found.compute(), exact, 1e-4)


def test_a_global_grid_is_joined_at_its_seam():
    coords = {"lat": np.arange(58.0, -60, -4), "lon": np.arange(0.0, 360, 4)}
    raster = xr.DataArray(gappy((30, 90)).values, coords, ("lat", "lon"))
    raster[10:16, :3] = raster[10:16, -3:] = np.nan
    assert_agree(halo(raster, tile=22).compute(), gs.fill(raster, MODEL))


@pytest.mark.parametrize("options", [{"model": MODEL}, {"model": None, "joint": False}])
def test_the_slices_of_a_stack_keep_their_places(options):
    values = gaussian_filter(np.random.default_rng(0).normal(size=(2, 40, 36, 2)), (0, 2, 2, 0))
    values[np.random.default_rng(1).random(values.shape) < 0.2] = np.nan
    stack = xr.DataArray(values, dims=("time", "y", "x", "band"))
    stack = stack if options["model"] else stack.isel(band=0)
    found, exact = halo(stack.chunk(time=2, y=15), tile=20, **options), gs.fill(stack, **options)
    assert_agree(found.compute(), exact)
    assert found.model == exact.model


def test_the_stripes_of_landsat_7_are_filled_as_by_the_exact_method(data):
    scene = gs.open_raster(data / "gaps/landsat7_2011_B1.tif")
    model = gs.Matern(range=30, sigma=130, mean=220)
    found, exact = halo(scene, model, tile=48).compute(), gs.fill(scene, model).compute()
    assert errors(found, exact).max() < 1e-3
    assert found.seam_error.max() < 1e-3


def test_seam_error_marks_the_wrong_pixels_under_wide_clouds_and_the_blend_hides_the_seams():
    raster = clouded(model := gs.Matern(range=150), 256, seed=1)
    found, exact = halo(raster, model, tile=48, halo=12).compute(), gs.fill(raster, model)
    error, marked = errors(found, exact), found.seam_error.values > 0.1
    assert (error > 0.5).sum() > 500
    assert marked[error > 0.5].mean() > 0.95
    assert marked[(error < 0.01) & raster.isnull().values].mean() < 0.15
    assert error[found.seam_error.values == 0].max() < 1e-6
    steps = abs(np.diff(found.posterior_mean - exact.posterior_mean, axis=1))
    assert steps[:, 47::48].max() < 0.25 * abs(found.posterior_mean - exact.posterior_mean).max()


@pytest.mark.parametrize("model", [gs.Intrinsic(order=1), gs.Matern(range=8, trend="constant")])
def test_a_tile_that_sees_nothing_to_fix_its_level_says_so(model):
    raster = gappy()
    raster[:, 20:] = np.nan
    found = halo(raster, model, tile=20, halo=4).compute()
    assert found.posterior_mean[:, :20].notnull().all()
    assert found.posterior_mean[:, 60:].isnull().all()
    assert np.isinf(found.seam_error[:, 60:]).all()


def test_a_cut_may_part_a_piece_of_the_domain_from_its_observations():
    raster, domain = gappy(), np.ones((50, 70), bool)
    domain[24:26, 10:] = False
    raster[26:, 10:] = np.nan
    found = halo(raster, gs.Intrinsic(order=1), domain=domain, tile=40, halo=8).compute()
    assert (found.seam_error[30:, 50:] > 1).all()
    assert (found.seam_error[:20, 50:] < 1e-3).all()


def test_only_the_tiles_of_a_window_are_read_and_solved_once(solves, tmp_path):
    read = []

    def source(block):
        read.append(block.shape)
        return gappy(block.shape).values

    values = da.empty((100_000, 100_000), chunks=1000).map_blocks(source, meta=np.empty((0, 0)))
    with dask.config.set({"gmrfscale.scratch": str(tmp_path)}):
        lazy = halo(values, tile=100)
        assert not read
        lazy.isel(y=slice(50_200, 50_400), x=slice(7000, 7200)).compute()
    assert (len(solves), len(set(solves)), len(read)) == (9, 9, 2)
    assert len(lazy.__dask_graph__()) < 6 * lazy.posterior_mean.data.npartitions
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out.zarr", "out.tif"])
def test_saving_solves_each_tile_once(solves, tmp_path, name):
    lazy = halo(gappy((600, 40)), tile=100)
    gs.save(lazy, tmp_path / name)
    assert len(solves) == 6
    for field in lazy:
        np.testing.assert_array_equal(gs.open_raster(tmp_path / name, variable=field), lazy[field])


def test_the_graph_runs_on_a_cluster():
    expected = halo(gappy().chunk(32)).compute()
    with thread_cluster(2):
        xr.testing.assert_identical(halo(gappy().chunk(32)).compute(), expected)


@pytest.mark.parametrize(("width", "warned"), [(8, True), (200, False)])
def test_the_command_gives_the_same_and_warns_of_large_seams(tmp_path, monkeypatch, width, warned):
    monkeypatch.chdir(tmp_path)
    write_raster("in.tif", clouded(model := gs.Matern(range=100), 128, seed=0).values)
    Path("model.json").write_text(json.dumps(model.to_dict()))
    options = ["--model", "model.json", "--method", "halo", "--halo", width, "--tile", 32]
    result = invoke("fill", "in.tif", "out.zarr", *options)
    assert result.exit_code == 0, result.output
    assert ("default, exact method" in result.stderr) == warned
    for name, expected in halo("in.tif", model, halo=width, tile=32).compute().items():
        np.testing.assert_array_equal(xr.open_zarr("out.zarr")[name], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halo": -1}, "halo must be at least 0"),
        ({"halo": 8, "method": None}, 'halo needs method="halo"'),
        ({"halo": 0, "method": "gibbs"}, 'halo needs method="halo"'),
        ({"sweeps": 10}, "Markov chains"),
        ({"trend": "linear"}, "linear trend cannot be combined with method='halo'"),
        ({"covariates": gappy()}, "covariates cannot"),
        ({"likelihood": "poisson"}, "cannot be combined"),
        ({"integrate": True}, "cannot be combined"),
    ],
)
def test_what_tiles_cannot_do_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gs.fill(gappy(), MODEL, **{"method": "halo"} | options)


def test_other_verbs_and_windows_beyond_memory_are_refused():
    with pytest.raises(InputError, match="is for fill"):
        gs.sample(gappy(), MODEL, method="halo")
    with pytest.raises(InputError, match="halo"):
        halo(da.empty((100_000, 100_000), chunks=10_000), halo=50_000)


def test_bad_values_are_refused_when_they_are_read():
    with pytest.raises(InputError, match="needs positive values"):
        halo(gappy(), log=True).compute()

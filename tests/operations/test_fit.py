import json
from dataclasses import replace

import dask.array
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from click.testing import CliRunner
from scipy.stats import multivariate_normal

import gmrfscale as gs
from gmrfscale.cli.main import main
from gmrfscale.io.grid import Grid, axes, parse_crs
from gmrfscale.solvers.cholesky import Dissection
from tests.fit_support import benchmark, clouded, draw, scattered
from tests.gaussian_support import smooth_field

TRUE = gs.Matern(10, 2)
EXACT = {"method": "likelihood", "family": "matern"}


def placed(values, width=30, height=30):
    transform, crs = Affine(width, 0, 500_000, 0, -height, 5_000_000), parse_crs("EPSG:32633")
    grid = Grid(values.shape, transform, crs, coords=axes(values.shape, transform, crs))
    return grid.wrap(values, name="height")


def numbers(model):
    return {key: value for key, value in model.to_dict().items() if isinstance(value, float)}


def errors(truth, values, model=None, **options):
    """Return the RMSE and the coverage of a fill."""
    result, gaps = gs.fill(values, model, **options), np.isnan(values)
    error = (result.posterior_mean.values - truth)[gaps]
    covered = error**2 <= 1.96**2 * result.posterior_variance.values[gaps]
    return np.sqrt(np.mean(error**2)), covered.mean()


def test_likelihood_recovers_every_parameter_within_its_sampling_error():
    shape, rng = (36, 40), np.random.default_rng(3)
    values, seen = np.full(shape, np.nan), rng.random(shape) < 0.8

    def covariance(x):
        """x: log range, log sigma, log ratio, angle in radians, log noise."""
        model = gs.Matern(*np.exp(x[:2]), ratio=np.exp(x[2]), angle=np.degrees(x[3]))
        field = np.linalg.inv(model.precision(shape).toarray())[np.ix_(seen.ravel(), seen.ravel())]
        return field + np.exp(2 * x[4]) * np.eye(seen.sum())

    true = np.array([np.log(7), np.log(2), np.log(2.5), np.radians(30), np.log(0.4)])
    full, height = covariance(true), smooth_field(shape, 1, 2)
    mean = 5 + 0.1 * np.arange(shape[1]) + 1.5 * height
    values[seen] = mean[seen] + np.linalg.cholesky(full) @ rng.normal(size=seen.sum())
    model = gs.fit(values, **EXACT, noise="fit", trend="linear", covariates={"height": height})

    found = np.log([model.range, model.sigma, model.ratio, 1, model.fit["noise"]])
    found[3] = np.radians(model.angle)
    inverse = np.linalg.inv(full)
    slopes = [inverse @ (covariance(true + step) - full) / 1e-5 for step in 1e-5 * np.eye(5)]
    information = np.array([[np.sum(a * b.T) / 2 for a in slopes] for b in slopes])
    sd = np.sqrt(np.linalg.inv(information).diagonal())
    assert sd.max() < 0.2
    assert np.all(np.abs(found - true) < 3 * sd)
    coefficients = model.fit["coefficients"]
    for name, value in {"constant": 5, "row": 0, "column": 0.1, "height": 1.5}.items():
        assert abs(coefficients[name][0] - value) < 3 * coefficients[name][1]

    design = np.array([np.ones(shape), *np.indices(shape), height])[:, seen]
    weighted = np.linalg.solve(covariance(found), design.T).T
    spread = np.linalg.inv(weighted @ design.T)
    best = spread @ weighted @ values[seen]
    expected = np.column_stack([best, np.sqrt(spread.diagonal())])
    np.testing.assert_allclose(list(coefficients.values()), expected, rtol=1e-4)
    dense = multivariate_normal(best @ design, covariance(found)).logpdf(values[seen])
    assert model.fit["exact"]
    assert model.fit["log_likelihood"] == pytest.approx(dense, abs=1e-5)
    assert dense > multivariate_normal(mean[seen], full).logpdf(values[seen])


@pytest.mark.parametrize("method", ["likelihood", "pseudo-likelihood", "cross-validation"])
def test_each_method_finds_a_short_range(method):
    values = clouded(draw(gs.Matern(5, 2), (90, 90)), 0.15, 2)
    model = gs.fit(values, method=method, family="matern", anisotropy=False)
    assert (model.range, model.sigma) == pytest.approx((5, 2), rel=0.25)
    assert model.fit["method"] == method


@pytest.mark.parametrize("true", [gs.Matern(8, order=3), gs.TwoScale(1.5, 30), gs.Matern(8)])
def test_the_likelihood_picks_the_family(true):
    model = gs.fit(draw(true, (48, 48)), method="likelihood", anisotropy=False)
    assert (type(model), model.reach) == (type(true), true.reach)


@pytest.mark.parametrize("order", [1, 2])
def test_an_intrinsic_sigma_is_recovered(order):
    precision = gs.Intrinsic(order, sigma=3).precision((30, 30)).toarray()
    sizes, shapes = (part[..., 2 * order - 1 :] for part in np.linalg.eigh(precision))
    field = shapes @ (np.random.default_rng(0).normal(size=sizes.size) / np.sqrt(sizes))
    values = scattered(field.reshape(30, 30), 0.2)
    model = gs.fit(values, method="likelihood", family=f"intrinsic{order}")
    assert model.sigma == pytest.approx(3, rel=3 / np.sqrt(2 * 720))


def test_a_range_longer_than_any_window_is_seen():
    model = gs.fit(draw(gs.Matern(120, 2), (900, 900)), family="matern", anisotropy=False)
    assert (model.range, model.sigma) == pytest.approx((120, 2), rel=0.3)


@pytest.mark.slow
def test_the_search_does_not_grow_with_the_raster(monkeypatch):
    cells, factorise = [], Dissection.factorise

    def counted(order, matrix, *arguments, **options):
        cells[-1] += matrix.shape[0]
        return factorise(order, matrix, *arguments, **options)

    monkeypatch.setattr(Dissection, "factorise", counted)
    piece = clouded(draw(TRUE, (330, 330)))
    with dask.config.set(scheduler="synchronous"):
        for copies in (1, 5):
            cells.append(0)
            gs.fit(np.tile(piece, (copies, copies)), local=False)
    assert 0 < cells[1] < 1.5 * cells[0]


def test_the_default_is_nearly_as_good_as_the_true_model():
    true = gs.TwoScale(3, 40, 2, ratio=3, angle=60)
    truth = draw(true, (150, 150))
    values = clouded(truth)
    model = gs.fit(values)
    rmse, coverage = errors(truth, values, model)
    assert rmse < 1.03 * errors(truth, values, true)[0]
    assert 0.92 < coverage < 0.98
    assert model.ratio == pytest.approx(3, rel=0.3) and model.angle == pytest.approx(60, abs=8)


def striped(values):
    return np.where(np.arange(len(values))[:, None] % 2, np.nan, values)


@pytest.mark.parametrize(
    ("shape", "scale", "gaps", "options"),
    [
        ((1, 400), 1, lambda v: scattered(v, 0.3), {}),
        ((900, 2), 1, clouded, {}),
        ((16, 16), 1, lambda v: scattered(v, 0.3), {}),
        ((60, 60), 1, striped, {}),
        ((60, 60), 1, lambda v: clouded(v.round()), {"noise": 0.29}),
        ((100, 100), 1, lambda v: scattered(v, 0.97), {}),
        ((330, 330), 9, lambda v: scattered(v, 0.999), {}),
    ],
)
def test_awkward_rasters_are_filled_about_as_well_as_by_the_true_model(shape, scale, gaps, options):
    true = replace(TRUE, range=10 * scale)
    truth = draw(true, np.maximum(shape, 30))[: shape[0], : shape[1]]
    values = gaps(truth)
    rmse, coverage = errors(truth, values, **options)
    assert rmse < 1.12 * errors(truth, values, true, **options)[0]
    assert 0.87 < coverage < 0.995


def test_a_domain_and_a_global_grid():
    truth = draw(TRUE, (45, 90))
    coords = {"lat": 88 - 4.0 * np.arange(45), "lon": 4.0 * np.arange(90)}
    sea = smooth_field(truth.shape, 2) > -0.7
    raster = xr.DataArray(clouded(np.where(sea, truth, 1e6)), coords)
    result = gs.fill(raster, domain=sea)
    assert gs.load_model(result.attrs["model"]).sigma < 5
    assert np.isfinite(result.posterior_variance.values[sea]).all()


@pytest.mark.parametrize(("gain", "offset"), [(1e-4, 1e-3), (1, 300), (-1e6, 0)])
@pytest.mark.parametrize("noise", [0, "fit"])
def test_scaling_and_shifting_the_data_does_so_to_the_model(gain, offset, noise):
    values = clouded(draw(TRUE, (40, 40)) + 0.3 * np.random.default_rng(9).normal(size=(40, 40)))
    plain, moved = gs.fit(values, noise=noise), gs.fit(gain * values + offset, noise=noise)
    expected = replace(plain, sigma=abs(gain) * plain.sigma, mean=gain * plain.mean + offset)
    assert numbers(moved) == pytest.approx(numbers(expected), rel=1e-3)


def test_the_model_does_not_depend_on_tiles_or_chunks():
    values = clouded(draw(TRUE, (600, 290)))
    lazy = dask.array.from_array(values, chunks=(170, 111))
    assert gs.fit(lazy, tile=64).to_json() == gs.fit(values).to_json()


def test_fill_uses_the_model_of_fit():
    values = clouded(draw(TRUE, (40, 40)))
    assert gs.load_model(gs.fill(values).attrs["model"]) == gs.fit(values)


def test_one_model_serves_a_stack_whose_slices_have_their_own_levels():
    stack = np.array([100 * n + clouded(draw(TRUE, (40, 40), n), seed=n) for n in range(12)])
    stack[3] = np.nan
    with pytest.warns(gs.GmrfWarning, match="no observations"):
        model = gs.fit(stack, family="matern")
    assert model.trend == "constant"
    assert (model.range, model.sigma) == pytest.approx((10, 2), rel=0.35)


def test_oblong_pixels_give_the_anisotropy():
    values = draw(replace(TRUE, ratio=2, angle=90), (40, 40))
    model = gs.fit(placed(values, width=60, height=30), **EXACT, anisotropy=False)
    assert (model.ratio, model.angle) == pytest.approx((2, 90))
    assert "(none on the map)" in str(model)
    assert f"({model.range * np.sqrt(1800):.4g} m)" in str(model)


def test_a_covariate_and_the_log_transform_improve_the_fill():
    height = 3 * smooth_field((60, 60), 1, 1)
    truth = np.exp(0.2 * (draw(TRUE, (60, 60)) + height))
    values = clouded(truth)
    model = gs.fit(values, log=True, covariates={"height": height})
    slope, error = model.fit["coefficients"]["height"]
    assert abs(slope - 0.2) < 3 * error < 0.02
    assert errors(truth, values, model, covariates=height)[0] < 0.6 * errors(truth, values)[0]
    with pytest.raises(gs.InputError, match="fitted with 1 covariates"):
        gs.fill(values, model)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (clouded(np.full((20, 20), 7.0)), "all have one value"),
        (np.array([[1.0, np.nan], [2.0, 4.0]]), "too few observations"),
        (np.random.default_rng(0).normal(size=(30, 30)), "lower bound"),
        (np.add.outer(np.arange(30.0) ** 2, np.arange(30.0) ** 2), "upper bound"),
    ],
)
def test_a_degenerate_fit_warns(values, message):
    with pytest.warns(gs.GmrfWarning, match=message):
        model = gs.fit(values, family="matern", anisotropy=False)
    assert message in str(model)
    assert np.isfinite(gs.fill(values, model).posterior_variance).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "guess"}, "method must be one of"),
        ({"family": "gauss"}, "family must be one of"),
        ({"method": "cross-validation"}, "too few gaps"),
        ({"method": "pseudo-likelihood", "noise": 1}, "exact observations"),
        ({"exposure": 2}, "needs likelihood"),
        ({"likelihood": "poisson", "noise": 1}, "cannot be combined"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.fit(draw(TRUE, (12, 12)), **options)


def test_counts_go_to_their_own_fit():
    counts = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * draw(TRUE, (20, 20))))
    model = gs.fit(counts.astype(float), likelihood="poisson", exposure=2)
    assert model.fit["likelihood"] == "poisson" and "poisson" in str(model)


def test_the_command_writes_a_model_that_fill_reads(tmp_path):
    source, path, picture = (str(tmp_path / name) for name in ("a.tif", "m.json", "fit.png"))
    gs.save(placed(clouded(draw(TRUE, (40, 40)))), source)
    result = CliRunner().invoke(main, ["fit", source, path, "--no-anisotropy", "--plot", picture])
    assert result.exit_code == 0, result.output
    assert " m)" in result.output and (tmp_path / "fit.png").stat().st_size > 10_000
    used = json.loads(gs.fill(source, path).attrs["model"])
    assert gs.load_model(used) == gs.fit(source, anisotropy=False)


def test_heaton(data):
    (found,) = benchmark("heaton").compare(data, peers=False, repeats=1)
    assert found["rmse"] <= 1.50 and found["crps"] <= 0.80 and found["interval_score"] <= 7.5
    assert 0.93 <= found["coverage"] <= 0.97


@pytest.fixture(scope="module")
def real_scores(data):
    accuracy = benchmark("accuracy")
    return [accuracy.score(*case[2:]) for case in list(accuracy.cases(data))[::10]]


def test_real_rasters_against_gdal(real_scores):
    assert all(row["rmse"] < 1.03 * row["gdal"] for row in real_scores)
    assert all(0.90 <= row["stationary"] <= 0.98 for row in real_scores)


_CALM_GAPS = pytest.mark.xfail(strict=True, reason="Landsat 8 temperature covers 0.984, not 0.98")


@pytest.mark.parametrize("case", [0, 1, 2, pytest.param(3, marks=_CALM_GAPS)])
def test_real_rasters_are_covered_with_the_local_scale(real_scores, case):
    assert 0.90 <= real_scores[case]["coverage"] <= 0.98

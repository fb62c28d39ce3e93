import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

import gmrfscale as gs
from tests.label_support import (
    exact_marginals,
    patches,
    placed,
    potts_draw,
    random_probabilities,
    votes,
)

SWEEPS = 40_000
# A kept sweep's conditional has an sd below 0.4; allow a correlation time of 8 and 4 sd.
TOLERANCE = 4 * 0.4 * np.sqrt(8 / (0.75 * SWEEPS))


def noisy(truth, signal, seed=0):
    hot = truth == np.arange(truth.max() + 1)[:, None, None]
    return softmax(signal * (signal * hot + np.random.default_rng(seed).normal(size=hot.shape)), 0)


@pytest.mark.parametrize(("neighbours", "beta"), [(4, 0.8), (8, 0.45)])
@pytest.mark.parametrize(("classes", "shape"), [(3, (3, 3)), (2, (3, 4)), (10, (2, 2))])
def test_marginals_match_enumeration(neighbours, beta, classes, shape):
    given = random_probabilities(classes, shape)
    result = gs.regularize(given, beta=beta, neighbours=neighbours, sweeps=SWEEPS)
    found = result.probability.values
    assert np.abs(found - exact_marginals(given, beta, neighbours)).max() < TOLERANCE
    assert np.abs(found - exact_marginals(given, 1.8 * beta, neighbours)).max() > TOLERANCE
    np.testing.assert_array_equal(result.label, found.argmax(axis=0))
    np.testing.assert_array_equal(result.confidence, found.max(axis=0))


@pytest.mark.parametrize("neighbours", [4, 8])
def test_edges_weaken_bonds_as_documented(neighbours):
    given, image = random_probabilities(3, (3, 3)), np.random.default_rng(3).normal(size=(3, 3))
    square = np.mean(np.r_[np.diff(image, axis=0).ravel(), np.diff(image, axis=1).ravel()] ** 2)
    beta = 4 / neighbours
    expected = exact_marginals(
        given,
        beta,
        neighbours,
        strength=lambda a, b: np.exp(-((image[a] - image[b]) ** 2) / square / 2),
    )
    result = gs.regularize(given, beta=beta, neighbours=neighbours, edges=image, sweeps=SWEEPS)
    assert np.abs(result.probability.values - expected).max() < TOLERANCE
    assert np.abs(exact_marginals(given, beta, neighbours) - expected).max() > 2 * TOLERANCE


def globe(values):
    rows, cols = values.shape[1:]
    lat, lon = 90 - (np.arange(rows) + 0.5) * 180 / rows, np.arange(cols) * 360 / cols
    return xr.DataArray(
        values, {"lat": lat, "lon": lon}, ("class", "lat", "lon"), attrs={"crs": 4326}
    )


def test_a_global_grid_wraps_and_has_the_area_of_the_earth():
    given = random_probabilities(2, (2, 5))
    result = gs.regularize(globe(given), beta=0.8, sweeps=4000)
    error = np.abs(result.probability.values - exact_marginals(given, 0.8, 4, wrap=True)).max()
    assert error < np.abs(result.probability.values - exact_marginals(given, 0.8, 4)).max() / 2
    assert float(result.class_area.sum()) == pytest.approx(5.100656e14, rel=1e-6)


@pytest.mark.parametrize("neighbours", [4, 8])
@pytest.mark.parametrize("width", [70, 71])
def test_tiles_of_a_global_grid_change_no_bit(neighbours, width):
    given = globe(noisy(patches((50, width), 3), 1.5))
    options = {"beta": 0.9, "neighbours": neighbours, "sweeps": 40, "smoothing": 0.6}
    xr.testing.assert_identical(
        gs.regularize(given, tile=23, **options), gs.regularize(given, **options)
    )


@pytest.mark.parametrize("neighbours", [4, 8])
def test_icm_ends_where_no_pixel_would_change(neighbours):
    given = noisy(patches((40, 45), 4), 1.2)
    result = gs.regularize(given, beta=0.7, method="icm", neighbours=neighbours)
    scores = np.log(given) + 0.7 * votes(result.label.values, 4, neighbours)
    np.testing.assert_array_equal(result.label, scores.argmax(axis=0))
    np.testing.assert_allclose(result.probability, softmax(scores, axis=0), atol=1e-5)


@pytest.mark.parametrize("method", ["gibbs", "icm"])
def test_a_short_chain_says_so(method):
    with pytest.warns(gs.ConvergenceWarning, match="still changing"):
        result = gs.regularize(noisy(patches((40, 40), 4), 0.5), beta=2, sweeps=2, method=method)
    assert not result.attrs["converged"]


def test_the_kernel_estimator_widens_with_the_noise():
    truth, ranges = patches((120, 120), 3, sd=6), []
    for signal in (0.7, 2.5):
        given = noisy(truth, signal)
        result = gs.regularize(given, method="kernel")
        ranges.append(sd := result.attrs["smoothing"])
        blur = {"mode": "constant", "axes": (1, 2)}
        expected = gaussian_filter(given, sd, radius=int(np.ceil(3 * sd)), **blur)
        np.testing.assert_allclose(result.probability, expected / expected.sum(0), atol=1e-5)
        best = max(
            np.mean(gaussian_filter(given, s, **blur).argmax(0) == truth) for s in (0.5, 1, 2, 3, 5)
        )
        assert np.mean(result.label.values == truth) > best - 0.02
    assert ranges[0] > 2 * ranges[1]


@pytest.mark.parametrize("beta", [0.0, 0.5, 0.9])
def test_beta_is_recovered(beta):
    given = noisy(potts_draw((128, 128), 3, beta, sweeps=80), 2)
    assert gs.regularize(given, sweeps=32).attrs["beta"] == pytest.approx(beta, abs=0.06)


def test_a_loss_matrix_moves_the_decision():
    given, loss = random_probabilities(3, (20, 20)), np.array([[0, 1, 1], [9, 0, 4], [1, 2, 0]])
    result = gs.regularize(given, beta=0.5, loss=loss)
    found, labels = result.probability.values, result.label.values
    np.testing.assert_array_equal(labels, np.einsum("ij,iyx->jyx", loss, found).argmin(axis=0))
    np.testing.assert_array_equal(result.confidence, np.take_along_axis(found, labels[None], 0)[0])
    assert (labels != found.argmax(axis=0)).any()


@pytest.mark.parametrize("order", [("k", "y", "x"), ("y", "k", "x"), ("x", "y", "k")])
@pytest.mark.parametrize(
    ("codes", "dtype"), [([30, 0, 7], "uint8"), ([0, 255, 3], "uint16"), ([-1, 0, 1], "int16")]
)
def test_labels_are_the_coordinates_wherever_they_come(order, codes, dtype):
    given = random_probabilities(3, (6, 7))
    array = xr.DataArray(100 * given, {"k": codes}, ("k", "y", "x")).transpose(*order)
    result = gs.regularize(array, beta=0)
    assert result.probability.dims == order and result.label.dtype == dtype
    np.testing.assert_array_equal(result.label.transpose("y", "x"), np.take(codes, given.argmax(0)))
    np.testing.assert_allclose(result.probability, array / 100, atol=1e-6)


def test_named_classes_and_bare_arrays():
    given = random_probabilities(2, (6, 7))
    named = gs.regularize(xr.DataArray(given, {"k": ["wet", "dry"]}, ("k", "y", "x")), beta=1)
    assert json.loads(named.label.attrs["class_names"]) == ["wet", "dry"]
    last = gs.regularize(np.moveaxis(given, 0, -1), beta=1)
    np.testing.assert_array_equal(last.probability[..., 1], named.probability.sel(k="dry"))


def test_an_impossible_class_is_never_chosen():
    given = np.zeros((3, 9, 9))
    given[0], given[:, 4, 4] = 1, (0, 1e-20, 0)
    for method in ("gibbs", "icm"):
        result = gs.regularize(given, beta=10, neighbours=8, method=method)
        np.testing.assert_array_equal(result.probability, given > 0)


def test_gaps_are_nodata_unless_a_domain_holds_them():
    given, domain = np.tile([[[0.1]], [[0.9]]], (1, 8, 8)), np.ones((8, 8), bool)
    given[:, 3, 3], domain[0] = np.nan, False
    alone, within = gs.regularize(given, beta=1), gs.regularize(given, beta=1, domain=domain)
    assert alone.label[3, 3] == alone.label.attrs["_FillValue"] and alone.confidence[3, 3].isnull()
    np.testing.assert_array_equal(within.label, np.where(domain, 1, 255))
    assert within.class_pixels.values.tolist() == [0, 56]


@pytest.mark.parametrize(
    ("pixel", "message"),
    [
        ((-0.1, 1.1), "negative"),
        ((0, 0), "0 for every"),
        ((np.nan, 1), "only some"),
        ((np.inf, 1), "only some"),
    ],
)
@pytest.mark.parametrize("beta", [None, 1])
def test_bad_probabilities_are_refused(pixel, message, beta):
    given = random_probabilities(2, (5, 5))
    given[:, 4, 4] = pixel
    with pytest.raises(gs.InputError, match=message):
        gs.regularize(given, beta=beta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": -1}, "negative"),
        ({"beta": 11}, "at most 10"),
        ({"neighbours": 6}, "neighbours"),
        ({"method": "cut"}, "method"),
        ({"sweeps": 1}, "sweeps"),
        ({"loss": np.eye(3)}, "2 classes"),
        ({"loss": [[0, "x"], [1, 0]]}, "finite numbers"),
        ({"edges": True}, "Give the image"),
        ({"domain": np.zeros((5, 5), bool), "beta": 1}, "no data inside the domain"),
        ({"probabilities": np.ones((5, 5))}, "one band"),
        ({"probabilities": np.linspace(0, 1, 25).reshape(5, 5)}, "1 - p and p"),
        ({"training": np.arange(25).reshape(5, 5) % 3}, "class 2, which the probabilities lack"),
        ({"probabilities": np.ones((2, 2, 5, 5))}, "one dimension"),
        ({"probabilities": np.full((2, 5, 5), np.nan)}, "no data"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.regularize(**{"probabilities": random_probabilities(2, (5, 5)), **options})


def test_areas_and_accuracies_match_scikit_learn():
    from sklearn import metrics

    truth = patches((60, 60), 3)
    result = gs.regularize(placed(noisy(truth, 1)), beta=0.3, reference=placed(truth), tile=25)
    pair = truth.ravel(), result.label.values.ravel()
    np.testing.assert_array_equal(result.class_area, 100 * np.bincount(pair[1]))
    np.testing.assert_array_equal(result.confusion, metrics.confusion_matrix(*pair))
    np.testing.assert_allclose(result.users_accuracy, metrics.precision_score(*pair, average=None))
    np.testing.assert_allclose(result.producers_accuracy, metrics.recall_score(*pair, average=None))
    assert result.attrs["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    assert result.attrs["overall_accuracy"] == pytest.approx(metrics.accuracy_score(*pair))

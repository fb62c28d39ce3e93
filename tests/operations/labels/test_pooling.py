"""Blends, pooling, calibration and noisy labels, on synthetic scenes whose errors clump."""

import base64
import json
import zlib
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.special import softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier

import gmrfscale as gs
from tests.label_support import patches, scene, sparse_labels
from workflows.benchmarks.labels import calibration_error

TRUTH = patches((110, 120), 3, sd=7)
HOT = np.arange(3)[:, None, None] == TRUTH
TRAINING = sparse_labels(TRUTH, 0.03)
TEST = np.isnan(TRAINING)


def clumps(count, seed=7, sd=1.2):
    noise = gaussian_filter(
        np.random.default_rng(seed).normal(size=(count, *TRUTH.shape)), (0, sd, sd)
    )
    return noise / noise.std()


BANDS = 1.2 * HOT + clumps(3)
PROBABILITIES = softmax(3 * BANDS, axis=0)


def accuracy(labels, truth=TRUTH):
    return np.mean((np.asarray(labels) == truth)[TEST])


def error(result):
    return calibration_error(result.confidence.values[TEST], (result.label.values == TRUTH)[TEST])


def best_filter(chances):
    return max(accuracy(uniform_filter(chances, n, axes=(1, 2)).argmax(0)) for n in (5, 9, 15))


@cache
def blend():
    return gs.segment(BANDS, training=TRAINING)


def test_confidence_is_calibrated_where_the_plain_posterior_is_not():
    plain = gs.segment(BANDS, training=TRAINING, beta=1, sweeps=32)
    assert error(blend()) < min(0.03, error(plain) / 2)
    assert accuracy(blend().label) > accuracy(plain.label) + 0.02
    assert blend().attrs["cross_validated_accuracy"] == pytest.approx(
        accuracy(blend().label), abs=0.06
    )
    assert (blend().calibration, plain.calibration) == ("held-out training pixels", "none")


def test_a_changed_spatial_step_is_not_called_calibrated():
    assert gs.segment(BANDS, model=blend().model, beta=0.77).calibration == "none"


def test_one_polygon_a_class_leaves_nothing_to_calibrate_on():
    training = np.full(TRUTH.shape, np.nan)
    for k in range(3):
        row, col = np.unravel_index(uniform_filter(1.0 * HOT[k], 13).argmax(), TRUTH.shape)
        training[max(row - 2, 0) : row + 3, max(col - 2, 0) : col + 3] = k
    result = gs.segment(scene(TRUTH)[0], training=training)
    assert result.calibration == "none" and "cross_validated_accuracy" not in result.attrs
    assert accuracy(result.label) > 0.9


def test_classes_with_two_appearances():
    sign = np.sign(clumps(1, seed=3))
    bands = 2 * sign * TRUTH + 0.3 * clumps(2)
    lda, forest = (
        accuracy(gs.segment(bands, training=TRAINING, classifier=kind, beta=0).label)
        for kind in ("lda", "forest")
    )
    assert lda < 0.6 and forest > 0.97
    assert accuracy(gs.segment(bands, training=TRAINING).label) > 0.97


def test_the_shares_of_the_classes_are_estimated_from_the_scene():
    truth = (patches(TRUTH.shape, 6, sd=2) == 0).astype(int)
    odds = np.where(truth, 0.1, 0.02)
    training = np.where(np.random.default_rng(0).random(truth.shape) < odds, truth, np.nan)
    free, equal = (
        gs.segment(truth + clumps(1), training=training, classifier="lda", priors=priors)
        for priors in (None, "equal")
    )
    misses = [abs(each.probability[1].mean() - truth.mean()) for each in (free, equal)]
    assert misses[0] < misses[1] / 2 and accuracy(free.label, truth) > accuracy(equal.label, truth)


def test_a_road_that_the_edges_show_is_kept():
    truth = TRUTH.copy()
    truth[55] = 3
    image = 8.0 * (truth == 3) + 0.1 * clumps(1, seed=1)[0]
    chances = np.concatenate([PROBABILITIES, 20.0 * (truth == 3)[None]])
    blind, guided = (gs.regularize(chances, edges=edges).label[55] == 3 for edges in (False, image))
    assert blind.mean() < 0.5 and guided.mean() > 0.95
    bands = np.concatenate([BANDS, image[None]])
    training = sparse_labels(truth, 0.03)
    training[55, ::12] = 3
    mapped = gs.segment(bands, training=training).label
    assert (mapped[55] == 3).mean() > 0.95 and (mapped[[54, 56]] == 3).mean() < 0.05


def test_cloudy_dates_need_no_imputation():
    values = np.concatenate([1.2 * HOT + clumps(3, seed) for seed in (1, 2, 3)])
    clouds = np.repeat(clumps(3, seed=9, sd=8) > 0.4, 3, axis=0)
    stack = np.where(clouds, np.nan, values).reshape(3, 3, *TRUTH.shape)
    stack = xr.DataArray(stack, dims=("time", "band", "y", "x"))
    result = gs.segment(stack, training=TRAINING, domain=np.ones(TRUTH.shape, bool))
    assert clouds.all(axis=0).any() and (result.label < 3).all()
    clear = (~clouds[::3]).sum(axis=0)
    right = [np.mean((result.label.values == TRUTH)[clear == dates]) for dates in range(4)]
    assert 0.5 < right[0] < right[1] < right[3] and right[1] > 0.9, right


@pytest.mark.parametrize(
    "estimator", [LogisticRegression(), KNeighborsClassifier(), RidgeClassifier()]
)
def test_any_scikit_learn_classifier(estimator):
    bands = 3 + 2 * BANDS
    pixel = gs.segment(bands, training=TRAINING, classifier=estimator, beta=0)
    assert not hasattr(estimator, "classes_") and "model" not in pixel.attrs
    peer = type(estimator)().fit(bands[:, ~TEST].T, TRUTH[~TEST]).predict(bands.reshape(3, -1).T)
    assert np.mean(pixel.label.values.ravel() == peer) > 0.995
    pooled = gs.segment(bands, training=TRAINING, classifier=estimator)
    assert accuracy(pooled.label) > accuracy(pixel.label) + 0.1


def test_an_estimator_that_cannot_be_fitted_is_refused():
    with pytest.raises(gs.InputError, match="LogisticRegression cannot be fitted"):
        gs.segment(BANDS, training=TRAINING, classifier=LogisticRegression(C=-1))


def nodes(*tests):
    return base64.b64encode(zlib.compress(np.array([tests, tests], "<i2").tobytes())).decode()


@pytest.mark.parametrize(
    ("path", "value"),
    [
        *(
            (("ensemble", "members", 0, "predictor", "nodes"), text)
            for text in (
                "AAAA",
                5,
                nodes(),
                nodes(0, -1),
                nodes(3, -1, -2),
                nodes(0, -1, -4),
            )
        ),
        (("ensemble", "members", 0, "inputs"), "bands"),
        (("ensemble", "members", 0, "weight"), 7),
        (("ensemble", "members", 0, "predictor"), {}),
        (("ensemble", "components"), [[1, 2]]),
        (("ensemble",), 3),
        (("pooling", "weights"), [-1] * 10),
        (("pooling", "exponent"), 0),
        (("pooling", "thinness"), [0, 0, 2]),
        (("format_version",), 1),
    ],
)
def test_a_damaged_blend_is_refused(path, value):
    part = form = json.loads(blend().model)
    assert form["format_version"] == 2 and form["ensemble"]["members"][0]["kind"] == "forest"
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with pytest.raises(gs.InputError):
        gs.segment(BANDS, model=form)


def test_clumped_errors_are_pooled_whatever_the_tiling():
    whole, tiled = (gs.regularize(PROBABILITIES, edges=BANDS, tile=tile) for tile in (None, 50))
    xr.testing.assert_identical(whole, tiled)
    result = gs.regularize(PROBABILITIES)
    assert accuracy(result.label) > best_filter(PROBABILITIES) - 0.005
    assert result.calibration == "none"
    assert "pooling_radius" not in gs.regularize(PROBABILITIES, beta=1, sweeps=32).attrs


def test_training_calibrates_a_forest_that_has_seen_it():
    forest = RandomForestClassifier(30, random_state=0).fit(BANDS[:, ~TEST].T, TRUTH[~TEST])
    chances = forest.predict_proba(BANDS.reshape(3, -1).T).T.reshape(HOT.shape)
    result = gs.regularize(chances, training=TRAINING, reference=TRUTH)
    assert error(result) < 0.05 and result.reference_pixels == TEST.sum()
    assert accuracy(result.label) > best_filter(chances) - 0.005


@pytest.mark.parametrize("rate", [0.0, 0.1, 0.35])
def test_hard_labels_are_noisy_labels(rate):
    random = np.random.default_rng(0)
    wrong = (TRUTH + random.integers(1, 3, TRUTH.shape)) % 3
    given = np.where(random.random(TRUTH.shape) < rate, wrong, TRUTH)
    votes = 1.0 * (given == np.arange(3)[:, None, None])
    result = gs.regularize(votes, sweeps=200)
    assert result.error_rate == pytest.approx(rate, abs=0.02)
    assert accuracy(result.label) >= (best_filter(votes) if rate else 1)
    coded = gs.regularize(10 * given - 10, sweeps=200, tile=64)
    np.testing.assert_array_equal(coded.label, 10 * result.label.astype(int) - 10)
    assert accuracy(gs.regularize(votes, beta=1.2, sweeps=200).label) > 0.95


def test_hard_labels_whose_errors_clump_are_pooled():
    given = (1.2 * HOT + clumps(3, sd=0.8)).argmax(axis=0)
    result = gs.regularize(given)
    assert accuracy(result.label) > best_filter(1.0 * (given == np.arange(3)[:, None, None])) - 0.01
    assert result.error_rate == pytest.approx(1 - accuracy(given), abs=0.05)

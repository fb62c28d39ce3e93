import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

import gmrfscale as gs
from gmrfscale.tiled.chains import Colouring
from gmrfscale.windows import Window
from tests.operations.test_simulate import globe


def pairs_of(shape, neighbours):
    cells = list(np.ndindex(shape))
    longest = 1 if neighbours == 4 else 2
    return [
        (a, b)
        for a, b in itertools.combinations(range(len(cells)), 2)
        if np.sum(np.subtract(cells[a], cells[b]) ** 2) <= longest
    ]


def assert_frequencies(draws, values, log_weight):
    """Compare the frequency of every whole field with its enumerated probability."""
    draws = draws.values.reshape(len(draws), -1)
    states = np.array(list(itertools.product(range(values), repeat=draws.shape[1])))
    weights = np.exp(log_weight(states))
    expected = len(draws) * weights / weights.sum()
    found = np.bincount(
        np.ravel_multi_index(draws.T, (values,) * draws.shape[1]), None, len(states)
    )
    bins = np.where(expected >= 5, np.cumsum(expected >= 5) - 1, 0)
    assert stats.chisquare(np.bincount(bins, found), np.bincount(bins, expected)).pvalue > 1e-3


@pytest.mark.parametrize("neighbours", [4, 8])
def test_potts_matches_enumeration(neighbours):
    model = gs.Potts(3, 0.5, neighbours=neighbours, weights=[3, 2, 1])

    def log_weight(x):
        equal = sum(x[:, a] == x[:, b] for a, b in pairs_of((2, 2), neighbours))
        return 0.5 * equal + np.log([3, 2, 1])[x].sum(axis=1)

    assert_frequencies(gs.simulate(model, (2, 2), size=2000, sweeps=20), 3, log_weight)


@pytest.mark.parametrize("neighbours", [4, 8])
def test_auto_poisson_matches_enumeration(neighbours):
    def log_weight(x):
        products = sum(x[:, a] * x[:, b] for a, b in pairs_of((2, 2), neighbours))
        return (x * np.log(2) - gammaln(x + 1)).sum(axis=1) - 0.3 * products

    model = gs.AutoPoisson(2, -0.3, neighbours=neighbours)
    assert_frequencies(gs.simulate(model, (2, 2), size=3000, sweeps=60), 14, log_weight)


def test_without_interaction_counts_are_poisson_and_the_acceptance_rate_is_right():
    draws = gs.simulate(gs.AutoPoisson(400, 0), (100, 100))
    assert abs(draws.mean() - 400) < 4 * 0.2 and abs(draws.var() / 400 - 1) < 4 * 0.0142
    counts, steps = np.arange(250, 550)[:, None], np.r_[-60:0, 1:61]
    law = stats.poisson(400)
    expected = np.minimum(law.pmf(counts), law.pmf(counts + steps)).sum(axis=0).mean()
    assert draws.attrs["acceptance_rate"] == pytest.approx(expected, abs=0.003)


def test_two_class_potts_matches_onsager():
    draws = gs.simulate(gs.Potts(2, 0.6), (600, 600), sweeps=100, tile=256)
    labels = draws.values[0]
    equal = np.mean([(labels[1:] == labels[:-1]).mean(), (labels[:, 1:] == labels[:, :-1]).mean()])
    assert equal == pytest.approx(0.676, abs=0.003)
    assert draws.attrs["equal_neighbours"] == pytest.approx(equal) and draws.attrs["converged"]


def test_counts_that_are_still_climbing_warn():
    with pytest.warns(gs.ConvergenceWarning, match="the mean went"):
        gs.simulate(gs.AutoPoisson(1e6, -5), (8, 8))


def test_a_chain_that_is_still_coarsening_warns():
    with pytest.warns(gs.ConvergenceWarning, match="not settled"):
        assert not gs.simulate(gs.Potts(3, 2), (200, 200), sweeps=30).attrs["converged"]


@pytest.mark.parametrize(
    "model",
    [
        gs.Potts(3, 0.7),
        gs.Potts(4, 0.3, neighbours=8, weights=[1, 2, 3, 4]),
        gs.AutoPoisson(5, -0.05),
        gs.AutoPoisson(5, -0.02, neighbours=8),
        gs.GUM(4, gs.Matern(9)),
    ],
)
@pytest.mark.parametrize("wrap", [False, True])
def test_tiling_changes_no_bit(model, wrap):
    options = {"size": 2} if isinstance(model, gs.GUM) else {"size": 2, "sweeps": 55}
    shape = globe(20, 131) if wrap else (120, 70)
    whole, tiled = (gs.simulate(model, shape, tile=tile, **options) for tile in (500, 45))
    np.testing.assert_array_equal(tiled, whole)
    assert tiled.attrs | {"tile": 0} == whole.attrs | {"tile": 0}
    assert (whole[0] != whole[1]).any()


@pytest.mark.parametrize(
    ("reach", "diamond", "colours"), [(1, True, 2), (1, False, 4), (2, True, 5), (3, True, 8)]
)
@pytest.mark.parametrize("width", [40, 41, 7])
def test_no_site_follows_a_neighbour_of_its_own_colour(reach, diamond, colours, width):
    box = itertools.product(range(-reach, reach + 1), repeat=2)
    offsets = [o for o in box if any(o) and (not diamond or abs(o[0]) + abs(o[1]) <= reach)]
    colouring, window = Colouring.of(offsets, width, True), Window(0, 20, 0, width)
    assert colouring.period == colours
    order = colouring.sites(window, window)[:, 0]
    phase = np.empty(order.size, int)
    phase[order] = np.cumsum(np.diff(order, prepend=0) < 0)
    phase = phase.reshape(window.shape)
    for down, across in (offset for offset in offsets if offset[0] >= 0):
        assert (np.roll(phase, -across, axis=1)[down:] != phase[: 20 - down]).all()


@pytest.mark.parametrize("classes", range(2, 8))
def test_gum_classes_are_balanced(classes):
    draws = gs.simulate(gs.GUM(classes, gs.Matern(4, 3, mean=7)), (64, 64), size=40).values
    shares = (draws[..., None] == np.arange(classes)).mean(axis=(1, 2))
    assert (np.abs(shares.mean(axis=0) - 1 / classes) < 4 * shares.std(axis=0) / np.sqrt(40)).all()
    assert (draws[:, 1:] == draws[:, :-1]).mean() > 1 / classes + 0.2


def test_gum_follows_its_definition():
    field = gs.Matern(6, 3, mean=7)
    vertices = gs.GUM(4, field).vertices
    np.testing.assert_allclose(vertices @ vertices.T, (4 * np.eye(4) - 1) / 3, atol=1e-12)
    points = (gs.simulate(field, (270, 20), size=6, method="fft").values - 7) / 3
    gaps = points.reshape(2, 1, 3, 270, 20) - vertices[:, :, None, None]
    squares = (gaps**2).sum(axis=2)
    hard = gs.simulate(gs.GUM(4, field), (270, 20), size=2)
    soft = gs.simulate(gs.GUM(4, field, softness=0.8), (270, 20), size=2)
    np.testing.assert_array_equal(hard, squares.argmin(axis=1))
    weights = np.exp(-squares / 0.8**2)
    assert soft.dims == ("draw", "class", "y", "x")
    np.testing.assert_allclose(soft, weights / weights.sum(axis=1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        gs.Potts(2, 0.5, weights=np.array([1, 2])),
        gs.GUM(3, gs.TwoScale(2, 9), softness=1),
        gs.AutoPoisson(2, -1, neighbours=8),
    ],
)
def test_models_survive_json(model):
    assert gs.load_model(model.to_json()) == model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gs.Potts(1, 1), "classes"),
        (lambda: gs.Potts(2, 11), "beta"),
        (lambda: gs.Potts(2, 1, neighbours=6), "neighbours"),
        (lambda: gs.Potts(2, 1, weights=[1]), "weights"),
        (lambda: gs.Potts(2, 1, weights=[1, 0]), "positive"),
        (lambda: gs.GUM(3, gs.Intrinsic()), "variance"),
        (lambda: gs.GUM(3, gs.Matern(4), softness=0), "softness"),
        (lambda: gs.AutoPoisson(2, 0.1), "must not be positive"),
        (lambda: gs.AutoPoisson(1e7, 0), "rate"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(gs.InputError, match=message):
        make()

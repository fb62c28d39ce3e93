import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import gmrfscale as gs
from gmrfscale.models.geometry import Region

MODELS = [
    gs.Matern(6, 2, mean=1),
    gs.Matern(6, order=3, ratio=2, angle=-70),
    gs.Matern(6, ratio=3, angle=30, trend="linear"),
    gs.TwoScale(2, 9, 0.5),
    gs.TwoScale(2, 9, ratio=2, angle=90),
    gs.Intrinsic(1, sigma=2),
    gs.Intrinsic(2),
    gs.Stencil([[0, -3, 1], [-1, 10, -1], [1, -3, 0]], mean=5),
    gs.Stencil([[1, -4.2, 6.6, -4.2, 1]]),
]


def laplacian(domain):
    number = np.cumsum(domain).reshape(domain.shape) - 1
    result = np.zeros((domain.sum(),) * 2)
    for row, col in np.argwhere(domain):
        for r, c in ((row + 1, col), (row, col + 1)):
            if r < domain.shape[0] and c < domain.shape[1] and domain[r, c]:
                pair = [number[row, col], number[r, c]]
                result[np.ix_(pair, pair)] += [[1, -1], [-1, 1]]
    return result


def central_covariance(model, size):
    impulse = np.zeros(size * size)
    impulse[size * size // 2] = 1
    return spsolve(model.precision((size, size)).tocsc(), impulse).reshape(size, size)


@pytest.mark.parametrize("order", [2, 3])
def test_matern_has_its_sd_and_range(order):
    covariance = central_covariance(gs.Matern(12, 3, order=order), 101)
    assert covariance[50, 50] == pytest.approx(9, rel=1e-6)
    assert covariance[50, 62] / 9 == pytest.approx(0.14, abs=0.01)


def test_two_scale_has_its_sd():
    assert central_covariance(gs.TwoScale(2, 12, 3), 101)[50, 50] == pytest.approx(9, rel=1e-6)


def test_anisotropy_stretches_the_range_along_its_angle():
    covariance = central_covariance(gs.Matern(8 * 2**0.5, ratio=4, angle=45), 121)
    assert covariance[60, 60] == pytest.approx(1, rel=1e-4)
    assert covariance[60 - 16, 60 + 16] == pytest.approx(0.14, abs=0.015)
    assert covariance[60 + 4, 60 + 4] == pytest.approx(0.14, abs=0.015)


def test_a_domain_has_a_free_edge():
    domain = np.random.default_rng(0).random((7, 8)) < 0.75
    term = 8 / 25 * np.eye(domain.sum()) + laplacian(domain)
    precision = gs.Matern(5).precision(domain.shape, domain=domain).toarray()
    np.testing.assert_allclose(precision / precision[0, 0], term @ term / (term @ term)[0, 0])
    np.testing.assert_allclose(
        gs.Intrinsic().precision((7, 8), domain).toarray(), laplacian(domain)
    )


@pytest.mark.parametrize("shape", [(2, 2), (2, 6), (5, 7)])
@pytest.mark.parametrize(("order", "deficit"), [(1, 1), (2, 3)])
def test_intrinsic_ranks(shape, order, deficit):
    precision = gs.Intrinsic(order).precision(shape).toarray()
    assert np.linalg.matrix_rank(precision) == len(precision) - deficit


def test_second_order_is_flat_on_planes_in_any_domain():
    domain = np.random.default_rng(1).random((12, 12)) < 0.8
    rows, cols = np.nonzero(domain)
    bent = gs.Intrinsic(2).precision((12, 12), domain) @ (1 + 2 * rows - 3 * cols)
    assert np.abs(bent).max() < 1e-12


@pytest.mark.parametrize("model", MODELS)
def test_the_perturbation_has_the_precision_as_its_covariance(model):
    domain = np.random.default_rng(2).random((5, 6)) < 0.85
    shapes = {}

    def respond(stream, pixel):
        def white(k, pad):
            noise = np.zeros((5 + 2 * pad, 6 + 2 * pad))
            shapes[k] = noise.shape
            if k == stream:
                noise[pixel] = 1
            return noise

        return model.perturbation(Region.plain(domain))(white)[domain]

    respond(None, None)
    if max(shapes[0]) > 30:
        rows = range(shapes[0][0] // 2 - 2, shapes[0][0] // 2 + 3)
        pixels = [(0, (row, col)) for row in rows for col in range(shapes[0][1])]
    else:
        pixels = [(k, pixel) for k, shape in shapes.items() for pixel in np.ndindex(shape)]
    root = np.array([respond(*pixel) for pixel in pixels])
    expected = model.precision((5, 6), domain).toarray()
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-6 * expected.max())


@pytest.mark.parametrize("model", MODELS)
def test_the_spectrum_is_the_eigenvalue_of_a_wave(model):
    rows, cols = np.mgrid[:15, :15]
    wave = np.cos(0.7 * (rows - 7) - 0.4 * (cols - 7))
    response = (model.precision((15, 15)) @ wave.ravel()).reshape(15, 15)
    assert response[7, 7] == pytest.approx(model.spectrum(np.array(0.7), np.array(-0.4)))


@pytest.mark.parametrize("model", MODELS)
def test_a_wrapped_precision_commutes_with_rolling(model):
    field = np.random.default_rng(3).normal(size=(5, 11))
    precision = model.precision((5, 11), wrap=True)
    np.testing.assert_allclose(
        (precision @ np.roll(field, 4, axis=1).ravel()).reshape(5, 11),
        np.roll((precision @ field.ravel()).reshape(5, 11), 4, axis=1),
        atol=1e-10,
    )


@pytest.mark.parametrize("model", MODELS)
def test_json_round_trip(model, tmp_path):
    (tmp_path / "model.json").write_text(model.to_json())
    assert gs.load_model(tmp_path / "model.json") == model == gs.load_model(model.to_json())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gs.Matern(-3), "range must be positive"),
        (lambda: gs.Matern(3, sigma=float("nan")), "sigma must be a finite"),
        (lambda: gs.Matern(3, order=4), "order must be one of"),
        (lambda: gs.Stencil([[0, -3, 0], [-3, 10, -3], [0, -3, 0]]), "not positive definite"),
        (
            lambda: gs.Stencil(
                [[1, -4 * np.cos(1), 2 + 4 * np.cos(1) ** 2 - 1e-7, -4 * np.cos(1), 1]]
            ),
            "not positive definite",
        ),
        (lambda: gs.Stencil([[1, 5, 2]]), "point-symmetric"),
        (lambda: gs.Stencil(np.ones((17, 17))), "over the limit"),
        (lambda: gs.load_model('{"model": "Matern", "rang": 3}'), "parameters of Matern"),
        (lambda: gs.load_model('{"model": "Matern", "format_version": 9}'), "Upgrade"),
        (lambda: gs.load_model('{"model": "os.system"}'), "must be one of"),
        (lambda: gs.load_model("{oops"), "not JSON"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(gs.InputError, match=message):
        make()


def test_a_huge_model_file_is_refused(tmp_path):
    (tmp_path / "big.json").write_bytes(b" " * (17 << 20))
    with pytest.raises(gs.InputError, match="over the limit"):
        gs.load_model(tmp_path / "big.json")

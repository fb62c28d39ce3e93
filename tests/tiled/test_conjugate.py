"""The iterative solver against a sparse LU solve of the assembled matrix."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

import gmrfscale as gs
from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource
from gmrfscale.models.geometry import Region
from gmrfscale.tiled import conjugate
from gmrfscale.tiled.conjugate import ConjugateGradients, Couplings
from gmrfscale.tiled.packed import Packed, PackedArray
from gmrfscale.windows import Tiling, Window


@dataclass
class OneSlice:
    weight: np.ndarray
    model: object
    wrap: bool

    def weights(self, window):
        return ArraySource(self.weight).read(window)[None]

    def terms(self, window):
        outer = window.grow(6, self.weight.shape, self.wrap)
        return outer, [self.model.window_precision(Region.plain(np.ones(outer.shape, bool)))]


def solve(shape, model, tile, wrap=False, width=3, tolerance=1e-4):
    """Return the iterate, and its true error in the norm of the matrix."""
    random = np.random.default_rng(0)
    cloud = gaussian_filter(random.normal(size=shape), width)
    unknown = cloud < np.quantile(cloud, 0.4)
    weight = np.where(unknown, random.random(shape) < 0.01, np.inf)
    rhs, job = random.normal(size=shape), Job()
    system, one = OneSlice(weight, model, wrap), Couplings.uncoupled(np.ones((1, 1)))
    solver = ConjugateGradients.prepare(
        job, system, one, shape, wrap, model.reach, tile, np.float32
    )
    loaded = solver.load(job, "rhs", lambda window, marks: rhs[window.slices][marks[0]][None])
    found = solver.solve(job, loaded, tolerance)
    matrix = model.precision(shape, wrap=wrap)[unknown.ravel()][:, unknown.ravel()]
    matrix = sp.csc_array(matrix + sp.diags_array(weight[unknown]))
    values = found.values.read(Window(0, shape[0], 0, shape[1])).planes(range(1))[0, 0, unknown]
    error = values - spsolve(matrix, rhs[unknown])
    return found, values, np.sqrt(error @ matrix @ error)


@pytest.mark.parametrize(
    ("shape", "wrap"), [((23, 31), False), ((22, 27), True), ((9, 36), True), ((1, 40), False)]
)
def test_the_iterates_do_not_depend_on_the_tiling(shape, wrap):
    model = gs.Matern(20)
    (whole, values, error), (tiled, others, _) = (solve(shape, model, t, wrap) for t in (64, 9))
    assert whole.converged and error < whole.error <= 1e-4
    assert tiled.iterations == whole.iterations
    np.testing.assert_allclose(others, values, atol=1e-9 * np.abs(values).max())


def test_the_iterations_hardly_grow_with_the_width_of_the_gaps():
    narrow, wide = (
        solve((n, n), gs.Matern(400), 256, width=n / 8, tolerance=0.01) for n in (32, 160)
    )
    assert wide[2] < 0.01 and wide[0].iterations <= narrow[0].iterations + 6 <= 20


def test_a_solve_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(conjugate, "MAX_ITERATIONS", 2)
    found, _, error = solve((23, 31), gs.Matern(20), 64)
    assert not found.converged and found.error > error > 1e-4


def test_a_packed_window_wraps_round():
    unknown = np.random.default_rng(0).random((3, 7, 10)) < 0.5
    numbers = np.arange(1.0, unknown.size + 1).reshape(unknown.shape) * unknown
    array = PackedArray(Job().store, "a", Tiling((7, 10), 4))
    for index in array.tiling.indices():
        window = array.tiling.window(index)
        own = numbers[(..., *window.slices)]
        array.write(index, Packed.of(window, own > 0).holding(own[own > 0][None]))
    found = array.read(Window(1, 6, -3, 14)).planes(range(3))[0]
    np.testing.assert_array_equal(found, numbers[:, 1:6, np.arange(-3, 14) % 10])

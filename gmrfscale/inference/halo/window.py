"""The posterior of one slice on one window, and its distance from the whole raster's posterior.

The window is solved as if it were the raster. Whatever lies outside bears on it only through the
unknown pixels along the cut. Knowing those would lower a pixel's variance from v to u, so the data
outside can lower it no further, and by the law of total variance they move its mean by at most
sqrt(v - u) in root mean square. The exact variance lies between u and v, and is taken as their
geometric mean. A gap that does not reach the cut is solved exactly.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfscale.fitting.mean import Mean
from gmrfscale.inference.extended.scale import window_scale
from gmrfscale.inference.gaussian.exact import moments
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.halo.tiles import SEAM_ERROR, Fields
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.observations.edited import excerpt
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.cholesky import Dissection, Factor, SingularError
from gmrfscale.solvers.system import WindowSystem
from gmrfscale.windows import Window

# Observations needed to tell that the data are rougher than the model says.
_ENOUGH_TO_SCALE = 30
# Data outside seldom fix the cut, and a free edge inflates v. On fields drawn from their models,
# the actual error is about this share of the bound, in root mean square.
_SHARE_OF_BOUND = 0.4
_PROBES, _NEGLIGIBLE = 3, 1e-6
# The share of its diagonal that ties a pixel on the cut to the mean, when nothing else holds it.
_TETHER = 1e-9


@dataclass(frozen=True)
class Excerpt:
    """A `Source` that holds only one window of a raster."""

    values: np.ndarray
    window: Window

    def read(self, window: Window) -> np.ndarray:
        return np.array(self.values[(..., *window.within(self.window))], order="C")


@dataclass(frozen=True)
class _Truncated(Problem):
    def around(self, leaf: Window) -> Window:
        return leaf


def along_cut(window: Window, geometry: Geometry, depth: int) -> np.ndarray:
    """Mark the pixels within `depth` of those sides of a window that are not the raster's own."""
    (rows, cols), wrap = geometry.shape, geometry.wrap
    inner = Window(
        window.top + depth * (window.top > 0),
        window.bottom - depth * (window.bottom < rows),
        window.left + depth * (wrap or window.left > 0),
        window.right - depth * (wrap or window.right < cols),
    )
    return ~inner.mask(window) if min(inner.shape) > 0 else np.ones(window.shape, bool)


def as_fields(data: ObservedSlice, solved: np.ndarray, window: Window, support: Window) -> Fields:
    """Name a window's mean, variance and seam error on its `support`, in the data's units."""
    mean, variance, error = (Excerpt(plane, window).read for plane in solved)
    # A window does not hold the whole row of a pole.
    data = replace(data, geometry=replace(data.geometry, poles=()))
    readers = {name: field.read for name, field in moments(data, mean, variance).items()}
    return {name: read(support)[None] for name, read in (readers | {SEAM_ERROR: error}).items()}


def solve_window(
    data: ObservedSlice,
    model: GaussianModel,
    window: Window,
    support: Window,
    law: LocalScale | None,
) -> Fields:
    """Return the posterior moments, the seam error and any local scale on a window's `support`."""
    data = replace(data, statistics=excerpt(data, window).statistics)
    values, precision, domain = data.read(window)
    solved = np.where(np.isinf(precision), [values, *np.zeros((2, *window.shape))], np.nan)
    problem = _Truncated(data, model, Mean.of(data, model))
    if data.statistics.empty and (model.flat_degree >= 0 or problem.mean.terms):
        solved[2, domain] = np.inf
    elif (built := problem.system(window)) is not None:
        cut = along_cut(window, data.geometry, max(model.reach, model.margin))
        pixels, *found = _solve(problem, built[0], cut.ravel(), support.mask(window).ravel())
        solved.reshape(3, -1)[:, pixels] = found
    rows, cols = support.within(window)
    scale = np.ones(support.shape)
    if law:
        inner = Window(rows.start, rows.stop, cols.start, cols.stop)
        scale = window_scale(law, law.reference[0], solved[0], precision, inner)
        solved[1, rows, cols] *= scale**2
    return as_fields(data, solved, window, support) | {"local_scale": scale[None]}


def _solve(
    problem: Problem, system: WindowSystem, cut: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the unknown pixels that were solved for, with their mean, variance and error."""
    whole, cut, matrix = not cut.any(), cut[system.pixels], system.matrix
    if not system.pixels.size:
        return system.pixels, *np.empty((3, 0))
    rows, cols = np.divmod(system.pixels, system.shape[1])
    try:
        factor = Dissection(matrix, rows, cols).factorise(matrix, system.rhs)
    except SingularError:
        # The cut may part a piece of the domain from all of its observations.
        matrix = matrix + sp.diags_array(_TETHER * matrix.diagonal() * cut)
        factor = Dissection(matrix, rows, cols).factorise(matrix, system.rhs)
    step, variance = factor.solution(), factor.variance()
    solved, misfit = system.start + step, system.misfit - system.rhs @ step.T
    correction, basis = problem.correction(misfit), 1 - solved[1:]
    mean = problem.mean.centre + solved[0] + correction.weights @ basis

    # A level that is estimated from the window alone is another source of error.
    level = (basis * (correction.covariance @ basis)).sum(axis=0)
    least = _given_cut(system, factor, variance, cut, wanted[system.pixels]) + level * whole
    leftover, count = (
        misfit[0, 0] - misfit[0, 1:] @ correction.weights,
        problem.data.statistics.observed,
    )
    roughness = max(1.0, leftover / count) if count >= _ENOUGH_TO_SCALE else 1.0
    variance = variance + level
    return (
        system.pixels,
        mean,
        variance,
        seam_error(roughness * (variance - least), variance, least),
    )


def seam_error(explained: np.ndarray, variance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the error in sds, given the variance that the cut explains, and v and u."""
    return _SHARE_OF_BOUND * np.sqrt(explained.clip(0) / np.sqrt(variance * least))


def _given_cut(
    system: WindowSystem, factor: Factor, variance: np.ndarray, cut: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return the variances if the pixels on the cut were known."""
    matrix, diagonal = system.matrix, system.matrix.diagonal()
    # The response to random loads on the cut overstates its influence, and needs no second factor.
    loads = np.random.default_rng(0).standard_normal((_PROBES, cut.size)) * np.sqrt(diagonal) * cut
    influence = np.mean(factor.with_rhs(loads).solution() ** 2, axis=0) / variance
    least = variance * (1 - influence.clip(max=_NEGLIGIBLE))
    if (swayed := wanted & (influence > _NEGLIGIBLE)).any():
        _, gaps = connected_components(matrix, directed=False)
        if (inner := np.flatnonzero(np.isin(gaps, gaps[swayed]) & ~cut)).size:
            part, places = matrix[inner][:, inner], np.divmod(system.pixels[inner], system.shape[1])
            least[inner] = Dissection(part, *places).factorise(part, loads[:0, inner]).variance()
    # A pixel on the cut is left its variance given all the others.
    return np.where(cut, np.minimum(least, 1 / diagonal), least)

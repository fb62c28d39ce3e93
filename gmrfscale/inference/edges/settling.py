"""Reweighting only the pixels of a Geman-McClure field that still move.

A few edges creep on long after the rest has come to rest, and the larger the raster, the longer the
slowest takes. Following them within blocks keeps the number of whole solves from growing.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import maximum_filter

from gmrfscale.engine.sources import Source, StoredArray
from gmrfscale.kernels.edges import descent_sweep
from gmrfscale.models.edges import LEAK, GemanMcClure
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.cholesky import Dissection
from gmrfscale.windows import Index

# Pixels this near a moving one are free to follow it.
_MARGIN = 5
_MOST_ROUNDS = 40


@dataclass(frozen=True)
class Settling:
    """One pass over blocks, from a `field` that has just moved from `before`.

    It sweeps `sweeps` times between solves, until no pixel moves by `tolerance` sigmas.
    """

    data: ObservedSlice
    model: GemanMcClure
    before: Source
    field: Source
    sweeps: int
    tolerance: float

    def store(self, after: StoredArray, side: int, index: Index) -> None:
        """Settle a block. Its first row and column, or with a `side` of -1 its last, stay put.

        No two blocks then move neighbouring pixels, so the energy falls as it does in each.
        """
        data, core = self.data, after.tiling.window(index)
        window = core.grow(1, data.shape, data.wrap)
        values, precision, domain = data.read(window)
        inner, least = core.within(window), self.tolerance * self.model.scales[0]
        movable = core.mask(window) & domain & np.isfinite(precision)
        for axis, (cut, lines) in enumerate(zip(inner, (movable, movable.T), strict=True)):
            if cut.stop < window.shape[axis] if side else cut.start:
                lines[cut][side] = False
        field = self.field.read(window)
        moving = np.pad(np.abs(field - self.before.read(window)) > least, 1)
        field, movable = np.pad(field, 1, constant_values=np.nan), np.pad(movable, 1)
        given = [np.pad(np.nan_to_num(part), 1).ravel() for part in (values, precision)]
        for _ in range(_MOST_ROUNDS):
            if not (pixels := np.flatnonzero(_near(moving) & movable)).size:
                break
            self._sweep(field, given, pixels)
            change = self._reweighted(field, given, pixels)
            field.flat[pixels] += change
            moving[:] = False
            moving.flat[pixels] = np.abs(change) > least
        after.write(index, field[1:-1, 1:-1][inner])

    def _sweep(self, field: np.ndarray, given: list[np.ndarray], pixels: np.ndarray) -> None:
        width, sites = field.shape[1], np.zeros((pixels.size, 4), np.int32)
        sites[:, 0] = pixels[np.argsort((pixels // width + pixels % width) % 2, kind="stable")]
        for _ in range(self.sweeps):
            descent_sweep(
                field.ravel(), given[0], given[1], width, sites, 0, (*self.model.scales, LEAK)
            )

    def _reweighted(
        self, field: np.ndarray, given: list[np.ndarray], pixels: np.ndarray
    ) -> np.ndarray:
        """Return the move of `pixels` to the minimum of the quadratic above the energy."""
        (sigma, threshold), width, own = self.model.scales, field.shape[1], field.take(pixels)
        around = pixels[:, None] + [0, -width, -1, 1, width]
        steps = field.take(around) - own[:, None]
        weights = np.nan_to_num((1 + (steps / threshold) ** 2) ** -2 + LEAK)
        steps[:, 0], weights[:, 0] = given[0][pixels] - own, given[1][pixels] * sigma**2
        entries, number = -weights, np.full(field.size, -1, np.int32)
        entries[:, 0], number[pixels] = weights.sum(axis=1), np.arange(pixels.size)
        kept = (columns := number.take(around)) >= 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        matrix = sp.csr_array((entries[kept], columns[kept], starts), (pixels.size,) * 2)
        pull = (weights * np.nan_to_num(steps)).sum(axis=1)
        order = Dissection(matrix, *np.divmod(pixels, width))
        return order.factorise(matrix, pull[None]).solution()[0]


def _near(marks: np.ndarray) -> np.ndarray:
    return maximum_filter(marks, 2 * _MARGIN + 1) if marks.any() else marks

"""The level of a slice with no observation, which must not be counted twice.

Such a slice's mean is kriged in time, with an error of its own. The field's constant component
would add a second. Given the other slices that component is independent of the rest, with the
precision of the prior's first term summed over the pixels, so it can be taken out exactly.
"""

from functools import partial
from operator import add

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.models.geometry import Region
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.tiled.packed import PackedArray
from gmrfscale.windows import Index, Window, block_windows


def level_covariance(
    job: Job, stack: ObservedStack, model: SpaceTime, empty: np.ndarray
) -> np.ndarray:
    """Return the covariance of the constant components of the slices numbered in `empty`."""
    if not empty.size:
        return np.zeros((0, 0))
    first, zero = stack.slices[0], np.zeros(1)
    area = job.fold("area", partial(_area, first), block_windows(first.shape), add)
    root = model.covariances[0].whitener(stack.days)
    coupling = root.times(1.0 * (empty[:, None] == range(len(stack.slices))))[:, empty]
    return np.linalg.inv(area * model.spatial.spectrum(zero, zero) * coupling)


def _area(data: ObservedSlice, window: Window) -> float:
    domain = data.domain.read(window)
    return float(Region(data.geometry, window, domain).areas[domain.ravel()].sum())


def level_loads(job: Job, rhs: PackedArray, empty: np.ndarray) -> np.ndarray:
    """Return the sums of (slices, right-hand sides), which that covariance turns into levels."""
    return job.fold("levels", partial(_sums, rhs, empty), rhs.tiling.indices(), add)


def _sums(rhs: PackedArray, empty: np.ndarray, tile: Index) -> np.ndarray:
    vectors = rhs.tile(tile)
    return np.array([vectors.planes(range(n, n + 1)).sum((1, 2, 3), float) for n in empty])

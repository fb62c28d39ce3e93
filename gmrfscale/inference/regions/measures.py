"""Sums that describe a set of pixels, and that add up when sets are joined.

Moments are taken about the corner of the set's bounding box. They are then whole numbers, free of
the cancellation that far-off coordinates cause, and exact until they pass 2^53.

A globe has a second frame of box and moments, in which the western half lies east of the seam.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from gmrfscale.io.areas import Areas
from gmrfscale.io.grid import Grid
from gmrfscale.windows import Window

# The quantities: the first pixel in reading order, the sum and count of confidences, the area on
# the ground, and then the frames. A frame is top, left, bottom, right and the moments.
FIRST, CONFIDENCE, RATED, GROUND, _FRAMES = range(5)
POWERS = tuple((p, q) for p in range(4) for q in range(4 - p))
_BOX = 4
_FRAME = _BOX + len(POWERS)
SIZE = _FRAMES + _BOX


class Runs(NamedTuple):
    """Runs of pixels along rows. Those not the tile's `own` extend a box, but add to no sum."""

    rows: np.ndarray
    columns: np.ndarray
    lengths: np.ndarray
    own: np.ndarray

    def select(self, which: np.ndarray) -> "Runs":
        return Runs(*(part[which] for part in self))


def far_side(grid: Grid) -> int:
    """Return the column at which the second frame of a globe begins."""
    return grid.shape[1] // 2


def _ground(runs: Runs, areas: Areas) -> np.ndarray:
    """Return the square metres of each run."""
    ends = runs.columns + runs.lengths
    window = Window(runs.rows.min(), runs.rows.max() + 1, runs.columns.min(), ends.max())
    sums = np.pad(areas.read(window), ((0, 0), (1, 0))).cumsum(axis=1)
    rows = runs.rows - window.top
    return sums[rows, ends - window.left] - sums[rows, runs.columns - window.left]


def of_pieces(runs: Runs, confidence: np.ndarray, pieces: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the (quantities, pieces) of the runs, given each one's piece."""
    lefts = [runs.columns]
    if grid.wraps:
        lefts.append(runs.columns + grid.shape[1] * (runs.columns < far_side(grid)))
    values = np.zeros((_FRAMES + _FRAME * len(lefts), len(pieces)))
    n = (runs.lengths * runs.own).astype(float)
    values[FIRST] = runs.rows * grid.shape[1] + runs.columns
    values[[CONFIDENCE, RATED]] = confidence
    if n.size and (areas := Areas.of(grid)):
        values[GROUND] = runs.own * _ground(runs, areas)
    pairs = n * (n - 1) / 2
    for frame, left in zip(_frames(values), lefts, strict=True):
        frame[:_BOX] = runs.rows, left, runs.rows + 1, left + runs.lengths
        frame[_BOX : _BOX + 4] = n, pairs, pairs * (2 * n - 1) / 3, pairs**2
    return combine(values, pieces, int(pieces.max(initial=-1)) + 1)


def _frames(values: np.ndarray) -> list[np.ndarray]:
    return [values[start : start + _FRAME] for start in range(_FRAMES, len(values), _FRAME)]


def least(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    result = np.full(count, np.inf)
    np.minimum.at(result, groups, values)
    return result


def _shifted(moments: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the sums of (row + down)^p (column + across)^q from those of row^p column^q."""
    result = moments.copy()
    # From the highest powers down, so that each sum is built from ones not yet shifted.
    for axis, step in enumerate((down, across)):
        powers = [1, step, step * step, step * step * step]
        for place, power in reversed(list(enumerate(POWERS))):
            for k in range(power[axis]):
                lower = POWERS.index((power[0], k) if axis else (k, power[1]))
                result[place] += comb(power[axis], k) * powers[power[axis] - k] * result[lower]
    return result


def combine(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the quantities of the union of each group."""
    result = np.empty((len(values), count))
    result[FIRST] = least(values[FIRST], groups, count)
    for quantity in (CONFIDENCE, RATED, GROUND):
        result[quantity] = np.bincount(groups, values[quantity], count)
    for parts, whole in zip(_frames(values), _frames(result), strict=True):
        for side, sign in enumerate((1, 1, -1, -1)):
            whole[side] = sign * least(sign * parts[side], groups, count)
        moments = _shifted(parts[_BOX:], *(parts[:2] - whole[:2, groups]))
        whole[_BOX:] = [np.bincount(groups, moment, count) for moment in moments]
    return result


class Shapes(NamedTuple):
    """Boxes, centroids and central moments, in rows and columns."""

    box: np.ndarray
    centroid: np.ndarray
    central: dict[tuple[int, int], np.ndarray]


def shapes(values: np.ndarray) -> Shapes:
    """Describe regions, each in the frame in which it is narrower."""
    frame, *others = _frames(values)
    for other in others:
        frame = np.where(other[3] - other[1] < frame[3] - frame[1], other, frame)
    moments = frame[_BOX:]
    offset = moments[[POWERS.index((1, 0)), POWERS.index((0, 1))]] / moments[0]
    central = dict(zip(POWERS, _shifted(moments, *-offset), strict=True))
    return Shapes(frame[:_BOX], frame[:2] + offset, central)


def are_cut(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Mark the regions of a globe that neither frame holds in one piece."""
    widths = np.array([frame[3] - frame[1] for frame in _frames(values)])
    return (widths.min(axis=0) >= grid.shape[1]) & grid.wraps


def hu_invariants(central: dict[tuple[int, int], np.ndarray]) -> list[np.ndarray]:
    """Return the seven invariants of Hu (1962), from moments in (row, column) order."""
    eta = {(p, q): m / central[0, 0] ** (1 + (p + q) / 2) for (p, q), m in central.items()}
    # Under a rotation by t, these turn by 2t, t and 3t.
    two = eta[2, 0] - eta[0, 2] + 2j * eta[1, 1]
    one = eta[3, 0] + eta[1, 2] + 1j * (eta[2, 1] + eta[0, 3])
    three = eta[3, 0] - 3 * eta[1, 2] + 1j * (3 * eta[2, 1] - eta[0, 3])
    skew = three * one.conj() ** 3
    squares = [np.abs(term) ** 2 for term in (two, three, one)]
    return [eta[2, 0] + eta[0, 2], *squares, skew.real, (two * one.conj() ** 2).real, skew.imag]

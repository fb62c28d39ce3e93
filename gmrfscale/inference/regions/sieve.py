"""Merging the regions that are under the minimum mapping unit.

In a round, every region that is too small joins its largest neighbour, and each union takes the
class of its largest member. The smallest region that has a neighbour at least doubles, so a unit
of m pixels takes at most log2(m) rounds, rounded up. Of two equal regions the earlier is larger.

Values here are the (size, first pixel, class) of a region.
"""

from functools import partial
from itertools import count

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.inference.regions.measures import least
from gmrfscale.inference.regions.pieces import Pieces, grouping
from gmrfscale.tiled.components import Grouping, Joined, join
from gmrfscale.windows import Index

_SIZE, _FIRST, _CLASS = range(3)


def classes_of(pieces: Pieces, merged: Joined | None, index: Index) -> np.ndarray:
    """Return the class of each piece of a tile, after any merging."""
    regions = pieces.load("graph", index)["regions"] if merged is None else merged.read(index)
    return regions[_CLASS]


def _total(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    size = np.bincount(groups, values[_SIZE], count)
    return np.array([size, *(least(row, groups, count) for row in values[_FIRST:])])


def _largest(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the largest region of each group, or zeros if it has none."""
    best = np.flatnonzero(-values[_SIZE] == least(-values[_SIZE], groups, count)[groups])
    first = values[_FIRST, best]
    best = best[first == least(first, groups[best], count)[groups[best]]]
    result = np.zeros((len(values), count))
    result[:, groups[best]] = values[:, best]
    return result


def _regions(pieces: Pieces, merged: Joined | None, index: Index) -> Grouping:
    graph, classes = pieces.load("graph", index), classes_of(pieces, merged, index)
    one, other = classes[graph["touching"]]
    return grouping(graph, one == other, np.array([*graph["regions"][:_CLASS], classes]))


def _choices(pieces: Pieces, regions: Joined, unit: int, index: Index) -> Grouping:
    graph, (values, groups) = pieces.load("graph", index), regions.read_groups(index)
    one, other = np.concatenate([graph["touching"], graph["touching"][::-1]], axis=1)
    small = values[_SIZE, groups] < unit
    wanting = small[one] & (groups[one] != groups[other])
    chosen = _largest(values[:, groups[other[wanting]]], one[wanting], len(groups))
    return Grouping(groups, chosen, graph["pixels"], graph["members"])


def _unions(pieces: Pieces, regions: Joined, choices: Joined, index: Index) -> Grouping:
    graph, values, chosen = pieces.load("graph", index), regions.read(index), choices.read(index)
    names = values[_FIRST][graph["touching"]]
    wanted = np.where(chosen[_SIZE] > 0, chosen[_FIRST], -1)[graph["touching"]]
    linked = (names[0] == names[1]) | (wanted[0] == names[1]) | (wanted[1] == names[0])
    return grouping(graph, linked, values)


def sieve(job: Job, pieces: Pieces, unit: int) -> Joined | None:
    """Merge until no region of fewer than `unit` pixels has a neighbour. None means no change."""
    merged, tiling = None, pieces.tiling
    for number in count(1):
        scope = job.scope(f"merge-{number}")
        regions, _ = join(scope, "sizes", tiling, partial(_regions, pieces, merged), _total)
        choose = partial(_choices, pieces, regions, unit)
        choices, needed = join(scope, "neighbours", tiling, choose, _largest)
        spent = [regions, choices]
        if needed:
            spent += [merged] if merged else []
            unite = partial(_unions, pieces, regions, choices)
            merged, _ = join(scope, "unions", tiling, unite, _largest)
        for records in spent:
            records.discard()
        if not needed:
            break
    return merged

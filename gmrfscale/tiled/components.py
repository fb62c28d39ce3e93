"""Combining values over groups that reach across tiles.

Each tile sorts its pieces into groups. Neighbouring tiles overlap by a pixel, and two groups are
one if they hold the same pixel. Blocks of tiles are joined up a tree, and a node passes on only
the groups that reach its own interface, so no task holds more than a few perimeters.

Values are (quantities, items) arrays of floats, which hold every pixel's number exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gmrfscale.engine.job import Job
from gmrfscale.engine.store import Store
from gmrfscale.windows import Index, Tiling, Window

FAN = 8

# Given values, each item's group and the number of groups, returns the groups' values.
Combine = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class Grouping(NamedTuple):
    """A tile's pieces: their `groups` and `values`, and the `pieces` at the `pixels` it shares."""

    groups: np.ndarray
    values: np.ndarray
    pixels: np.ndarray
    pieces: np.ndarray


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph with these edges, from 0."""
    graph = sp.csr_array((np.ones(len(one), bool), (one, other)), (count, count))
    return connected_components(graph, directed=False)[1]


def on_interface(window: Window, rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """Mark the pixels that touch a side of a window, from within or without."""
    sides = np.array([window.left - 1, window.left, window.right - 1, window.right]) % width
    ends = [window.top - 1, window.top, window.bottom - 1, window.bottom]
    return np.isin(rows, ends) | np.isin(columns, sides)


def tree_height(tiling: Tiling) -> int:
    """Return the levels above the tiles. Even one tile has one, for it may meet itself."""
    height = 1
    while FAN**height < max(tiling.counts):
        height += 1
    return height


@dataclass(frozen=True)
class Joined:
    """The outcome of `join`, which any task can read."""

    store: Store
    folder: str
    tiling: Tiling

    def read(self, index: Index) -> np.ndarray:
        """Return, for each piece of a tile, the values of its whole group."""
        values, groups = self.read_groups(index)
        return values[:, groups]

    def read_groups(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole values of each of a tile's groups, and each piece's group."""
        tile = self.store.load(self.key("node", 0, index))
        values, waiting = tile["values"].copy(), tile["open"]
        places = np.arange(len(waiting))
        for level in range(1, tree_height(self.tiling) + 1):
            if not len(waiting):
                break
            child, index = index, (index[0] // FAN, index[1] // FAN)
            node = self.store.load(self.key("node", level, index))
            groups = node["groups"][node["starts"][_name(child)] + places]
            values[:, waiting] = node["values"][:, groups]
            still = np.isin(groups, node["open"])
            waiting, places = waiting[still], np.searchsorted(node["open"], groups[still])
        return values, tile["groups"]

    def discard(self) -> None:
        self.store.discard(self.folder)

    def key(self, kind: str, level: int, index: Index) -> str:
        return f"{self.folder}/{kind}-{level}/{_name(index)}"

    def nodes(self, level: int) -> Tiling:
        return Tiling(self.tiling.shape, self.tiling.size * FAN**level)


def _name(index: Index) -> str:
    return f"{index[0]}.{index[1]}"


def _save(
    joined: Joined, level: int, index: Index, combine: Combine, found: Grouping, **extra: Any
) -> None:
    values = combine(found.values, found.groups, int(found.groups.max(initial=-1)) + 1)
    reaching, members = np.unique(found.groups[found.pieces], return_inverse=True)
    node = {"groups": found.groups, "values": values, "open": reaching, **extra}
    interface = {"pixels": found.pixels, "members": members, "values": values[:, reaching]}
    joined.store.save(joined.key("node", level, index), node)
    joined.store.save(joined.key("interface", level, index), interface)


def _start(
    joined: Joined, group: Callable[[Index], Grouping], combine: Combine, index: Index
) -> bool:
    found = group(index)
    _save(joined, 0, index, combine, found)
    return bool(found.values.any())


def _merge(joined: Joined, combine: Combine, level: int, index: Index) -> None:
    window, width = joined.nodes(level).window(index), joined.tiling.shape[1]
    children = joined.nodes(level - 1).covering(window)
    interfaces = [
        joined.store.load(joined.key("interface", level - 1, child)) for child in children
    ]
    starts = np.cumsum([0, *(interface["values"].shape[1] for interface in interfaces)])
    members = np.concatenate([r["members"] + n for r, n in zip(interfaces, starts, strict=False)])
    pixels, first, which = np.unique(
        np.concatenate([interface["pixels"] for interface in interfaces]),
        return_index=True,
        return_inverse=True,
    )
    groups = components(starts[-1], members, members[first][which])
    kept = on_interface(window, *np.divmod(pixels, width), width)
    values = np.concatenate([interface["values"] for interface in interfaces], axis=1)
    found = Grouping(groups, values, pixels[kept], members[first][kept])
    places = dict(zip(map(_name, children), starts.tolist(), strict=False))
    _save(joined, level, index, combine, found, starts=places)


def join(
    job: Job, name: str, tiling: Tiling, group: Callable[[Index], Grouping], combine: Combine
) -> tuple[Joined, bool]:
    """Combine the values of each group over all tiles. Also return whether any is not zero."""
    joined = Joined(job.store, job.key(name), tiling)
    start = partial(_start, joined, group, combine)
    found = job.fold(name, start, tiling.indices(), max, batch=4)
    for level in range(1, tree_height(tiling) + 1):
        merge = partial(_merge, joined, combine, level)
        job.map(f"{name}-{level}", merge, joined.nodes(level).indices())
    return joined, found

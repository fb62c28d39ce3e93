"""The quadtree over a raster, and the tasks that work on its levels.

The raster is cut into leaves. A task takes a group: at level 0 a square of leaves, which is the
user's tile, and at each level above, 2 x 2 groups of the level below. `gmrfscale.solvers.skeleton`
has the algebra; this module moves it through the scratch store.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.store import Store
from gmrfscale.solvers.fronts import Group
from gmrfscale.solvers.leaf import Leaf
from gmrfscale.solvers.skeleton import (
    Compression,
    Covariance,
    Edge,
    Element,
    Vectors,
    add_loads,
    cluster_name,
    touched,
)
from gmrfscale.solvers.system import WindowSystem
from gmrfscale.windows import Index, Tiling, Window

Family = tuple[Index, list[Index]]

_LEAST_STRIPE, _MOST_STRIPES = 64, 8


class Equations(Protocol):
    """A linear system over the raster that can be built for any leaf."""

    def system(self, leaf: Window) -> tuple[WindowSystem, Window] | None:
        """Return the system and its window, which surrounds the leaf; None if there is no work."""

    def unknowns(self, window: Window) -> int:
        """Count the unknowns in a window."""

    @property
    def plain(self) -> "Equations":
        """These equations, or if their right-hand sides are costly, others with their matrix."""

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        """Combine bounds on the right-hand sides' errors into one, in posterior sds."""


def _name(*indices: Index) -> str:
    return cluster_name(sorted(indices))


@dataclass(frozen=True)
class Levels:
    """The factorisation's records under `folder`, and the tasks that write and use them."""

    store: Store
    folder: str
    leaves: Tiling
    leaves_a_side: int
    compression: Compression

    @property
    def tiles(self) -> Tiling:
        return Tiling(self.leaves.shape, self.leaves.size * self.leaves_a_side)

    def fan(self, level: int) -> int:
        return self.leaves_a_side if level == 0 else 2

    def stripe(self, level: int, group: Index) -> int:
        """Return a group's stripe. Many tiles are merged a stripe at a time, to save scratch."""
        count = 1 if level else min(max(len(self.tiles) // _LEAST_STRIPE, 1), _MOST_STRIPES)
        return group[0] // (2 * math.ceil(self.tiles.counts[0] / (2 * count)))

    def _unmerged(self, level: int, group: Index) -> str:
        """Return the kind of the records that are needed only until a group has been merged."""
        return f"unmerged/{level}-{self.stripe(level, group)}"

    def _save(self, kind: str, level: int, name: str, record: Any) -> None:
        self.store.save(f"{self.folder}/{kind}/{level}/{name}", record)

    def _load(self, kind: str, level: int, name: str) -> Any:
        return self.store.load(f"{self.folder}/{kind}/{level}/{name}")

    def discard(self, kind: str) -> None:
        self.store.discard(f"{self.folder}/{kind}")

    def _edges(self, level: int, group: Index, neighbours: Iterable[Index]) -> dict[str, Edge]:
        records = self._load("edges", level, _name(group))
        for row, col in neighbours:
            records |= self._load("edges", level, _name(group, (row, col)))
        return {cluster: Edge(**record) for cluster, record in records.items()}

    def _group(self, level: int, index: Index) -> tuple[Group, dict[str, Edge], list[Index]]:
        stages, neighbours = self._load("fronts", level, _name(index))
        return Group.of(stages), self._edges(level, index, neighbours), list(map(tuple, neighbours))

    def _leaves(
        self, equations: Equations, tile: Index, sides: dict[str, Vectors] | None = None
    ) -> Iterator[tuple[Index, Leaf]]:
        """Yield the leaves that have work, with these right-hand `sides` if they were saved."""
        for index in self.leaves.covering(self.tiles.window(tile)):
            core, saved = self.leaves.window(index), (sides or {}).get(_name(index))
            if (built := (equations.plain if saved else equations).system(core)) is not None:
                system = built[0].with_sides(saved) if saved else built[0]
                yield index, Leaf(system, core.within(built[1]), index, self.leaves.counts[1])

    def _pack(
        self,
        level: int,
        group: Index,
        elements: Iterable[tuple[Index, Element]],
        keep: Callable[[str, Edge], Edge] = lambda _, edge: edge,
    ) -> list[Index] | None:
        """Compress a group's inner edges and save it; return the groups that share its others.

        `keep` gives what is saved of each edge.
        """
        waiting: dict[str, tuple[Element, Vectors]] = {}
        outer: dict[Index, dict[str, Vectors]] = {}
        inner, children = {}, {}
        previous = None
        for child, element in elements:
            clusters = [c for c, s in element.scale.items() if self.compression.applies(c, s.size)]
            views = {c: element.view(c, child, self.compression) for c in clusters}
            children[_name(child)] = element
            for cluster, view in views.items():
                others = set(touched(cluster, self.fan(level))) - {group}
                if others:
                    outer.setdefault(others.pop(), {})[cluster] = view
                elif cluster not in waiting:
                    waiting[cluster] = element, view
                else:
                    partner, seen = waiting.pop(cluster)
                    edge = Edge.between(seen, view, self.compression)
                    partner.project(cluster, edge)
                    element.project(cluster, edge)
                    inner[cluster] = vars(keep(cluster, edge))
            # By now all but the lower edge of the previous element is projected: little to copy.
            if previous is not None:
                previous.detach()
            previous = element
        if previous is not None:
            previous.detach()
        elif level == 0:
            return None
        records = {name: vars(element) for name, element in children.items()}
        kind = self._unmerged(level, group)
        self._save(kind, level, _name(group), {"children": records, "neighbours": list(outer)})
        self._save("edges", level, _name(group), inner)
        for other, shared in outer.items():
            self._save(kind, level, cluster_name([group, other]), shared)
        return list(outer)

    def condense(self, equations: Equations, solve: str, tile: Index) -> list[Index] | None:
        """Reduce a tile's leaves to their interfaces, and save the first solve's loads."""
        loads: Vectors = {}
        responses: Vectors = {}

        def elements() -> Iterator[tuple[Index, Element]]:
            for index, leaf in self._leaves(equations, tile):
                if leaf.sizes:
                    element, load = leaf.condense()
                    add_loads(loads, load)
                    yield index, element

        def keep(cluster: str, edge: Edge) -> Edge:
            # A rounded edge is good enough for variances and corrections, but not for these loads.
            responses[cluster] = edge.response(loads[cluster])
            return edge.rounded(self.compression.dtype)

        neighbours = self._pack(0, tile, elements(), keep)
        if loads:
            self._save(f"{solve}/loads", 0, _name(tile), [loads, responses])
        return neighbours

    def load(self, equations: Equations, solve: str, tile: Index) -> None:
        """Save a tile's loads for a further solve with the same matrix, and costly sides too."""
        loads: Vectors = {}
        sides = {}
        for index, leaf in self._leaves(equations, tile):
            if leaf.sizes:
                add_loads(loads, leaf.loads())
            if equations.plain is not equations:
                sides[_name(index)] = leaf.system.sides
        self._save(f"{solve}/sides", 0, _name(tile), sides)
        self._save(f"{solve}/loads", 0, _name(tile), [loads, None])

    def compress(self, solve: str, level: int, pair: tuple[Index, Index]) -> None:
        """Compress the edges between two groups; those of tiles are rounded as in `condense`."""
        one, other = (
            self._load(self._unmerged(level, p[0]), level, cluster_name(p))
            for p in (pair, pair[::-1])
        )
        edges = {name: Edge.between(one[name], other[name], self.compression) for name in one}
        if level == 0:
            first, second = (self._load(f"{solve}/loads", 0, _name(tile))[0] for tile in pair)
            responses = {name: e.response(first[name] + second[name]) for name, e in edges.items()}
            self._save(f"{solve}/loads", 0, _name(*pair), responses)
            edges = {name: edge.rounded(self.compression.dtype) for name, edge in edges.items()}
        self._save("edges", level, _name(*pair), {name: vars(e) for name, e in edges.items()})

    def merge(self, level: int, family: Family) -> list[Index] | None:
        """Turn the groups of this level that share a parent into that parent's elements."""

        def elements() -> Iterator[tuple[Index, Element]]:
            for group in family[1]:
                record = self._load(self._unmerged(level, group), level, _name(group))
                edges = self._edges(level, group, record["neighbours"])
                children = {name: Element(**child) for name, child in record["children"].items()}
                for element, (cluster, edge) in product(children.values(), edges.items()):
                    if cluster in element.blocks and cluster not in element.blocks[cluster]:
                        element.project(cluster, edge)
                merged, left = Group.merge(children, self.fan(level))
                self._save("fronts", level, _name(group), [merged.record(), record["neighbours"]])
                if left:
                    yield group, left

        return self._pack(level + 1, family[0], elements())

    def sweep_up(self, solve: str, level: int, family: Family) -> np.ndarray | float:
        """Substitute forward through a family's fronts; return each solution's largest energy."""
        passed: Vectors = {}
        largest: np.ndarray | float = 0.0
        for index in family[1]:
            group, edges, neighbours = self._group(level, index)
            loads, known = self._load(f"{solve}/loads", level, _name(index))
            whole, responses = dict(loads), dict(known or {})
            for other in neighbours:
                theirs = self._load(f"{solve}/loads", level, _name(other))[0]
                add_loads(whole, {name: load for name, load in theirs.items() if name in edges})
                if known is not None:
                    responses |= self._load(f"{solve}/loads", level, _name(index, other))
            responses |= {k: e.response(whole[k]) for k, e in edges.items() if k not in responses}
            loads |= {name: loads[name] @ edge.basis.T for name, edge in edges.items()}
            swept, interface = group.forward(loads)
            add_loads(passed, interface)
            self._save(f"{solve}/swept", level, _name(index), [swept, responses])
            energy = sum(np.abs((whole[name] * responses[name]).sum(axis=1)) for name in edges)
            for stage in filter(None, swept):
                energy = energy + np.max([(each**2).sum(axis=1) for each in stage.values()], axis=0)
            largest = np.maximum(largest, energy)
        self._save(f"{solve}/loads", level + 1, _name(family[0]), [passed, None])
        return largest

    def _back(
        self, solve: str, level: int, index: Index, above: "_Inheritance", variance: bool
    ) -> tuple["_Inheritance", list[Index]]:
        """Back-substitute through a group; return what its children get, and its neighbours."""
        group, edges, neighbours = self._group(level, index)
        swept, responses = self._load(f"{solve}/swept", level, _name(index))
        values, covariances = group.back(swept, above.values), {}
        values |= {k: values[k] @ edge.basis + responses[k] for k, edge in edges.items()}
        if variance:
            covariances = group.covariances(above.covariance(index).plain(group.interface))
        return _Inheritance(values, covariances, edges), neighbours

    def sweep_down(self, solve: str, level: int, variance: bool, top: bool, family: Family) -> None:
        """Give each child of a family's groups the values and covariance of its interface."""
        above = self._inherit(solve, level + 1, None if top else family[0], variance)
        for index in family[1]:
            found, neighbours = self._back(solve, level, index, above, variance)
            record = [found.values, found.compressed, neighbours]
            self._save(f"{solve}/interfaces", level, _name(index), record)

    def _inherit(
        self, solve: str, level: int, group: Index | None, variance: bool
    ) -> "_Inheritance":
        if group is None:
            return _Inheritance({}, {}, {})
        values, covariances, neighbours = self._load(f"{solve}/interfaces", level, _name(group))
        edges = self._edges(level, group, neighbours) if variance else {}
        return _Inheritance(values, covariances, edges)

    def finish(
        self,
        equations: Equations,
        rounds: list[str],
        following: str,
        variance: bool,
        loaded: bool,
        work: tuple[Index, bool],
    ) -> np.ndarray | float:
        """Solve a tile's leaves given their interfaces, which are the sum of all the rounds so far.

        Saves the solution, and the interfaces' residual as the next round's load. Returns the
        misfit. `loaded` says that the solve began with `load`.
        """
        (tile, joined), dtype = work, self.compression.dtype
        parent = (tile[0] // 2, tile[1] // 2) if len(self.tiles) > 1 else None
        values: Vectors = {}
        given = _Inheritance({}, {}, {})
        for solve in rounds if joined else ():
            above = self._inherit(solve, 1, parent, variance)
            given, _ = self._back(solve, 0, tile, above, variance)
            add_loads(values, given.values)
        residual: Vectors = {}
        solved = []
        misfit: np.ndarray | float = 0.0
        sides = self._load(f"{rounds[0]}/sides", 0, _name(tile)) if joined and loaded else None
        for index, leaf in self._leaves(equations, tile, sides):
            found = leaf.solve(values, given.covariance(index, dtype) if variance else None)
            add_loads(residual, found.residual)
            misfit = misfit + found.misfit
            if found.values.size:
                sd: np.ndarray = np.sqrt(found.variance.clip(0)).astype(dtype, copy=False)
                place = self.leaves.window(index)
                solved.append([place, np.packbits(found.unknown), found.values, sd])
        if joined:
            self._save(f"{following}/loads", 0, _name(tile), [residual, None])
        self._save(f"{rounds[-1]}/solution", 0, _name(tile), solved)
        return misfit

    def read(self, solve: str, window: Window, into: np.ndarray, part: slice | None) -> None:
        """Write a window's unknowns over `into`: the solutions `part`, or for None the variance."""
        planes = into[None] if part is None else into
        for tile in self.tiles.covering(window):
            for place, bits, values, sd in self._load(f"{solve}/solution", 0, _name(tile)):
                leaf = Window(*place)
                if min((shared := leaf.overlap(window)).shape) <= 0:
                    continue
                source = np.square(sd[None], dtype=float) if part is None else values[part]
                unknown = np.unpackbits(bits, count=math.prod(leaf.shape)).view(bool)
                unknown = unknown.reshape(leaf.shape)
                if shared != leaf:
                    source = source[:, shared.mask(leaf)[unknown]]
                    unknown = unknown[shared.within(leaf)]
                for plane, own in zip(planes, source, strict=True):
                    plane[shared.within(window)][unknown] = own


@dataclass(frozen=True)
class _Inheritance:
    """The interface values and covariances that a group's children get from the level above."""

    values: Vectors
    compressed: Vectors
    edges: dict[str, Edge]

    def covariance(self, child: Index, dtype: type = np.float64) -> Covariance:
        return Covariance(self.compressed.get(_name(child), np.zeros((0, 0))), self.edges, dtype)

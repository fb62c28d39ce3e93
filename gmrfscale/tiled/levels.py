"""The quadtree over a raster, and the tasks that work on its levels.

The raster is cut into leaves. A task takes a group: at level 0 a square of leaves, which is the
user's tile, and at each level above, 2 x 2 groups of the level below. `gmrfscale.solvers.skeleton`
has the algebra; this module moves it through the scratch store.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.store import Store
from gmrfscale.solvers.leaf import Leaf
from gmrfscale.solvers.skeleton import (
    Compression,
    Edge,
    Element,
    Front,
    Vectors,
    cluster_name,
    expand_covariance,
    touched,
)
from gmrfscale.solvers.system import WindowSystem
from gmrfscale.windows import Index, Tiling, Window

Family = tuple[Index, list[Index]]


class Equations(Protocol):
    """A linear system over the raster that can be built for any leaf."""

    def system(self, leaf: Window) -> tuple[WindowSystem, Window] | None:
        """Return the system and its window, which surrounds the leaf; None if there is no work."""

    def error(self, bounds: np.ndarray, misfit: np.ndarray) -> float:
        """Combine bounds on the right-hand sides' errors into one, in posterior sds."""


def _name(*indices: Index) -> str:
    return cluster_name(sorted(indices))


def _add(total: Vectors, loads: Vectors) -> None:
    for cluster, load in loads.items():
        total[cluster] = total[cluster] + load if cluster in total else load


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

    def _front(self, level: int, group: Index) -> tuple[Front, dict[str, Edge], list[Index]]:
        record = self._load("fronts", level, _name(group))
        neighbours = [(row, col) for row, col in record.pop("neighbours")]
        return Front(**record), self._edges(level, group, neighbours), neighbours

    def _leaves(self, equations: Equations, tile: Index) -> Iterator[tuple[Index, Leaf]]:
        for index in self.leaves.covering(self.tiles.window(tile)):
            core = self.leaves.window(index)
            if (built := equations.system(core)) is not None:
                yield index, Leaf(built[0], core.within(built[1]), index, self.leaves.counts[1])

    def _pack(
        self, level: int, group: Index, elements: Iterable[tuple[Index, Element]]
    ) -> list[Index] | None:
        """Compress a group's inner edges and save it; return the groups that share its others."""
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
                    inner[cluster] = vars(edge)
            # By now all but the lower edge of the previous element is projected: little to copy.
            if previous is not None:
                previous.detach()
            previous = element
        if previous is not None:
            previous.detach()
        elif level == 0:
            return None
        records = {name: vars(element) for name, element in children.items()}
        self._save(
            "elements", level, _name(group), {"children": records, "neighbours": list(outer)}
        )
        self._save("edges", level, _name(group), inner)
        for other, shared in outer.items():
            self._save("views", level, cluster_name([group, other]), shared)
        return list(outer)

    def condense(self, equations: Equations, solve: str, tile: Index) -> list[Index] | None:
        """Reduce a tile's leaves to their interfaces, and save the first solve's loads."""
        loads: Vectors = {}

        def elements() -> Iterator[tuple[Index, Element]]:
            for index, leaf in self._leaves(equations, tile):
                if leaf.sizes:
                    element, load = leaf.condense()
                    _add(loads, load)
                    yield index, element

        neighbours = self._pack(0, tile, elements())
        if loads:
            self._save(f"{solve}/loads", 0, _name(tile), loads)
        return neighbours

    def load(self, equations: Equations, solve: str, tile: Index) -> None:
        """Save a tile's loads for a further solve with the same matrix."""
        loads: Vectors = {}
        for _, leaf in self._leaves(equations, tile):
            if leaf.sizes:
                _add(loads, leaf.solve(None).residual)
        self._save(f"{solve}/loads", 0, _name(tile), loads)

    def compress(self, level: int, pair: tuple[Index, Index]) -> None:
        """Compress the edges between two groups."""
        one, other = (self._load("views", level, cluster_name(p)) for p in (pair, pair[::-1]))
        edges = {name: vars(Edge.between(one[name], other[name], self.compression)) for name in one}
        self._save("edges", level, _name(*pair), edges)

    def merge(self, level: int, family: Family) -> list[Index] | None:
        """Turn the groups of this level that share a parent into that parent's elements."""

        def elements() -> Iterator[tuple[Index, Element]]:
            for group in family[1]:
                record = self._load("elements", level, _name(group))
                edges = self._edges(level, group, record["neighbours"])
                children = {name: Element(**child) for name, child in record["children"].items()}
                for element, (cluster, edge) in product(children.values(), edges.items()):
                    if cluster in element.blocks and cluster not in element.blocks[cluster]:
                        element.project(cluster, edge)
                front, element = Front.merge(children, self.fan(level))
                saved = vars(front) | {"neighbours": record["neighbours"]}
                self._save("fronts", level, _name(group), saved)
                if front.interface:
                    yield group, element

        return self._pack(level + 1, family[0], elements())

    def sweep_up(self, solve: str, level: int, family: Family) -> np.ndarray | float:
        """Substitute forward through a family's fronts; return each solution's largest energy."""
        passed: Vectors = {}
        largest: np.ndarray | float = 0.0
        for group in family[1]:
            front, edges, neighbours = self._front(level, group)
            if not front.sizes:
                continue
            loads = self._load(f"{solve}/loads", level, _name(group))
            whole = dict(loads)
            for other in neighbours:
                theirs = self._load(f"{solve}/loads", level, _name(other))
                _add(whole, {name: load for name, load in theirs.items() if name in edges})
            remainders = {name: edge.remainder(whole[name]) for name, edge in edges.items()}
            loads |= {name: loads[name] @ edge.basis.T for name, edge in edges.items()}
            swept, interface = front.forward(loads)
            _add(passed, interface)
            responses = {name: response for name, (response, _) in remainders.items()}
            self._save(f"{solve}/swept", level, _name(group), [swept, responses])
            energy = (swept**2).sum(axis=1) + sum(energy for _, energy in remainders.values())
            largest = np.maximum(largest, energy)
        self._save(f"{solve}/loads", level + 1, _name(family[0]), passed)
        return largest

    def sweep_down(self, solve: str, level: int, variance: bool, top: bool, family: Family) -> None:
        """Back-substitute: give each child the values and covariance of its interface."""
        above = _Inheritance.none() if top else self._inherit(solve, level + 1, family[0], variance)
        for group in family[1]:
            front, edges, neighbours = self._front(level, group)
            values, covariances = {}, {}
            if front.sizes:
                swept, responses = self._load(f"{solve}/swept", level, _name(group))
                values = front.back(swept, above.values)
                for name, edge in edges.items():
                    values[name] = values[name] @ edge.basis + responses[name]
                if variance:
                    covariances = front.covariances(above.covariance(group, front.interface))
            self._save(
                f"{solve}/interfaces", level, _name(group), [values, covariances, neighbours]
            )

    def _inherit(self, solve: str, level: int, group: Index, variance: bool) -> "_Inheritance":
        values, covariances, neighbours = self._load(f"{solve}/interfaces", level, _name(group))
        edges = self._edges(level, group, neighbours) if variance else {}
        return _Inheritance(values, covariances, edges)

    def finish(
        self,
        equations: Equations,
        rounds: list[str],
        following: str,
        variance: bool,
        work: tuple[Index, bool],
    ) -> np.ndarray | float:
        """Solve a tile's leaves given their interfaces, which are the sum of all the rounds so far.

        Saves the solution, and the interfaces' residual as the next round's load. Returns the
        misfit.
        """
        tile, joined = work
        above = _Inheritance.none()
        if joined:
            above = self._inherit(rounds[0], 0, tile, variance)
            for later in rounds[1:]:
                _add(above.values, self._inherit(later, 0, tile, False).values)
        residual: Vectors = {}
        solved = []
        misfit: np.ndarray | float = 0.0
        for index, leaf in self._leaves(equations, tile):
            covariance = above.covariance(index, leaf.sizes) if variance else None
            solution = leaf.solve(above.values, variance, covariance)
            _add(residual, solution.residual)
            misfit = misfit + solution.misfit
            solved.append(
                [self.leaves.window(index), solution.pixels, solution.values, solution.variance]
            )
        if joined:
            self._save(f"{following}/loads", 0, _name(tile), residual)
        self._save(f"{rounds[-1]}/solution", 0, _name(tile), solved)
        return misfit

    def read(self, solve: str, window: Window, into: np.ndarray, part: slice | None) -> None:
        """Write a window's unknowns over `into`: the solutions `part`, or for None the variance."""
        for tile in self.tiles.covering(window):
            for place, pixels, values, variance in self._load(f"{solve}/solution", 0, _name(tile)):
                leaf = Window(*place)
                shared = leaf.overlap(window)
                if min(shared.shape) > 0 and pixels.size:
                    source = variance if part is None else values[part]
                    rows, cols = np.divmod(pixels, leaf.shape[1])
                    rows, cols = rows + (leaf.top - window.top), cols + (leaf.left - window.left)
                    if shared != leaf:
                        kept = shared.mask(leaf).ravel()[pixels]
                        rows, cols, source = rows[kept], cols[kept], source[..., kept]
                    into[..., rows, cols] = source


@dataclass(frozen=True)
class _Inheritance:
    """The interface values and covariances that a group's children get from the level above."""

    values: Vectors
    compressed: Vectors
    edges: dict[str, Edge]

    @classmethod
    def none(cls) -> "_Inheritance":
        return cls({}, {}, {})

    def covariance(self, child: Index, sizes: dict[str, int]) -> np.ndarray:
        if not sizes:
            return np.zeros((0, 0))
        return expand_covariance(self.compressed[_name(child)], sizes, self.edges.get)

"""Frontal matrices, which join the elements of neighbouring tiles into that of a larger tile.

`gmrfscale.solvers.skeleton` describes the elements. Vectors are rows throughout.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.kernels import dense
from gmrfscale.solvers.skeleton import (
    Element,
    Vectors,
    add_loads,
    cluster_name,
    inverse_factor,
    packed,
    spans,
    touched,
    unpacked,
)


@dataclass(frozen=True)
class Front:
    """A group of elements with its inner clusters eliminated.

    `sizes` lists the children's clusters, the inner ones first. `interface` gives the sizes of the
    larger clusters that the others join into, and `children` the clusters of each child, in its
    order. With L the Cholesky factor of the inner unknowns, `whitener` is L'^-1, and `coupling` is
    their block with the interface, times that.
    """

    sizes: dict[str, int]
    interface: dict[str, int]
    children: dict[str, list[str]]
    whitener: np.ndarray
    coupling: np.ndarray

    @classmethod
    def merge(cls, elements: dict[str, Element], fan: int) -> tuple["Front", Element]:
        """Return the front, and the element that it leaves."""
        scale = {name: part for each in elements.values() for name, part in each.scale.items()}
        reference = {k: part for each in elements.values() for k, part in each.reference.items()}
        inner: list[str] = []
        joined: dict[str, list[str]] = {}
        for name in sorted(scale):
            groups = touched(name, fan)
            (inner if len(groups) == 1 else joined.setdefault(cluster_name(groups), [])).append(
                name
            )
        order = inner + [name for names in joined.values() for name in names]
        sizes = {name: scale[name].size for name in order}
        own, coupling, left = _summed(elements.values(), sizes, set(inner))
        whitener = inverse_factor(own, _chained(reference, inner))
        dense.multiply(coupling, whitener, False)
        dense.add_square(left, coupling, -1.0)
        element = Element.cut(
            left,
            {name: _chained(reference, names) for name, names in joined.items()},
            {name: _chained(scale, names) for name, names in joined.items()},
        )
        interface = {name: part.size for name, part in element.scale.items()}
        children = {child: list(each.scale) for child, each in elements.items()}
        return cls(sizes, interface, children, whitener, coupling), element

    def record(self) -> dict[str, Any]:
        return vars(self) | {"whitener": packed(self.whitener)}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Front":
        whitener = unpacked(record["whitener"], record["coupling"].shape[1])
        return cls(**record | {"whitener": whitener})

    def forward(self, loads: Vectors) -> tuple[np.ndarray, Vectors]:
        """Return L^-1 times the inner loads, and the loads passed on to the interface."""
        whole = np.concatenate([loads[name] for name in self.sizes], axis=1)
        swept = whole[:, : len(self.whitener)] @ self.whitener
        passed = whole[:, len(self.whitener) :] - swept @ self.coupling.T
        return swept, {name: passed[:, span] for name, span in spans(self.interface).items()}

    def back(self, swept: np.ndarray, interface: Vectors) -> Vectors:
        """Return the values of all the children's clusters, given those of the interface."""
        outer = np.concatenate(
            [swept[:, :0], *(interface[name] for name in self.interface)], axis=1
        )
        inner = (swept - outer @ self.coupling) @ self.whitener.T
        whole = np.concatenate([inner, outer], axis=1)
        return {name: whole[:, span] for name, span in spans(self.sizes).items()}

    def covariances(self, interface: np.ndarray) -> Vectors:
        """Return the covariance of each child's clusters, given that of the interface."""
        response, root = self.coupling.copy(), self.whitener
        dense.multiply(response, root, True)
        cross = interface @ response
        own = root @ root.T + response.T @ cross
        whole = np.block([[own, -cross.T], [-cross, interface]])
        numbers = {name: np.arange(s.start, s.stop) for name, s in spans(self.sizes).items()}
        places = {child: _chained(numbers, n).astype(int) for child, n in self.children.items()}
        return {child: whole.take(at, axis=0).take(at, axis=1) for child, at in places.items()}


def _chained(parts: Vectors, names: list[str]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(parts[name] for name in names)])


def _summed(
    elements: Iterable[Element], sizes: dict[str, int], inner: set[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum elements into the interior, coupling and interface blocks of a frontal matrix.

    The first and the last are valid in their upper triangles.
    """
    parts = [
        {k: size for k, size in sizes.items() if (k in inner) == side} for side in (True, False)
    ]
    places = spans(parts[0]) | spans(parts[1])
    inside, outside = (sum(part.values()) for part in parts)
    own, mixed = np.zeros((inside, inside)), np.zeros((outside, inside))
    interface = np.zeros((outside, outside))
    for element in elements:
        for name, row in element.blocks.items():
            for other, block in row.items():
                if (name in inner) == (other in inner):
                    into, upright = (
                        own if name in inner else interface,
                        places[name].start <= places[other].start,
                    )
                else:
                    into, upright = mixed, other in inner
                if upright:
                    into[places[name], places[other]] += block
                else:
                    into[places[other], places[name]] += block.T
    return own, mixed, interface


@dataclass(frozen=True)
class Group:
    """A square of elements, merged in stages of small fronts. Each stage's are named as tiles."""

    stages: list[dict[str, Front]]

    @classmethod
    def merge(cls, elements: dict[str, Element], fan: int) -> tuple["Group", Element | None]:
        """Merge up to `fan` x `fan` elements, and return the one that they leave."""
        stages: list[dict[str, Front]] = []
        while fan > 1 or not stages:
            step, parents = fan if fan % 2 else 2, dict[str, dict[str, Element]]()
            for child, element in elements.items():
                parents.setdefault(cluster_name(touched(child, step)), {})[child] = element
            merged = {name: Front.merge(children, step) for name, children in parents.items()}
            stages.append({name: front for name, (front, _) in merged.items()})
            elements = {name: left for name, (front, left) in merged.items() if front.interface}
            fan //= step
        return cls(stages), next(iter(elements.values()), None)

    def record(self) -> list[Any]:
        return [{name: front.record() for name, front in stage.items()} for stage in self.stages]

    @classmethod
    def of(cls, record: list[Any]) -> "Group":
        return cls([{name: Front.of(front) for name, front in stage.items()} for stage in record])

    @property
    def interface(self) -> dict[str, int]:
        return next((front.interface for front in self.stages[-1].values()), {})

    def forward(self, loads: Vectors) -> tuple[list[Vectors], Vectors]:
        """Return what `Front.forward` gives: for each front, and for the group's interface."""
        swept: list[Vectors] = []
        for stage in self.stages:
            # A cluster between two fronts gives its load to the first.
            left, loads = dict(loads), {}
            swept.append({})
            for name, front in stage.items():
                swept[-1][name], passed = front.forward(left)
                left |= {cluster: np.zeros_like(left[cluster]) for cluster in front.sizes}
                add_loads(loads, passed)
        return swept, loads

    def back(self, swept: list[Vectors], values: Vectors) -> Vectors:
        """Return the values of all the children's clusters, given those of the interface."""
        for stage, own in zip(self.stages[::-1], swept[::-1], strict=True):
            parts = [front.back(own[name], values) for name, front in stage.items()]
            values = {cluster: part for each in parts for cluster, part in each.items()}
        return values

    def covariances(self, interface: np.ndarray) -> Vectors:
        """Return the covariance of each child's clusters, given that of the interface."""
        found, none = dict.fromkeys(self.stages[-1], interface), np.zeros((0, 0))
        for stage in self.stages[::-1]:
            parts = [front.covariances(found.get(name, none)) for name, front in stage.items()]
            found = {child: part for each in parts for child, part in each.items()}
        return found

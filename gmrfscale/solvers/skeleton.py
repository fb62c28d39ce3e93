"""The dense algebra that joins tiles: interfaces, their compression, and frontal matrices.

Eliminating a tile's interior leaves a dense matrix on its interface, an `Element`. Its unknowns are
grouped into clusters, named by the tiles that they touch. A cluster between two tiles is an edge.
Seen from the rest of the raster an edge has few degrees of freedom, so it is split into those and
a remainder that is independent of everything else. A `Front` sums neighbouring elements and
eliminates the clusters that only they touch, which gives the element of a larger tile. Edges stay
short at every level, so no matrix grows with the raster.

Vectors are rows throughout.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gmrfscale.kernels import dense
from gmrfscale.kernels.random import stream
from gmrfscale.solvers.cholesky import SingularError, check_pivots
from gmrfscale.windows import Index

Vectors = dict[str, np.ndarray]

_SPARE_PROBES = 8
# Compressed unknowns have unit precision, but carry the rounding error of the levels below.
_COMPRESSED_REFERENCE = 1e4


def cluster_name(tiles: Iterable[Index]) -> str:
    return "+".join(f"{row}.{col}" for row, col in tiles)


def touched(cluster: str, fan: int = 1) -> list[Index]:
    """Return the tiles that a cluster touches, or the groups of `fan` x `fan` tiles."""
    pairs = (part.split(".") for part in cluster.split("+"))
    return sorted({(int(row) // fan, int(col) // fan) for row, col in pairs})


def spans(sizes: dict[str, int]) -> dict[str, slice]:
    """Lay clusters end to end."""
    result, start = {}, 0
    for name, size in sizes.items():
        result[name], start = slice(start, start + size), start + size
    return result


def _substituted(factor: np.ndarray, vectors: np.ndarray, *, back: bool = False) -> np.ndarray:
    result = np.array(vectors, order="C")
    dense.substitute(factor, result, back)
    return result


def _factorise(matrix: np.ndarray, reference: np.ndarray) -> None:
    if not dense.cholesky(matrix):
        raise SingularError
    check_pivots(matrix.diagonal(), reference)
    # Stored factors are read-only, and one form spares numba a second compilation.
    matrix.flags.writeable = False


def _inverse(factor: np.ndarray) -> np.ndarray:
    root = factor.copy()
    dense.invert_factor(root)
    return root @ root.T


@dataclass(frozen=True)
class Compression:
    """How edges are compressed.

    A coupling is dropped if a change of one conditional sd in the rest of the interface moves the
    edge by less than `tolerance` of its own. `probes` random mixtures of the couplings reveal the
    others. Twice as many are kept in reserve, for an edge that crosses a strong anisotropy.
    """

    probes: int
    shortest: int = 48
    tolerance: float = 1e-8

    def applies(self, cluster: str, size: int) -> bool:
        return size > self.shortest and cluster.count("+") == 1

    def probes_for(self, size: int) -> int:
        # More probes for longer edges: one that proves too complex doubles, and gets another try.
        return max(min(self.probes, size + 2 * _SPARE_PROBES), size // 4) // 4 * 8


@dataclass(frozen=True)
class Edge:
    """An edge's unknowns as x = c basis + remainder, where both parts have unit precision.

    `factor` is the Cholesky factor L of the edge's own precision. `directions` is an orthonormal
    basis of L^-1 times its couplings to the rest, and `basis` is L'^-1 times that.
    """

    factor: np.ndarray
    directions: np.ndarray
    basis: np.ndarray

    @classmethod
    def between(cls, one: Vectors, other: Vectors, settings: Compression) -> "Edge":
        """Compress an edge from what `Element.view` gives on its two sides."""
        factor = one["own"] + other["own"]
        _factorise(factor, one["reference"])
        reserve, directions = one["probes"] + other["probes"], np.eye(len(factor))
        for mixtures in (reserve[::2] + reserve[1::2], reserve):
            probes, count = _substituted(factor, mixtures), len(mixtures)
            work = np.zeros(count, np.int32), np.empty(66 * (count + 1))
            rank = dense.orthonormalise(probes, settings.tolerance, *work)
            if rank <= count - _SPARE_PROBES:
                directions = probes[:rank].copy()
                break
        return cls(factor, directions, _substituted(factor, directions, back=True))

    def remainder(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the remainder's response to the edge's whole load, and its energy."""
        white = _substituted(self.factor, load)
        white -= white @ self.directions.T @ self.directions
        return _substituted(self.factor, white, back=True), (white**2).sum(axis=1)

    def remainder_covariance(self) -> np.ndarray:
        return _inverse(self.factor) - self.basis.T @ self.basis


@dataclass
class Element:
    """A tile's share of the precision of its interface, in blocks on and above the diagonal.

    `scale` is each unknown's sd given all the others, and `reference` the size against which its
    pivot counts as lost in rounding error.
    """

    reference: Vectors
    scale: Vectors
    blocks: dict[str, dict[str, np.ndarray]]

    @classmethod
    def cut(cls, matrix: np.ndarray, reference: Vectors, scale: Vectors) -> "Element":
        """Split a symmetric matrix into clusters; the blocks are views."""
        parts = list(spans({name: part.size for name, part in scale.items()}).items())
        blocks = {
            name: {other: matrix[rows, cols] for other, cols in parts[number:]}
            for number, (name, rows) in enumerate(parts)
        }
        return cls(reference, scale, blocks)

    def view(self, cluster: str, side: Index, settings: Compression) -> Vectors:
        """Return what compressing an edge needs from this side, before any edge is projected."""
        size = self.scale[cluster].size
        probes = np.zeros((settings.probes_for(size), size))
        for other, scale in self.scale.items():
            if other != cluster:
                above = self.blocks[other].get(cluster)
                coupling = self.blocks[cluster][other].T if above is None else above
                key = stream(0, cluster, other, *side)
                dense.sketch(np.array(coupling, order="C"), np.array(scale), key, probes)
        own = self.blocks[cluster].pop(cluster).copy()
        return {"own": own, "probes": probes, "reference": self.reference[cluster]}

    def project(self, cluster: str, edge: Edge) -> None:
        """Keep only the edge's compressed unknowns."""
        basis, row = edge.basis, self.blocks[cluster]
        for other in row:
            row[other] = basis @ row[other]
        for above in self.blocks.values():
            if cluster in above:
                above[cluster] = above[cluster] @ basis.T
        row[cluster] = np.eye(len(basis)) / 2
        self.reference[cluster] = np.full(len(basis), _COMPRESSED_REFERENCE)
        self.scale[cluster] = np.ones(len(basis))

    def detach(self) -> None:
        """Copy the blocks that are views, so that the matrix behind them can be freed."""
        for row in self.blocks.values():
            row.update(
                {name: block.copy() for name, block in row.items() if block.base is not None}
            )


@dataclass(frozen=True)
class Front:
    """A group of elements with its inner clusters eliminated.

    `sizes` lists the children's clusters, the inner ones first. `interface` gives the sizes of the
    larger clusters that the others join into, and `children` the clusters of each child, in its
    order. `factor` is L for the inner unknowns, and `coupling` is L^-1 times their block with the
    interface.
    """

    sizes: dict[str, int]
    interface: dict[str, int]
    children: dict[str, list[str]]
    factor: np.ndarray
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
        factor, coupling, left = _summed(elements.values(), sizes, set(inner))
        _factorise(factor, _chained(reference, inner))
        dense.substitute(factor, coupling, False)
        left -= coupling @ coupling.T
        dense.mirror(left)
        element = Element.cut(
            left,
            {name: _chained(reference, names) for name, names in joined.items()},
            {name: _chained(scale, names) for name, names in joined.items()},
        )
        interface = {name: part.size for name, part in element.scale.items()}
        children = {child: list(each.scale) for child, each in elements.items()}
        return cls(sizes, interface, children, factor, coupling), element

    def forward(self, loads: Vectors) -> tuple[np.ndarray, Vectors]:
        """Return L^-1 times the inner loads, and the loads passed on to the interface."""
        whole = np.concatenate([loads[name] for name in self.sizes], axis=1)
        swept = _substituted(self.factor, whole[:, : len(self.factor)])
        passed = whole[:, len(self.factor) :] - swept @ self.coupling.T
        return swept, {name: passed[:, span] for name, span in spans(self.interface).items()}

    def back(self, swept: np.ndarray, interface: Vectors) -> Vectors:
        """Return the values of all the children's clusters, given those of the interface."""
        outer = np.concatenate(
            [swept[:, :0], *(interface[name] for name in self.interface)], axis=1
        )
        inner = _substituted(self.factor, swept - outer @ self.coupling, back=True)
        whole = np.concatenate([inner, outer], axis=1)
        return {name: whole[:, span] for name, span in spans(self.sizes).items()}

    def covariances(self, interface: np.ndarray) -> Vectors:
        """Return the covariance of each child's clusters, given that of the interface."""
        response = _substituted(self.factor, self.coupling, back=True)
        cross = interface @ response
        root = self.factor.copy()
        dense.invert_factor(root)
        numbers = {name: np.r_[span] for name, span in spans(self.sizes).items()}
        result = {}
        # Only the blocks that the children need are formed, never the whole front's covariance.
        for child, names in self.children.items():
            places = _chained(numbers, names).astype(int)
            inside = places < len(root)
            inner, outer = places[inside], places[~inside] - len(root)
            rows, mixed = root[inner], -cross[np.ix_(outer, inner)]
            own = rows @ rows.T + response[:, inner].T @ cross[:, inner]
            order = np.argsort(np.argsort(~inside, kind="stable"))
            block = np.block([[own, mixed.T], [mixed, interface[np.ix_(outer, outer)]]])
            result[child] = block.take(order, axis=0).take(order, axis=1)
        return result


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


def expand_covariance(
    compressed: np.ndarray, sizes: dict[str, int], edge_of: Callable[[str], Edge | None]
) -> np.ndarray:
    """Undo the compression of an interface's covariance; `sizes` are the uncompressed ones."""
    edges = {name: edge_of(name) for name in sizes}
    short = spans({name: sizes[name] if e is None else len(e.basis) for name, e in edges.items()})
    result = np.empty((sum(sizes.values()),) * 2)
    half = np.empty((len(compressed), len(result)))
    for name, span in spans(sizes).items():
        edge, part = edges[name], compressed[:, short[name]]
        half[:, span] = part if edge is None else part @ edge.basis
    for name, span in spans(sizes).items():
        edge, part = edges[name], half[short[name], span.start :]
        if edge is None:
            result[span, span.start :] = part
        else:
            np.matmul(edge.basis.T, part, out=result[span, span.start :])
            result[span, span] += edge.remainder_covariance()
    dense.mirror(result)
    return result

"""The dense algebra that joins tiles: interfaces and their compression.

Eliminating a tile's interior leaves a dense matrix on its interface, an `Element`. Its unknowns are
grouped into clusters, named by the tiles that they touch. A cluster between two tiles is an edge.
Seen from the rest of the raster an edge has few degrees of freedom, so it is split into those and
a remainder that is independent of everything else. `gmrfscale.solvers.fronts` sums neighbouring
elements and eliminates the clusters that only they touch, which gives the element of a larger tile.
Edges stay short at every level, so no matrix grows with the raster.

Vectors are rows throughout.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_lapack_funcs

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


def add_loads(total: Vectors, loads: Vectors) -> None:
    for cluster, load in loads.items():
        total[cluster] = total[cluster] + load if cluster in total else load


def inverse_factor(matrix: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Replace a matrix L L', given by its upper triangle, with L'^-1, and return it."""
    if not dense.inverse_factor(matrix):
        raise SingularError
    check_pivots(1 / matrix.diagonal(), reference)
    return matrix


def packed(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangle, row by row."""
    pack = get_lapack_funcs("trttp", [matrix])
    return pack(matrix.T, uplo="L")[0] if matrix.size else matrix.ravel()


def unpacked(triangle: np.ndarray, size: int) -> np.ndarray:
    """Return a `packed` triangle as a matrix, with zeros below it."""
    unpack = get_lapack_funcs("tpttr", [triangle])
    return unpack(size, triangle, uplo="L")[0].T if size else np.empty((0, 0))


def _rounded(values: np.ndarray, dtype: type) -> np.ndarray:
    """Convert numbers, of which some are near 1, so that no product of three is subnormal."""
    least = 1e-12 if dtype is np.float32 else 1e-100
    return np.where(np.abs(values) < least, 0.0, values).astype(dtype, copy=False)


@dataclass(frozen=True)
class Compression:
    """How edges are compressed.

    A coupling is dropped if a change of one conditional sd in the rest of the interface moves the
    edge by less than `tolerance` of its own. `probes` random mixtures of the couplings reveal the
    others. Twice as many are kept in reserve, for an edge that crosses a strong anisotropy.
    `dtype` is the precision of the leaves' remainders, and of their variances where it suffices.
    """

    probes: int
    shortest: int = 48
    tolerance: float = 1e-8
    dtype: type = np.float64

    def applies(self, cluster: str, size: int) -> bool:
        return size > self.shortest and cluster.count("+") == 1

    def probes_for(self, size: int) -> int:
        # More probes for longer edges: one that proves too complex doubles, and gets another try.
        return max(min(self.probes, size + 2 * _SPARE_PROBES), size // 4) // 4 * 8


@dataclass(frozen=True)
class Edge:
    """An edge's unknowns as x = c `basis` + r, where c has unit precision.

    The remainder r is independent of c and of the rest of the raster. `remainder` is the upper
    triangle of its covariance, in multiples of `scale`.
    """

    basis: np.ndarray
    remainder: np.ndarray
    scale: np.ndarray

    @classmethod
    def between(cls, one: Vectors, other: Vectors, settings: Compression) -> "Edge":
        """Compress an edge from what `Element.view` gives on its two sides."""
        scale = one["scale"]
        whitener = inverse_factor(unpacked(one["own"] + other["own"], scale.size), one["reference"])
        reserve, basis = one["probes"] + other["probes"], np.eye(scale.size)
        for probes in (reserve[::2] + reserve[1::2], reserve):
            dense.multiply(probes, whitener, False)
            work = np.zeros(len(probes), np.int32), np.empty(66 * (len(probes) + 1))
            rank = dense.orthonormalise(probes, settings.tolerance, *work)
            if rank <= len(probes) - _SPARE_PROBES:
                basis = probes[:rank].copy()
                break
        dense.multiply(basis, whitener, True)
        whitener /= scale[:, None]
        dense.square(whitener)
        dense.add_square(whitener, np.ascontiguousarray((basis / scale).T), -1.0)
        return cls(basis, packed(whitener), scale)

    def rounded(self, dtype: type) -> "Edge":
        return replace(self, remainder=_rounded(self.remainder, dtype))

    def covariance(self) -> np.ndarray:
        """Return `remainder` as a whole matrix."""
        upper = unpacked(self.remainder, self.scale.size)
        whole = upper + upper.T
        np.fill_diagonal(whole, upper.diagonal())
        return whole

    def response(self, load: np.ndarray) -> np.ndarray:
        """Return the remainder's solution for the edge's whole load."""
        upper, load = (
            unpacked(self.remainder, self.scale.size).astype(float, copy=False),
            load * self.scale,
        )
        return (load @ upper + load @ upper.T - load * upper.diagonal()) * self.scale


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
        """Split a matrix, given by its upper triangle, into clusters; the blocks are views."""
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
        own, scale = packed(self.blocks[cluster].pop(cluster)), self.scale[cluster]
        return {"own": own, "probes": probes, "reference": self.reference[cluster], "scale": scale}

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
        for name, row in self.blocks.items():
            for other, block in row.items():
                if block.base is not None:
                    row[other] = np.triu(block) if other == name else block.copy()


@dataclass(frozen=True)
class Covariance:
    """That of an interface whose `edges` are compressed. `dtype` is the precision to try first."""

    compressed: np.ndarray
    edges: dict[str, Edge]
    dtype: type = np.float64

    def plain(self, sizes: dict[str, int]) -> np.ndarray:
        """Undo the compression; `sizes` are those of the clusters before it."""
        scales = {
            k: self.edges[k].scale if k in self.edges else np.ones(n) for k, n in sizes.items()
        }
        scale = np.concatenate([np.empty(0), *scales.values()])
        return self.expand(scales, np.float64) * scale * scale[:, None]

    def expand(self, scales: Vectors, dtype: type) -> np.ndarray:
        """Undo the compression, and divide by the clusters' scales on each side."""
        bases = {
            name: self.edges[name].basis / scales[name] for name in scales if name in self.edges
        }
        whole = spans({name: scale.size for name, scale in scales.items()})
        short = spans({name: len(bases.get(name, scale)) for name, scale in scales.items()})
        units = [
            np.ones(len(bases[name])) if name in bases else 1 / scales[name] for name in scales
        ]
        unit = np.concatenate([np.empty(0), *units])
        compressed = _rounded(self.compressed * unit * unit[:, None], dtype)
        bases = {name: _rounded(basis, dtype) for name, basis in bases.items()}
        result: np.ndarray = np.empty((sum(scale.size for scale in scales.values()),) * 2, dtype)
        half: np.ndarray = np.empty((len(compressed), len(result)), dtype)
        for name, span in whole.items():
            part = compressed[:, short[name]]
            half[:, span] = part @ bases[name] if name in bases else part
        for name, span in whole.items():
            if name in bases:
                np.matmul(bases[name].T, half[short[name]], out=result[span])
                result[span, span] += self.edges[name].covariance()
            else:
                result[span] = half[short[name]]
        return result

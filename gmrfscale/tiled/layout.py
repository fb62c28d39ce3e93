"""The division of a raster into tiles and leaves, and the predicted cost of a solve."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gmrfscale.engine.plan import Plan
from gmrfscale.errors import InputError
from gmrfscale.solvers.skeleton import Compression
from gmrfscale.windows import Shape, Tiling

DEFAULT_TILE = 512
# A leaf's cost for each pixel grows with its side times the square of the reach or more, while
# the cost of joining leaves falls with their side.
_LEAF_TIMES_REACH = 256
_MOST_LEAVES_A_SIDE = 4
_PROBES_A_PIXEL_OF_REACH = 56
# Smaller rasters have too little to gain from a rougher factorisation.
_LARGE_PIXELS = 1 << 20
# The mean's error bound was measured at about the tolerance times this power of the contrast.
_AIMED_ERROR, _POWER = 1e-4, 1.4


@dataclass(frozen=True)
class Layout:
    """Leaves of `leaf` pixels a side, taken `leaves_a_side` squared to a task.

    `contrast` is given for a factorisation that serves one solve: it is the span of the data, in
    sds of a pixel given all the others. A large raster is then factorised no more precisely than
    that solve needs.
    """

    shape: Shape
    reach: int
    leaf: int
    leaves_a_side: int
    contrast: float | None = None

    @classmethod
    def of(cls, shape: Shape, wrap: bool, reach: int, tile: int) -> "Layout":
        """Lay out tiles of about `tile` pixels a side, for a system with this reach."""
        best = max(_LEAF_TIMES_REACH // max(reach, 2), 4 * reach)
        if max(shape) <= min(tile, 4 * best) and not wrap:
            return cls(shape, reach, max(shape), 1)
        count = min(max(1, round(tile / best)), _MOST_LEAVES_A_SIDE)
        leaf = max(min(-(-tile // count), 2 * best), reach)
        if wrap:
            # The seam needs two columns of leaves, the last of them no narrower than the reach.
            fitting = range(min(leaf, shape[1] - reach), reach - 1, -1)
            fitting = [*fitting, *range(leaf + 1, shape[1] - reach + 1)]  # type: ignore[assignment]
            leaf = next((size for size in fitting if not 0 < shape[1] % size < reach), 0)
            if not leaf:
                raise InputError(
                    f"A global grid needs at least {2 * reach} columns for this model; it has "
                    f"{shape[1]}. Resample it to a finer grid."
                )
        return cls(shape, reach, leaf, count)

    @property
    def tiles(self) -> Tiling:
        return Tiling(self.shape, self.leaf * self.leaves_a_side)

    @property
    def compression(self) -> Compression:
        exact = Compression(_PROBES_A_PIXEL_OF_REACH * self.reach)
        if self.contrast is None or math.prod(self.shape) < _LARGE_PIXELS:
            return exact
        tolerance = max(_AIMED_ERROR / max(self.contrast, 20) ** _POWER, exact.tolerance)
        probes = round(exact.probes * math.log(tolerance) / math.log(exact.tolerance))
        return replace(exact, probes=probes, tolerance=tolerance, dtype=np.float32)

    def plan(
        self, tile: int, *, right_hand_sides: int = 1, solves: int = 1, slices: int = 1
    ) -> Plan:
        """Estimate the costs, as if every pixel were unknown, for `solves` solves a slice."""
        tiles, reach = self.tiles, self.reach
        side = [min(self.leaf, length) for length in self.shape]
        pixels, single = (side[0] + 8) * (side[1] + 8), side == list(self.shape)
        levels = 1 if single else 1 + math.ceil(math.log2(max(tiles.counts)))
        interface = 0 if single else 2 * reach * sum(side)
        entries = (2 * reach + 1) ** 2
        factor = 5 * reach**2 * math.log2(pixels) / 2
        leaf_bytes = 8 * (
            pixels * (factor + 5 * entries + 12 * right_hand_sides) + 5 * interface**2
        )
        held = (self.leaves_a_side + 2) * 2 * interface**2
        front = 2 * self.leaves_a_side * (self.leaves_a_side + 1) * min(interface // 4, 40 * reach)
        task_bytes = (
            max(leaf_bytes + 8 * held, 8 * 3 * front**2) + 24 * tiles.size**2 * right_hand_sides
        )
        skeleton = 0 if single else 30 * reach**2
        return Plan(
            tile=tile,
            tiles=len(tiles),
            levels=levels,
            passes=slices * (2 if single else 1 + 2 * levels + solves * (1 + 3 * levels)),
            tasks=slices * (2 if single else (2 + 3 * solves) * len(tiles) + 5 * solves * levels),
            task_bytes=int(task_bytes),
            scratch_bytes=math.prod(self.shape)
            * (skeleton + slices * (16 + 8 * right_hand_sides * (solves + (solves > 1)))),
        )

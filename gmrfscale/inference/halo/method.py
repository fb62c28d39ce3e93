"""The halo method's sizes, its plan, and the task that solves one tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gmrfscale.engine.plan import Plan
from gmrfscale.errors import InputError
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.extended.choice import suited_law
from gmrfscale.inference.halo.tiles import SEAM_ERROR, Fields, Overlap
from gmrfscale.inference.halo.window import solve_window
from gmrfscale.inference.report import report
from gmrfscale.inference.request import Request
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Index, Window

# For each pixel of the precision's reach. Exact observations screen off what lies behind them, so
# the widest halo is set by the gaps that the method suits, however long the model's range.
_NARROWEST_HALO, _WIDEST_HALO = 8, 24
_RANGES_IN_A_HALO = 3
_SMALLEST_TILE, _LARGEST_TILE = 32, 256
_HALOS_IN_A_TILE = 4
_LARGEST_SIDE = 2048
# A window of a joint model holds every slice, so it is kept small.
_STACK_HALO, _STACK_TILE, _STACK_VALUE_BYTES = 24, 128, 1000


def default_halo(request: Request) -> int:
    """Return three times the model's longest range, within limits."""
    model, length = request.prior.pixel_model, math.inf
    if shifts := getattr(model, "shifts", None):
        length = math.sqrt(8 * (len(shifts) - 1) * getattr(model, "ratio", 1) / min(shifts))
    reach = max(2, request.reach)
    widest = _STACK_HALO if request.stack else _WIDEST_HALO * reach
    return int(np.clip(_RANGES_IN_A_HALO * length, _NARROWEST_HALO * reach, widest))


def check_halo(request: Request, halo: int) -> None:
    """Refuse a halo that makes even the smallest tile's window too large for one solve."""
    if Overlap.of(request.data.geometry, _SMALLEST_TILE, halo).largest_window > _LARGEST_SIDE**2:
        raise InputError(
            f"A halo of {halo:,} makes windows of over {_LARGEST_SIDE} x {_LARGEST_SIDE} pixels. "
            "Narrow it, or leave method out: the default method is exact under gaps of any width."
        )


def default_tile(request: Request, halo: int) -> int:
    """Return the side of the raster's chunks, within limits: a chunk is the least that computes."""
    usual, values = _STACK_TILE if request.stack else _LARGEST_TILE, request.data.raster.values
    largest = max(usual, _HALOS_IN_A_TILE * halo)
    chunk = max(getattr(values, "chunksize", values.shape)[1:])
    return max(_SMALLEST_TILE, min(chunk, largest))


def plan(request: Request, halo: int, tile: int) -> Plan:
    """Estimate the costs, as if every pixel were unknown."""
    overlap = Overlap.of(request.data.geometry, tile, halo)
    tiles, pixels, reach = len(overlap.tiling), overlap.largest_window, request.reach
    factor, matrix = 2.5 * reach**2 * math.log2(pixels + 1), 6 * (2 * reach + 1) ** 2
    count, pixel_bytes = request.data.count, 8 * (factor + matrix)
    scratch = 40 * count * math.prod(overlap.geometry.shape)
    if request.stack:
        count, pixel_bytes = 1, pixel_bytes + _STACK_VALUE_BYTES * request.stack.given.size
    return Plan(tile, tiles, 1, count, count * tiles, int(pixels * pixel_bytes), scratch)


@dataclass(frozen=True)
class TileSolver:
    """Solves any tile of one slice. `numbers` are the raster's slices that it reads."""

    overlap: Overlap
    prior: Prior
    model: GaussianModel
    numbers: tuple[int, ...]
    fields: tuple[str, ...]
    dtype: np.dtype
    max_distance: float | None = None

    def report(self, data: ObservedSlice) -> dict[str, Any]:
        noise = self.prior.apply(data, self.model)[0].typical_noise
        return report(
            self.model, [], method="halo", halo=self.overlap.halo, noise=noise, log=int(data.log)
        )

    def for_models(self, models: Sequence[GaussianModel]) -> Self:
        """Return the solver with the map of the local scale, if any of these models has one."""
        scaled = "posterior_variance" in self.fields and any(
            suited_law(model, "pixels", self.prior.grid) for model in models
        )
        return replace(self, fields=(*self.fields, *["local_scale"] * scaled))

    def reads(self, index: Index) -> Window:
        """Return the window of observations that a tile needs."""
        margin = self.overlap.halo + int(self.max_distance or 0)
        return self.overlap.grown(self.overlap.tiling.window(index), margin)

    @property
    def sources(self) -> tuple[int, ...]:
        """For each slice of the result, the raster's slice that observes it, or -1."""
        return self.numbers

    def solve_window(self, slices: list[ObservedSlice], window: Window, support: Window) -> Fields:
        law = suited_law(self.model, "pixels", self.prior.grid)
        return solve_window(*self.prior.apply(slices[0], self.model), window, support, law)

    def solve(self, index: Index, slices: list[ObservedSlice]) -> Fields:
        window, support = self.overlap.window(index), self.overlap.support(index)
        found = self.solve_window(slices, window, support)
        if self.max_distance is not None:
            by_number, most = dict(zip(self.numbers, slices, strict=True)), self.max_distance
            far = np.full(support.shape, np.inf)
            apart = [
                far if n < 0 else by_number[n].distances(support, int(most)) for n in self.sources
            ]
            found = {k: np.where(np.array(apart) <= most, v, np.nan) for k, v in found.items()}
        with np.errstate(over="ignore"):
            return {name: found[name].astype(self.dtype) for name in self.fields}


def field_names(request: Request) -> tuple[str, ...]:
    return ("posterior_mean", *["posterior_variance"] * bool(request.method.variance), SEAM_ERROR)

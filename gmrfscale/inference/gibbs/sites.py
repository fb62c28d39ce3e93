"""Coloured Gibbs sweeps, a pixel at a time. The tiling changes no bit of the chains."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Source
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.gibbs.target import Chains, Local, Shelf, Sums
from gmrfscale.kernels.gibbs import gaussian_sweep
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Region
from gmrfscale.solvers.system import prior_precision
from gmrfscale.tiled.chains import Arrays, Chain, Colouring, Schedule
from gmrfscale.windows import Index, Shape, Window


def stencil_offsets(model: GaussianModel | None, box: int) -> list[Index]:
    """Return the steps between pixels that the model couples, and all steps of up to `box`."""
    offsets = {(down - box, across - box) for down, across in np.ndindex(2 * box + 1, 2 * box + 1)}
    if model is not None:
        side = model.reach + 2 * model.margin + 1
        first, second = prior_precision(model, Region.plain(np.ones((side, side), bool))).nonzero()
        steps = np.subtract(np.divmod(first, side), np.divmod(second, side)).T
        offsets |= set(map(tuple, np.unique(steps, axis=0).tolist()))
    return sorted(offsets)


def plan(shape: Shape, wrap: bool, offsets: list[Index], sums: Sums, tile: int) -> Plan:
    schedule = Schedule.of(shape, wrap, tile, Colouring.of(offsets, shape[1], wrap).halo, 1)
    kept = 8 * (sums.chains + sums.depth)
    return schedule.plan(tile, sums.sweeps, 100 + 48 * len(offsets) + 2 * kept, kept)


@dataclass(frozen=True)
class Sites:
    """The `GibbsSampler` whose tiles run several sweeps each, inside a deep halo."""

    colouring: Colouring
    schedule: Schedule
    shelf: Shelf

    @classmethod
    def prepare(cls, job: Job, problem: Problem, tile: int, unknowns: int, chains: int) -> "Sites":
        data = problem.data
        # Slanted cells couple diagonal neighbours, whatever the model.
        slanted = 0 if data.geometry.uniform else problem.model.reach
        offsets = stencil_offsets(problem.model, max([slanted, *(s.reach for s in data.operators)]))
        colouring = Colouring.of(offsets, data.shape[1], data.wrap)
        schedule = Schedule.of(data.shape, data.wrap, tile, colouring.halo, chains)
        tiling = schedule.tiling
        overlap = schedule.window * len(tiling) / np.prod(data.shape)
        size = int(unknowns * overlap * (60 + 12 * len(offsets)))
        build = partial(_conditionals, problem, colouring, schedule)
        return cls(colouring, schedule, Shelf.stock(job, build, tiling.indices(), size))

    def run(self, job: Job, chains: Chains) -> tuple[Source, Source | None]:
        chain = Chain(job, _Sweeper(self, chains), self.schedule)
        chain.run_to(chains.sweeps)
        return chain.arrays["state"], chain.arrays.get("sums")


def _conditionals(
    problem: Problem, colouring: Colouring, schedule: Schedule, index: Index
) -> dict[str, Any] | None:
    """Return the arguments of `gaussian_sweep` for a tile and its halo."""
    data, core = problem.data, schedule.tiling.window(index)
    _, precision, domain = data.read(core)
    if not (domain & np.isfinite(precision)).any():
        return None
    local = Local.of(problem, core.grow(colouring.halo * schedule.sweeps, data.shape, data.wrap))
    assert local is not None
    window, marks = local.window, np.zeros(np.prod(local.window.shape), bool)
    marks[local.pixels[local.inside]] = True
    flat, row, column, outside = colouring.sites(window, core, marks).T.astype(np.int64)
    order, diagonal = np.searchsorted(local.pixels, flat), local.matrix.diagonal()
    weights = (sp.diags_array(diagonal).tocsr() - local.matrix)[order]
    diagonal = diagonal[order]
    weights.data /= np.repeat(diagonal, np.diff(weights.indptr))
    chosen = np.flatnonzero(core.mask(window).ravel()[local.pixels])
    return {
        "window": window,
        "pixels": local.pixels,
        "chosen": chosen,
        "places": np.flatnonzero((domain & np.isfinite(precision)).ravel()),
        "rows": [weights.indptr.astype(np.int32), weights.indices.astype(np.int32), weights.data],
        "conditionals": np.column_stack([local.rhs[order] / diagonal, 1 / np.sqrt(diagonal)]),
        "sites": np.column_stack([order, row * data.shape[1] + column, outside]),
    }


@dataclass(frozen=True)
class _Sweeper:
    sampler: Sites
    chains: Chains

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        depths = {"state": len(self.chains.numbers)}
        depths |= {"sums": self.chains.sums.depth} if self.chains.sums else {}
        return {name: (float, (depth,)) for name, depth in depths.items()}

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], int]:
        sums, size = self.chains.sums, self.sampler.schedule.tiling.size
        names = ["state", "sums"] if sums and sweeps.stop > sums.first else ["state"]
        blocks = {name: np.zeros((*self.arrays[name][1], *core.shape)) for name in names}
        if (tile := self.sampler.shelf.get((core.top // size, core.left // size))) is not None:
            for name, values in zip(names, self._sweep(tile, before, core, sweeps), strict=False):
                blocks[name].reshape(len(values), -1)[:, tile["places"]] = values
        return blocks, 0

    def _sweep(
        self, tile: dict[str, Any], before: Arrays, core: Window, sweeps: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and the sums at the core's unknowns."""
        chains, keys, sums = self.chains, self.chains.keys, self.chains.sums
        if before:
            state = _gather(before["state"], Window(*tile["window"]), tile["pixels"]).T.copy()
        else:
            state = np.tile(chains.levels, (tile["pixels"].size, 1))
        if sums and sweeps.start > sums.first:
            totals = _gather(before["sums"], core, tile["places"])
        else:
            totals = np.zeros((sums.depth if sums else 0, tile["places"].size))
        field = state, tuple(tile["rows"]), tile["conditionals"], tile["sites"]
        for sweep in sweeps:
            gaussian_sweep(*field, self.sampler.colouring.halo * (sweeps.stop - sweep), keys, sweep)
            if sums:
                sums.add(totals, state, tile["chosen"], sweep)
        return state[tile["chosen"]].T, totals


def _gather(source: Source, window: Window, pixels: np.ndarray) -> np.ndarray:
    values = source.read(window)
    return values.reshape(len(values), -1).take(pixels, axis=1)

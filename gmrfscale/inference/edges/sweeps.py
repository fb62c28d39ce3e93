"""Sweeps of a Geman-McClure posterior over tiles: downhill, or as a Markov chain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.kernels.edges import descent_sweep, metropolis_sweep
from gmrfscale.kernels.random import stream
from gmrfscale.models.edges import LEAK, GemanMcClure
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.tiled.chains import Arrays, Chain, Colouring, Schedule
from gmrfscale.windows import Window

_NEIGHBOURS = ((0, 1), (1, 0), (0, -1), (-1, 0))


@dataclass(frozen=True)
class EdgeSweeper:
    """The `Sweeper` of the fields `start`. With no `key`, one field goes downhill.

    Otherwise `key` is the seed and the slice's number, and there is a chain for each of `draws`.
    """

    data: ObservedSlice
    model: GemanMcClure
    start: Source
    key: tuple[int, int] | None = None
    draws: range = range(1)

    @property
    def colouring(self) -> Colouring:
        return Colouring.of(_NEIGHBOURS, self.data.shape[1], self.data.wrap)

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        return {"field": (float, () if self.key is None else (len(self.draws),))}

    def chain(self, job: Job, tile: int) -> Chain:
        data, halo = self.data, self.colouring.halo
        return Chain(job, self, Schedule.of(data.shape, data.wrap, tile, halo, len(self.draws)))

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], int]:
        data, colouring = self.data, self.colouring
        window = core.grow(colouring.halo * len(sweeps), data.shape, data.wrap)
        padded = Window(window.top - 1, window.bottom + 1, window.left - 1, window.right + 1)
        values, precision, domain = data.read(window)
        sites = colouring.sites(padded, core, np.pad(domain & np.isfinite(precision), 1))
        given = [np.pad(np.nan_to_num(part), 1).ravel() for part in (values, precision)]
        start = (before["field"] if before else self.start).read(window)
        border = ((0, 0), (1, 1), (1, 1))
        fields = np.pad(start.reshape(-1, *window.shape), border, constant_values=np.nan)
        model, taken = (*self.model.scales, LEAK), 0
        for draw, field in zip(self.draws, fields, strict=True):
            state = (field.ravel(), given[0], given[1], padded.shape[1], sites)
            for sweep in sweeps:
                depth = colouring.halo * (sweeps.stop - sweep)
                if self.key is None:
                    descent_sweep(*state, depth, model)
                else:
                    key = stream(*self.key, "metropolis", draw, sweep)
                    taken += metropolis_sweep(*state, depth, model, key)
        kept = fields[(..., *core.within(padded))]
        return {"field": kept[0] if self.key is None else kept}, taken

"""Draws from a Geman-McClure posterior: one Metropolis-Hastings chain for each.

A chain starts at an exact draw given the edges of the mode. That has the broad variation, which
single-pixel moves would take very long to build, and the sweeps then let the edges move.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.inference.edges.mode import SOLVER_TILE, EdgeSweeper, Settled, find_mode
from gmrfscale.inference.gaussian.exact import Batch, Drawing
from gmrfscale.inference.gaussian.posterior import Conditioning, pose
from gmrfscale.inference.report import report
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window, block_windows, split

DEFAULT_SWEEPS = 400
# In equilibrium a pixel has an energy of about 1/2.
_MOST_DRIFT = 0.02


def _energy(sweeps: EdgeSweeper, fields: Source, core: Window) -> np.ndarray:
    """Return a tile's energy in all the chains, and the number of values that can move."""
    data = sweeps.data
    window = core.grow(1, data.shape, data.wrap)._replace(top=core.top, left=core.left)
    values, precision, domain = data.read(core)
    around, (rows, cols) = fields.read(window), core.shape
    free = domain & np.isfinite(precision)
    total = np.nansum(precision[free] * (around[:, :rows, :cols] - values)[:, free] ** 2) / 2
    for steps in (np.diff(around[:, :, :cols], axis=1), np.diff(around[:, :rows], axis=2)):
        total += np.nansum(sweeps.model.energy(steps))
    return np.array([total, len(around) * np.count_nonzero(free)])


@dataclass(frozen=True)
class EdgeDrawing:
    """The `Drawer` that runs `sweeps` Metropolis-Hastings sweeps from each Gaussian draw."""

    gaussian: Drawing
    sweeps: int

    def batches(
        self, job: Job, data: ObservedSlice, settled: Settled, record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield the draws, and then put the slice's report in `record`."""
        mode = find_mode(job, data, settled, self.gaussian.tile)
        key = self.gaussian.seed, data.number
        problem = pose(mode.data, mode.prior)
        conditioning = Conditioning(job, problem, SOLVER_TILE, variance=False)
        sums = np.zeros(3)
        for numbers in split(range(self.gaussian.size), self.gaussian.batch):
            first = numbers.start
            scope, draws = job.scope(f"chains-{first}"), conditioning.draw(key, numbers)
            start = scope.compute("start", draws.read, data.shape, (len(numbers),))
            draws.solution.discard()
            fields, found = self._run(
                scope, EdgeSweeper(mode.data, settled.model, start, key, numbers)
            )
            sums += found
            yield Batch(fields.read, len(numbers), partial(job.discard, f"chains-{first}"))
        conditioning.release()
        record |= report(
            settled.model,
            [conditioning.posterior.solution],
            noise=mode.record["noise"],
            size=self.gaussian.size,
            seed=self.gaussian.seed,
            **self._diagnose(*sums),
        )

    def _run(self, job: Job, sweeps: EdgeSweeper) -> tuple[Source, list[float]]:
        """Return the draws, and the arguments of `_diagnose` for them."""
        chain = sweeps.chain(job, self.gaussian.tile)
        energies = []
        for stop in (self.sweeps // 2, self.sweeps):
            chain.run_to(stop)
            fields = chain.arrays["field"] if chain.arrays else sweeps.start
            task = partial(_energy, sweeps, fields)
            energies.append(job.fold("energy", task, block_windows(sweeps.data.shape), add))
        job.discard("start")
        (before, _), (after, values) = energies
        return fields, [chain.count, after - before, values]

    def _diagnose(self, taken: float, gain: float, values: float) -> dict[str, Any]:
        """Report from the moves taken, the energy gained in the second half, and the unknowns."""
        values = max(values, 1)
        drifting = abs(gain) / values > _MOST_DRIFT + 5 / math.sqrt(values)
        message = (
            f"The chains have not settled: the energy changed by {gain / values:.2g} a pixel over "
            f"the last half of {self.sweeps} sweeps. Raise sweeps."
        )
        return {
            "method": "metropolis",
            "sweeps": self.sweeps,
            "acceptance_rate": float(taken / values / self.sweeps),
            "unconverged": [message] if drifting else [],
        }

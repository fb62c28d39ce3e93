"""Independent posterior draws of a slice, a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.exact import in_data_units, particulars
from gmrfscale.inference.gaussian.posterior import Conditioning, pose
from gmrfscale.inference.report import report
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice

MAX_DRAWS = 1_000_000
_FEWEST_IN_A_BATCH = 16
_BATCH_VALUES = 1 << 22


class Batch(NamedTuple):
    """`read` gives (count, rows, cols) in the data's units; `discard` frees the scratch space."""

    read: Reader
    count: int  # type: ignore[assignment]
    discard: Callable[[], None]


# A source of posterior draws. Given a model, it yields batches and fills in the slice's report.
Drawer = Callable[[Job, ObservedSlice, Any, dict[str, Any]], Iterator[Batch]]


@dataclass(frozen=True)
class Drawing:
    """The `Drawer` of exact draws. All batches share the factorisation above the leaves."""

    prior: Prior
    tile: int
    size: int
    seed: int

    @property
    def batch(self) -> int:
        """How many draws are solved for together."""
        pixels = np.prod([length + 8 for length in self.prior.grid.shape])
        return min(self.size, max(_FEWEST_IN_A_BATCH, int(_BATCH_VALUES // pixels)))

    def batches(
        self, job: Job, data: ObservedSlice, model: GaussianModel, record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield the draws, and then put the slice's report in `record`."""
        data, working = self.prior.apply(data, model)
        problem = pose(data, working)
        conditioning = Conditioning(job, problem, self.tile, variance=False)
        solutions = [conditioning.posterior.solution]
        for start in range(0, self.size, self.batch):
            numbers = range(start, min(start + self.batch, self.size))
            draws = conditioning.draw((self.seed, data.number), numbers)
            solutions.append(draws.solution)
            yield Batch(in_data_units(data, draws.read), len(numbers), draws.solution.discard)
        conditioning.release()
        more = particulars(conditioning.posterior, self.prior)
        record |= report(model, solutions, size=self.size, seed=self.seed, **more)

"""Independent posterior draws of a slice, a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import check_count
from gmrfscale.inference.gaussian.exact import Reader, particulars, restore_exact
from gmrfscale.inference.gaussian.posterior import Conditioning, pose
from gmrfscale.inference.report import report
from gmrfscale.inference.slices import Layer
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.operations.study import ModelChoice, Study
from gmrfscale.windows import Window

MAX_DRAWS = 1_000_000
_FEWEST_IN_A_BATCH = 16
_BATCH_VALUES = 1 << 22


class Batch(NamedTuple):
    """`read` gives (count, rows, cols) in the data's units; `discard` frees the scratch space."""

    read: Reader
    count: int  # type: ignore[assignment]
    discard: Callable[[], None]


class Drawer(Protocol):
    """A source of posterior draws. Its `choice` has the `choose` of an `Estimator`."""

    @property
    def choice(self) -> Any: ...

    @property
    def tile(self) -> int: ...

    @property
    def size(self) -> int: ...

    def batches(
        self, job: Job, layer: Layer, model: Any, record: dict[str, Any], /
    ) -> Iterator[Batch]:
        """Yield the draws, and put the slice's report in `record`."""


def in_data_units(data: ObservedSlice, read: Reader) -> Reader:
    return partial(_exponential, data, read) if data.log else read


def _exponential(data: ObservedSlice, read: Reader, window: Window) -> np.ndarray:
    return restore_exact(data, window, np.exp(read(window)))


@dataclass(frozen=True)
class Drawing:
    """How to draw. The factorisation above the leaves is shared by all batches."""

    choice: ModelChoice
    tile: int
    size: int
    seed: int
    batch: int

    @classmethod
    def start(
        cls, name: str, study: Study, size: int, seed: int, tile: int | None
    ) -> tuple[Job, "Drawing"]:
        size, seed = check_count("size", size, most=MAX_DRAWS), check_count("seed", seed, least=0)
        pixels = np.prod([length + 8 for length in study.raster.grid.shape])
        batch = min(size, max(_FEWEST_IN_A_BATCH, int(_BATCH_VALUES // pixels)))
        job, tile = study.start(name, tile, draws=batch, solves=1 + -(-size // batch))
        return job, cls(study.choice, tile, size, seed, batch)

    def batches(
        self, job: Job, layer: Layer, model: GaussianModel, record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield the draws, and then put the slice's report in `record`."""
        data, working = self.choice.apply(layer.data, model)
        problem = pose(data, working, layer.found)
        conditioning = Conditioning(job, problem, self.tile, variance=False)
        solutions = [conditioning.posterior.solution]
        for start in range(0, self.size, self.batch):
            numbers = range(start, min(start + self.batch, self.size))
            draws = conditioning.draw((self.seed, layer.number), numbers)
            solutions.append(draws.solution)
            yield Batch(in_data_units(data, draws.read), len(numbers), draws.solution.discard)
        conditioning.release()
        more = particulars(conditioning.posterior, self.choice)
        record |= report(model, solutions, size=self.size, seed=self.seed, **more)

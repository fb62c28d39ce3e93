"""One Gaussian model of a slice or of a stack, to be solved for one set of data after another."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import is_not
from typing import Any, Protocol, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, StoredArray
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.exact import Batch, Drawing, Exact
from gmrfscale.inference.slices import Estimate
from gmrfscale.inference.stack.posterior import StackPosterior
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import BLOCK, Index, Shape, Tiling, Window

# It gives a block of planes, and something to tell the client.
Work = Callable[[Window], tuple[np.ndarray, Any]]


class Solver(Protocol):
    """Slices go in with their noise settled and without a link. `record` is the last solve's."""

    model: GaussianModel
    record: dict[str, Any]

    def moments(
        self, job: Job, slices: list[ObservedSlice], *, variance: bool = True
    ) -> list[tuple[Reader, Reader]]:
        """Return each slice's mean and variance. The second is valid only with `variance`."""

    def batches(
        self, job: Job, slices: list[ObservedSlice], size: int, seed: int
    ) -> Iterator[list[Batch]]: ...


def _readers(estimate: Estimate) -> tuple[Reader, Reader]:
    mean = estimate.fields["posterior_mean"]
    return mean.read, estimate.fields.get("posterior_variance", mean).read


@dataclass
class SliceSolver:
    """The `Solver` of one slice."""

    prior: Prior
    tile: int
    model: GaussianModel
    record: dict[str, Any]

    @classmethod
    def of(cls, prior: Prior, tile: int, model: GaussianModel) -> "SliceSolver":
        settled = replace(prior, settings=replace(prior.settings, fit_noise=False))
        return cls(settled, tile, model, {})

    def moments(
        self, job: Job, slices: list[ObservedSlice], *, variance: bool = True
    ) -> list[tuple[Reader, Reader]]:
        estimate = Exact(self.prior, self.tile, variance).solve(job, slices[0], self.model)
        self.record = estimate.report
        return [_readers(estimate)]

    def batches(
        self, job: Job, slices: list[ObservedSlice], size: int, seed: int
    ) -> Iterator[list[Batch]]:
        drawing = Drawing(self.prior, self.tile, size, seed)
        yield from ([b] for b in drawing.batches(job, slices[0], self.model, self.record))


@dataclass
class StackSolver:
    """The `Solver` of a stack. `draws` and `seed` are for its variances."""

    last: StackPosterior
    model: GaussianModel
    tile: int
    draws: int | None
    seed: int
    record: dict[str, Any]
    used: bool = False

    def _posterior(self, job: Job, slices: list[ObservedSlice]) -> StackPosterior:
        stack = self.last.system.stack
        if self.used or any(map(is_not, slices, stack.slices)):
            stack = replace(stack, slices=tuple(slices))
            self.last = StackPosterior(job, stack, cast(SpaceTime, self.model), self.tile)
        self.record, self.used = self.last.record, True
        return self.last

    def moments(
        self, job: Job, slices: list[ObservedSlice], *, variance: bool = True
    ) -> list[tuple[Reader, Reader]]:
        posterior = self._posterior(job, slices)
        found = posterior.moments(variance=variance, draws=self.draws, seed=self.seed)
        return [_readers(Estimate(fields, {})) for fields in found]

    def batches(
        self, job: Job, slices: list[ObservedSlice], size: int, seed: int
    ) -> Iterator[list[Batch]]:
        return self._posterior(job, slices).batches(size, seed)


def _slices_a_task(shape: Shape) -> int:
    return max(1, BLOCK**2 // math.prod(shape))


def fold_slices(
    job: Job, name: str, works: Sequence[Callable[[Window], Any]], shape: Shape
) -> list[list[Any]]:
    """Run one pass over every block of every slice, and return each slice's results."""
    windows = Window(0, shape[0], 0, shape[1]).parts(BLOCK)
    found = job.map(name, _call, list(product(works, windows)), batch=_slices_a_task(shape))
    return [found[start : start + len(windows)] for start in range(0, len(found), len(windows))]


def _call(item: tuple[Callable[[Window], Any], Window]) -> Any:
    return item[0](item[1])


def store_slices(
    job: Job, name: str, works: Sequence[Work], shape: Shape, depth: int, size: int = BLOCK
) -> tuple[list[StoredArray], list[list[Any]]]:
    """Run one pass that stores `depth` planes for each slice. Return them, and what each told."""
    array = job.array(name, tiling := Tiling(shape, size), np.float32, (depth,))
    targets = [array.slice(number) for number in range(len(works))]
    items = list(product(zip(works, targets, strict=True), tiling.indices()))
    told = job.map(name, _store, items, batch=_slices_a_task(shape))
    return targets, [told[at : at + len(tiling)] for at in range(0, len(told), len(tiling))]


def _store(item: tuple[tuple[Work, StoredArray], Index]) -> Any:
    (work, target), index = item
    planes, told = work(target.tiling.window(index))
    target.write(index, planes)
    return told

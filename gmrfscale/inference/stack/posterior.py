"""The joint posterior of a stack: its mean, its variance and draws from it.

The variance is Rao-Blackwellised. A slice's variance given all the others is exact, from the direct
solver. To it is added the variance of its conditional mean, which is taken over posterior draws.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source, StoredArray
from gmrfscale.fitting.stack_mean import StackMean, estimate_mean
from gmrfscale.inference.gaussian.exact import Batch, in_data_units, moments
from gmrfscale.inference.gaussian.posterior import condition
from gmrfscale.inference.report import report
from gmrfscale.inference.slices import Estimate, ResultArray, solve_slices
from gmrfscale.inference.stack.direct import may_be_small, solve_directly
from gmrfscale.inference.stack.levels import level_covariance, level_loads
from gmrfscale.inference.stack.system import StackSystem
from gmrfscale.kernels.random import normal_field, stream
from gmrfscale.models.spacetime import SpaceTime, Terms
from gmrfscale.observations.slices import ObservedSlice, SliceStatistics
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.tiled.conjugate import ConjugateGradients
from gmrfscale.tiled.layout import DEFAULT_TILE
from gmrfscale.tiled.packed import Packed, PackedArray
from gmrfscale.windows import Index, Shape, Tiling, Window, split

# The error of a solve in the norm of the matrix is a bound for every pixel. In a large stack it is
# spread over many independent parts, so it is counted for each `_PART` unknowns.
_MEAN_TOLERANCE, _PART = 0.005, 2000
# For draws, the root mean square error in posterior sds.
_DRAW_TOLERANCE, _VARIANCE_TOLERANCE = 0.003, 0.05
_DRAWN_VALUES, _MOST_DRAWS = 4_000_000, 1024
_WIDE_VALUES = 1 << 24
_BATCHES_A_PASS = 4

# Given a job, and whether that is already inside a task, it solves and returns a record.
_Work = Callable[[Job, bool], Any]


def batch_width(values: int) -> int:
    """Return how many draws are solved for together, in a stack of this many values."""
    return 16 if values <= _WIDE_VALUES else 8


def default_draws(values: int, unknowns: int) -> int:
    """Return the number of draws for the variance: as many as a bounded effort allows."""
    width = batch_width(values)
    return width * int(
        np.clip(round(_DRAWN_VALUES / max(unknowns, 1) / width), 1, _MOST_DRAWS // width)
    )


@dataclass(frozen=True, eq=False)
class _SliceReader:
    """Reads one slice's results. `solved` holds its deviation from the start, and a variance.

    `level` is the part of that variance which the kriged mean already has.
    """

    data: ObservedSlice
    mean: StackMean
    level: float
    solved: Source
    conditional: Reader | None = None

    def posterior_mean(self, window: Window) -> np.ndarray:
        values, precision, domain = self.data.read(window)
        start = np.where(precision > 0, values, self.mean.read(self.data, window, 0))
        return np.where(domain, start + self.solved.read(window)[0], np.nan)

    def variance(self, window: Window) -> np.ndarray:
        variance = self.solved.read(window)[1].astype(float)
        if self.conditional:
            variance += self.conditional(window)
        if self.mean.empty.size:
            variance = np.maximum(variance - self.level, 0) + np.tensordot(
                self.mean.variances, self.mean.terms.regressors(self.data, window) ** 2, 1
            )
        return np.where(self.data.domain.read(window), variance, np.nan)

    def draws(self, deviations: Source, shifts: np.ndarray, window: Window) -> np.ndarray:
        """`shifts` holds each draw's errors in the coefficients of the mean."""
        result = deviations.read(window)[: len(shifts)] + self.posterior_mean(window)
        if shifts.any():
            result += np.tensordot(shifts, self.mean.terms.regressors(self.data, window), 1)
        return result


class StackPosterior:
    """The client's side of a joint posterior. `record` collects what the report says of it."""

    def __init__(self, job: Job, stack: ObservedStack, model: SpaceTime, tile: int) -> None:
        self._job, self._stack, self._tile = job, stack, tile
        mean = estimate_mean(job.scope("mean"), stack, model)
        self.system = StackSystem(stack, model.spatial, model.whiteners(stack.days), mean)
        self._levels = level_covariance(job.scope("mean"), stack, model, mean.empty)
        self._values = math.prod(stack.geometry.shape) * len(stack.slices)
        self.record: dict[str, Any] = {
            "levels": 1,
            "rounds": 1,
            "remaining_error": 0.0,
            "unconverged": [],
        }

    @property
    def shape(self) -> Shape:
        return self._stack.geometry.shape

    @cached_property
    def _solver(self) -> ConjugateGradients:
        return self.system.solver(self._job.scope("system"), self._tile)

    def moments(
        self, *, variance: bool, draws: int | None, seed: int
    ) -> list[dict[str, ResultArray]]:
        """Return each slice's mean and variance, in the data's units."""
        variance = variance or self._stack.slices[0].link is not None
        solved = self._direct() if draws is None and may_be_small(self._stack) else None
        conditionals: Sequence[Reader | None] = [None] * len(self._stack.slices)
        if solved is None:
            size = (draws or default_draws(self._values, self._solver.unknowns)) if variance else 0
            solved = self._iterate(size, seed)
            self._solver.release()
            conditionals = self._conditionals() if variance else conditionals
        readers = map(self._reader, range(len(solved)), solved, conditionals)
        return [moments(each.data, each.posterior_mean, each.variance) for each in readers]

    def batches(self, size: int, seed: int) -> Iterator[list[Batch]]:
        """Yield the same draws of every slice, a batch at a time."""
        job, mean, width = self._job, self.system.mean, batch_width(self._values)
        readers = list(map(self._reader, count(), self._iterate(0, seed)))
        self.record |= {"size": size, "seed": seed}
        for group in split(range(-(-size // width)), _BATCHES_A_PASS if self._is_one_tile else 1):
            targets = [
                self._slices(f"draws-{number}", width, self.system.dtype) for number in group
            ]
            numbers = [range(number * width, (number + 1) * width) for number in group]
            works = [
                partial(_draw, self._solver, self.system, seed, *pair)
                for pair in zip(numbers, targets, strict=True)
            ]
            ends = self._run(f"sampling-{group.start}", works)
            self._note("draws", [end[:3] for end in ends])
            for number, draws, arrays, end in zip(group, numbers, targets, ends, strict=True):
                draws, discard = (
                    draws[: size - draws.start],
                    partial(job.discard, f"draws-{number}"),
                )
                shifts = np.zeros((len(readers), len(draws), len(mean.roots)))
                for term, root in enumerate(mean.roots):
                    white = normal_field(
                        stream(seed, "means", term), np.array(draws), np.arange(len(root))
                    )
                    shifts[mean.empty, :, term] = root @ white.T
                if mean.empty.size:
                    shifts[mean.empty, :, 0] -= self._levels @ end[3][:, : len(draws)]
                yield [
                    Batch(
                        in_data_units(reader.data, partial(reader.draws, array, shift)),
                        len(draws),
                        discard,
                        reader.posterior_mean,
                    )
                    for reader, array, shift in zip(readers, arrays, shifts, strict=True)
                ]
        self._solver.release()

    @property
    def _is_one_tile(self) -> bool:
        return len(self._solver.level.tiling) == 1

    def _reader(
        self, number: int, solved: Source, conditional: Reader | None = None
    ) -> _SliceReader:
        mean = self.system.mean
        level = float(self._levels.diagonal()[mean.empty == number].sum())
        data = self._stack.slices[number]
        return _SliceReader(data, mean.of_slice(number), level, solved, conditional)

    def _slices(
        self, name: str, depth: int, dtype: Any, tiling: Tiling | None = None
    ) -> list[StoredArray]:
        array = self._job.array(name, tiling or self._solver.level.tiling, dtype, (depth,))
        return [array.slice(number) for number in range(len(self._stack.slices))]

    def _direct(self) -> list[StoredArray] | None:
        shape = self._stack.geometry.shape
        arrays = self._slices("exact", 2, float, Tiling(shape, max(shape)))
        return (
            arrays if self._job.map("direct", partial(_direct, self.system), [arrays])[0] else None
        )

    def _run(self, name: str, works: Sequence[_Work]) -> list[Any]:
        """Run solves as tasks if each fits in one, and otherwise one after another over tiles."""
        if self._is_one_tile:
            return self._job.map(name, _inline, works)
        return [
            work(self._job.scope(f"{name}/{number}"), False) for number, work in enumerate(works)
        ]

    def _iterate(self, draws: int, seed: int) -> list[StoredArray]:
        """Solve for the mean, and for the variance of the conditional means over these draws."""
        job, solver, width = self._job, self._solver, batch_width(self._values)
        groups = split(range(-(-draws // width) * width), width)
        mean, *squares = (
            PackedArray(job.store, job.key(f"packed/{n}"), solver.level.tiling)
            for n in range(1 + len(groups))
        )
        works: list[_Work] = [partial(_mean, solver, self.system, mean)]
        works += [
            partial(_spread, solver, self.system, seed, *pair)
            for pair in zip(groups, squares, strict=True)
        ]
        first, *rest = self._run("solving", works)
        self._note("mean", [first])
        self._note("variance", rest)
        scale = _MEAN_TOLERANCE / _mean_tolerance(solver)
        self.record |= {
            "levels": solver.level.count,
            "rounds": first[0],
            "remaining_error": first[1] * scale,
        }
        self.record |= {"size": width * len(groups), "seed": seed} if draws else {}
        arrays = self._slices("solved", 2, np.float32 if self._values > _WIDE_VALUES else float)
        job.map(
            "unpack",
            partial(_collect, mean, squares, width, arrays),
            solver.level.tiling.indices(),
        )
        job.discard("packed")
        return arrays

    def _note(self, subject: str, ends: list[Any]) -> None:
        if worst := max(
            ((error, rounds) for rounds, error, done in ends if not done), default=None
        ):
            self.record["unconverged"].append(
                f"After {worst[1]} iterations the {subject} may still be off by {worst[0]:.2g} "
                "posterior sd. Leave pixels that are never seen out of the domain, ask for fewer "
                "new dates, or use joint=False."
            )

    def _conditionals(self) -> list[Reader]:
        """Return each slice's variance given all the others."""
        job, diagonals = self._job.scope("conditionals"), self.system.couplings.diagonals
        models = [Terms(self.system.spatial, tuple(each)) for each in diagonals.tolist()]
        slices = [
            replace(data, covariates=None, number=n) for n, data in enumerate(self._stack.slices)
        ]
        tile = direct_tile(self._tile, len(slices))
        estimates = solve_slices(job, slices, partial(_conditional, tile), models, tile)
        self.record["unconverged"] += next(
            filter(None, (e.report["unconverged"] for e in estimates)), []
        )
        return [estimate.fields["variance"].read for estimate in estimates]


def direct_tile(tile: int, slices: int) -> int:
    """Return the tile size for one slice, in a job whose tiles hold all of these."""
    return min(max(4, math.isqrt(slices)) * tile, DEFAULT_TILE)


def _conditional(tile: int, job: Job, data: ObservedSlice, model: Terms) -> Estimate:
    # The variance does not depend on the values, and zeros need no refinement.
    data = replace(data, values=_Zeros(data), log=False, statistics=SliceStatistics())
    posterior = condition(job, data, model, tile)
    return Estimate(
        {"variance": ResultArray(posterior.variance)}, report(model.spatial, [posterior.solution])
    )


class _Zeros(NamedTuple):
    """The `Source` that is 0 where a slice is observed."""

    data: ObservedSlice

    def read(self, window: Window) -> np.ndarray:
        return 0 * self.data.read(window).values


def _inline(work: _Work) -> Any:
    return work(Job(), True)


def _direct(system: StackSystem, arrays: list[StoredArray]) -> bool:
    if (result := solve_directly(system)) is None:
        return False
    for array, planes in zip(arrays, result.swapaxes(0, 1), strict=True):
        array.write((0, 0), planes)
    return True


def _mean_tolerance(solver: ConjugateGradients) -> float:
    return _MEAN_TOLERANCE * math.sqrt(max(solver.unknowns / _PART, 1))


def _mean(
    solver: ConjugateGradients, system: StackSystem, target: PackedArray, job: Job, inline: bool
) -> Any:
    rhs = solver.load(job, "rhs", system.data_rhs)
    solved = solver.solve(job, rhs, _mean_tolerance(solver), inline)
    job.map("keep", partial(_copy, solved.values, target), target.tiling.indices())
    rhs.discard()
    solved.values.discard()
    return solved[1:]


def _copy(source: PackedArray, target: PackedArray, tile: Index) -> None:
    target.write(tile, source.tile(tile))


def _spread(
    solver: ConjugateGradients,
    system: StackSystem,
    seed: int,
    draws: range,
    target: PackedArray,
    job: Job,
    inline: bool,
) -> Any:
    """Store the sum of squares of the conditional means, over a batch of draws.

    Solving each slice's own block with a draw's right-hand side gives the draw less that mean.
    """
    rhs, size = (
        solver.load(job, "rhs", partial(system.noise_rhs, seed, draws)),
        math.sqrt(solver.unknowns),
    )
    joint = solver.solve(job.scope("joint"), rhs, _VARIANCE_TOLERANCE * size, inline)
    own = solver.block_diagonal().solve(job.scope("own"), rhs, _VARIANCE_TOLERANCE * size, inline)
    job.map("squares", partial(_squares, joint.values, own.values, target), target.tiling.indices())
    for spent in (rhs, joint.values, own.values):
        spent.discard()
    return joint.iterations, joint.error / max(size, 1), joint.converged and own.converged


def _squares(joint: PackedArray, own: PackedArray, target: PackedArray, tile: Index) -> None:
    draws = joint.tile(tile)
    means = draws.values - own.tile(tile).values
    target.write(tile, draws.holding(np.einsum("rn,rn->n", means, means)[None]))


def _draw(
    solver: ConjugateGradients,
    system: StackSystem,
    seed: int,
    draws: range,
    arrays: list[StoredArray],
    job: Job,
    inline: bool,
) -> Any:
    rhs, size = (
        solver.load(job, "rhs", partial(system.noise_rhs, seed, draws)),
        math.sqrt(solver.unknowns),
    )
    solved = solver.solve(job, rhs, _DRAW_TOLERANCE * size, inline)
    job.map("unpack", partial(_unpack_draws, solved.values, arrays), rhs.tiling.indices())
    loads = level_loads(job, rhs, system.mean.empty) if system.mean.empty.size else None
    rhs.discard()
    solved.values.discard()
    return solved.iterations, solved.error / max(size, 1), solved.converged, loads


def _unpack_draws(draws: PackedArray, arrays: list[StoredArray], tile: Index) -> None:
    _unpack(draws.tile(tile), arrays, tile)


def _collect(
    mean: PackedArray,
    squares: list[PackedArray],
    width: int,
    arrays: list[StoredArray],
    tile: Index,
) -> None:
    found = mean.tile(tile)
    total = sum((each.tile(tile).values for each in squares), 0 * found.values)
    spread = total / max(width * len(squares), 1)
    _unpack(found.holding(np.concatenate([found.values, spread])), arrays, tile)


def _unpack(vectors: Packed, arrays: list[StoredArray], tile: Index) -> None:
    """Write a tile's vectors as planes of each slice, with 0 at known pixels."""
    for number, array in enumerate(arrays):
        array.write(tile, vectors.planes(range(number, number + 1))[:, 0])

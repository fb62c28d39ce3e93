"""Gibbs sampling as the `Estimator` of `fill`, and as the source of `sample`'s draws.

The chains run on the field with its trend and covariates left out. Those tie every pixel to every
other, so their share of the posterior, which is independent of the rest, comes from the solver.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import Reader, Source, StoredArray
from gmrfscale.errors import check_count
from gmrfscale.fitting.mean import Mean
from gmrfscale.fitting.prior import Prior
from gmrfscale.inference.gaussian.exact import Batch, in_data_units, moments, particulars
from gmrfscale.inference.gaussian.posterior import Posterior, condition, pose
from gmrfscale.inference.gaussian.problem import Problem
from gmrfscale.inference.gibbs import blocks, sites
from gmrfscale.inference.gibbs.target import (
    LEAST_SWEEPS,
    SHELF_BYTES,
    BitwiseProblem,
    Chains,
    GibbsSampler,
    Sums,
)
from gmrfscale.inference.report import report
from gmrfscale.inference.request import Request
from gmrfscale.inference.slices import Estimate, Plane, ResultArray
from gmrfscale.models.field import GaussianModel
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.tiled.layout import Layout
from gmrfscale.windows import Index, Window, split

DEFAULT_SWEEPS = {"gibbs": 2000, "block-gibbs": 200}
DEFAULT_CHAINS = 4
_DEFAULT_TILE = {"gibbs": 512, "block-gibbs": 256}
# Fixed, so that the user's tile size changes no bit of a trend either.
_SOLVER_TILE = 256
_BATCH_VALUES = 1 << 20


@dataclass(frozen=True)
class _Recombination:
    """Adds the prior mean, the exact pixels and the trend to the chains' states."""

    problem: Problem
    trend: Posterior | None

    def values(self, source: Source, weights: np.ndarray, window: Window) -> np.ndarray:
        """Read the first planes of `source`, one for each row of the trend's `weights`."""
        values, precision, domain = self.problem.data.read(window)
        result = source.read(window)[: len(weights)] + self.problem.mean.centre
        if self.trend:
            result += np.tensordot(weights, self.trend.basis(window), 1)
        return np.where(np.isinf(precision), values, np.where(domain, result, np.nan))

    def mean(self, summary: Source, window: Window) -> np.ndarray:
        weights = self.trend.correction.weights if self.trend else np.empty(0)
        return self.values(summary, weights[None], window)[0]

    def variance(self, summary: Source, window: Window) -> np.ndarray:
        result = summary.read(window)[1]
        if self.trend:
            parts = np.tensordot(self.trend.correction.root.T, self.trend.basis(window), 1)
            result += (parts**2).sum(axis=0)
        return result

    def draws(self, state: Source, key: tuple[int, int], numbers: range) -> Reader:
        """Return a reader of the chains' states, each with its own draw of the trend."""
        weights = np.empty((len(numbers), 0))
        if self.trend and (correction := self.trend.correction):
            weights = correction.weights + correction.deviations(key, numbers)[0]
        return in_data_units(self.problem.data, partial(self.values, state, weights))


@dataclass(frozen=True)
class Gibbs:
    """A Gibbs run. The `sums` of its first chains give the moments and the diagnostics."""

    prior: Prior
    tile: int
    method: str
    sums: Sums
    size: int
    seed: int

    @classmethod
    def of(cls, request: Request) -> "Gibbs":
        """Return the sampler, with its default tile size."""
        method, name = request.method, str(request.method.method)
        sweeps = DEFAULT_SWEEPS[name] if method.sweeps is None else method.sweeps
        sums = Sums(
            method.chains or DEFAULT_CHAINS, check_count("sweeps", sweeps, least=LEAST_SWEEPS)
        )
        return cls(request.prior, _DEFAULT_TILE[name], name, sums, method.size or 0, method.seed)

    def _groups(self) -> list[range]:
        """The chains that run together. Each draw is the last state of a chain of its own."""
        first = self.sums.chains
        step = max(first, _BATCH_VALUES // math.prod(self.prior.grid.shape))
        return [range(first), *split(range(first, self.size), step)]

    def plan(self, request: Request, tile: int) -> Plan:
        grid, model, reach = self.prior.grid, self.prior.pixel_model, request.reach
        groups, slices = self._groups(), request.data.count
        sums = replace(self.sums, chains=max(map(len, groups)))
        if self.method == "gibbs":
            offsets = sites.stencil_offsets(model, 0 if model and reach == model.reach else reach)
            plan = sites.plan(grid.shape, grid.wraps, offsets, sums, tile)
        else:
            plan = blocks.plan(grid.shape, grid.wraps, reach, sums, tile)
        task_bytes, pixels = plan.task_bytes, math.prod(grid.shape)
        if model is None or model.trend or self.prior.covariate_names:
            layout = Layout.of(grid.shape, grid.wraps, reach, _SOLVER_TILE)
            solver = layout.plan(_SOLVER_TILE, right_hand_sides=4 + len(self.prior.covariate_names))
            task_bytes = max(task_bytes, solver.task_bytes)
        results = 8 * pixels * slices * (4 + self.size)
        return replace(
            plan,
            passes=plan.passes * len(groups) * slices,
            tasks=plan.tasks * len(groups) * slices,
            task_bytes=task_bytes,
            scratch_bytes=plan.scratch_bytes + results + min(SHELF_BYTES, task_bytes * plan.tiles),
        )

    def solve(self, job: Job, data: ObservedSlice, model: GaussianModel) -> Estimate:
        field, sampler = self._prepare(job, data, model)
        _, sums = sampler.run(job.scope("chains"), self._chains(data, field, self._groups()[0]))
        summary, record = self._diagnose(job, data, model, field, sums)
        job.discard("chains")
        sampler.shelf.clear()
        mean, variance = partial(field.mean, summary), partial(field.variance, summary)
        fields = moments(field.problem.data, mean, variance)
        fields["rhat"] = ResultArray(Plane(summary, 2).read)
        fields["effective_sample_size"] = ResultArray(Plane(summary, 3).read)
        return Estimate(fields, record)

    def batches(
        self, job: Job, data: ObservedSlice, model: GaussianModel, record: dict[str, Any]
    ) -> Iterator[Batch]:
        """Yield the draws, and put the slice's report in `record`."""
        field, sampler = self._prepare(job, data, model)
        for numbers in self._groups():
            name, chains = f"chains-{numbers.start}", self._chains(data, field, numbers)
            state, sums = sampler.run(job.scope(name), chains)
            if sums is not None:
                record |= self._diagnose(job, data, model, field, sums)[1] | {"size": self.size}
                job.discard("summary")
            wanted = numbers[: self.size - numbers.start]
            yield Batch(
                field.draws(state, chains.key, wanted), len(wanted), partial(job.discard, name)
            )
        sampler.shelf.clear()

    def _prepare(
        self, job: Job, data: ObservedSlice, model: GaussianModel
    ) -> tuple[_Recombination, GibbsSampler]:
        data, working = self.prior.apply(data, model)
        problem, trend = pose(data, working), None
        if problem.mean.terms:
            part = job.scope("trend")
            trend = condition(part, data, working, _SOLVER_TILE, variance=False)
            problem = replace(problem, mean=Mean(problem.mean.centre))
        problem = BitwiseProblem(problem.data, problem.model, problem.mean)
        exact = getattr(data.noise, "value", None) == 0
        unknowns = data.statistics.pixels - exact * data.statistics.observed
        prepare = sites.Sites.prepare if self.method == "gibbs" else blocks.Blocks.prepare
        chains = max(map(len, self._groups()))
        return _Recombination(problem, trend), prepare(job, problem, self.tile, unknowns, chains)

    def _chains(self, data: ObservedSlice, field: _Recombination, numbers: range) -> Chains:
        found = data.statistics
        middle = float(found.mean - field.problem.mean.centre)
        spread = float(found.high[0] - found.low[0]) / 2
        sums = None if numbers.start else self.sums
        return Chains(numbers, self.sums.sweeps, (self.seed, data.number), middle, spread, sums)

    def _diagnose(
        self, job: Job, data: ObservedSlice, model: GaussianModel, field: _Recombination, sums: Any
    ) -> tuple[Source, dict[str, Any]]:
        """Return the planes of `Sums.summarise`, and the report."""
        data, limit = field.problem.data, self.sums.rhat_limit(data.statistics.pixels)
        summary = job.array("summary", sums.tiling, float, (4,))
        task = partial(self._summarise, field.problem, sums, summary, limit)
        tallies = np.array(job.map("summary", task, summary.tiling.indices()))
        (drawn, unmixed), rhat = tallies[:, :2].sum(axis=0).astype(int), tallies[:, 2].max()
        size = tallies[:, 3].min()
        more: dict[str, Any] = {"noise": data.typical_noise}
        more |= particulars(field.trend, self.prior) if field.trend else {"log": int(data.log)}
        more |= {"method": self.method, "sweeps": self.sums.sweeps, "chains": self.sums.chains}
        more |= {"seed": self.seed, "max_rhat": float(rhat), "min_ess": float(size)}
        if unmixed:
            remedy = 'use method="block-gibbs"' if self.method == "gibbs" else "raise tile"
            more["unconverged"] = [
                f"The chains have not mixed after {self.sums.sweeps} sweeps: R-hat is above "
                f"{limit:.3g} at {unmixed:,} of {drawn:,} pixels (the worst is {rhat:.3g}), and "
                f"the smallest effective sample size is {size:.0f}. Sweeps are slow to cross wide "
                f"gaps. Raise sweeps, {remedy}, or leave method out for the exact answer."
            ]
        return summary, report(model, [field.trend.solution] if field.trend else [], **more)

    def _summarise(
        self, problem: Problem, sums: Source, summary: StoredArray, limit: float, index: Index
    ) -> list[float]:
        """Return the pixels drawn, those above the limit, the worst R-hat and the worst size."""
        window = summary.tiling.window(index)
        _, precision, domain = problem.data.read(window)
        drawn = domain & np.isfinite(precision)
        result = np.full((4, *window.shape), np.nan)
        result[:2, domain] = 0
        result[:, drawn] = self.sums.summarise(sums.read(window)[:, drawn])
        summary.write(index, result)
        # A pixel whose sd is below the rounding of its value never moves, and has no R-hat.
        rhat, size = result[2:, np.isfinite(result[2])]
        most = 2 * self.sums.chains * self.sums.half
        return [drawn.sum(), (rhat > limit).sum(), rhat.max(initial=1), size.min(initial=most)]

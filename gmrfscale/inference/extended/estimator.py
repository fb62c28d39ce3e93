"""The estimator that wraps a Gaussian one for outliers, limits, a local scale or angles.

Outliers are down-weighted first. Observations on a limit are then replaced by their sites. The
Gaussian posterior of what is left is scaled about its mean, and goes through the link.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader
from gmrfscale.inference.draws import DrawStream, Summary
from gmrfscale.inference.extended.angles import angle_batches, angle_moments
from gmrfscale.inference.extended.censoring import propagate
from gmrfscale.inference.extended.choice import Chooser, kind_of, stored_limits
from gmrfscale.inference.extended.outliers import judge
from gmrfscale.inference.extended.scale import pixel_scales, station_scale
from gmrfscale.inference.extended.solvers import SliceSolver, Solver, StackSolver
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.poles import with_poles
from gmrfscale.inference.request import Method
from gmrfscale.inference.slices import Estimate, Estimator, ResultArray
from gmrfscale.inference.stack.posterior import StackPosterior
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.models.marginals import Marginal
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.windows import Window

_NO_SCALE = (
    "There are too few neighbouring observations to fit a local scale, so the variance is that of "
    "the stationary model. Leave local out."
)


def _scaled_variance(variance: Reader, scale: Reader, window: Window) -> np.ndarray:
    return variance(window) * np.square(scale(window), dtype=float)


def _scaled_draws(draws: Reader, mean: Reader, scale: Reader, window: Window) -> np.ndarray:
    centre = mean(window)
    return centre + scale(window) * (draws(window) - centre)


def _restored(data: ObservedSlice, marginal: Marginal, window: Window, values: np.ndarray) -> Any:
    """Put back the exact observations, those on a limit included."""
    given = np.clip(data.values.read(window), *marginal.limits or (None, np.inf))
    return np.where(np.isinf(data.read(window).precision), given, values)


def _moment(
    data: ObservedSlice,
    marginal: Marginal,
    mean: Reader,
    variance: Reader,
    second: bool,
    at: Window,
) -> np.ndarray:
    assert marginal.link
    moment = marginal.link.moments(mean(at), variance(at))[second]
    if second:
        return np.where(np.isinf(data.read(at).precision), 0.0, moment)
    return _restored(data, marginal, at, moment)


def _inverse(data: ObservedSlice, marginal: Marginal, read: Reader, window: Window) -> np.ndarray:
    assert marginal.link
    return _restored(data, marginal, window, marginal.link.inverse(read(window)))


@dataclass(frozen=True)
class Extended:
    """With a `summary` it estimates that of `size` draws, and otherwise the moments."""

    chooser: Chooser
    variance: bool
    size: int | None
    seed: int
    summary: Summary | None

    @classmethod
    def of(cls, chooser: Chooser, method: Method, plain: Estimator) -> "Extended":
        return cls(chooser, bool(method.variance), method.size, method.seed, plain.summary)

    def alone(self, plain: Estimator) -> Estimator:
        """Return the estimator of one slice at a time."""
        return Estimator(self.chooser.choose, partial(self._solve, plain.solve))

    def jointly(self, plain: Estimator, model: SpaceTime, tile: int) -> Estimator:
        """Return the estimator of a stack under this model."""
        if not self._changes(model, "stack"):
            return plain
        return plain._replace(joint=partial(self._solve_stack, model, tile))

    def _changes(self, model: GaussianModel, kind: str | None) -> bool:
        chooser = self.chooser
        asked = chooser.local, chooser.robust, chooser.marginal.limits, chooser.marginal.period
        return any(asked) or chooser.law(model, kind) is not None

    def _solved(self, model: GaussianModel) -> Any:
        """Return the model to solve with. The components of an angle have no known mean."""
        return (
            replace(model, trend=model.trend or "constant")
            if self.chooser.marginal.period
            else model
        )

    def _solve(self, plain: Any, job: Job, data: ObservedSlice, model: GaussianModel) -> Estimate:
        if not self._changes(model, kind := kind_of(data)):
            return plain(job, data, model)
        prior = self.chooser.prior
        data = prior.apply(data, model)[0]
        solver = SliceSolver.of(prior, self.chooser.tile, self._solved(model))
        [(fields, report)] = self._answer(job, solver, [data], self.chooser.law(model, kind), None)
        return Estimate(fields, solver.record | report | {"noise": data.typical_noise})

    def _solve_stack(
        self, model: SpaceTime, tile: int, job: Job, posterior: StackPosterior
    ) -> list[Estimate]:
        stack, law = posterior.system.stack, self.chooser.law(model, "stack")
        working = self.chooser.prior.place(stack.geometry, self._solved(model))[1]
        solver = StackSolver(posterior, working, tile, self.size, self.seed, posterior.record)
        estimates = self._answer(job, solver, list(stack.slices), law, stack.bands)
        posterior.record, posterior.system = solver.record, solver.last.system
        return estimates

    def _answer(
        self,
        job: Job,
        solver: Solver,
        slices: list[ObservedSlice],
        law: LocalScale | None,
        bands: int | None,
    ) -> list[Estimate]:
        """Return each slice's estimate. What holds for them all is added to the solver's record."""
        chooser, marginal, log = self.chooser, self.chooser.marginal, int(slices[0].log)
        slices = [replace(data, link=None) if data.link else data for data in slices]
        if marginal.period:
            return self._angles(job, solver, slices)
        extras = [Estimate({}, {}) for _ in slices]
        if chooser.robust:
            model = chooser.for_points(slices[0], solver.model)
            slices, chances, reports = judge(job.scope("outliers"), solver, slices, bands, model)
            extras = [
                Estimate({"outlier": ResultArray(read)}, report)
                for read, report in zip(chances, reports, strict=True)
            ]
        gaussian, moments, rounds = propagate(job.scope("limits"), solver, slices, chooser.bounds)
        scales = law and partial(self._scales, job.scope("local"), solver, law, slices, bands or 1)
        if self.summary:
            batches = solver.batches(job, gaussian, self.size or 0, self.seed)
            stream = DrawStream(job, slices[0].shape, self._draws(batches, slices, scales))
            estimates = self.summary(stream)
        else:
            variance = self.variance or marginal.link is not None
            moments = moments or solver.moments(job, gaussian, variance=variance)
            found = scales([mean for mean, _ in moments]) if scales else [None] * len(slices)
            estimates = [
                Estimate(self._fields(data, own, scale) | extra.fields, {})
                for data, own, scale, extra in zip(slices, moments, found, extras, strict=True)
            ]
        counts = rounds.pop("censored", [0] * len(slices))
        for estimate, extra, count in zip(estimates, extras, counts, strict=True):
            estimate.report.update(extra.report, **({"censored": count} if marginal.limits else {}))
        record = solver.record
        record |= rounds | {"unconverged": record["unconverged"] + rounds.get("unconverged", [])}
        record["warnings"] = record.get("warnings", []) + [_NO_SCALE] * bool(
            chooser.local and not law
        )
        record |= {"limits": stored_limits(marginal.limits)} if marginal.limits else {}
        record |= {} if bands else {"log": log}
        return estimates

    def _angles(self, job: Job, solver: Solver, slices: list[ObservedSlice]) -> list[Estimate]:
        marginal = self.chooser.marginal
        if self.summary:
            batches = angle_batches(job, solver, slices, marginal, self.size or 0, self.seed)
            estimates = self.summary(DrawStream(job, slices[0].shape, batches))
        else:
            found = angle_moments(job, solver, slices, marginal, self.variance)
            estimates = [Estimate(fields, {}) for fields in found]
        solver.record |= {"period": marginal.period, "least_angle": marginal.origin}
        return estimates

    def _scales(
        self,
        job: Job,
        solver: Solver,
        law: LocalScale,
        slices: list[ObservedSlice],
        bands: int,
        means: list[Reader],
    ) -> Sequence[Reader]:
        trusted = list(map(self.chooser.bounds.uncensored, slices))
        if law.kind == "points":
            model = self.chooser.for_points(slices[0], solver.model)
            assert model
            return [with_poles(slices[0], station_scale(job, law, trusted[0], model, means[0]))]
        return list(map(with_poles, slices, pixel_scales(job, law, trusted, means, bands)))

    def _fields(
        self, data: ObservedSlice, moments: tuple[Reader, Reader], scale: Reader | None
    ) -> dict[str, ResultArray]:
        (mean, variance), marginal = moments, self.chooser.marginal
        variance = partial(_scaled_variance, variance, scale) if scale else variance
        fields = {"posterior_mean": mean, "posterior_variance": variance}
        if marginal.link:
            moment = partial(_moment, data, marginal, mean, variance)
            fields = {name: partial(moment, name.endswith("variance")) for name in fields}
        fields |= {"latent_mean": mean, "latent_variance": variance} if marginal.limits else {}
        fields |= {"local_scale": scale} if scale else {}
        return {name: ResultArray(read) for name, read in fields.items()}

    def _draws(
        self, batches: Iterator[list[Batch]], slices: list[ObservedSlice], find_scales: Any
    ) -> Iterator[list[Batch]]:
        marginal, scales = self.chooser.marginal, None
        for own in batches:
            reads = [batch.read for batch in own]
            if find_scales:
                means: list[Any] = [batch.mean for batch in own]
                scales = scales or find_scales(means)
                reads = [partial(_scaled_draws, *x) for x in zip(reads, means, scales, strict=True)]
            if marginal.link:
                pairs = zip(slices, reads, strict=True)
                reads = [partial(_inverse, data, marginal, read) for data, read in pairs]
            yield [batch._replace(read=read) for batch, read in zip(own, reads, strict=True)]

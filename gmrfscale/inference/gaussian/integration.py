"""Integration over a model's parameters: a mixture of the posteriors at a few design points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Reader, Source, StoredArray
from gmrfscale.fitting.counts import CountSampler
from gmrfscale.fitting.likelihood import Part
from gmrfscale.fitting.linear import GroupSample
from gmrfscale.fitting.parameters import Parameters, fitted_noise, with_parameters
from gmrfscale.fitting.pyramid import likelihood_sample
from gmrfscale.inference.gaussian.exact import Exact
from gmrfscale.inference.gaussian.laplace import Laplace
from gmrfscale.inference.slices import Estimate, Plane, ResultArray
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.record import FitRecord
from gmrfscale.observations.given import needs_noise
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.laplace import CountEvidence, integrated
from gmrfscale.solvers.likelihood import Evidence, PatchLikelihood
from gmrfscale.solvers.patch import Candidate
from gmrfscale.windows import Window

# The rest of a fit's record describes other values of the parameters than the posterior's.
_STILL_TRUE = {"likelihood", "log", "covariates", "pixel", "map_units", "warnings"}
_STILL_TRUE |= {"pixel_metres", "noise", "observation_noise"}
_INCOMPLETE = (
    "The parameters' posterior was not fully explored, so its intervals and the mixture are rough. "
    "The data may be too few for this model; try one with fewer parameters."
)


class Mixture(NamedTuple):
    """A model, its parameters' posterior, and the `operator` whose observations gave that."""

    model: GaussianModel
    posterior: dict[str, Any]
    operator: int | None


def _gaussian_evidence(parts: Sequence[Part], fit_noise: bool, model: GaussianModel) -> float:
    candidate = Candidate(model, (model.record.noise or 0.0) * fit_noise)
    return integrated(Evidence.total([part.evidence(candidate) for part in parts]))


def _group_evidence(sample: GroupSample, operator: int | None, model: GaussianModel) -> float:
    """`operator` is None unless the sample's noise is a parameter."""
    noise = 0.0 if operator is None else fitted_noise(model, operator)
    return sample.log_likelihood(Candidate(model, noise))


def _mix(
    mean: Reader, variance: Reader, share: float, before: Source | None, window: Window
) -> np.ndarray:
    """Return the moments once a component with this share of the weight so far is added."""
    new = mean(window), variance(window)
    centre, spread = before.read(window) if before else new
    spread = share * new[1] + (1 - share) * (spread + share * (new[0] - centre) ** 2)
    return np.array([centre + share * (new[0] - centre), spread]) if before else np.array(new)


@dataclass(frozen=True)
class Integrated:
    """The `Estimator` that averages another over the posterior of its model's parameters."""

    inner: Exact | Laplace

    def choose(self, job: Job, slices: list[ObservedSlice]) -> Mixture:
        model, prior = self.inner.prior.choose(job, slices), self.inner.prior
        if prior.model is None and model.flat_degree < 0:
            # A mean that was fitted is as uncertain as any other parameter.
            model = replace(model, trend=model.trend or "constant")
        if model.fit:
            model = replace(
                model, fit=FitRecord.of({k: v for k, v in model.fit.items() if k in _STILL_TRUE})
            )
        job, side = job.scope("parameters"), max(slices[0].shape)
        ground = prior.ground(model)
        pixel = ground.cells.pixel if ground.cells else None
        marginal: Any
        number, fit_noise = None, prior.settings.fit_noise
        if isinstance(self.inner, Laplace):
            sampler, scale = CountSampler(job, slices, model), 1.0
            working = model.to_units("pixels", pixel)
            length = getattr(working, "range", getattr(working, "short_range", 0))
            marginal = CountEvidence(sampler.cells(sampler.step_for(length)), sampler.likelihood)
        else:
            found = [each.statistics for each in slices]
            scale = float(max(each.high[0] - each.low[0] for each in found)) / 4 or 1.0
            if (number := prior.leading_operator(slices)) is None:
                observed = ground.sampled(job, [d for d in slices if d.statistics.observed])
                parts = list(map(PatchLikelihood, likelihood_sample(job, observed, model)))
                marginal = partial(_gaussian_evidence, parts, fit_noise)
            else:
                fit_noise = needs_noise(slices[0].operators[number])
                sample = GroupSample.of(ground.placed(slices), number, model.trend)
                marginal = partial(_group_evidence, sample, number if fit_noise else None)
        parameters = Parameters.of(model, side, scale, fit_noise, number, pixel)
        return Mixture(model, job.map("design", parameters.posterior, [marginal])[0], number)

    def solve(self, job: Job, data: ObservedSlice, mixture: Mixture) -> Estimate:
        posterior, inner = mixture.posterior, self.inner
        design = list(zip(posterior["points"], posterior["weights"], strict=True))
        total = 0.0
        records: list[dict[str, Any]] = []
        mixed: dict[str, StoredArray] = {}
        for number, (point, weight) in enumerate(design):
            model, total = with_parameters(mixture.model, point, mixture.operator), total + weight
            fields, record = inner.solve(job.scope(f"model-{number}"), data, model)
            for name in (name.removesuffix("_mean") for name in fields if name.endswith("_mean")):
                pair = fields[f"{name}_mean"].read, fields[f"{name}_variance"].read
                mix = partial(_mix, *pair, weight / total, mixed.get(name))
                mixed[name] = job.compute(f"mixed-{number}/{name}", mix, data.shape, (2,))
            job.discard(f"model-{number}")
            job.discard(f"mixed-{number - 1}")
            records.append(record)
            if isinstance(inner, Laplace):
                inner = replace(inner, start=Plane(mixed["latent"], 0))
        record = _merge(records, np.array(posterior["weights"]))
        mode = with_parameters(mixture.model, posterior["mode"], mixture.operator)
        record["model"] = mode.to_dict()
        if "noise" in posterior["mode"] and (mixture.operator is None or data.indirect):
            record["noise"] = mode.record.noise or record["noise"]
        record["parameters"] = posterior["parameters"]
        record["design"] = [point | {"weight": weight} for point, weight in design]
        record["unconverged"] += [] if posterior["complete"] else [_INCOMPLETE]
        fields = {
            f"{name}_{moment}": ResultArray(Plane(array, number).read)
            for name, array in mixed.items()
            for number, moment in enumerate(("mean", "variance"))
        }
        return Estimate(fields, record)


def _merge(records: list[dict[str, Any]], weights: np.ndarray) -> dict[str, Any]:
    """Return one report, with the worst convergence and the mixed coefficients."""
    result = dict(records[0])
    result["unconverged"] = next((r["unconverged"] for r in records if r["unconverged"]), [])
    for key in result.keys() & {"rounds", "remaining_error", "iterations"}:
        result[key] = max(record[key] for record in records)
    if "coefficients" in result:
        result["coefficients"] = {}
        for name in records[0]["coefficients"]:
            values, sds = np.transpose([record["coefficients"][name] for record in records])
            mean = float(weights @ values)
            sd = float(weights @ (sds**2 + (values - mean) ** 2)) ** 0.5
            result["coefficients"][name] = [mean, sd]
    return result

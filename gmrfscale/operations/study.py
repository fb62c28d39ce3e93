"""What `fill`, `sample` and their kin have in common: checked arguments, the plan and the model."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job, start_job
from gmrfscale.engine.plan import Plan, choose_plan
from gmrfscale.engine.sources import Constant
from gmrfscale.errors import InputError, check_choice, check_switches
from gmrfscale.inference.slices import Layer
from gmrfscale.io.grid import Grid
from gmrfscale.io.raster import Raster, as_raster
from gmrfscale.models.base import load_model
from gmrfscale.models.field import TRENDS, GaussianModel
from gmrfscale.models.stencil import Stencil
from gmrfscale.observations.given import needs_noise, wants_fit
from gmrfscale.observations.slices import Inputs, ObservedSlice
from gmrfscale.tiled.layout import DEFAULT_TILE, Layout

# The plan comes before the fit, which may choose a third-order model for pixels but not for points.
_FITTED_REACH, _GRIDDED_REACH = 3, 2
_ENOUGH_PIXELS = 200


def gaussian_model(model: Any) -> GaussianModel | None:
    """Return the model that the user gave as an object, a file or JSON."""
    if isinstance(model, str | os.PathLike | dict):
        model = load_model(model)
    if not isinstance(model, GaussianModel | None):
        raise InputError(
            f"model must be a Matern, TwoScale, Intrinsic or Stencil, not {type(model).__name__}."
        )
    return model


@dataclass(frozen=True)
class ModelChoice:
    """The user's model, or how to fit one. It is small enough to send to a task."""

    model: GaussianModel | None
    fit_noise: bool
    trend: str | None
    grid: Grid
    covariate_names: tuple[str, ...]

    def choose(self, job: Job, layers: list[Layer]) -> GaussianModel:
        slices = [layer.data for layer in layers]
        model = self.model or self._fit(job, layers)
        if not any(map(needs_noise, slices[0].operators)):
            return model
        from gmrfscale.fitting.linear import noise_of_sensor

        report = dict(model.fit or {})
        known = {} if self.model else dict(report.get("observation_noise", {}))
        if slices[0].indirect and report.get("noise") is not None:
            known["0"] = report["noise"]
        for number, operator in enumerate(slices[0].operators):
            if needs_noise(operator) and str(number) not in known:
                task = partial(noise_of_sensor, slices, number, self.grid, model)
                known[str(number)] = job.once("noise", task)
        if slices[0].indirect and "0" in known:
            report["noise"] = known["0"]
        return replace(model, fit=report | {"observation_noise": known})

    def _fit(self, job: Job, layers: list[Layer]) -> GaussianModel:
        """Fit the raster's pixels if there are enough, or else the largest set of observations."""
        observed = sum(layer.found.observed for layer in layers)
        counts = np.sum([layer.found.by_operator for layer in layers], axis=0)
        if observed < min(counts.max(initial=0), 1 if self.fit_noise else _ENOUGH_PIXELS):
            from gmrfscale.fitting.linear import fit_to_sensor

            slices = [layer.data for layer in layers]
            task = partial(fit_to_sensor, slices, int(counts.argmax()), self.grid, self.trend)
            model = cast(GaussianModel, load_model(job.once("linear", task)))
            names = {"covariates": list(self.covariate_names)} if self.covariate_names else {}
            return replace(model, fit=(model.fit or {}) | names)
        from gmrfscale.fitting.selection import FitSettings, fit_scenes

        layers = [layer for layer in layers if layer.found.observed]
        slices = [replace(layer.data, operators=(), constraints=None) for layer in layers]
        settings = FitSettings(fit_noise=self.fit_noise, trend=self.trend)
        return fit_scenes(job, slices, [layer.found for layer in layers], self.grid, settings)

    def apply(
        self, data: ObservedSlice, model: GaussianModel
    ) -> tuple[ObservedSlice, GaussianModel]:
        """Return the slice with any fitted noise, and the model as the working grid needs it."""
        report = model.fit or {}
        if self.fit_noise:
            data = replace(data, noise=Constant(report.get("noise", 0.0)))
        operators: list[Any] = list(data.operators)
        for number, operator in enumerate(operators):
            if needs_noise(operator):
                operators[number] = operator.with_noise(report["observation_noise"][str(number)])
        data = replace(data, operators=tuple(operators))
        if self.grid.flipped and isinstance(model, Stencil):
            model = replace(model, q=model.q[::-1])
        return data, model


@dataclass(frozen=True)
class Study:
    """One call's data and model, checked before any pixel is read."""

    inputs: Inputs
    choice: ModelChoice

    @classmethod
    def of(
        cls,
        raster: Any,
        model: Any,
        *,
        noise: Any = 0,
        domain: Any = None,
        trend: str | None = None,
        covariates: Any = None,
        log: bool | None = None,
        observations: Any = None,
        psf: Any = None,
    ) -> "Study":
        raster, model = as_raster(raster), gaussian_model(model)
        check_switches(log=log)
        check_choice("trend", trend, TRENDS)
        fitted = (model.fit if model else None) or {}
        fit_noise = wants_fit(noise)
        if fit_noise and psf is None and model is not None and fitted.get("noise") is None:
            raise InputError(
                'noise="fit" needs no model, or one that was fitted with noise="fit". With this '
                "model, give the noise as a standard deviation."
            )
        if log is not None and bool(fitted.get("log", log)) != bool(log):
            raise InputError(
                f"The model was fitted with log={not log}, so it cannot be used with log={log}. "
                "Leave the option out, or fit again."
            )
        log = bool(fitted.get("log", log))
        inputs = Inputs.of(
            raster,
            noise=noise,
            domain=domain,
            covariates=covariates,
            log=log,
            observations=observations,
            psf=psf,
        )
        if fitted.get("covariates") and len(fitted["covariates"]) != len(inputs.covariate_names):
            raise InputError(
                f"The model was fitted with {len(fitted['covariates'])} covariates, and "
                f"{len(inputs.covariate_names)} are given. Give the same ones, or fit again."
            )
        if model is not None and trend is not None:
            model = replace(model, trend=trend)
        return cls(
            inputs, ModelChoice(model, fit_noise, trend, raster.grid, inputs.covariate_names)
        )

    @property
    def raster(self) -> Raster:
        return self.inputs.raster

    @property
    def reach(self) -> int:
        fitted = _GRIDDED_REACH if self.inputs.blank else _FITTED_REACH
        own = self.choice.model.reach if self.choice.model else fitted
        return max(own, self.inputs.reach)

    def refuse_classes(self) -> None:
        if self.raster.categorical:
            raise InputError(
                "The raster holds class codes (it has a palette or a list of classes), and values "
                "between two codes mean nothing. Use segment or regularize for classes. If the "
                "values are measurements, save them without the palette."
            )

    def start(
        self, name: str, tile: int | None, *, draws: int = 0, solves: int = 1
    ) -> tuple[Job, int]:
        """Return the job and its tile size, for `solves` solves a slice of `draws` columns each."""
        raster = self.raster
        job = start_job(name, lazy=raster.lazy)
        columns = max(draws, 4 + len(self.inputs.covariate_names))
        columns += len(self.inputs.extras.constraints)

        def plan_for(size: int) -> Plan:
            layout = Layout.of(raster.grid.shape, raster.grid.wraps, self.reach, size)
            return layout.plan(
                size, right_hand_sides=columns, solves=solves, slices=len(raster.values)
            )

        # Wide observations make wide rims, so that large tiles cost memory and save no time.
        wide = self.inputs.reach
        default = DEFAULT_TILE if wide < 4 else 128 if wide < 8 else 64
        plan = choose_plan(job, plan_for, tile, default)
        if not self.inputs.blank:
            raster.warn_of_border()
        return job, plan.tile

    def slices(self, job: Job) -> list[ObservedSlice]:
        return self.inputs.stage(job)

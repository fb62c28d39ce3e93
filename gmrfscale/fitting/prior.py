"""The prior of a request: the user's model, or one that is fitted to the observations."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant
from gmrfscale.fitting.counts import fit_counts
from gmrfscale.fitting.ground import Ground
from gmrfscale.fitting.groups import Fittable
from gmrfscale.fitting.linear import fit_noise, fit_operator
from gmrfscale.fitting.selection import FitSettings, fit_pixels
from gmrfscale.io.grid import Grid
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.geometry import Geometry
from gmrfscale.observations.counts import Counts
from gmrfscale.observations.given import needs_noise
from gmrfscale.observations.slices import ObservedSlice

_ENOUGH_PIXELS = 200


@dataclass(frozen=True)
class Prior:
    """A given `model`, or the `settings` for fitting one. It is small enough to send to a task."""

    model: GaussianModel | None
    settings: FitSettings
    grid: Grid
    covariate_names: tuple[str, ...] = ()

    @property
    def pixel_model(self) -> GaussianModel | None:
        """The given model, with its lengths in typical pixels."""
        return self.model and self.place(Geometry(self.grid.shape), self.model)[1]

    def place(self, geometry: Geometry, model: GaussianModel) -> tuple[Geometry, GaussianModel]:
        """Return the geometry and the model in pixels that stand for a model in any units."""
        return model.placed(geometry, None if model.units == "pixels" else self.grid.surface)

    def ground(self, model: GaussianModel | None = None) -> Ground:
        """Return the grid as a fit sees it: that of a model's parameters, or of a new model."""
        if model is None:
            return Ground.of(self.grid, self.settings)
        family = "intrinsic1" if model.flat_degree >= 0 else None
        return Ground.of(self.grid, FitSettings(family=family, units=model.units))

    def choose(self, job: Job, slices: list[ObservedSlice]) -> GaussianModel:
        """Return one model for the slices, with any noise that was to be fitted in its record."""
        model, first = self.model or self._fit(job, slices), slices[0]
        if not any(map(needs_noise, first.operators)):
            return model
        record = model.record
        known = {} if self.model else dict(record.observation_noise or {})
        if first.indirect and record.noise is not None:
            known["0"] = record.noise
        for number, operator in enumerate(first.operators):
            if needs_noise(operator) and str(number) not in known:
                ground, working = self.ground(model), self.place(first.geometry, model)[1]
                known[str(number)] = job.once(
                    "noise", partial(fit_noise, ground.placed(slices), number, ground.flat, working)
                )
        noise = known.get("0", record.noise) if first.indirect else record.noise
        return replace(model, fit=replace(record, noise=noise, observation_noise=known))

    def apply(
        self, data: ObservedSlice, model: GaussianModel
    ) -> tuple[ObservedSlice, GaussianModel]:
        """Return the slice with any fitted noise, and the model as the working grid needs it."""
        if self.settings.fit_noise:
            data = replace(data, noise=Constant(model.record.noise or 0.0))
        noise = model.record.observation_noise or {}
        operators = tuple(
            cast(Fittable, each).with_noise(noise[str(number)]) if needs_noise(each) else each
            for number, each in enumerate(data.operators)
        )
        geometry, model = self.place(data.geometry, model)
        data = replace(data, operators=operators, geometry=geometry)
        return data, model.flipped() if self.grid.flipped else model

    def leading_operator(self, slices: list[ObservedSlice]) -> int | None:
        """Return the operator with the most observations, or None if the pixels are enough."""
        observed = sum(data.statistics.observed for data in slices)
        counts = np.sum([data.statistics.by_operator for data in slices], axis=0)
        enough = min(counts.max(initial=0), 1 if self.settings.fit_noise else _ENOUGH_PIXELS)
        return int(counts.argmax()) if observed < enough else None

    def _fit(self, job: Job, slices: list[ObservedSlice]) -> GaussianModel:
        def fitted() -> dict[str, Any]:
            log: bool | None = slices[0].log
            ground = self.ground()
            if isinstance(slices[0].values, Counts):
                model, log = fit_counts(job, slices, ground.flat, self.settings), None
            elif (number := self.leading_operator(slices)) is not None:
                model = self._fit_operator(ground.placed(slices), number, ground.flat)
            else:
                pixels = [
                    replace(data, operators=(), constraints=None)
                    for data in slices
                    if data.statistics.observed
                ]
                model = fit_pixels(job, ground.sampled(job, pixels), ground.flat, self.settings)
            names = list(self.covariate_names) or None
            record = replace(model.record, log=log, covariates=names)
            return ground.stated(replace(model, fit=record)).to_dict()

        return cast(GaussianModel, load_model(job.once("model", fitted)))

    def _fit_operator(self, slices: list[ObservedSlice], number: int, grid: Grid) -> GaussianModel:
        settings = replace(self.settings, fit_noise=needs_noise(slices[0].operators[number]))
        model, noise = fit_operator(slices, number, settings, grid)
        noises = {str(number): noise} if settings.fit_noise else None
        return replace(model, fit=replace(model.record, observation_noise=noises))

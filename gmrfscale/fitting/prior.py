"""The prior of a request: the user's model, or one that is fitted to the observations."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant
from gmrfscale.fitting.counts import fit_counts
from gmrfscale.fitting.groups import Fittable
from gmrfscale.fitting.linear import GroupSample, fit_groups, fit_noise
from gmrfscale.fitting.selection import FitSettings, fit_pixels, map_units
from gmrfscale.io.grid import Grid
from gmrfscale.models.base import load_model
from gmrfscale.models.field import GaussianModel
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
                known[str(number)] = job.once(
                    "noise", partial(fit_noise, slices, number, self.grid, model)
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
        return replace(data, operators=operators), model.flipped() if self.grid.flipped else model

    def leading_operator(self, slices: list[ObservedSlice]) -> int | None:
        """Return the operator with the most observations, or None if the pixels are enough."""
        observed = sum(data.statistics.observed for data in slices)
        counts = np.sum([data.statistics.by_operator for data in slices], axis=0)
        enough = min(counts.max(initial=0), 1 if self.settings.fit_noise else _ENOUGH_PIXELS)
        return int(counts.argmax()) if observed < enough else None

    def _fit(self, job: Job, slices: list[ObservedSlice]) -> GaussianModel:
        def fitted() -> dict[str, Any]:
            log: bool | None = slices[0].log
            if isinstance(slices[0].values, Counts):
                model, log = fit_counts(job, slices, self.grid, self.settings), None
            elif (number := self.leading_operator(slices)) is not None:
                model = self._fit_operator(slices, number)
            else:
                pixels = [
                    replace(data, operators=(), constraints=None)
                    for data in slices
                    if data.statistics.observed
                ]
                model = fit_pixels(job, pixels, self.grid, self.settings)
            names = list(self.covariate_names) or None
            record = replace(model.record, log=log, covariates=names, **map_units(self.grid))
            return replace(model, fit=record).to_dict()

        return cast(GaussianModel, load_model(job.once("model", fitted)))

    def _fit_operator(self, slices: list[ObservedSlice], number: int) -> GaussianModel:
        settings = replace(self.settings, fit_noise=needs_noise(slices[0].operators[number]))
        model, noise = fit_groups(
            GroupSample.of(slices, number, settings.trend), settings, self.grid
        )
        noises = {str(number): noise} if settings.fit_noise else None
        return replace(model, fit=replace(model.record, observation_noise=noises))

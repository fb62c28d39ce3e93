"""Which method answers a call of `fill`, `sample` or their kin, and which options it can take."""

import os
from dataclasses import dataclass
from typing import Any

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError, check_choice, check_count
from gmrfscale.inference.edges.drawing import DEFAULT_SWEEPS, EdgeDrawing
from gmrfscale.inference.edges.mode import Edges
from gmrfscale.inference.gaussian.drawing import Drawer, Drawing
from gmrfscale.inference.gaussian.exact import Exact
from gmrfscale.inference.gaussian.laplace import Laplace, LaplaceDrawing
from gmrfscale.inference.slices import Estimator
from gmrfscale.io.raster import as_raster
from gmrfscale.models.base import load_model
from gmrfscale.models.edges import GemanMcClure
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.observations.counts import Counting
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.operations.study import Study
from gmrfscale.tiled.chains import MAX_SWEEPS

METHODS = (None, "gibbs", "block-gibbs")
_LINEAR = ("observations", "psf")
# Only for the plan: how many solves an iteration or a design is likely to take.
_NEWTON_SOLVES, _REWEIGHTING_SOLVES, _DESIGN_SOLVES = 7, 20, 15


def _is_set(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return bool(value)
    return value is not None and not (isinstance(value, int | float) and value == 0)


def _refuse(subject: str, options: dict[str, Any], names: tuple[str, ...] = ()) -> None:
    for name in names or options:
        if _is_set(options.get(name)):
            raise InputError(f"{name} cannot be combined with {subject}. Leave one of them out.")


@dataclass(frozen=True)
class Inquiry:
    """A `Study`, with what lies beyond a Gaussian field: counts, or a model with edges."""

    study: Study
    options: dict[str, Any]
    counting: Counting | None = None
    edges: GemanMcClure | None = None

    @classmethod
    def of(
        cls,
        raster: Any,
        model: Any,
        *,
        likelihood: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        **field: Any,
    ) -> "Inquiry":
        """`field` holds the keywords of `Study.of`."""
        raster = as_raster(raster)
        model = load_model(model) if isinstance(model, str | os.PathLike | dict) else model
        counting = Counting.of(raster, model, likelihood, exposure=exposure, trials=trials)
        if counting:
            _refuse(f"likelihood={counting.likelihood.name!r}", field, ("noise", "log", *_LINEAR))
        if not isinstance(model, GemanMcClure):
            return cls(Study.of(raster, model, **field), field, counting)
        refused = ("likelihood", "trend", "covariates", "log", *_LINEAR)
        _refuse("a GemanMcClure model", field | {"likelihood": counting}, refused)
        # A first-order field has the same neighbours, and stands in for the checks and the plan.
        return cls(Study.of(raster, Intrinsic(fit={"noise": 0.0}), **field), field, edges=model)

    def slices(self, job: Job) -> list[ObservedSlice]:
        slices = self.study.slices(job)
        return self.counting.attach(job, slices) if self.counting else slices

    def estimator(
        self, tile: int | None, *, variance: bool, integrate: bool, method: str | None, **chain: Any
    ) -> tuple[Job, Estimator[Any], int]:
        """Return the job of `fill`, its estimator and its tile size."""
        study = self.study
        self._check_method(method, chain)
        if method:
            from gmrfscale.inference.gibbs.estimator import Gibbs

            _refuse(f"method={method!r}", {"integrate": integrate})
            job, gibbs = Gibbs.start("fill", study, tile, method=method, **chain)
            return job, gibbs, gibbs.tile
        if self.edges:
            _refuse("a GemanMcClure model", {"integrate": integrate})
            job, tile = study.start("fill", tile, solves=_REWEIGHTING_SOLVES)
            return job, Edges(self.edges, study.choice.fit_noise, tile, variance), tile
        solves = _NEWTON_SOLVES if self.counting else 1
        if not integrate:
            job, tile = study.start("fill", tile, solves=solves)
            return job, self._single(tile, variance), tile
        from gmrfscale.fitting.parameters import parameter_names
        from gmrfscale.inference.gaussian.integration import Integrated

        _refuse("integrate", self.options, _LINEAR)
        if study.choice.model:
            parameter_names(study.choice.model)
        job, tile = study.start("fill", tile, solves=solves * _DESIGN_SOLVES)
        return job, Integrated(self._single(tile, True)), tile

    def drawer(
        self,
        name: str,
        size: int,
        seed: int,
        tile: int | None,
        method: str | None = None,
        sweeps: int | None = None,
    ) -> tuple[Job, Drawer]:
        """Return the job of an operation on draws, and their source."""
        self._check_method(method, {} if self.edges else {"sweeps": sweeps})
        if method:
            from gmrfscale.inference.gibbs.estimator import Gibbs

            options: dict[str, Any] = {"sweeps": sweeps, "seed": seed, "size": size}
            return Gibbs.start(name, self.study, tile, method=method, **options)
        sweeps = check_count(
            "sweeps", DEFAULT_SWEEPS if sweeps is None else sweeps, most=MAX_SWEEPS
        )
        job, plain = Drawing.start(name, self.study, size, seed, tile)
        if self.edges:
            edges = Edges(self.edges, plain.choice.fit_noise, plain.tile, variance=False)
            return job, EdgeDrawing(edges, plain.tile, plain.size, plain.seed, plain.batch, sweeps)
        return job, LaplaceDrawing.of(plain) if self.counting else plain

    def _single(self, tile: int, variance: bool) -> Exact | Laplace:
        choice = self.study.choice
        return Laplace(choice, tile) if self.counting else Exact(choice, tile, variance)

    def _check_method(self, method: str | None, chain: dict[str, Any]) -> None:
        check_choice("method", method, METHODS)
        if method:
            others = {"likelihood": self.counting, "A GemanMcClure model": self.edges}
            _refuse(f"method={method!r}", others)
        elif given := [name for name in ("sweeps", "chains") if chain.get(name) is not None]:
            raise InputError(
                f"{given[0]} is for Markov chains, and this answer needs none. Leave it out, or "
                'choose method="gibbs" or "block-gibbs".'
            )
        # Presence is often stored as two classes, and no other code passes as a count of one trial.
        if not (self.counting and self.counting.likelihood.name == "binomial"):
            self.study.refuse_classes()

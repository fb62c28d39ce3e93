"""The spatial step, which `segment` and `regularize` share."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from gmrfscale._version import __version__
from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.errors import ConvergenceWarning
from gmrfscale.inference.labels.accuracy import count_pairs, score
from gmrfscale.inference.labels.field import ClassLikelihood, Image, Neighbourhood, PottsPosterior
from gmrfscale.inference.labels.held_out import UNCALIBRATED
from gmrfscale.inference.labels.labelling import Labelling, infer
from gmrfscale.inference.labels.patches import no_data
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.inference.labels.spatial import SpatialStep
from gmrfscale.inference.labels.truth import Truth
from gmrfscale.io.raster import Raster
from gmrfscale.models.classifier import Legend
from gmrfscale.operations.label_results import as_dataset

_MOST_UNSETTLED = {"gibbs": 0.02, "icm": 0.001, "kernel": 0.0}


@dataclass(frozen=True)
class Mapping:
    """A staged raster and its likelihood. `named` is false if the classes are only clusters."""

    job: Job
    raster: Raster
    image: Image
    likelihood: ClassLikelihood
    legend: Legend
    tile: int
    dim: str | None = None
    named: bool = True
    training: Source | None = None

    def run(
        self, operation: str, settings: Settings, step: SpatialStep, reference: Truth | None
    ) -> xr.Dataset:
        """Label every tile, and score the map."""
        job, image, classes = self.job, self.image, len(self.legend)
        settings.check_loss(classes)
        codes = None if reference is None else job.stage("reference", reference.codes)
        settings = replace(settings, beta=step.beta, smoothing=step.smoothing)
        warn_unless_settled(step.settled)
        spatial = step.smoothing, Neighbourhood(settings.neighbours, image.guide, step.steps)
        field = PottsPosterior(image, self.likelihood, classes, *spatial, step.pooling)
        labelling = infer(job, self.raster.grid, field, settings, self.tile)
        if not labelling.pixels.any():
            raise no_data(image)
        result = as_dataset(job, self.raster, labelling, self.legend, self.dim)
        result.attrs |= self._announce(operation, settings, labelling)
        result.attrs |= {"calibration": UNCALIBRATED} | (step.report or {})
        if step.pooling is not None:
            result.attrs["pooling_radius"] = step.pooling.radius
        if reference is None or codes is None:
            return result
        pairs = count_pairs(job, labelling.arrays["label"], reference, codes, self.training)
        scores = score(pairs, reference, self.legend, result.class_area, named=self.named)
        return result.assign(scores.data_vars).assign_attrs(scores.attrs)

    def _announce(self, operation: str, settings: Settings, found: Labelling) -> dict[str, Any]:
        converged = found.unsettled <= _MOST_UNSETTLED[settings.method]
        if not converged:
            warnings.warn(
                f"After {found.sweeps} sweeps, {found.unsettled:.1%} of the pixels are still "
                "changing class. Raise sweeps (--sweeps), or lower beta.",
                ConvergenceWarning,
                stacklevel=4,
            )
        kept = ("method", "beta", "smoothing", "neighbours", "seed")
        return {
            "gmrfscale_operation": operation,
            "gmrfscale_version": __version__,
            **{name: getattr(settings, name) for name in kept},
            "sweeps": found.sweeps,
            "unsettled": float(found.unsettled),
            "converged": int(converged),
        }


def warn_unless_settled(settled: bool) -> None:
    if not settled:
        warnings.warn(
            "The parameters were still drifting when their fit stopped. The map is usable but may "
            "not be the best: give beta, or ask for fewer classes.",
            ConvergenceWarning,
            stacklevel=4,
        )

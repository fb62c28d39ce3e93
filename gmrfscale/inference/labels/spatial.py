"""Choosing the spatial step for a fixed likelihood, with no training data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.inference.labels.field import ClassLikelihood, Image
from gmrfscale.inference.labels.patches import Budget, Patches, reproducibly, sample_patches
from gmrfscale.inference.labels.settings import Settings
from gmrfscale.models.pooling import Pooling
from gmrfscale.solvers.potts import choose_range, fit_beta, smoothed

_PATCH_PIXELS = 1 << 17
_NEAR, _WIDE = 4, 16


@dataclass(frozen=True)
class SpatialStep:
    """What was chosen. `steps` are the guide's typical differences, by band, and `report` holds
    attributes for the result."""

    beta: float
    smoothing: float
    steps: np.ndarray | None = None
    settled: bool = True
    pooling: Pooling | None = None
    report: dict[str, Any] | None = None

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"pooling": self.pooling and vars(self.pooling)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "SpatialStep":
        return cls(**record | {"pooling": record["pooling"] and Pooling(**record["pooling"])})


def sample_for_fits(job: Job, image: Image, classes: int, *, wide: bool = False) -> Patches:
    """Sample the raster. `wide` leaves room for a kernel round each cell."""
    budget = Budget.of(_PATCH_PIXELS, _WIDE if wide else _NEAR, max(image.slices, classes))
    return sample_patches(job, image, budget)[0]


def is_open(settings: Settings) -> bool:
    """Return whether the strength of the method is left to the data."""
    return (settings.smoothing if settings.method == "kernel" else settings.beta) is None


def needs_margin(settings: Settings) -> bool:
    return settings.method == "kernel" or bool(settings.smoothing)


def fit_step(patches: Patches, likelihood: ClassLikelihood, settings: Settings) -> SpatialStep:
    """Fill in beta by pseudo-likelihood, or the kernel method's range."""
    step = SpatialStep(settings.beta or 0.0, settings.smoothing or 0.0, patches.steps)
    if not is_open(settings):
        return step
    with reproducibly():
        weights, lattice = patches.weights(likelihood), patches.lattice(settings.neighbours)
        if settings.method == "kernel":
            smoothing, beta = choose_range(weights, patches.core, lattice, settings.beta)
            return replace(step, smoothing=smoothing, beta=beta)
        beta, settled = fit_beta(smoothed(weights, step.smoothing), patches.core, lattice)
    return replace(step, beta=beta, settled=settled)


def choose_step(
    job: Job, image: Image, likelihood: ClassLikelihood, classes: int, settings: Settings
) -> SpatialStep:
    """Run `fit_step`, reading the raster only if there is something to fit."""
    if not is_open(settings) and image.guide is None:
        return SpatialStep(settings.beta or 0.0, settings.smoothing or 0.0)
    patches = sample_for_fits(job, image, classes, wide=needs_margin(settings))
    return fit_step(patches, likelihood, settings)

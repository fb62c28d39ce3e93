"""The data of a label field, as tile functions read them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.io.align import align, domain_mask
from gmrfscale.io.raster import Raster
from gmrfscale.kernels.classes import kernel_reach
from gmrfscale.solvers.potts import Lattice, edge_strengths, smoothed
from gmrfscale.windows import Shape, Window


@dataclass(frozen=True)
class Image:
    """Bands or probabilities, the domain if there is one, and the `guide` that shows edges."""

    values: Source
    layers: int
    shape: Shape
    wrap: bool = False
    domain: Source | None = None
    guide: Source | None = None

    @classmethod
    def stage(cls, job: Job, raster: Raster, domain: Any, edges: Any) -> "Image":
        """`edges` is False, True for the raster itself, or a raster."""
        inside = domain_mask(domain, raster)
        other = None if isinstance(edges, bool) else align(edges, raster.grid, what="edges")
        values = job.stage("values", raster.values)
        guide = (values if edges else None) if other is None else job.stage("guide", other)
        mask = None if inside is None else job.stage("domain", inside)
        return cls(values, len(raster.values), raster.grid.shape, raster.grid.wraps, mask, guide)

    def around(self, window: Window, halo: int) -> Window:
        return window.grow(halo, self.shape, self.wrap)

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and the pixels of the field: the domain, or else those with data."""
        values = self.values.read(window)
        if self.domain is None:
            return values, ~np.isnan(values).all(axis=0)
        inside = self.domain.read(window)
        np.copyto(values, np.nan, where=~inside)
        return values, inside


class ClassLikelihood(Protocol):
    """Turns a window of an `Image` into single-precision weights of at most 1, a layer a class."""

    @property
    def reach(self) -> int:
        """How far a pixel's weights depend on other pixels."""

    def __call__(self, values: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class PottsPosterior:
    """A Potts posterior but for beta. `steps` are the guide's typical differences, by band."""

    image: Image
    likelihood: ClassLikelihood
    classes: int
    smoothing: float
    neighbours: int
    steps: np.ndarray | None

    def weights(self, window: Window) -> np.ndarray:
        """Return the classes' weights, which are all 0 outside the field."""
        outer = self.image.around(window, self.likelihood.reach + kernel_reach(self.smoothing))
        values, inside = self.image.read(outer)
        weights = self.likelihood(values)
        if not inside.all():
            weights *= inside
        return np.ascontiguousarray(smoothed(weights, self.smoothing)[:, *window.within(outer)])

    def lattice(self, window: Window) -> Lattice:
        if self.image.guide is None or self.steps is None:
            return Lattice(self.neighbours)
        guide = self.image.guide.read(window)
        return Lattice(self.neighbours, edge_strengths(guide, self.steps, self.neighbours))

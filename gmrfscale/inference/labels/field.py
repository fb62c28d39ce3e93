"""The data of a label field, as tile functions read them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Source
from gmrfscale.io.align import align, domain_mask
from gmrfscale.io.raster import Raster
from gmrfscale.kernels.classes import kernel_reach, normalise
from gmrfscale.models.pooling import Pooling
from gmrfscale.solvers.potts import Lattice, edge_strengths, smoothed
from gmrfscale.windows import Shape, Window

_MOST_GUIDE_BANDS = 16


@dataclass(frozen=True)
class Image:
    """Bands or probabilities, the domain if there is one, and the `guide` that shows edges."""

    values: Source
    slices: int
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

    @property
    def edge_source(self) -> str:
        return "none" if self.guide is None else "own" if self.guide is self.values else "other"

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
    """Turns a window of an `Image` into single-precision class weights of at most 1."""

    @property
    def reach(self) -> int:
        """How far a pixel's weights depend on other pixels."""

    def __call__(self, values: np.ndarray) -> np.ndarray: ...


def as_probabilities(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Normalise class weights in place. Pixels with no `values` get equal probabilities."""
    if np.isnan(values[0]).any():
        weights[:, np.isnan(values).all(axis=0)] = 1
    return normalise(weights)


@dataclass(frozen=True)
class Neighbourhood:
    """A pixel's 4 or 8 `neighbours`, and the guide image with its typical `steps`, by band."""

    neighbours: int
    guide: Source | None = None
    steps: np.ndarray | None = None

    def lattice(self, window: Window) -> Lattice:
        if self.guide is None or self.steps is None:
            return Lattice(self.neighbours)
        strengths = edge_strengths(self.guide.read(window), self.steps, self.neighbours)
        return Lattice(self.neighbours, strengths)

    def scaled_guide(self, window: Window) -> np.ndarray | None:
        """Return some of the guide's bands that vary, in units of their typical steps."""
        if self.guide is None or self.steps is None:
            return None
        used = np.flatnonzero(np.isfinite(self.steps))
        used = used[:: -(-len(used) // _MOST_GUIDE_BANDS) or 1]
        guide = self.guide.read(window)[used]
        return np.divide(guide, self.steps[used, None, None], out=guide).astype("f4", copy=False)


@dataclass(frozen=True)
class PottsPosterior:
    """A Potts posterior but for beta. `stored` holds its weights, if a pass has computed them."""

    image: Image
    likelihood: ClassLikelihood
    classes: int
    smoothing: float
    neighbourhood: Neighbourhood
    pooling: Pooling | None = None
    stored: Source | None = None

    def weights(self, window: Window) -> np.ndarray:
        """Return the classes' weights, which are all 0 outside the field."""
        if self.stored is not None:
            return self.stored.read(window)
        reach = kernel_reach(self.smoothing) + (self.pooling.reach if self.pooling else 0)
        outer = self.image.around(window, self.likelihood.reach + reach)
        values, inside = self.image.read(outer)
        weights = self.likelihood(values)
        if self.pooling is not None:
            guide = self.neighbourhood.scaled_guide(outer)
            weights = self.pooling(as_probabilities(weights, values), inside, guide)
        if not inside.all():
            weights *= inside
        return np.ascontiguousarray(smoothed(weights, self.smoothing)[:, *window.within(outer)])

"""The grid that a field lives on, and the windows of it on which a prior is evaluated."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from gmrfscale.models.lattice import Metric, laplacian_parts
from gmrfscale.windows import Shape, Window


@dataclass(frozen=True)
class Geometry:
    """The rows and columns of a grid. With `wrap`, its last column touches its first."""

    shape: Shape
    wrap: bool = False


@dataclass(frozen=True, eq=False)
class Region:
    """The pixels marked in `domain`, which covers one `window` of a `geometry`."""

    geometry: Geometry
    window: Window
    domain: np.ndarray
    _parts: dict[int, tuple[sp.csr_array, np.ndarray]] = field(default_factory=dict, init=False)

    @classmethod
    def plain(cls, domain: np.ndarray) -> "Region":
        """Return a mask as a whole grid of unit squares."""
        rows, cols = domain.shape
        return cls(Geometry((rows, cols)), Window(0, rows, 0, cols), domain)

    def laplacian(self, metric: Metric, shift: float = 0.0) -> sp.csr_array:
        """Return shift + L. Metrics whose cross terms have one sign give one sparsity pattern."""
        if (turn := int(np.sign(metric.cross))) not in self._parts:
            self._parts[turn] = laplacian_parts(self.domain, turn)
        return metric.combine(*self._parts[turn], shift)

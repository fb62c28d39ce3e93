"""The families of models that a fit compares, each parametrised by a vector of order one.

The vector holds the logarithm of an amplitude, the family's lengths, two numbers for the anisotropy
if it is fitted, and the logarithm of the noise over the amplitude if that is. The amplitude is the
sd of pixels within a small block, which the data fix far better than they fix sigma.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gmrfscale.io.grid import Grid
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import MAX_RATIO, Matern, TwoScale
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.spectral import variance_within
from gmrfscale.solvers.patch import Candidate

FAMILIES = ("matern", "two-scale", "matern3", "intrinsic1", "intrinsic2")
# The intrinsic models are limits of "two-scale" that fail on an island with no observation.
COMPARED = FAMILIES[:3]

SHORTEST_RANGE = 0.5
# Past these, the precision of a wide gap is singular to working accuracy.
_LONGEST = {"matern": 4000.0, "two-scale": 20_000.0, "matern3": 200.0}
_LONGEST_SHORT_RANGE = 1000.0
# The short range is sqrt(exp(2 x) - _SOFTENING^2), so that the first-order limit is near at hand.
_SOFTENING = 0.7
_MOST_STRETCH = math.log(8)
_NOISE_BOUNDS = -6.0, 4.0

Stretch = tuple[float, float]


def pixel_stretch(grid: Grid) -> Stretch:
    """Return log(ratio) (cos, sin)(2 angle) of a field whose ranges are equal in map units."""
    if grid.transform is None:
        return 0.0, 0.0
    a, b, _, d, e, _ = grid.transform[:6]
    steps = np.array([[a, -b], [d, -e]])  # Map vectors of one pixel rightwards and upwards.
    squares, axes = np.linalg.eigh(steps.T @ steps)
    size, angle = math.log(squares[1] / squares[0]) / 2, math.atan2(axes[1, 0], axes[0, 0])
    return (size * math.cos(2 * angle), size * math.sin(2 * angle)) if size > 1e-3 else (0.0, 0.0)


def ground_stretch(grid: Grid) -> Stretch:
    """Return the same for an isotropic field: one whose ranges are equal on the ground."""
    height, width = grid.pixel_size
    if grid.geographic:
        latitude = grid.to_map(grid.shape[0] / 2, grid.shape[1] / 2)[1]
        width *= max(math.cos(math.radians(latitude)), 0.2)
    return math.log(height / width), 0.0


@dataclass(frozen=True)
class Space:
    """The parameter space of one family, for a raster `extent` pixels long.

    `stretch` is the anisotropy that the pixels' shape gives; a fitted one adds to it. The
    amplitude is `unit` times the exponential of the first number, in blocks of `block` pixels;
    with a `block` of 0 it is sigma. `amplitudes` bounds that number.
    """

    family: str
    extent: int
    unit: float = 1.0
    block: int = 4
    stretch: Stretch = (0.0, 0.0)
    anisotropy: bool = False
    noise: bool = False
    amplitudes: tuple[float, float] = (-30.0, 30.0)

    @property
    def lengths(self) -> int:
        return {"two-scale": 2, "matern": 1, "matern3": 1}.get(self.family, 0)

    @property
    def turns(self) -> slice:
        """Where the anisotropy is in the vector."""
        return slice(
            1 + self.lengths, 1 + self.lengths + 2 * bool(self.anisotropy and self.lengths)
        )

    @property
    def bounds(self) -> np.ndarray:
        """Return the least vector and the greatest."""
        limits = [self.amplitudes]
        if self.lengths:
            longest = min(max(8.0 * self.extent, 32.0), _LONGEST[self.family])
            if self.lengths == 2:
                shortest = math.hypot(0.1, _SOFTENING)
                limits.append((math.log(shortest), math.log(min(longest, _LONGEST_SHORT_RANGE))))
            limits.append((math.log(SHORTEST_RANGE), math.log(longest)))
            limits += [(-_MOST_STRETCH, _MOST_STRETCH)] * (2 * self.anisotropy)
        return np.array(limits + [_NOISE_BOUNDS] * self.noise).T

    def vector(self, *ranges: float, noise: float = 0.1) -> np.ndarray:
        """Return the vector of unit amplitude with the last of these ranges that it has use for."""
        x = np.zeros(self.bounds.shape[1])
        x[1 : 1 + self.lengths] = np.log(ranges[len(ranges) - self.lengths :])
        if self.noise:
            x[-1] = math.log(noise)
        return x.clip(*self.bounds)

    def rougher(self, x: np.ndarray, shorter: float, longer: float) -> np.ndarray:
        """Return a two-scale vector with its ranges further apart, by these logarithms."""
        x = x.copy()
        x[1:3] = np.sort(x[1:3]) + np.array([-shorter, longer])
        return x.clip(*self.bounds)

    def widened(self, x: np.ndarray) -> tuple["Space", np.ndarray]:
        """Return a two-scale model close to this Matérn model."""
        space = replace(self, family="two-scale")
        x = np.concatenate([x[:1], x[1] + np.array([-0.3, 0.3]), x[2:]])
        return space, x.clip(*space.bounds)

    def shape(self, x: np.ndarray) -> GaussianModel:
        """Return the model with a sigma of 1."""
        if not self.lengths:
            return Intrinsic(int(self.family[-1]))
        cos, sin = np.add(self.stretch, x[self.turns] if self.anisotropy else 0)
        ratio = min(math.exp(math.hypot(cos, sin)), MAX_RATIO)
        angle = math.degrees(math.atan2(sin, cos) / 2) % 180
        if self.lengths == 1:
            order = 3 if self.family == "matern3" else 2
            return Matern(math.exp(x[1]), order=order, ratio=ratio, angle=angle)
        short = math.sqrt(math.exp(2 * x[1]) - _SOFTENING**2)
        return TwoScale(short, math.exp(x[2]), ratio=ratio, angle=angle)

    def candidate(self, x: np.ndarray) -> Candidate:
        shape, amplitude = self.shape(x), self.unit * math.exp(x[0])
        sigma = amplitude / math.sqrt(variance_within(shape, self.block) if self.block else 1)
        noise = amplitude * math.exp(x[-1]) if self.noise else 0.0
        return Candidate(replace(shape, sigma=sigma), noise)  # type: ignore[call-arg]

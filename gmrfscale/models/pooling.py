"""Class evidence pooled over neighbourhoods of several sizes.

A classifier errs alike at neighbouring pixels, so a product of their probabilities counts one error
many times. Means over neighbourhoods do not, and a wide one can overturn a whole field:

    log weight[k] = offsets[k] + sum over scales s of weights[s] * log(FLOOR + m[s, k])
    m[s, k] = (1 - thinness[k]) * (the mean of p[k] at scale s) + thinness[k] * p[k]

A class as thin as a road is rare in every neighbourhood, so its `thinness` spares it the means.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfscale.errors import InputError
from gmrfscale.kernels.pyramid import level_reach, levels
from gmrfscale.models.features import read_array
from gmrfscale.models.predictors import relative_weights

FLOOR = 0.02
# The scales are the pixel itself, plain levels 1 to 5, then edge-avoiding levels 1 to 4.
PLAIN_LEVELS, GUIDED_LEVELS = 5, 4
SCALES = 1 + PLAIN_LEVELS + GUIDED_LEVELS
WIDEST_REACH = level_reach(PLAIN_LEVELS)
_REACHES = 2 ** np.r_[0 : PLAIN_LEVELS + 1, 1 : GUIDED_LEVELS + 1] - 1
_LARGEST = 1e3


def local_means(
    chances: np.ndarray, inside: np.ndarray, guide: np.ndarray | None, used: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the number of each scale that is `used`, and the probabilities' means at it."""
    if used[0]:
        yield 0, chances
    for first, count, image in ((1, PLAIN_LEVELS, None), (1 + PLAIN_LEVELS, GUIDED_LEVELS, guide)):
        depth = len(np.trim_zeros(used[first : first + count], "b"))
        for scale, means in enumerate(levels(chances, inside, depth, image), first):
            if used[scale]:
                yield scale, means


@dataclass(frozen=True, eq=False)
class Pooling:
    """A weight for each scale, an offset and a thinness for each class, and the `exponent` that
    calibrates the marginals of the Potts posterior."""

    weights: np.ndarray
    offsets: np.ndarray
    thinness: np.ndarray
    exponent: float = 1.0

    @classmethod
    def of(cls, weights: np.ndarray, offsets: np.ndarray, exponent: float = 1.0) -> "Pooling":
        """Return a pooling with no thin classes."""
        return cls(weights, offsets, np.zeros(len(offsets)), exponent)

    @property
    def reach(self) -> int:
        return int(_REACHES[self.weights > 0].max(initial=0))

    @property
    def radius(self) -> float:
        """The weighted mean of the scales' reaches, in pixels."""
        return round(float(self.weights @ _REACHES / (self.weights.sum() or 1)), 1)

    def tempered(self, power: float) -> "Pooling":
        """Return the pooling whose class weights are these to a power."""
        return replace(self, weights=power * self.weights, offsets=power * self.offsets)

    def __call__(
        self, chances: np.ndarray, inside: np.ndarray, guide: np.ndarray | None
    ) -> np.ndarray:
        """Return class weights of at most 1, for (classes, rows, columns) probabilities."""
        scores, term = np.empty_like(chances), np.empty_like(chances[0])
        scores[:] = self.offsets[:, None, None]
        for scale, means in local_means(chances, inside, guide, self.weights > 0):
            for score, mean, own, thin in zip(scores, means, chances, self.thinness, strict=True):
                if thin:
                    mean = mean * np.float32(1 - thin) + own * np.float32(thin)
                np.log(np.add(mean, np.float32(FLOOR), out=term), out=term)
                score += np.multiply(term, np.float32(self.weights[scale]), out=term)
        scores -= scores.max(axis=0)
        return relative_weights(scores)

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, form: dict[str, Any], classes: int) -> "Pooling":
        weights = read_array("pooling weights", form["weights"], SCALES)
        offsets = read_array("offsets", form["offsets"], classes)
        exponent = float(read_array("exponent", [form["exponent"]], 1, positive=True)[0])
        thinness = read_array("thinness", form["thinness"], classes)
        negative = np.r_[weights, thinness, 1 - thinness].min() < 0
        if negative or np.abs(np.r_[weights, offsets, exponent]).max() > _LARGEST:
            raise InputError("The classifier's pooling is out of range. Save the classifier again.")
        return cls(weights, offsets, thinness, exponent)

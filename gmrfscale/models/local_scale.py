"""The law of a scale that varies over the raster.

Given the observations, a stationary field has the mean m and the covariance S. With a local scale
it has the same mean and the covariance D S D, for a diagonal D whose logarithm is linear in
features of the data around each pixel. The law holds the coefficients, and serves other scenes too.
"""

from dataclasses import dataclass

import numpy as np

from gmrfscale.errors import InputError, check_choice, check_number

_PIXEL_FEATURES = (
    "constant",
    "roughness_2",
    "roughness_8",
    "roughness_32",
    "slope_1",
    "observed_2",
    "observed_8",
    "contrast",
    "near_roughness_2",
    "near_roughness_8",
    "near_slope_4",
)
FEATURES = {
    "pixels": _PIXEL_FEATURES,
    "stack": (*_PIXEL_FEATURES, "change"),
    "points": ("constant", "roughness_near", "roughness_wide", "level"),
}
LEAST_SCALE, MOST_SCALE = 0.02, 50.0


@dataclass(frozen=True)
class LocalScale:
    """The `coefficients` of the `FEATURES` of one `kind` of data.

    `reference` is what the features are relative to. For pixels it is the mean squared difference
    of neighbours; for a stack, the usual change between dates; for points, the mean squared
    standardised residual, with their mean and their sd. `gain` is the held-out score's improvement.
    """

    kind: str
    coefficients: dict[str, float]
    reference: list[float]
    gain: float = 0.0

    def __post_init__(self) -> None:
        check_choice("The kind of the local scale", self.kind, tuple(FEATURES))
        size = 3 if self.kind == "points" else 1
        if set(self.coefficients) != set(FEATURES[self.kind]) or len(self.reference) != size:
            raise InputError("The model's local scale is incomplete. Fit again.")
        for number in (*self.coefficients.values(), *self.reference, self.gain):
            check_number("Each number of the local scale", number)
        for number in self.reference[::2]:
            check_number("The reference of the local scale", number, above=0)

    @classmethod
    def of(cls, entries: object) -> "LocalScale":
        """Return the law that a model's record holds."""
        try:
            return cls(**entries)  # type: ignore[arg-type]
        except (TypeError, AttributeError):
            raise InputError("The model's local scale is malformed. Fit again.") from None

    @classmethod
    def fitted(
        cls, kind: str, vector: np.ndarray, reference: list[float], gain: float
    ) -> "LocalScale":
        return cls(kind, dict(zip(FEATURES[kind], vector.tolist(), strict=True)), reference, gain)

    def scale(self, features: np.ndarray) -> np.ndarray:
        """Return the factor on the standard deviation, from features along the first axis."""
        vector = np.array([self.coefficients[name] for name in FEATURES[self.kind]], features.dtype)
        return np.exp(np.tensordot(vector, features, 1).clip(*np.log([LEAST_SCALE, MOST_SCALE])))

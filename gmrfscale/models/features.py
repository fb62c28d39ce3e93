"""The features that classifiers see: standardised bands, components and neighbourhood means."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_count, check_number
from gmrfscale.kernels import classes as kernels
from gmrfscale.kernels.potts import MAX_BETA
from gmrfscale.kernels.pyramid import level_reach, levels

MAX_BANDS = 1024
MAX_SMOOTHING = 32.0
CONTEXT_REACH = 1 + level_reach(4)
# In standard deviations. An untagged fill value must not overflow single precision.
_FURTHEST = 1e6
_TEXTURES = 3


def check_spatial(name: str, value: Any) -> float:
    """Return beta, or the standard deviation of a kernel, as a number within its limits."""
    number = check_number(name, value, least=0)
    if number > (most := MAX_BETA if name == "beta" else MAX_SMOOTHING):
        raise InputError(f"{name} can be at most {most:g}; it is {number:g}.")
    return number


@dataclass(frozen=True, eq=False)
class Features:
    """How bands become features: (bands[used] - centre) / scale, smoothed, then projected.

    `components` is (features, used bands), or None to keep them all. With components, missing
    bands are predicted from the others by their `correlation`.
    """

    bands: int
    used: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    smoothing: float = 0.0
    components: np.ndarray | None = None
    correlation: np.ndarray | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Turn (bands, rows, columns) into single-precision features, NaN where missing."""
        standard = np.empty((len(self.used), *values.shape[1:]), np.float32)
        for out, band, centre, scale in zip(
            standard, self.used, self.centre, self.scale, strict=True
        ):
            np.clip((values[band] - centre) / scale, -_FURTHEST, _FURTHEST, out=out)
            if self.smoothing:
                _smooth_band(out, self.smoothing)
        if self.components is None or self.correlation is None:
            return standard
        projected = project(fill_bands(standard, self.correlation), self.components)
        projected[:, np.isnan(standard).all(axis=0)] = np.nan
        return projected

    def to_bands(self, features: np.ndarray) -> np.ndarray:
        """Return (n, features) points in the units of the bands, NaN for those not used."""
        standard = features if self.components is None else features @ self.components
        points = np.full((len(features), self.bands), np.nan)
        points[:, self.used] = self.centre + self.scale * standard
        return points


def _smooth_band(band: np.ndarray, sd: float) -> None:
    present = ~np.isnan(band)
    total, weight = kernels.smooth(np.stack([np.where(present, band, 0), present]), sd)
    np.divide(total, weight, out=band, where=present)


def fill_bands(standard: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Replace missing standardised bands by their means given the pixel's other bands."""
    if not (gaps := np.isnan(standard)).any():
        return standard
    filled, partial = np.where(gaps, np.float32(0), standard), gaps.any(axis=0) & ~gaps.all(axis=0)
    incomplete = np.ascontiguousarray(standard[:, partial], float)
    kernels.impute(incomplete, np.linalg.inv(correlation))
    filled[:, partial] = incomplete
    return filled


def project(bands: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Return ``components @ bands`` at each pixel, summed in a fixed order."""
    flat, zeros = bands.reshape(len(bands), -1), np.zeros(len(components))
    rows = kernels.scores(flat, components, zeros, np.empty((0, 0, 0)), np.empty((0, 0)), False)
    return rows.reshape(-1, *bands.shape[1:])


def context_size(components: int) -> int:
    """Return the number of `context_features`."""
    return 4 * components + 2 * min(components, _TEXTURES)


def context_features(components: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the components, their local means at three scales, and their roughness at two."""
    fine, _, middle, coarse = levels(components, inside, 4)
    _, near, _, far = levels(np.abs(components[:_TEXTURES] - fine[:_TEXTURES]), inside, 4)
    return np.concatenate([components, fine, middle, coarse, near, far])


def read_array(name: str, values: Any, *shape: int, positive: bool = False) -> np.ndarray:
    """Check an array of a stored classifier."""
    try:
        array = np.array(values, float)
        usable = array.shape == shape and np.isfinite(array).all()
        if usable and positive:
            usable = (array > 0).all() if len(shape) == 1 else np.linalg.cholesky(array).any()
    except (TypeError, ValueError):
        usable = False
    if not usable:
        kind = ("positive " if len(shape) == 1 else "positive definite, ") if positive else ""
        raise InputError(
            f"The classifier's {name} must be {kind}finite numbers in the shape {shape}. "
            "Save the classifier again."
        )
    return array


def read_features(
    bands: Any,
    used: Any,
    centre: Any,
    scale: Any,
    smoothing: Any,
    components: Any,
    correlation: Any,
) -> Features:
    """Check the features of a stored classifier."""
    bands, size = check_count("bands", bands, most=MAX_BANDS), len(used)
    used = np.array([check_count("A used band", band, least=0, most=bands - 1) for band in used])
    if components is not None:
        components = read_array("components", components, len(components), size)
        correlation = read_array("correlation", correlation, size, size, positive=True)
    centre, scale = (
        read_array("centre", centre, size),
        read_array("scale", scale, size, positive=True),
    )
    smoothing = check_spatial("band_smoothing", smoothing)
    return Features(bands, used, centre, scale, smoothing, components, correlation)

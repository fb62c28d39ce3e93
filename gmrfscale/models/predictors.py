"""Per-pixel classifiers: Gaussian classes, a forest, or a scikit-learn estimator."""

import base64
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from gmrfscale.errors import InputError
from gmrfscale.kernels import classes as kernels
from gmrfscale.kernels import trees
from gmrfscale.models.features import read_array

MAX_NODES = 1 << 22
_MAX_TREES = (1 << 15) - 1
# Smaller likelihood ratios count as 0: they would be subnormal numbers, which are slow.
_LEAST_SCORE = -60


def relative_weights(scores: np.ndarray) -> np.ndarray:
    """Exponentiate, in place, scores whose largest at each pixel is 0."""
    kept = scores > _LEAST_SCORE
    np.exp(np.maximum(scores, _LEAST_SCORE, out=scores), out=scores)
    return np.multiply(scores, kept, out=scores)


@dataclass(frozen=True, eq=False)
class Gaussians:
    """(classes, features) means, one covariance for all or one each, and the classes' priors."""

    means: np.ndarray
    covariances: np.ndarray
    priors: np.ndarray

    def scores(self, features: np.ndarray, *, relative: bool = True) -> np.ndarray:
        """Return log(prior * density of the features that are present), up to a constant."""
        flat, gaps = features.reshape(len(features), -1), np.isnan(features)
        roots = np.linalg.inv(np.linalg.cholesky(self.covariances))
        precisions = roots.transpose(0, 2, 1) @ roots
        slopes = (precisions @ self.means[..., None])[..., 0]
        offsets = np.log(self.priors) + np.linalg.slogdet(roots)[1]
        offsets -= (slopes * self.means).sum(axis=1) / 2
        added, empty = np.empty((0, 0)), gaps.all(axis=0)
        if (partial := (gaps.any(axis=0) & ~empty).ravel()).any():
            added = np.zeros((len(slopes), flat.shape[1]))
            incomplete = np.ascontiguousarray(flat[:, partial])
            added[:, partial] = kernels.gap_scores(incomplete, precisions, slopes)
        own = np.ascontiguousarray(roots[: len(roots) if len(roots) > 1 else 0])
        result = kernels.scores(flat, slopes, offsets, own, added, relative)
        result[:, np.flatnonzero(empty)] = np.log(self.priors / self.priors.max())[:, None]
        return result.reshape(-1, *empty.shape)

    def weights(self, features: np.ndarray) -> np.ndarray:
        """Return each class's probability over that of the pixel's likeliest class."""
        return relative_weights(self.scores(features))

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        return kernels.normalise(self.weights(features))

    def to_dict(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, form: dict[str, Any], classes: int, size: int, kind: str) -> "Gaussians":
        groups = 1 if kind == "lda" else classes
        return cls(
            read_array("means", form["means"], classes, size),
            read_array("covariances", form["covariances"], groups, size, size, positive=True),
            read_array("priors", form["priors"], classes, positive=True),
        )


@dataclass(frozen=True, eq=False)
class Forest:
    """Decision trees on the 16-bit values of (features - centre) * gain. See `kernels.trees`."""

    classes: int
    centre: np.ndarray
    gain: np.ndarray
    tests: np.ndarray
    thresholds: np.ndarray

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, int]:
        return trees.link(self.tests)

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Return the share of the trees that vote for each class, for (features, n) values."""
        nodes = self.tests, self.thresholds, self._links
        return trees.votes(features, self.centre, self.gain, *nodes, self.classes)

    def to_dict(self) -> dict[str, Any]:
        """The nodes are little-endian int16, the tests first, compressed by zlib, in base 64."""
        nodes = np.stack([self.tests, self.thresholds]).astype("<i2").tobytes()
        text = base64.b64encode(zlib.compress(nodes)).decode()
        return {"centre": self.centre.tolist(), "gain": self.gain.tolist(), "nodes": text}

    @classmethod
    def from_dict(cls, form: dict[str, Any], classes: int, size: int, kind: str) -> "Forest":
        damaged = InputError("The classifier's forest is damaged. Save the classifier again.")
        try:
            unpacker = zlib.decompressobj()
            nodes = unpacker.decompress(base64.b64decode(form["nodes"]), 4 * MAX_NODES)
            tests, thresholds = np.frombuffer(nodes, "<i2").astype(np.int16).reshape(2, -1)
        except (TypeError, ValueError, zlib.error):
            raise damaged from None
        centre, gain = (read_array(n, form[n], size).astype(np.float32) for n in ("centre", "gain"))
        forest = cls(classes, centre, gain, tests, thresholds)
        # The kernel checks no bounds.
        roots, _, depth = forest._links
        whole = unpacker.eof and depth >= 0 and 0 < len(roots) <= _MAX_TREES
        if not whole or tests.min() < -classes or tests.max() >= size:
            raise damaged
        return forest


@dataclass(frozen=True, eq=False)
class Estimator:
    """A fitted scikit-learn classifier, which sees ``centre + scale * features``."""

    fitted: Any
    classes: int
    centre: np.ndarray
    scale: np.ndarray

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """Use ``predict_proba``, or else a softmax of ``decision_function``, or else votes."""
        if not features.shape[1]:
            return np.empty((self.classes, 0), np.float32)
        pixels, found = self.centre + self.scale * features.T, None
        if hasattr(self.fitted, "predict_proba"):
            found = self.fitted.predict_proba(pixels)
        elif hasattr(self.fitted, "decision_function"):
            scores = self.fitted.decision_function(pixels)
            found = softmax(np.column_stack([0 * scores, scores]) if scores.ndim < 2 else scores, 1)
        if found is None or found.shape[1] != self.classes:
            found = self.fitted.predict(pixels)[:, None] == np.arange(self.classes)
        if not np.isfinite(found).all():
            raise InputError(
                f"{type(self.fitted).__name__} gives probabilities that are not finite. Check its "
                "settings, or choose another classifier."
            )
        return np.ascontiguousarray(found.T, np.float32)

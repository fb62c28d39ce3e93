"""What `segment` fits and saves: the classes' names, a classifier and its spatial settings."""

import colorsys
import re
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from gmrfscale.errors import InputError, check_choice, check_count
from gmrfscale.kernels.classes import kernel_reach
from gmrfscale.kernels.potts import MAX_CLASSES
from gmrfscale.models.base import Model
from gmrfscale.models.ensemble import Ensemble
from gmrfscale.models.features import Features, check_spatial, read_features
from gmrfscale.models.pooling import Pooling
from gmrfscale.models.predictors import Gaussians

MAX_CODE = 2**31 - 2
_INPUT_NAMES = {
    "bands": "bands",
    "filled": "bands",
    "local": "local means",
    "components": "components",
    "context": "neighbourhoods",
}
_GAUSSIAN_KINDS = ("lda", "qda", "mixture")
_ENSEMBLE_KINDS = ("lda", "qda", "forest", "blend", "estimator")


def _colour(number: int) -> str:
    """Step round the hues by the golden angle, so that any first few are far apart."""
    hue, lightness = (0.58 + 0.381966 * number) % 1, (0.42, 0.62, 0.32, 0.75)[number // 4 % 4]
    return "#" + bytes(round(255 * c) for c in colorsys.hls_to_rgb(hue, lightness, 0.62)).hex()


@dataclass(frozen=True)
class Legend:
    """The code, name and ``#rrggbb`` colour of each class. Names and colours have defaults."""

    codes: Any
    names: Any = None
    colors: Any = None

    def __post_init__(self) -> None:
        codes = [check_count("A class code", c, least=-MAX_CODE, most=MAX_CODE) for c in self.codes]
        names = [str(name) for name in self.names or (f"class {code}" for code in codes)]
        colors = [str(colour) for colour in self.colors or map(_colour, range(len(codes)))]
        if not len(set(codes)) == len(codes) == len(names) == len(colors):
            raise InputError(f"Each class needs its own code, a name and a colour: {codes}.")
        if not all(re.fullmatch("#[0-9a-fA-F]{6}", colour) for colour in colors):
            raise InputError(f"Class colours must be written #rrggbb, not {colors}.")
        vars(self).update(codes=tuple(codes), names=tuple(names), colors=tuple(colors))

    def __len__(self) -> int:
        return len(self.codes)


@dataclass(frozen=True, eq=False, repr=False)
class Classifier(Model):
    """What `segment` fitted, with the spatial settings that it chose.

    Format version 1 classifies with `gaussians`. Version 2 has an `ensemble` for that, and a
    `pooling`; its `gaussians` are LDA's, and give the classes' means.
    """

    format_versions: ClassVar[tuple[int, ...]] = (1, 2)

    kind: str
    legend: Legend
    features: Features
    gaussians: Gaussians
    beta: float = 0.0
    smoothing: float = 0.0
    neighbours: int = 4
    edges: bool = False
    fit: dict[str, Any] = field(default_factory=dict)
    ensemble: Ensemble | None = None
    pooling: Pooling | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, _ENSEMBLE_KINDS if self.ensemble else _GAUSSIAN_KINDS)
        check_choice("neighbours", self.neighbours, (4, 8))
        self._set(**{n: check_spatial(n, getattr(self, n)) for n in ("beta", "smoothing")})
        if not isinstance(self.fit, dict) or not isinstance(self.edges, bool):
            raise InputError("The classifier's fit or edges is damaged. Save the classifier again.")
        if not isinstance(self.features, Features):
            try:
                self._read_parts(vars(self))
            except KeyError as error:
                raise InputError(f"The classifier lacks {error}. Save it again.") from None
        check_count("The number of classes", len(self.legend), least=2, most=MAX_CLASSES)

    def _read_parts(self, form: dict[str, Any]) -> None:
        features, legend = read_features(**form["features"]), Legend(**form["legend"])
        size = len(features.used if features.components is None else features.components)
        ensemble, pooling, classes = form["ensemble"], form["pooling"], len(legend)
        kind = self.kind if ensemble is None else "lda"
        self._set(
            features=features,
            legend=legend,
            gaussians=Gaussians.from_dict(form["gaussians"], classes, size, kind),
            ensemble=None if ensemble is None else Ensemble.from_dict(ensemble, classes, size),
            pooling=None if pooling is None else Pooling.from_dict(pooling, classes),
        )

    def __repr__(self) -> str:
        return (
            f"Classifier({self.kind}, {len(self.legend)} classes, {self.features.bands} bands, "
            f"beta={self.beta:.3g}, smoothing={self.smoothing:g}, "
            f"band_smoothing={self.features.smoothing:g})"
        )

    @property
    def description(self) -> str:
        """The kind, or the members of a blend with their weights."""
        members = self.ensemble.members if self.ensemble else ()
        if len(members) < 2:
            return members[0].kind if members else self.kind
        return ", ".join(
            f"{member.weight:.0%} {member.kind} on {_INPUT_NAMES[member.inputs]}"
            for member in members
        )

    @property
    def format_version(self) -> int:
        return 1 if self.ensemble is None and self.pooling is None else 2

    def to_dict(self) -> dict[str, Any]:
        form = {k: v for k, v in super().to_dict().items() if v is not None}
        for name in ("legend", "features"):
            form[name] = {
                key: value.tolist() if isinstance(value, np.ndarray) else value
                for key, value in vars(form[name]).items()
            }
        parts = {"gaussians", "ensemble", "pooling"} & form.keys()
        return form | {name: form[name].to_dict() for name in parts}

    @property
    def reach(self) -> int:
        return kernel_reach(self.features.smoothing) + (self.ensemble.reach if self.ensemble else 0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the classes' weights at each pixel of (bands, rows, columns) values."""
        if self.ensemble is None:
            return self.gaussians.weights(self.features(values))
        return self.ensemble.probabilities(self.features(values), len(self.legend))

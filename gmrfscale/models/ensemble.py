"""A weighted mean of classifiers, each on its own features of the bands."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_choice, check_count, check_number
from gmrfscale.kernels.pyramid import levels
from gmrfscale.models.features import (
    CONTEXT_REACH,
    context_features,
    context_size,
    fill_bands,
    project,
    read_array,
)
from gmrfscale.models.predictors import Estimator, Forest, Gaussians

NEIGHBOURHOOD_INPUTS = {"local", "context"}
_MOST_MEMBERS = 8


@dataclass(frozen=True, eq=False)
class Member:
    """One classifier of an ensemble.

    Its `inputs` are the standardised "bands" with their gaps, the same "filled", their
    "local" means, their "components", or the components' "context".
    """

    kind: str
    inputs: str
    weight: float
    predictor: Gaussians | Forest | Estimator


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Members, the bands' `correlation`, which fills gaps, and the (n, bands) `components`."""

    correlation: np.ndarray
    components: np.ndarray
    members: tuple[Member, ...] = ()

    @property
    def inputs(self) -> set[str]:
        return {member.inputs for member in self.members}

    @property
    def reach(self) -> int:
        return CONTEXT_REACH * bool(self.inputs & NEIGHBOURHOOD_INPUTS)

    def features(self, standard: np.ndarray, inputs: set[str]) -> dict[str, np.ndarray]:
        """Return at least these `inputs`, from standardised (bands, rows, columns)."""
        found = {"bands": standard}
        if inputs - {"bands"}:
            found["filled"] = fill_bands(standard, self.correlation)
        if inputs & {"components", "context"}:
            found["components"] = project(found["filled"], self.components)
        if not inputs & NEIGHBOURHOOD_INPUTS:
            return found
        inside = ~np.isnan(standard).all(axis=0)
        if "local" in inputs:
            _, found["local"] = levels(found["filled"], inside, 2)
        if "context" in inputs:
            found["context"] = context_features(found["components"], inside)
        return found

    def predictions(
        self, features: dict[str, np.ndarray], where: np.ndarray, classes: int
    ) -> Iterator[np.ndarray]:
        """Yield each member's probabilities at the pixels `where`, and equal ones elsewhere."""
        for member in self.members:
            given = features[member.inputs]
            if where.all():
                flat = np.ascontiguousarray(given).reshape(len(given), -1)
                yield member.predictor.probabilities(flat).reshape(classes, *where.shape)
                continue
            chances = np.full((classes, *where.shape), 1 / classes, np.float32)
            flat = np.stack([image[where] for image in given])
            for out, row in zip(chances, member.predictor.probabilities(flat), strict=True):
                out[where] = row
            yield chances

    def probabilities(self, standard: np.ndarray, classes: int) -> np.ndarray:
        """Return the weighted mean of the members' probabilities."""
        features, seen = self.features(standard, self.inputs), ~np.isnan(standard).all(axis=0)
        total = np.zeros((classes, *seen.shape), np.float32)
        found = self.predictions(features, seen, classes)
        for member, chances in zip(self.members, found, strict=True):
            total += np.multiply(chances, np.float32(member.weight), out=chances)
        return total

    def to_dict(self) -> dict[str, Any]:
        members = []
        for member in self.members:
            if isinstance(member.predictor, Estimator):
                raise InputError(
                    "A scikit-learn estimator cannot be saved as JSON. Use classifier='forest'."
                )
            members.append(vars(member) | {"predictor": member.predictor.to_dict()})
        matrices = {name: getattr(self, name).tolist() for name in ("correlation", "components")}
        return matrices | {"members": members}

    @classmethod
    def from_dict(cls, form: dict[str, Any], classes: int, bands: int) -> "Ensemble":
        count = check_count("The number of components", len(form["components"]), most=bands)
        check_count("The number of members", len(form["members"]), most=_MOST_MEMBERS)
        sizes = {"bands": bands, "filled": bands, "local": bands, "components": count}
        sizes["context"] = context_size(count)
        members = []
        for part in form["members"]:
            kind, inputs = part["kind"], part["inputs"]
            check_choice("A member's kind", kind, ("lda", "qda", "forest"))
            check_choice("A member's inputs", inputs, tuple(sizes)[kind == "forest" :])
            reader = Forest if kind == "forest" else Gaussians
            predictor = reader.from_dict(part["predictor"], classes, sizes[inputs], kind)
            weight = check_number("A member's weight", part["weight"], above=0)
            members.append(Member(kind, inputs, weight, predictor))
        if abs(sum(member.weight for member in members) - 1) > 1e-3:
            raise InputError("The members' weights do not sum to 1. Save the classifier again.")
        return cls(
            read_array("correlation", form["correlation"], bands, bands, positive=True),
            read_array("components", form["components"], count, bands),
            tuple(members),
        )

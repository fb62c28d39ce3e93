"""Fields of class labels, numbered from 0."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.linalg import helmert

from gmrfscale.errors import InputError, check_choice, check_count, check_number
from gmrfscale.kernels.potts import MAX_BETA, MAX_CLASSES
from gmrfscale.models.base import Model
from gmrfscale.models.field import GaussianModel


@dataclass(frozen=True)
class Potts(Model):
    """P(x) is proportional to exp(beta * equal neighbouring pairs) * the product of weights[x].

    Two classes give the Ising model, and with weights the autologistic model.

    Parameters
    ----------
    classes
        The number of classes, from 2 to 255.
    beta
        The reward for each pair of neighbours in one class, from -10 to 10. With 4 neighbours,
        one class takes over an endless field above ln(1 + sqrt(classes)).
    neighbours
        4 or 8.
    weights
        One positive number for each class: their shares when beta is 0. Equal by default.

    Examples
    --------
    >>> Potts(2, 0.6, weights=[3, 1]).weights
    (3.0, 1.0)
    """

    classes: int
    beta: float
    _: KW_ONLY
    neighbours: int = 4
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        classes = check_count("classes", self.classes, least=2, most=MAX_CLASSES)
        beta = check_number("beta", self.beta)
        if abs(beta) > MAX_BETA:
            raise InputError(f"beta must be from {-MAX_BETA:g} to {MAX_BETA:g}, not {beta:g}.")
        check_choice("neighbours", self.neighbours, (4, 8))
        self._set(classes=classes, beta=beta, neighbours=int(self.neighbours))
        if self.weights is None:
            return
        given = self.weights.tolist() if hasattr(self.weights, "tolist") else self.weights
        if not isinstance(given, list | tuple) or len(given) != classes:
            raise InputError(f"weights must list {classes} numbers, one a class, not {given!r}.")
        self._set(weights=tuple(check_number("Each weight", value, above=0) for value in given))


@dataclass(frozen=True)
class GUM(Model):
    """The Gaussian unit-simplex field of Courbot and Gangloff, a fast stand-in for `Potts`.

    At each pixel, classes - 1 independent Gaussian fields of unit variance give a point z. The
    label is that of the nearest vertex v of a regular simplex on the unit sphere.

    Parameters
    ----------
    classes
        The number of classes, from 2 to 255. They are equally likely.
    field
        A `Matern`, `TwoScale` or `Stencil`, which sets the size and shape of the patches. Its
        mean and sigma play no part.
    softness
        With a number c, a draw holds the weights exp(-|z - v|^2 / c^2) of all the classes,
        normalised to sum to 1, in place of a label.

    Examples
    --------
    >>> from gmrfscale import Matern
    >>> GUM(3, Matern(range=20)).vertices.shape
    (3, 2)
    """

    classes: int
    field: GaussianModel
    _: KW_ONLY
    softness: float | None = None

    def __post_init__(self) -> None:
        self._set(classes=check_count("classes", self.classes, least=2, most=MAX_CLASSES))
        if not isinstance(self.field, GaussianModel) or self.field.flat_degree >= 0:
            raise InputError(
                "field must have a variance: give a Matern, TwoScale or Stencil, not "
                f"{type(self.field).__name__}."
            )
        if self.softness is not None:
            self._set(softness=check_number("softness", self.softness, least=1e-6))

    @property
    def vertices(self) -> np.ndarray:
        """The simplex, one vertex to a row."""
        return helmert(self.classes).T * np.sqrt(self.classes / (self.classes - 1))

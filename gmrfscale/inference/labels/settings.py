"""The spatial settings of one call, checked before any pixel is read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_choice, check_count
from gmrfscale.io.paths import is_path
from gmrfscale.io.read import read_matrix
from gmrfscale.models.features import check_spatial
from gmrfscale.solvers.potts import SHORT_CHAIN

METHODS = ("gibbs", "icm", "kernel")
MAX_SWEEPS = 1_000_000
_ICM_SWEEPS = 24
_FEWEST_SWEEPS, _MOST_SWEEPS = 64, 4096
# A small raster gets more sweeps, as long as they cost no more than this many updates.
_CHEAP_UPDATES = 1 << 23


@dataclass(frozen=True)
class Settings:
    """None stands for a value that is still to be chosen from the data."""

    method: str
    beta: float | None
    smoothing: float | None
    neighbours: int
    sweeps: int | None
    seed: int
    probability: bool
    loss: Any

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("neighbours", self.neighbours, (4, 8))
        check_count("seed", self.seed, least=0)
        object.__setattr__(self, "neighbours", int(self.neighbours))
        for name in ("beta", "smoothing"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_spatial(name, value))
        if self.sweeps is not None:
            check_count("sweeps", self.sweeps, least=2, most=MAX_SWEEPS)
            if self.method == "kernel":
                raise InputError("The kernel method makes no sweeps. Leave sweeps out.")
        if self.loss is not None:
            object.__setattr__(self, "loss", _read_loss(self.loss))

    def count_sweeps(self, shape: tuple[int, int], *, pooled: bool) -> int:
        if self.method == "kernel" or self.beta == 0:
            return 0
        if pooled and self.sweeps is None:
            return SHORT_CHAIN
        if self.sweeps is not None or self.method == "icm":
            return int(self.sweeps or _ICM_SWEEPS)
        return min(max(_CHEAP_UPDATES // math.prod(shape), _FEWEST_SWEEPS), _MOST_SWEEPS)

    def check_loss(self, classes: int) -> None:
        if self.loss is not None and self.loss.shape != (classes, classes):
            raise InputError(
                f"loss has the shape {self.loss.shape}, and there are {classes} classes. Give a "
                "row for each true class and a column for each decision, in the classes' order."
            )

    def filled(self, *, beta: float | None, smoothing: float | None) -> "Settings":
        """Return the settings with these values in place of those that were not given."""
        return replace(
            self,
            beta=beta if self.beta is None else self.beta,
            smoothing=smoothing if self.smoothing is None else self.smoothing,
        )


def _read_loss(loss: Any) -> np.ndarray:
    loss = read_matrix(loss) if is_path(loss) else loss
    try:
        matrix = np.array(loss, float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError(
            "loss must be a square table of finite numbers, or a CSV file of one with no header."
        )
    return matrix

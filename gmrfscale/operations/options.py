"""The keywords of the verbs on continuous fields, as the user gave them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from gmrfscale.errors import (
    InputError,
    check_choice,
    check_count,
    check_number,
    check_switches,
    unboxed,
)
from gmrfscale.inference.gaussian.exact import MAX_DRAWS
from gmrfscale.inference.request import Method
from gmrfscale.models.field import TRENDS
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.tiled.chains import MAX_SWEEPS

MAX_CHAINS = 64
MAX_FOLDS = 100
MAX_DISTANCE = 1024
MAX_QUANTILES = 99
LEAVE_ONE_OUT = "leave-one-out"


class _Unset(int):
    """A default that reads as a number, but can be told from that number given on purpose."""


NO_NOISE: float = _Unset(0)


@dataclass(frozen=True, kw_only=True)
class Options(Method):
    """The keywords of any verb. Each is checked here on its own; see also `combinations`."""

    raster: Any
    model: Any = None
    noise: Any = NO_NOISE
    domain: Any = None
    trend: str | None = None
    covariates: Any = None
    log: bool | None = None
    observations: Any = None
    psf: Any = None
    likelihood: str | None = None
    times: Any = None
    exposure: Any = None
    trials: Any = None
    local: bool | None = None
    limits: Any = None
    quantiles: Any = None
    period: float | None = None
    robust: bool = False
    # The fit.
    criterion: str | None = None
    family: str | None = None
    anisotropy: bool = True
    units: str | None = None
    # Validation.
    reference: Any = None
    folds: int | str | None = None
    # Points in place of a raster.
    value: str | None = None
    like: Any = None
    resolution: float | None = None
    bounds: Sequence[float] | None = None
    x: str | None = None
    y: str | None = None
    crs: Any = None
    interpolation: str | None = None
    time: Any = None
    stations: Any = None

    def __post_init__(self) -> None:
        switches = ("log", "variance", "integrate", "shared_model", "joint", "local", "robust")
        check_switches(**{name: getattr(self, name) for name in switches})
        check_choice("anisotropy", self.anisotropy, (True, False))
        check_choice("trend", self.trend, TRENDS)
        check_choice("likelihood", self.likelihood, (None, "gaussian", *LIKELIHOODS))
        check_choice("method", self.method, (None, "gibbs", "block-gibbs", "halo"))
        object.__setattr__(self, "seed", check_count("seed", self.seed, least=0))
        limits = {"size": (1, MAX_DRAWS), "sweeps": (1, MAX_SWEEPS), "chains": (2, MAX_CHAINS)}
        if isinstance(self.folds, str):
            check_choice("folds, unless it is a number,", self.folds, (LEAVE_ONE_OUT,))
        else:
            limits["folds"] = 2, MAX_FOLDS
        for name, (least, most) in (limits | {"halo": (0, None)}).items():
            if getattr(self, name) is not None:
                count = check_count(name, getattr(self, name), least=least, most=most)
                object.__setattr__(self, name, count)
        if check_number("max_distance", self.max_distance or 0, least=0) > MAX_DISTANCE:
            raise InputError(f"max_distance is in pixels and can be at most {MAX_DISTANCE}.")

        if self.limits is not None:
            object.__setattr__(self, "limits", _limits(self.limits))
        if self.quantiles is not None:
            object.__setattr__(self, "quantiles", _quantiles(self.quantiles))
        if self.period is not None:
            object.__setattr__(self, "period", check_number("period", self.period, least=0))

    @classmethod
    def of(cls, arguments: dict[str, Any], **renamed: Any) -> "Options":
        """Pick the options out of a verb's arguments."""
        shared = {each.name for each in fields(cls)} & arguments.keys()
        return cls(**{name: arguments[name] for name in shared} | renamed)

    @property
    def listed(self) -> list[Any]:
        """The other observations, as a list."""
        several = isinstance(self.observations, list | tuple)
        return [o for o in (self.observations if several else [self.observations]) if o is not None]

    @property
    def given(self) -> set[str]:
        """The names of the options that ask for something."""
        return {each.name for each in fields(self) if _asks(getattr(self, each.name), each.default)}


def _asks(value: Any, default: Any) -> bool:
    value = unboxed(value)
    if isinstance(value, list | tuple | dict):
        return bool(value)
    if default is not None and isinstance(value, Real | str):
        return bool(value != default)
    return value is not None and value is not False


def _limits(given: Any) -> tuple[float, float]:
    if isinstance(given, str | dict | set) or not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"limits must be a pair such as (0, 100) or (0, None), not {given!r}.")
    low, high = (
        none if end is None or unboxed(end) == none else check_number("A limit", end)
        for end, none in zip(given, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise InputError(
            f"The lower limit must be below the upper, and they are {low:g}, {high:g}."
        )
    return low, high


def _quantiles(given: Any) -> tuple[float, ...]:
    levels = tuple(check_number("A quantile", level) for level in np.ravel(np.array(given, object)))
    check_count("The number of quantiles", len(levels), most=MAX_QUANTILES)
    if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
        raise InputError(
            f"quantiles must be distinct and between 0 and 1, such as (0.025, 0.975), not {levels}."
        )
    return levels

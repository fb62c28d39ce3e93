"""The record of how a model was fitted, and its printed summary."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from gmrfscale.errors import InputError, check_choice, check_number, check_switches
from gmrfscale.models.local_scale import LocalScale

COUNTS = ("poisson", "binomial")
_RANGES = ("range", "short_range", "long_range")
_LABEL_WIDTH = 14


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord(dict[str, Any]):
    """What a fit assumed and found. It is also the dictionary of those attributes that are set.

    Attributes
    ----------
    likelihood, log, covariates
        What the model describes. A call that uses the model must agree with them.
    limits, period
        The limits and the period that it was fitted with, which are the defaults of such a call.
    local
        The law of its local scale: the fields of `gmrfscale.models.local_scale.LocalScale`.
    noise, observation_noise
        Fitted standard deviations: of the raster's pixels, and of other observations by position.
    coefficients
        Each term of the mean, with its estimate and standard error.
    method, crps, bic, log_likelihood
        How the model was chosen, and the score of each family.
    rmse, shared
        For a stack: the error on hidden pixels, "joint" and with each slice "alone"; and the mean
        logarithm of a slice's variance over its variance given the others.
    observations, pixels, exact, cells, cell_size
        How many observations there were, and the sample of them that the search saw.
    pixel, map_units
        The map vectors of a step along a row and of one down a column, and their units.
    pixel_metres
        Those steps on the ground, for a typical pixel: the columns, eastwards and southwards.
    """

    likelihood: str | None = None
    log: bool | None = None
    covariates: list[str] | None = None
    noise: float | None = None
    observation_noise: dict[str, float] | None = None
    coefficients: dict[str, list[float]] | None = None
    method: str | None = None
    crps: dict[str, float] | None = None
    bic: dict[str, float] | None = None
    log_likelihood: float | None = None
    rmse: dict[str, float] | None = None
    shared: float | None = None
    observations: int | None = None
    pixels: int | None = None
    exact: bool | None = None
    cells: int | None = None
    cell_size: int | None = None
    pixel: list[list[float]] | None = None
    map_units: str | None = None
    pixel_metres: list[list[float]] | None = None
    warnings: list[str] | None = None
    limits: list[float | None] | None = None
    period: float | None = None
    local: dict[str, Any] | None = None
    unknown: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("The fit's likelihood", self.likelihood, (None, "gaussian", *COUNTS))
        check_switches(log=self.log)
        for name, kind in (("covariates", list), ("observation_noise", dict), ("warnings", list)):
            if not isinstance(getattr(self, name) or kind(), kind):
                raise InputError(f"The fit's {name} must be a {kind.__name__}. Fit again.")
        for noise in (self.noise or 0, *(self.observation_noise or {}).values()):
            check_number("The fit's noise", noise, least=0)
        if self.local is not None:
            LocalScale.of(self.local)
        entries = {each.name: getattr(self, each.name) for each in fields(self)[:-1]}
        self.update({k: v for k, v in entries.items() if v is not None}, **self.unknown)

    @classmethod
    def of(cls, entries: object) -> "FitRecord":
        """Return the record of a dictionary, keeping any entries that it has no attribute for."""
        if not isinstance(entries, dict):
            raise InputError(f"fit must be the dictionary that gmrfscale.fit made: {entries!r}.")
        names = {each.name for each in fields(cls)[:-1]}
        unknown = {str(key): value for key, value in entries.items() if key not in names}
        return cls(**{key: entries[key] for key in names & entries.keys()}, unknown=unknown)

    @property
    def counts(self) -> str | None:
        """The likelihood, if it is one of counts."""
        return self.likelihood if self.likelihood in COUNTS else None


def describe(model: Any, fit: FitRecord) -> str:
    """Return the parameters, with lengths also in map units, and what the fit found.

    Examples
    --------
    >>> from gmrfscale import Matern
    >>> fit = {"pixel": [[30, 0], [0, -30]], "map_units": "m"}
    >>> print(Matern(40, 2, fit=fit))
    Matern of order 2
      range          40 pixels (1200 m)
      sigma          2
      mean           0
    """
    try:
        rows = [*_parameters(model, fit), *_findings(fit)]
    except (AttributeError, LookupError, TypeError, ValueError):
        # The record comes from a file that anyone may have edited.
        rows = _parameters(model, FitRecord())
    title = type(model).__name__
    title += f" of order {model.order}" if hasattr(model, "order") else ""
    title += ", for the logarithm of the data" if fit.log else ""
    return "\n".join([title, *(f"  {name:<{_LABEL_WIDTH}} {text}" for name, text in rows)])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _length(length: float, units: str, fit: FitRecord) -> str:
    others = []
    if units == "pixels":
        if fit.pixel:
            size = math.sqrt(abs(np.linalg.det(fit.pixel)))
            others.append(f"{_figure(length * size)} {fit.map_units}")
        if fit.pixel_metres and not (fit.pixel and fit.map_units == "m"):
            size = math.sqrt(abs(np.linalg.det(fit.pixel_metres)))
            others.append(f"{_figure(length * size / 1e3)} km")
    return f"{_figure(length)} {units}" + (f" ({', '.join(others)})" if others else "")


def _on_map(ratio: float, angle: float, pixel: list[list[float]]) -> tuple[float, float]:
    """Return the ratio and angle of the anisotropy in map coordinates."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    ellipse = np.array([[cos * ratio, -sin * ratio], [sin, cos]]) @ np.array(pixel, float)
    _, lengths, axes = np.linalg.svd(ellipse)
    return lengths[0] / lengths[1], math.degrees(math.atan2(axes[0, 1], axes[0, 0])) % 180


def _parameters(model: Any, fit: FitRecord) -> list[tuple[str, str]]:
    rows = [
        (name.replace("_", " "), _length(getattr(model, name), model.units, fit))
        for name in _RANGES
        if hasattr(model, name)
    ]
    if hasattr(model, "sigma"):
        rows.append(("sigma", _figure(model.sigma)))
    if getattr(model, "ratio", 1) != 1:
        text = f"{model.ratio:.2f} times longer at {model.angle:.0f} degrees from a row"
        if fit.pixel and model.units == "pixels":
            ratio, angle = _on_map(model.ratio, model.angle, fit.pixel)
            if ratio < 1.005:
                text += " (none on the map)"
            elif abs(ratio - model.ratio) > 0.005 or abs(angle - model.angle % 180) > 0.5:
                text += f" (on the map, {ratio:.2f} at {angle:.0f} from the x axis)"
        rows.append(("anisotropy", text))
    if fit.local:
        rows.append(("local scale", f"from the roughness of the {fit.local['kind']}"))
    if fit.limits:
        rows.append(("limits", " to ".join("none" if e is None else f"{e:g}" for e in fit.limits)))
    if fit.period:
        rows.append(("period", _figure(fit.period)))
    if fit.noise is not None:
        rows.append(("noise", _figure(fit.noise)))
    if model.trend:
        rows.append(("trend", model.trend))
    elif model.flat_degree < 0 and not fit.covariates:
        rows.append(("mean", f"{model.mean:.6g}"))
    rows += model.summary_rows() if hasattr(model, "summary_rows") else []
    for name, (value, error) in (fit.coefficients or {}).items():
        rows.append((name, f"{value:.6g} +- {error:.2g}"))
    return rows


def _findings(fit: FitRecord) -> list[tuple[str, str]]:
    rows = []
    if fit.pixels and fit.method:
        seen = (
            "hidden pixels" if fit.crps or fit.rmse else f"of {fit.observations:,} observed pixels"
        )
        rows.append(("fitted by", f"{fit.method}, on {fit.pixels:,} {seen}"))
    if fit.likelihood:
        rows.append(("likelihood", fit.likelihood))
    if fit.log_likelihood is not None:
        rows.append(("log-likelihood", f"{fit.log_likelihood:,.1f}"))
    for name, scores, style in (
        ("CRPS", fit.crps, ".4g"),
        ("RMSE", fit.rmse, ".4g"),
        ("BIC", fit.bic, ",.1f"),
    ):
        if scores:
            ranked = sorted(scores.items(), key=lambda pair: pair[1])
            rows.append((name, "; ".join(f"{k} {value:{style}}" for k, value in ranked)))
    return rows + [("warning", str(message)) for message in fit.warnings or ()]

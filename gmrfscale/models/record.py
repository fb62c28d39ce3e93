"""The record of how a model was fitted."""

from dataclasses import dataclass, field, fields
from typing import Any

from gmrfscale.errors import InputError, check_choice, check_number, check_switches

COUNTS = ("poisson", "binomial")


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord(dict[str, Any]):
    """What a fit assumed and found. It is also the dictionary of those attributes that are set.

    Attributes
    ----------
    likelihood, log, covariates
        What the model describes. A call that uses the model must agree with them.
    noise, observation_noise
        Fitted standard deviations: of the raster's pixels, and of other observations by position.
    coefficients
        Each term of the mean, with its estimate and standard error.
    method, crps, bic, log_likelihood
        How the model was chosen, and the score of each family.
    observations, pixels, exact, cells, cell_size
        How many observations there were, and the sample of them that the search saw.
    pixel, map_units
        The map vectors of a step along a row and of one down a column, and their units.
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
    observations: int | None = None
    pixels: int | None = None
    exact: bool | None = None
    cells: int | None = None
    cell_size: int | None = None
    pixel: list[list[float]] | None = None
    map_units: str | None = None
    warnings: list[str] | None = None
    unknown: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("The fit's likelihood", self.likelihood, (None, "gaussian", *COUNTS))
        check_switches(log=self.log)
        for name, kind in (("covariates", list), ("observation_noise", dict), ("warnings", list)):
            if not isinstance(getattr(self, name) or kind(), kind):
                raise InputError(f"The fit's {name} must be a {kind.__name__}. Fit again.")
        for noise in (self.noise or 0, *(self.observation_noise or {}).values()):
            check_number("The fit's noise", noise, least=0)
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

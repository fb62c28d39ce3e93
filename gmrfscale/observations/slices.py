"""The observations of one slice, which any task can read by window, and their statistics."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source
from gmrfscale.errors import InputError
from gmrfscale.io.codes import Tally, join_tallies, tally
from gmrfscale.io.packing import Packing
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.links import Link
from gmrfscale.observations.linear import Constraints
from gmrfscale.solvers.system import Readings
from gmrfscale.windows import Shape, Window, block_windows


class ObservationOperator(Protocol):
    """Observations that each combine a few neighbouring pixels."""

    @property
    def reach(self) -> int:
        """How many rows or columns apart the pixels of one observation can be."""

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        """Return the observations that lie wholly inside a window."""


class Pixels(NamedTuple):
    """A window of a slice. `precision` is 0 where `values` is NaN, and infinite where exact."""

    values: np.ndarray
    precision: np.ndarray
    domain: np.ndarray


class SliceStatistics(NamedTuple):
    """Summary statistics of a slice's observations.

    `low` and `high` hold the extremes of the values, then of each covariate. `spans` gives the
    affine dimension of the observed pixels, then of the domain: -1 for none, up to 2. `tallies`
    count the usual codes for missing: in the pixels, in each operator, then in each covariate.
    """

    pixels: int = 0
    observed: int = 0
    readings: int = 0
    mean: float = 0.0
    low: Sequence[float] = (0.0,)
    high: Sequence[float] = (0.0,)
    spans: Sequence[int] = (-1, -1)
    by_operator: Sequence[int] = ()
    tallies: Sequence[Tally] = ()

    @property
    def empty(self) -> bool:
        return self.observed + self.readings == 0


@dataclass(frozen=True)
class ObservedSlice:
    """One band and date with its observations. `number` is its position in the stack.

    `noise` is a standard deviation. With `log`, the field is the logarithm of `values`.
    `link` maps the field to the units of the result, and `packing` is how `values` were stored.
    If `indirect`, the slice's own data are the readings of its first operator, and `values` is
    empty.
    """

    geometry: Geometry
    values: Source
    noise: Source = Constant(0.0)  # noqa: RUF009
    domain: Source = Constant(True)  # noqa: RUF009
    covariates: Source | None = None
    log: bool = False
    link: Link | None = None
    operators: tuple[ObservationOperator, ...] = ()
    constraints: Constraints | None = None
    indirect: bool = False
    number: int = 0
    packing: Packing | None = None
    statistics: SliceStatistics = SliceStatistics()  # noqa: RUF009

    @property
    def shape(self) -> Shape:
        return self.geometry.shape

    @property
    def wrap(self) -> bool:
        return self.geometry.wrap

    @property
    def typical_noise(self) -> float | str:
        """The noise of the slice's own data as one number, or else "raster"."""
        owner: Any = self.operators[0] if self.indirect else self
        return getattr(owner.noise, "value", "raster")

    def read(self, window: Window) -> Pixels:
        values, domain = self.values.read(window), self.domain.read(window)
        noise = self.noise.value if isinstance(self.noise, Constant) else self.noise.read(window)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = np.log(values, dtype=float) if self.log else values.astype(float)
            precision = 1 / np.square(noise, dtype=float)
        unseen, weights = ~(np.isfinite(values) & domain), np.empty(values.shape)
        if not np.all(precision > 0):
            unseen |= ~(precision > 0)
        weights[:] = precision
        np.copyto(weights, 0.0, where=unseen)
        np.copyto(values, np.nan, where=unseen)
        return Pixels(values, weights, domain)

    def anchored(
        self, operator: ObservationOperator, window: Window
    ) -> Iterator[tuple[Window, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield parts of a window, with the flat pixel, value and precision of each observation."""
        # In parts, as the operator of a wide kernel takes a kilobyte for each pixel.
        for part in window.parts(max(64, 1024 // (operator.reach + 1))):
            around = part.grow(operator.reach, self.shape, self.wrap)
            number = np.full(around.shape, -1)
            number[part.within(around)] = np.arange(math.prod(part.shape)).reshape(part.shape)
            found = operator.readings(around, self.domain.read(around))
            pixels = number.ravel()[found.anchors]
            own = pixels >= 0
            yield part, pixels[own], found.values[0, own], found.precision[own]

    def distances(self, window: Window, most: int) -> np.ndarray:
        """Return each pixel's distance from the nearest observation, exact up to `most`."""
        from scipy.ndimage import distance_transform_edt

        around = window.grow(most, self.shape, self.wrap)
        if (gaps := ~self.observed(around, others=True)).all():
            return np.full(window.shape, np.inf)
        return distance_transform_edt(gaps)[window.within(around)]

    def observed(self, window: Window, *, others: bool = False) -> np.ndarray:
        """Mark the pixels that hold the slice's own data, or with `others` any observation."""
        marks = self.read(window).precision > 0
        for operator in self.operators if others else self.operators[: self.indirect]:
            for part, pixels, *_ in self.anchored(operator, window):
                marks[part.within(window)].flat[pixels] = True
        return marks


def summarise(job: Job, data: ObservedSlice) -> SliceStatistics:
    """Read the slice once, and refuse values that no model can take."""
    found = job.fold("statistics", partial(_block, data), block_windows(data.shape), _join, batch=4)
    pixels, observed, readings, total, *faults = found["sums"]
    messages = (
        "The noise is negative or missing at {:,} observed pixels. It is a standard deviation: "
        "give every observed pixel one that is zero or more.",
        "The log transform needs positive values, and {:,} are zero or negative. Mask them, or "
        "leave the transform out.",
        "A covariate is missing at {:,} pixels of the domain. Fill it first, or leave those pixels "
        "out of the domain.",
    )
    for count, message in zip(faults, messages, strict=True):
        if count:
            raise InputError(message.format(int(count)))
    mean = total / max(observed + readings, 1)
    spans = len(found["observed"]) - 1, len(found["domain"]) - 1
    counts, by_operator = (int(pixels), int(observed), int(readings)), found["by_operator"].tolist()
    return SliceStatistics(
        *counts,
        mean,
        found["low"].tolist(),
        found["high"].tolist(),
        spans,
        by_operator,
        found["tallies"],
    )


def _block(data: ObservedSlice, window: Window) -> dict[str, Any]:
    values, precision, domain = data.read(window)
    observed, raw = precision > 0, data.values.read(window)
    given = np.isfinite(raw) & domain
    samples = [values[observed]]
    for operator in data.operators:
        samples.append(
            np.concatenate([found for _, _, found, _ in data.anchored(operator, window)])
        )
    series = [np.concatenate(samples)]
    if data.covariates is not None:
        series += list(data.covariates.read(window)[:, domain])
    sums = [
        np.count_nonzero(domain),
        samples[0].size,
        series[0].size - samples[0].size,
        series[0].sum(),
        np.count_nonzero(given & ~(data.noise.read(window) >= 0)),
        np.count_nonzero(given & (raw <= 0)) if data.log else 0,
        np.count_nonzero(np.isnan(series[1:]).any(axis=0)),
    ]
    corner = np.array([window.top, window.left])
    tallies = [tally(raw[given], data.packing)]
    tallies += [tally(each, data.packing if data.indirect else None) for each in samples[1:]]
    return {
        "tallies": tallies + [tally(each[np.isfinite(each)]) for each in series[1:]],
        "sums": np.array(sums, float),
        "by_operator": np.array([sample.size for sample in samples[1:]], int),
        "low": np.array([each.min(initial=np.inf) for each in series], float),
        "high": np.array([each.max(initial=-np.inf) for each in series], float),
        "observed": _frame(_row_ends(observed) + corner),
        "domain": _frame(_row_ends(domain) + corner),
    }


def _join(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    frames = {k: _frame(np.concatenate([one[k], other[k]])) for k in ("observed", "domain")}
    return frames | {
        "tallies": list(map(join_tallies, one["tallies"], other["tallies"])),
        "sums": one["sums"] + other["sums"],
        "by_operator": one["by_operator"] + other["by_operator"],
        "low": np.minimum(one["low"], other["low"]),
        "high": np.maximum(one["high"], other["high"]),
    }


def _row_ends(mask: np.ndarray) -> np.ndarray:
    """Return the first and last marked pixel of each row; they span all that the mask does."""
    rows = np.flatnonzero(mask.any(axis=1))
    first, last = mask.argmax(axis=1), mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)
    return np.column_stack([np.tile(rows, 2), np.concatenate([first[rows], last[rows]])])


def _frame(points: np.ndarray) -> np.ndarray:
    """Return at most three of the points that span the same point, line or plane as all do."""
    steps = points - points[:1]
    apart = np.flatnonzero(steps.any(axis=1))[:1]
    if not apart.size:
        return points[:1]
    off_line = np.flatnonzero(steps[:, 0] * steps[apart, 1] != steps[:, 1] * steps[apart, 0])[:1]
    return points[[0, *apart, *off_line]]

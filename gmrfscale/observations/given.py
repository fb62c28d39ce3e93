"""The public classes of observations other than pixels: points, averages and constraints."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from gmrfscale.aliases import CrsLike, MaskLike, NumberOrRaster, RasterLike, TableLike
from gmrfscale.errors import InputError, check_choice, check_number

INTERPOLATIONS = ("bilinear", "nearest")


def wants_fit(noise: Any) -> bool:
    return isinstance(noise, str) and noise == "fit"


def needs_noise(operator: Any) -> bool:
    """Return whether an operator's noise is to be fitted."""
    return getattr(operator, "fit_noise", False)


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """Measurements of the field at scattered places.

    Parameters
    ----------
    table
        A DataFrame, a GeoDataFrame, or a CSV, Parquet or vector file.
    value
        The column of measurements. For a raster of several slices, a list with one for each.
    noise
        Standard deviation of their errors: a number, a column, or "fit".
    x, y
        The coordinate columns. By default the geometry, or columns with the usual names.
    crs
        The CRS of the coordinates. By default the file's, or EPSG:4326 for columns named as
        longitude and latitude, or else the raster's.
    interpolation
        A point reads the four pixels around it ("bilinear") or the one it is in ("nearest").
    exposure, trials
        For counts, in place of `noise`: a number or a column, 1 by default. See `fill`.
    time
        The column of dates, or those of year, month and day. Beside a raster with dates, each row
        observes the slice of its date.
    stations
        With `time`: a table of the stations' names and places. `table` then needs no coordinates:
        it has a column for each station, or a column of their names beside `value`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, gmrfscale as gs
    >>> gauge = gs.Points(pd.DataFrame({"x": [1.5], "y": [0.5], "rain": [7]}), "rain", noise=0)
    >>> radar = np.array([[1.0, np.nan, 3.0]])
    >>> gs.fill(radar, gs.Intrinsic(), observations=[gauge]).posterior_mean.values.round(3)
    array([[1., 7., 3.]])
    """

    table: TableLike
    value: str | Sequence[str]
    _: KW_ONLY
    noise: float | str = "fit"
    x: str | None = None
    y: str | None = None
    crs: CrsLike | None = None
    interpolation: str = "bilinear"
    exposure: float | str | None = None
    trials: float | str | None = None
    time: str | Sequence[str] | None = None
    stations: TableLike | None = None

    def __post_init__(self) -> None:
        if self.stations is not None and self.time is None:
            raise InputError("stations needs time, the column of dates of the record.")
        check_choice("interpolation", self.interpolation, INTERPOLATIONS)
        if not isinstance(self.noise, str):
            check_number("noise (unless it names a column)", self.noise, least=0)

    @property
    def columns(self) -> list[str]:
        """The columns that hold the noise, the exposure or the trials."""
        given = (None if wants_fit(self.noise) else self.noise, self.exposure, self.trials)
        return [each for each in given if isinstance(each, str)]

    def __repr__(self) -> str:
        return f"Points(value={self.value!r}, noise={self.noise!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Averages:
    """A coarser raster, each cell of which is the mean of the field over its area.

    Parameters
    ----------
    raster
        In the CRS of the field, with as many slices. Its cells need not line up with the pixels.
        An array without coordinates covers the same area as the field.
    noise
        Standard deviation of the cells' errors: a number, a raster, or "fit".

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> fine, coarse = np.array([[1.0, np.nan]]), gs.Averages(np.array([[2.0]]))
    >>> gs.fill(fine, gs.Intrinsic(), observations=[coarse]).posterior_mean.values.round(3)
    array([[1., 3.]])
    """

    raster: RasterLike
    _: KW_ONLY
    noise: NumberOrRaster = 0

    def __repr__(self) -> str:
        return f"Averages(noise={self.noise if np.isscalar(self.noise) else 'raster'!r})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Constraint:
    """A known total or mean of the field over a region of any size.

    Parameters
    ----------
    total, mean
        Give one: the weighted sum of the pixels' values, or that over the sum of the weights. For
        a raster of several slices, one number for all or a list with one for each.
    weights
        A raster of weights, a boolean raster or polygons. By default every pixel has weight 1.
    noise
        Standard deviation of the error in that figure. At 0 the mean and every draw meet it.

    Examples
    --------
    >>> import numpy as np, gmrfscale as gs
    >>> raster, known = np.array([[1.0, np.nan, 3.0]]), gs.Constraint(total=10)
    >>> gs.fill(raster, gs.Intrinsic(), observations=[known]).posterior_mean.values.round(6)
    array([[1., 6., 3.]])
    """

    total: float | Sequence[float] | None = None
    mean: float | Sequence[float] | None = None
    weights: MaskLike | None = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        if (self.total is None) == (self.mean is None):
            raise InputError("A constraint needs either a total or a mean, and not both.")
        for figure in self.figures:
            check_number("A constraint's total or mean", figure)
        check_number("noise", self.noise, least=0)

    @property
    def figures(self) -> list[float]:
        return np.ravel(np.asarray(self.mean if self.total is None else self.total)).tolist()

    def __repr__(self) -> str:
        figure = f"mean={self.mean!r}" if self.total is None else f"total={self.total!r}"
        return f"Constraint({figure}, noise={self.noise!r})"


Observation: TypeAlias = Points | Averages | Constraint
DataLike: TypeAlias = RasterLike | TableLike | Points | Averages

"""The types of the public parameters."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from dask.typing import DaskCollection
from numpy.typing import ArrayLike
from rasterio.crs import CRS

from gmrfscale.models.base import Model

PathLike: TypeAlias = str | os.PathLike[str]
# A path may be a glob or a folder, which like a list of paths is a stack.
RasterLike: TypeAlias = (
    xr.DataArray | xr.Dataset | np.ndarray | DaskCollection | PathLike | Sequence[PathLike]
)
# A GeoDataFrame is a DataFrame, and a GeoSeries a Series. A dictionary is GeoJSON.
VectorLike: TypeAlias = (
    pd.DataFrame
    | pd.Series
    | shapely.Geometry
    | Sequence[shapely.Geometry]
    | dict[str, object]
    | PathLike
)
TableLike: TypeAlias = pd.DataFrame | PathLike
MaskLike: TypeAlias = RasterLike | VectorLike
ModelLike: TypeAlias = Model | dict[str, object] | PathLike
CrsLike: TypeAlias = pyproj.CRS | CRS | str | int
NumberOrRaster: TypeAlias = float | RasterLike
Covariates: TypeAlias = RasterLike | Sequence[RasterLike] | Mapping[str, RasterLike]
LimitsLike: TypeAlias = Sequence[float | None]
MatrixLike: TypeAlias = ArrayLike | PathLike
Times: TypeAlias = str | Iterable[str | float | datetime.date | np.datetime64]


class ScikitClassifier(Protocol):
    """A scikit-learn estimator that gives class probabilities."""

    def fit(self, features: np.ndarray, labels: np.ndarray, /) -> object: ...

    def predict_proba(self, features: np.ndarray, /) -> np.ndarray: ...

"""The local scale of stations: from their neighbours' residuals, and the level of the field."""

import math
from typing import cast

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import minimize

from gmrfscale.fitting.neighbours import Stations
from gmrfscale.fitting.roughness import shrunk
from gmrfscale.fitting.tracks import Tracks, thinned
from gmrfscale.models.gaussian import ProductModel
from gmrfscale.models.geometry import Geometry
from gmrfscale.models.local_scale import LocalScale
from gmrfscale.observations.points import PointOperator
from gmrfscale.observations.slices import ObservedSlice

FEWEST_STATIONS = 20
_MOST_FITTED, _MOST_CELLS = 4000, 384
_FOLDS = 10
# A Gaussian reaches the fourth nearest station in one width. The wide one is this much wider, and
# each is drawn to the next as if by this many stations.
_RANK, _WIDER, _FALLBACK = 4, 3.0, 2.0
_LARGEST_SQUARE = 16.0
_USUAL, _PRIOR_SD = np.array([0.0, 0.2, 0.1, 0.0]), np.array([10.0, 0.3, 0.3, 0.3])


def scale_stations(data: ObservedSlice) -> Stations:
    """Return the stations that a scale rests on. Tracks are thinned to the map's distances."""
    stations = Stations.of(data, cast(PointOperator, data.operators[0]))
    tracks = Tracks.of(stations)
    return stations.subset(thinned(stations.positions, tracks.spacing / 2)) if tracks else stations


def roughness_cells(
    stations: Stations, model: ProductModel, geometry: Geometry, unit: float
) -> tuple[np.ndarray, float]:
    """Return the logarithms of two averages of the squared residuals, on cells, and their side."""
    every = np.arange(len(stations))
    if every.size <= _RANK:
        return np.zeros((2, 1, 1)), 1.0
    neighbours = stations.nearest(every, every)
    error, variance = stations.krige(model, every, neighbours)
    squares = (error**2 / (variance + stations.noise) / unit).clip(max=_LARGEST_SQUARE)
    apart = np.linalg.norm(
        stations.positions - stations.positions[neighbours[:, _RANK - 1]], axis=1
    )
    width = max(float(np.median(apart)), 1.0, max(geometry.shape) / _MOST_CELLS)
    side = max(width / 3, 1.0, max(geometry.shape) / _MOST_CELLS)
    sums = np.zeros((2, *(math.ceil(length / side) + 1 for length in geometry.shape)))
    rows, cols = ((stations.points[:2] + 0.5) / side).astype(int)
    np.add.at(sums[0], (rows, cols), squares)
    np.add.at(sums[1], (rows, cols), 1)
    averages, mode = [np.ones(1)], ("constant", "wrap" if geometry.wrap else "constant")
    for cells in (_WIDER * width / side, width / side):
        near = gaussian_filter(sums, cells, mode=mode, axes=(1, 2)) * 2 * math.pi * cells**2
        averages.append(shrunk(near, averages[-1], _FALLBACK))
    return np.log(averages[:0:-1]), side


def station_features(law: LocalScale, roughness: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the features at some places, from the two of `roughness_cells` and the mean there."""
    level = ((mean - law.reference[1]) / law.reference[2]).clip(-2.5, 2.5)
    return np.array([np.ones(mean.shape), *roughness, level])


def held_out_features(
    law: LocalScale, stations: Stations, model: ProductModel, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each station's features, error and variance, none of which has seen its value."""
    count = len(stations)
    fold = np.random.default_rng(0).permutation(count) % _FOLDS
    roughness, (error, variance) = np.empty((2, count)), np.empty((2, count))
    for number in range(min(_FOLDS, count)):
        held, rest = np.flatnonzero(fold == number), np.flatnonzero(fold != number)
        error[held], variance[held] = stations.krige(model, held, stations.nearest(held, rest))
        cells, side = roughness_cells(stations.subset(rest), model, geometry, law.reference[0])
        places = (stations.points[:2, held] + 0.5) / side - 0.5
        roughness[:, held] = [map_coordinates(c, places, order=1, mode="nearest") for c in cells]
    return station_features(law, roughness, stations.points[2] - error), error, variance


def fit_station_scale(
    stations: Stations, model: ProductModel, geometry: Geometry
) -> LocalScale | None:
    """Return the law that makes held-out stations likeliest. Its gain is in log-likelihood.

    It moves variance between places, and leaves the model's overall calibration as it is.
    """
    if len(stations) < FEWEST_STATIONS or not np.ptp(stations.residuals):
        return None
    if len(stations) > _MOST_FITTED:
        # Whole clusters keep the stations as dense as they are.
        every = np.arange(len(stations))
        centres = np.random.default_rng(0).choice(every, _MOST_FITTED // 250, replace=False)
        stations = stations.subset(np.unique(stations.nearest(centres, every, 250)))
    every, values = np.arange(len(stations)), stations.points[2]
    error, variance = stations.krige(model, every, stations.nearest(every, every))
    unit = float(np.mean(error**2 / (variance + stations.noise)))
    if not unit > 0:
        return None
    reference = [unit, float(values.mean()), float(values.std())]
    law = LocalScale.fitted("points", _USUAL, reference, 0.0)
    x, error, variance = held_out_features(law, stations, model, geometry)
    squares = error**2 / np.mean(error**2 / (variance + stations.noise))
    # One wild station must not decide the law.
    squares = np.minimum(squares, _LARGEST_SQUARE * (variance + stations.noise))

    def cost(vector: np.ndarray) -> float:
        total = variance * np.exp(2 * (vector @ x).clip(-5, 5)) + stations.noise
        return float(np.sum(np.log(total) + squares / total)) / 2

    def penalised(vector: np.ndarray) -> float:
        return cost(vector) + float(np.sum(((vector - _USUAL) / _PRIOR_SD) ** 2)) / 2

    vector, constant = minimize(penalised, _USUAL).x, np.eye(_USUAL.size)[0]
    plain = minimize(lambda level: cost(level * constant) + level[0] ** 2, [0.0]).x * constant
    return LocalScale.fitted("points", vector - plain, reference, cost(plain) - cost(vector))

"""The parameters of a `StationModel` that are set on held-out readings, not by the likelihood."""

from dataclasses import replace

import numpy as np

from gmrfscale.models.stations import StationModel
from gmrfscale.solvers.completion import Completion, replicates
from gmrfscale.solvers.network import scatter
from gmrfscale.solvers.scores import HALF_WIDTH

_WEIGHTS, _FOLDS, _JUDGES, _MOST_DATES = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7), 4, 400, 1600
_HIDDEN_SHARE, _DRAWS = 0.06, 16
# This many hidden runs move the inflation half of the way to what they show.
_HALF_TRUST = 20
_INFLATIONS = 0.7, 5.0


def empirical_weight(
    completion: Completion, complete: np.ndarray, model: StationModel, good: np.ndarray
) -> float:
    """Return the weight of the stations' own covariance that best predicts held-out dates."""
    network, stations = completion.space.network, good[:: -(-good.size // _JUDGES)]
    values = replicates(complete, completion.basis, completion.time)
    if values.shape[1] < 2 * _FOLDS:
        return 0.0
    values = values[:, :_MOST_DATES][network.families(stations)]
    modelled = network.covariances(model.fading, stations, model.level)
    scores, scale = np.zeros(len(_WEIGHTS)), network.rows(modelled, stations)[:, -1:]
    for held in np.array_split(np.arange(values.shape[2]), _FOLDS):
        shown = scatter(np.delete(values, held, axis=2))
        for number, weight in enumerate(_WEIGHTS):
            rows = network.rows((1 - weight) * modelled + weight * shown, stations)
            errors = np.einsum("sf,sft->st", rows * scale / rows[:, -1:], values[..., held])
            scores[number] += np.sum(errors**2)
    return _WEIGHTS[int(scores.argmin())]


def _hidden(seen: np.ndarray) -> np.ndarray:
    """Mark a run of readings at some stations, as long as the gap that a missing one lies in."""
    edges = np.flatnonzero(np.diff(~seen, prepend=False, append=False))
    gaps, counts = edges[1::2] - edges[::2], seen.sum(axis=1, keepdims=True)
    lengths = np.minimum(np.sum(gaps**2) // max(gaps.sum(), 1) or 1, counts // 2)
    random = np.random.default_rng(0)
    place = seen.cumsum(axis=1) - 1 - random.integers(counts - lengths + 1)
    share = max(
        _HIDDEN_SHARE * counts.sum() / max(lengths.sum(), 1), min(_HALF_TRUST / len(seen), 0.5)
    )
    return seen & (random.random(counts.shape) < share) & (place >= 0) & (place < lengths)


def inflation(completion: Completion) -> float:
    """Return the factor on the variances of missing readings at which 95% intervals hold 95%.

    Real records drift and jump, so their long gaps are less certain than their likelihood says.
    """
    values, hidden = completion.values, _hidden(np.isfinite(completion.values))
    if not hidden.any():
        return 1.0
    trial = replace(completion, values=np.where(hidden, np.nan, values))
    errors = (trial.mean().table(trial.basis)[:, 0] - values)[hidden]
    variances = sum(trial.deviations(0, range(n, n + 1))[1][hidden] for n in range(_DRAWS)) / _DRAWS
    factor = np.clip(np.quantile(errors**2 / variances, 0.95) / HALF_WIDTH**2, *_INFLATIONS)
    runs = np.count_nonzero(hidden.any(axis=1))
    return float(factor ** (runs / (runs + _HALF_TRUST)))

"""Coloured sweeps of a Geman-McClure posterior.

`field` is a flat window, `width` wide, that is NaN on its border and off the domain. `data` and
`precision` are those of each pixel's observation, 0 where there is none. A sweep visits the `sites`
(see `operations.chains.Colouring.sites`) within `depth` of the core. `model` is (sigma, threshold,
leak).
"""

import math
from typing import Any

import numpy as np

from gmrfscale.kernels.jit import kernel
from gmrfscale.kernels.metropolis import accept
from gmrfscale.kernels.random import substream, uniform

# Any factor under 2 still lowers the quadratic that lies above the energy.
_OVERRELAXATION = 1.7
_STRIDE = 3.5
_SHARE_OF_JUMPS = 0.2


@kernel
def descent_sweep(
    field: np.ndarray,
    data: np.ndarray,
    precision: np.ndarray,
    width: int,
    sites: np.ndarray,
    depth: int,
    model: Any,
) -> None:
    """Lower the energy at each site, by reweighting its four differences."""
    sigma, threshold, leak = model
    flatness = 1 / threshold**2
    for n in range(len(sites)):
        pixel = sites[n, 0]
        if sites[n, 3] > depth:
            continue
        value, total = field[pixel], precision[pixel] * sigma**2
        pull = total * (data[pixel] - value)
        for step in (-width, -1, 1, width):
            difference = field[pixel + step] - value
            if not math.isnan(difference):
                weight = 1 / (1 + flatness * difference**2) ** 2 + leak
                total += weight
                pull += weight * difference
        field[pixel] = value + _OVERRELAXATION * pull / total


@kernel
def _prior_energy(field: np.ndarray, pixel: int, width: int, value: float, model: Any) -> float:
    sigma, threshold, leak = model
    total = 0.0
    for step in (-width, -1, 1, width):
        square = (field[pixel + step] - value) ** 2
        if not math.isnan(square):
            total += square * (threshold**2 / (threshold**2 + square) + leak)
    return total / (2 * sigma**2)


@kernel
def metropolis_sweep(
    field: np.ndarray,
    data: np.ndarray,
    precision: np.ndarray,
    width: int,
    sites: np.ndarray,
    depth: int,
    model: Any,
    key: Any,
) -> int:
    """Propose a new value at each site; return how many the core took.

    Most proposals are short steps. The others add the difference between two of the neighbours,
    or a neighbour and the observation, which carries a pixel over an edge. Neither kind depends on
    the pixel's own value, so both are symmetric.
    """
    steps, taken = (-width, -1, 1, width), 0
    for n in range(len(sites)):
        pixel, row, column, outside = sites[n, 0], sites[n, 1], sites[n, 2], sites[n, 3]
        if outside > depth:
            continue
        site_key = substream(substream(key, row), column)
        move = _STRIDE * (2 * uniform(site_key, 1) - 1)
        move /= math.sqrt(precision[pixel] + 4 / model[0] ** 2)
        kind = int(uniform(site_key, 2) * 16 / _SHARE_OF_JUMPS)
        if kind < 16:
            one, other = kind // 4, kind % 4
            seen = data[pixel] if precision[pixel] > 0 else math.nan
            jump = field[pixel + steps[one]] - (
                seen if one == other else field[pixel + steps[other]]
            )
            if not math.isnan(jump):
                move += jump if uniform(site_key, 3) < 0.5 else -jump
        old = field[pixel]
        gain = _prior_energy(field, pixel, width, old, model)
        gain -= _prior_energy(field, pixel, width, old + move, model)
        gain -= precision[pixel] * move * (old - data[pixel] + move / 2)
        if accept(site_key, gain):
            field[pixel] = old + move
            taken += outside == 0
    return taken

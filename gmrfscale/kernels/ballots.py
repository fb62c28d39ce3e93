"""The update of a run of pixels in a Potts field, a vector at a time. See `potts` for the layout.

A label is held as a ballot: a 1 in its class's four bits of a word, with a plane of words for every
eight classes. The sum of the neighbours' ballots then counts all those classes at once.
"""

from typing import Any

import numpy as np

from gmrfscale.kernels.jit import inner_kernel, kernel
from gmrfscale.kernels.lanes import LANES, load, lookup, spread, store, to_real, where

NODATA = 255
RAMP = np.arange(LANES, dtype=np.int32)


@kernel
def to_ballots(labels: Any, planes: int) -> np.ndarray:
    ballots, flat = np.empty((planes, *labels.shape), np.uint32), labels.ravel()
    for plane in range(planes):
        words = ballots[plane].ravel()
        for j in range(flat.size):
            words[j] = (flat[j] >> 3 == plane and flat[j] != NODATA) << 4 * (flat[j] & 7)
    return ballots


@kernel
def to_labels(ballots: Any) -> np.ndarray:
    labels = np.full(ballots.shape[1:], NODATA, np.uint8)
    flat = labels.ravel()
    for plane in range(len(ballots)):
        words = ballots[plane].ravel()
        for j in range(flat.size):
            # Multiplying by the ballot moves its class's digit of this number to the top.
            digit = np.uint32(words[j] * np.uint32(0x01234567)) >> np.uint32(28)
            flat[j] = min(flat[j], np.uint8(8 * plane + digit) | np.uint8(NODATA * (words[j] == 0)))
    return labels


@inner_kernel
def _votes(ballots: Any, at: int, steps: Any) -> Any:
    a, b, c, d = steps
    pair = load(ballots, at + a) + load(ballots, at + b)
    return pair + load(ballots, at + c) + load(ballots, at + d)


@inner_kernel
def _plain_odds(odds: Any, field: Any, at: int, own: int, steps: Any, eight: bool) -> Any:
    """Multiply each weight by exp(beta) for every neighbour of that class. Return the total."""
    ballots, weights, powers, _ = field
    table, unanimous = load(powers, 0), powers[8]
    total, stride = spread(0.0), 2 * weights.shape[3]
    for plane in range(len(ballots)):
        place = at + plane * (ballots.strides[0] >> 2)
        votes = _votes(ballots, place, steps[:4])
        if eight:
            votes = votes + _votes(ballots, place, steps[4:])
        for k in range(8 * plane, min(8 * plane + 8, len(odds))):
            factor = lookup(table, votes)
            if eight:
                # The table ends at 7 votes; a mask is read from its top bit.
                factor = where(votes << 28, unanimous, factor)
            value = load(weights, own + k * stride) * factor
            store(odds, k * LANES, value)
            total, votes = total + value, votes >> 4
    return total


@inner_kernel
def _bonded_odds(odds: Any, field: Any, at: int, own: int, steps: Any) -> Any:
    """Multiply each weight by the bond to every neighbour of that class. Return the total."""
    ballots, weights, _, bonds = field
    total, size = spread(0.0), ballots.strides[0] >> 2
    for k in range(len(odds)):
        value = load(weights, own + k * 2 * weights.shape[3])
        for number in range(2 * len(bonds)):
            # A bond is stored at the pixel from which its direction leads.
            bond = load(bonds, number // 2 * size + at + number % 2 * steps[number])
            agrees = load(ballots, k // 8 * size + at + steps[number]) == 1 << k % 8 * 4
            value = value * where(agrees, bond, 1.0)
        store(odds, k * LANES, value)
        total = total + value
    return total


@inner_kernel
def _uniform(key: Any, columns: Any) -> Any:
    """Hash a row's key and the columns to (0, 1), in 32-bit arithmetic."""
    bits = columns + key
    bits = (bits ^ (bits >> 16)) * 0x7FEB352D + (key >> np.uint64(32))
    bits = (bits ^ (bits >> 15)) * 0x846CA68B
    bits = (bits ^ (bits >> 16)) * 0x9E3779B1
    return to_real((bits >> 8) | 1) * 2.0**-24


@inner_kernel
def _draw(odds: Any, threshold: Any) -> Any:
    """Draw the labels by counting the cumulative odds that lie below a uniform threshold."""
    chosen, cumulative = spread(0), spread(0.0)
    for k in range(len(odds) - 1):
        cumulative = cumulative + load(odds, k * LANES)
        chosen = chosen - (cumulative < threshold)
    return chosen


@inner_kernel
def _choose(odds: Any) -> Any:
    """Take the first of the likeliest labels."""
    chosen, best = spread(0), spread(0.0)
    for k in range(len(odds)):
        value = load(odds, k * LANES)
        chosen, best = where(best < value, k, chosen), where(best < value, value, best)
    return chosen


@inner_kernel
def update(field: Any, place: Any, row: int, run: Any, rule: Any, odds: Any, sums: Any) -> None:
    """Update a run of pixels of one colour, and add their conditionals to `sums`, if it is kept."""
    ballots, weights, _, bonds = field
    eight, core_top, columns, (key, greedy, kept) = place[0], place[2], place[6], rule
    side, half, width = run[0], weights.shape[3], ballots.shape[3]
    here, down = (2 * row + 2 + side) * width + 1, 2 * width
    west = (1 - 2 * side) * width + side - 1
    # To the neighbours in each of `DIRECTIONS`, each before its opposite.
    steps = west + 1, west, down, -down, down + west + 1, west - down, down + west, west + 1 - down
    own = (min(row, len(weights) - 1) * len(odds) * 2 + side) * half
    tally = ((row - core_top) * len(odds) * 2 + side) * half
    for j in range(run[1], run[2], LANES):
        if len(bonds):
            total = _bonded_odds(odds, field, here + j, own + j, steps)
        elif eight:
            total = _plain_odds(odds, field, here + j, own + j, steps, True)
        else:
            total = _plain_odds(odds, field, here + j, own + j, steps, False)
        if greedy:
            chosen = _choose(odds)
        else:
            chosen = _draw(odds, _uniform(key, load(columns, side * half + j)) * total)
        vote = where(total == 0.0, 0, 1)
        for plane in range(len(ballots)):
            at, ballot = (
                here + j + plane * (ballots.strides[0] >> 2),
                vote << (chosen << 2) - 32 * plane,
            )
            if j + LANES > run[2]:
                ballot = where(load(RAMP, 0) < run[2] - j, ballot, load(ballots, at))
            store(ballots, at, ballot)
        if kept:
            share = where(total == 0.0, 0.0, spread(1.0) / total)
            share = where(load(RAMP, 0) < run[2] - j, share, 0.0)
            for k in range(len(odds)):
                at = tally + 2 * k * half + j
                store(sums, at, load(sums, at) + load(odds, k * LANES) * share)

"""Windows in which observed cells are hidden under gaps copied from elsewhere in the raster.

Gap pixels are classed by their distance from the nearest observation, in octaves. Each class is
tried at the resolution where that distance is 2 to 8 cells, and is weighted by its share of the
raster's own gaps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.solvers.likelihood import Holdout
from gmrfscale.solvers.patch import Patch

_SIDE = 44
_WINDOWS_A_TASK = 5
_DONORS = 64
_TRIES = 4
# The classes end at 1, 2, 4 and 8 cells; the last holds what a coarser level must try.
_CLASSES = 5
_LEAST_SHARE = 0.02
_FEWEST_CELLS = 12
# Errors deep in a gap move together, so a class gets half its weight when it has this many hidden
# cells for each square cell of its distance.
_HALF_TRUST = 6
_NEAR_CELLS, _FAR_WEIGHT = 6.0, 0.5


class Trials(NamedTuple):
    """The held-out windows of a cross-validation.

    `weights` and `noise` (a known variance) follow the holdouts' scored cells in order.

    `reach` is a typical distance in pixels from a gap pixel to the data.
    """

    holdouts: list[Holdout]
    weights: np.ndarray
    noise: np.ndarray
    reach: float


class _Level(NamedTuple):
    step: int
    shares: np.ndarray
    donors: list[np.ndarray]


def make_trials(pyramids: list[Pyramid], windows: int) -> Trials:
    """Return trials in about this many windows. They depend on the pattern of gaps alone."""
    rng, holdouts, weights, octaves = np.random.default_rng(windows), [], [], []
    for pyramid in pyramids:
        levels = _levels(pyramid)
        sizes = np.sqrt([level.shares.sum() for level in levels])
        for level, size in zip(levels, sizes, strict=True):
            count = math.ceil(windows / len(pyramids) * size / sizes.sum())
            tried = [
                _hide(host, level, rng) for host in _hosts(pyramid, level.step, count, windows)
            ]
            tried = [each for each in tried if (each[2] >= 0).any()]
            if not tried:
                continue
            classes = np.concatenate([each[each >= 0] for *_, each in tried])
            near = np.concatenate([_nearness(host)[each >= 0] for host, _, each in tried])
            weights.append(_weights(level.shares, classes, near))
            octaves.append(classes + math.log2(level.step))
            groups = np.array_split(np.arange(len(tried)), math.ceil(len(tried) / _WINDOWS_A_TASK))
            holdouts += [_mosaic([tried[n] for n in group]) for group in groups]
    if not holdouts:
        return Trials([], np.empty(0), np.empty(0), 1.0)
    weight = np.concatenate(weights)
    weight /= weight.sum()
    noise = np.concatenate([each.patch.noise[each.scored] for each in holdouts])
    return Trials(holdouts, weight, noise, float(weight @ 2.0 ** np.concatenate(octaves)))


def _nearness(host: Patch) -> np.ndarray:
    return ndimage.gaussian_filter(_gaps(host) / host.step**2, _NEAR_CELLS)


def _weights(shares: np.ndarray, classes: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Divide each class's share between its cells. A raster is calmer in some parts than in
    others, so cells near real gaps say most about those gaps."""
    weights = near + _FAR_WEIGHT * near.mean() if near.any() else np.ones(near.size)
    totals = np.bincount(classes, weights, _CLASSES)
    doubt = _HALF_TRUST * 4 ** np.arange(_CLASSES) * weights.mean()
    return weights * (shares / (totals + doubt))[classes]


def _distances(observed: np.ndarray) -> np.ndarray:
    if not observed.any():
        return np.full(observed.shape, 1e9)
    return ndimage.distance_transform_edt(~observed)


def _classes(observed: np.ndarray) -> np.ndarray:
    return np.searchsorted(2 ** np.arange(_CLASSES - 1), _distances(observed))


def _gaps(patch: Patch) -> np.ndarray:
    assert patch.area is not None
    return patch.area - patch.counts


def _levels(pyramid: Pyramid) -> list[_Level]:
    """Share the gap pixels out between the resolutions, from the coarsest down."""
    steps = [1]
    while max(pyramid.shape(4 * steps[-1])) >= _FEWEST_CELLS:
        steps.append(4 * steps[-1])
    levels, left = [], 1.0
    for step in reversed(steps):
        whole, first = pyramid.level(step), 0 if step == 1 else 2
        distances = _distances(whole.observed)
        near = _gaps(whole) * (distances <= max(8 * step / whole.step, 1))
        if step > 1 and step == whole.step:
            near = near * (distances > 2)
        donors = pyramid.sample(step, pyramid.window_shape(step, _SIDE), _DONORS, near)
        counted = [whole] if whole.step == step else donors
        shares = np.zeros(_CLASSES)
        for patch in counted:
            shares += np.bincount(_classes(patch.observed).ravel(), _gaps(patch).ravel(), _CLASSES)
        shares[-2] += shares[-1] * (step == steps[-1])
        shares[-1] = 0
        shares *= left / max(shares.sum(), 1)
        if shares[first:].sum() >= _LEAST_SHARE and donors:
            left, shares[:first] = shares[:first].sum(), 0
            levels.append(_Level(step, shares, [d.domain & ~d.observed for d in donors]))
    return levels


def _hosts(pyramid: Pyramid, step: int, count: int, windows: int) -> list[Patch]:
    """Return well observed windows, which cover a small raster a few times at most."""
    whole, shape = pyramid.level(step), pyramid.window_shape(step, _SIDE)
    covers = math.prod(pyramid.shape(step)) / math.prod(shape)
    count = min(count, math.ceil((covers * (1 if step == 1 else 3) + 2) * windows / 20))
    size = [max(1, length * step // whole.step) for length in shape]
    clear = ndimage.uniform_filter(whole.counts / whole.step**2, size)
    near = ndimage.uniform_filter(_gaps(whole) / whole.step**2, [3 * length for length in size])
    near = near.clip(0) + _FAR_WEIGHT * np.average(near.clip(0), weights=whole.counts) + 1e-9
    return pyramid.sample(step, shape, count, whole.counts * clear.clip(0) * near)


def _hide(
    host: Patch, level: _Level, rng: np.random.Generator
) -> tuple[Patch, np.ndarray, np.ndarray]:
    """Return the host, its hidden cells, and their classes (-1 where a cell is not scored)."""
    options, free = [], host.observed & ~host.boundary(2)
    for number in rng.integers(len(level.donors), size=_TRIES):
        # A half turn keeps the direction of stripes.
        gaps = level.donors[number][::-1, ::-1]
        # Where windows cannot move far, their gaps would always fall on the same cells.
        shift = [
            rng.integers(n) * (sum(host.cuts[2 * k : 2 * k + 2]) < 2)
            for k, n in enumerate(gaps.shape)
        ]
        hidden = _thin(np.roll(gaps, shift, (0, 1)), host, rng) & free
        classes = _classes(host.observed & ~hidden)
        classes[~hidden | (level.shares[classes] == 0)] = -1
        counts = np.bincount(classes[classes >= 0], minlength=_CLASSES)
        cost = np.count_nonzero(hidden | ~host.observed) + hidden.size / 4
        options.append((np.sqrt(counts * level.shares / cost).sum(), hidden, classes))
    return host, *max(options, key=lambda option: option[0])[1:]


def _thin(gaps: np.ndarray, host: Patch, rng: np.random.Generator) -> np.ndarray:
    """Drop blocks of the gaps at random, so that a host is not left far emptier than it is."""
    seen = np.count_nonzero(host.observed)
    most = seen * max(0.15, seen / max(host.domain.sum(), 1) - 0.5)
    if np.count_nonzero(gaps & host.observed) <= most:
        return gaps
    depth = np.quantile(_distances(~gaps)[gaps], 0.9)
    side = int(np.clip(4 * depth - 3, 1, max(max(gaps.shape) // 2, 1)))
    rows, cols = (np.arange(length) // side for length in gaps.shape)
    turns = rng.random((rows[-1] + 1, cols[-1] + 1))[rows[:, None], cols]
    return gaps & (turns <= np.sort(turns[gaps & host.observed])[int(most)])


def _mosaic(tried: list[tuple[Patch, np.ndarray, np.ndarray]]) -> Holdout:
    """Stack windows into one patch, parted by rows that are outside its domain."""

    def stack(arrays: list[np.ndarray]) -> np.ndarray:
        parted = [part for a in arrays for part in (a, np.zeros_like(a[..., :1, :]))]
        return np.concatenate(parted[:-1], axis=-2)

    hosts, hidden, classes = zip(*tried, strict=True)
    names: tuple[str, ...] = ("data", "counts", "noise", "domain", "probes")
    names += ("cells",) * (hosts[0].cells is not None)
    arrays = {name: stack([getattr(host, name) for host in hosts]) for name in names}
    patch = replace(hosts[0], **arrays, area=None)  # type: ignore[arg-type]
    return Holdout(patch, stack(list(hidden)), stack([each >= 0 for each in classes]))

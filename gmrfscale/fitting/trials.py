"""Windows in which observed cells are hidden under gaps copied from elsewhere in the raster.

Gap pixels are classed by their distance from the nearest observation, in octaves. Each class is
tried at the resolution where that distance is 2 to 8 cells, and is weighted by its share of the
raster's own gaps.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gmrfscale.fitting.pyramid import Pyramid
from gmrfscale.solvers.holdout import Holdout
from gmrfscale.solvers.patch import Patch

_SIDE = 44
_WINDOWS_A_TASK = 5
# A small raster gets fewer windows, which would only hide the same pixels again: this share of them
# at these numbers of pixels. Its coarse levels lose least, as wide gaps are the hardest to judge.
_PIXELS, _EFFORTS = (20_000, 40_000), (1 / 3, 1)
_DONORS = 64
_TRIES = 4
# The classes end at 1, 2, 4 and 8 cells; the last holds what a coarser level must try.
_CLASSES = 5
_FARTHEST = 8
_CLASS_OF = np.searchsorted(4 ** np.arange(_CLASSES - 1), np.arange((_FARTHEST + 1) ** 2 + 1))
_LEAST_SHARE = 0.02
_FEWEST_CELLS = 12
# Errors deep in a gap move together, so a class gets half its weight when it has this many hidden
# cells for each square cell of its distance.
_HALF_TRUST = 6
_NEAR_CELLS, _FAR_WEIGHT = 6.0, 0.5


class Trials(NamedTuple):
    """The held-out windows of a cross-validation.

    `weights` and `noise` (a known variance) follow the holdouts' scored cells in order.

    `reach` is a typical distance in pixels from a gap pixel to the data. `small` says that the
    raster is one whose fit takes far longer than its fill, and so is worth shortening.
    """

    holdouts: list[Holdout]
    weights: np.ndarray
    noise: np.ndarray
    reach: float
    small: bool = False


class _Level(NamedTuple):
    step: int
    shares: np.ndarray
    donors: list[np.ndarray]


def make_trials(pyramids: list[Pyramid], sizes: Iterable[int]) -> Iterator[Trials]:
    """Yield trials in about each number of windows. They depend on the pattern of gaps alone."""
    levels = [(pyramid, _levels(pyramid)) for pyramid in pyramids]
    return (_trials(levels, windows) for windows in sizes)


def _trials(pyramids: list[tuple[Pyramid, list[_Level]]], windows: int) -> Trials:
    rng, holdouts, weights, octaves = np.random.default_rng(windows), [], [], []
    pixels = sum(math.prod(pyramid.shape(1)) for pyramid, _ in pyramids)
    effort = float(np.interp(pixels, _PIXELS, _EFFORTS))
    for pyramid, levels in pyramids:
        sizes = np.sqrt([level.shares.sum() for level in levels])
        for level, size in zip(levels, sizes, strict=True):
            wanted = windows * (effort if level.step == 1 else math.sqrt(effort))
            count = math.ceil(wanted / len(pyramids) * size / sizes.sum())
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
    reach = float(weight @ 2.0 ** np.concatenate(octaves))
    return Trials(holdouts, weight, noise, reach, effort < 1)


def _nearness(host: Patch) -> np.ndarray:
    return ndimage.gaussian_filter(_gaps(host) / host.step**2, _NEAR_CELLS)


def _weights(shares: np.ndarray, classes: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Divide each class's share between its cells. A raster is calmer in some parts than in
    others, so cells near real gaps say most about those gaps."""
    weights = near + _FAR_WEIGHT * near.mean() if near.any() else np.ones(near.size)
    totals = np.bincount(classes, weights, _CLASSES)
    doubt = _HALF_TRUST * 4 ** np.arange(_CLASSES) * weights.mean()
    return weights * (shares / (totals + doubt))[classes]


def _squared_distances(observed: np.ndarray) -> np.ndarray:
    """Return the squared distance to an observed cell in each plane, exact up to `_FARTHEST`.

    For small windows these few shifts are several times quicker than a full distance transform.
    """
    *planes, rows, cols = observed.shape
    padded = np.full((*planes, rows + _FARTHEST, cols + _FARTHEST), (_FARTHEST + 1) ** 2, np.uint8)
    padded[..., :rows, :cols] *= ~observed
    flat = padded.ravel()
    for stride in (1, cols + _FARTHEST):
        before = flat.copy()
        for step in range(1, _FARTHEST + 1):
            further, shift = before + np.uint8(step**2), step * stride
            np.minimum(flat[shift:], further[:-shift], out=flat[shift:])
            np.minimum(flat[:-shift], further[shift:], out=flat[:-shift])
    return padded[..., :rows, :cols]


def _classes(observed: np.ndarray) -> np.ndarray:
    return _CLASS_OF.take(_squared_distances(observed))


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
        squares = _squared_distances(whole.observed)
        near = _gaps(whole) * (squares <= max(_FARTHEST * step // whole.step, 1) ** 2)
        if step > 1 and step == whole.step:
            near = near * (squares > 4)
        donors = pyramid.sample(step, pyramid.window_shape(step, _SIDE), _DONORS, near)
        counted = [whole] if whole.step == step else donors
        shares = np.zeros(_CLASSES)
        if counted:
            classes = _classes(np.array([patch.observed for patch in counted]))
            shares += np.bincount(classes.ravel(), np.ravel([*map(_gaps, counted)]), _CLASSES)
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
        options.append(_thin(np.roll(gaps, shift, (0, 1)), host, rng))
    hidden = np.array(options) & free
    classes = _classes(host.observed & ~hidden)
    classes = np.where(hidden, np.where(level.shares, range(_CLASSES), -1).take(classes), -1)
    counts = np.array([np.bincount(each.ravel() + 1, minlength=_CLASSES + 1) for each in classes])
    costs = (hidden | ~host.observed).sum(axis=(1, 2))[:, None] + free.size / 4
    best = np.sqrt(counts[:, 1:] * level.shares / costs).sum(axis=1).argmax()
    return host, hidden[best], classes[best]


def _thin(gaps: np.ndarray, host: Patch, rng: np.random.Generator) -> np.ndarray:
    """Drop blocks of the gaps at random, so that a host is not left far emptier than it is."""
    count = int(np.count_nonzero(seen := host.observed))
    most = count * max(0.15, count / max(int(np.count_nonzero(host.domain)), 1) - 0.5)
    if np.count_nonzero(gaps & seen) <= most:
        return gaps
    depths = np.sqrt(np.sort(_squared_distances(~gaps)[gaps], kind="stable"), dtype=float)
    depth = np.interp(0.9 * (depths.size - 1), np.arange(depths.size), depths)
    side = int(np.clip(4 * depth - 3, 1, max(max(gaps.shape) // 2, 1)))
    rows, cols = (np.arange(length) // side for length in gaps.shape)
    turns = rng.random((rows[-1] + 1, cols[-1] + 1)).take(rows, 0).take(cols, 1)
    return gaps & (turns <= np.partition(turns[gaps & seen], int(most))[int(most)])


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

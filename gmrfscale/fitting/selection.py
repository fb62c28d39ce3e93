"""Fitting a model to the pixels of some slices: the choice of a criterion and of a family."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.errors import InputError, check_choice
from gmrfscale.fitting.cross_validation import CrossValidation, Tried
from gmrfscale.fitting.families import COMPARED, FAMILIES, Space, pixel_stretch
from gmrfscale.fitting.likelihood import Maximiser, Maximum
from gmrfscale.fitting.pyramid import (
    QUICK_CELLS,
    THOROUGH_CELLS,
    Pyramid,
    build_pyramids,
    sample_patches,
)
from gmrfscale.fitting.trials import Trials, make_trials
from gmrfscale.fitting.variogram import Follower, empirical
from gmrfscale.io.grid import Grid, axis_attrs
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.record import FitRecord
from gmrfscale.models.surface import UNITS
from gmrfscale.observations.slices import ObservedSlice, SliceStatistics
from gmrfscale.solvers.likelihood import PatchLikelihood, PseudoLikelihood, surrounded

METHODS = ("cross-validation", "likelihood", "pseudo-likelihood")
FEWEST_OBSERVATIONS = 8
_FEWEST_FOR_ANISOTROPY = 200
_FEWEST_HIDDEN = 400
_SEARCHING_WINDOWS, _JUDGING_WINDOWS = 16, 64
# What a family must gain in CRPS over the simplest: for its extra length, or its costlier solves.
_HANDICAPS = {"two-scale": 0.002, "matern3": 0.02}
_CLOSE = 0.1
# Order 3 is overconfident when it is wrong, so by default it needs this much less BIC.
_DOUBT = 6
CONSTANT = (
    "The observed pixels all have one value, so the fit is degenerate: gaps get that value and "
    "next to no variance. Give a model if the field varies."
)
TOO_FEW = (
    "There are too few observations to fit a model, so its range and sigma are guesses from the "
    "raster's size and the values' spread. Give a model."
)
UNFINISHED = (
    "The search for the greatest likelihood stopped at its limit of steps. Choose a family, or "
    "leave the anisotropy or the noise out of the fit."
)
_NEAR = 0.02


@dataclass(frozen=True)
class FitSettings:
    """The options of a fit. A `method`, `family` or `units` of None is chosen from the data."""

    fit_noise: bool = False
    trend: str | None = None
    method: str | None = None
    family: str | None = None
    anisotropy: bool = True
    units: str | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, (None, *METHODS))
        check_choice("family", self.family, (None, *FAMILIES))
        check_choice("units", self.units, (None, *UNITS))


class Selection(NamedTuple):
    """The fitted parameter vector, with its space and the record of the fit."""

    space: Space
    x: np.ndarray
    record: FitRecord


def fit_pixels(
    job: Job, slices: list[ObservedSlice], grid: Grid, settings: FitSettings
) -> GaussianModel:
    """Return one model for slices that each have an observation."""
    statistics = [data.statistics for data in slices]
    counts = [found.observed for found in statistics]
    mean = float(np.average([found.mean for found in statistics], weights=counts))
    space = Space(
        settings.family or COMPARED[0],
        extent=max(grid.shape),
        stretch=pixel_stretch(grid),
        anisotropy=settings.anisotropy
        and min(grid.shape) >= 8
        and sum(counts) >= _FEWEST_FOR_ANISOTROPY,
        noise=settings.fit_noise,
    )
    varying = [data for data in slices if data.statistics.high[0] > data.statistics.low[0]]
    if not varying or sum(counts) < FEWEST_OBSERVATIONS:
        choice = _guess(space, statistics, mean)
    else:
        template = replace(space.shape(space.vector(1, 1)), trend=settings.trend or "constant")
        regress = settings.trend or slices[0].covariates is not None
        pyramids = build_pyramids(job, varying, template if regress else None)
        choice = _search(job, pyramids, space, settings) or _guess(space, statistics, mean)
    model, noise = choice.space.candidate(choice.x)
    record = replace(
        choice.record,
        warnings=choice.record.warnings or at_bounds(choice.space, choice.x),
        observations=sum(counts),
        noise=noise if settings.fit_noise else None,
    )
    trend = settings.trend
    if trend is None and len(slices) > 1 and model.flat_degree < 0:
        trend = "constant"  # Each slice has its own level.
    return replace(model, mean=mean, trend=trend, fit=record)


def _guess(space: Space, statistics: list[SliceStatistics], mean: float) -> Selection:
    """Return a stand-in for data that cannot tell one model from another."""
    spread = max(float(found.high[0] - found.low[0]) for found in statistics)
    space = replace(space, anisotropy=False)
    x = space.vector(1, max(space.extent / 2, 2))
    sigma = spread / 2 or 1e-6 * (abs(mean) or 1)
    unit = sigma / space.candidate(x).model.sigma  # type: ignore[attr-defined]
    warning = TOO_FEW if spread else CONSTANT
    return Selection(replace(space, unit=unit), x, FitRecord(method="guess", warnings=[warning]))


def _search(
    job: Job, pyramids: list[Pyramid], space: Space, settings: FitSettings
) -> Selection | None:
    probes = np.concatenate([p.overview.probes[0, p.overview.observed] for p in pyramids])  # type: ignore[index]
    if not probes.size or not probes.any():
        return None
    space = replace(space, unit=float(np.sqrt(np.mean(probes**2))))
    families = [settings.family] if settings.family else list(COMPARED)
    if settings.family is None and pyramids[0].data.wrap and pyramids[0].data.shape[1] < 8:
        families.remove("matern3")
    spaces = [replace(space, family=family) for family in families]
    method = settings.method
    # Noise shows in neighbouring pixels, which the likelihood weighs and hidden gaps do not.
    if method == "cross-validation" or (method is None and not settings.fit_noise):
        sets = make_trials(pyramids, (_SEARCHING_WINDOWS, _JUDGING_WINDOWS))
        trials = next(sets)
        if trials.weights.size >= (FEWEST_OBSERVATIONS if method else _FEWEST_HIDDEN):
            return _cross_validate(job, pyramids, spaces, trials, sets)
        if method:
            raise InputError(
                "Cross-validation hides observed pixels under copies of the raster's gaps, and "
                'there are too few gaps or too few observations. Use method="likelihood".'
            )
    return _maximise(job, pyramids, spaces, method)


def _starts(follower: Follower, spaces: list[Space]) -> list[tuple[Space, np.ndarray]]:
    extent = spaces[0].extent
    return [(s, follower.start(s, s.vector(3, max(extent / 8, 4)))) for s in spaces]


def _cross_validate(
    job: Job, pyramids: list[Pyramid], spaces: list[Space], trials: Trials, later: Iterator[Trials]
) -> Selection | None:
    """Search on one set of trials, then take a last step and set the variance on a larger one."""
    starts = _starts(Follower(empirical(pyramids), spaces[0].extent, 4 * trials.reach), spaces)
    # A variogram hides how far a slope at the edge of a gap can be trusted, so try less far too.
    starts += [(space, space.rougher(x, 0.9, 0.7)) for space, x in starts if space.lengths == 2]
    search = CrossValidation(job, trials)
    points = sorted(map(search.rescaled, search.tried(starts)), key=_handicapped)
    start = points[0]
    if start.score == math.inf:
        return None
    if start.space.family == "matern" and len(spaces) > 1:
        # The two-scale family holds this one, and the search may do better in it.
        start = search.rescaled(search.tried([start.space.widened(start.x)])[0])
    refined = search.refine(start, start.x)
    more = next(later)
    judge = CrossValidation(job, more if more.holdouts else trials)
    finalists = [(refined, start.x), *((rival, rival.x) for rival in _rivals(points))]
    judged = list(map(judge.rescaled, judge.tried([(e.space, e.x) for e, _ in finalists])))
    homes = [home for _, home in finalists]
    best, home = min(zip(judged, homes, strict=True), key=lambda pair: _handicapped(pair[0]))
    if best.score == math.inf:
        best = search.calibrated(refined)
    else:
        best = judge.calibrated(judge.finish(best, home))
    # Scores compare on one set of trials only: the second, if it had to decide.
    ranked = sorted(judged if len(judged) > 1 else [*points, refined], key=lambda e: -e.score)
    record = FitRecord(
        method="cross-validation",
        crps={e.space.family: math.exp(e.score) for e in ranked if math.isfinite(e.score)},
        pixels=trials.weights.size + more.weights.size,
    )
    return Selection(best.space, best.x, record)


def _rivals(ranked: list[Tried]) -> list[Tried]:
    """Return the starts that the first trials cannot rule out: the best of the other order, and
    a leading Matérn model, which the search leaves for the two-scale family."""
    smooth = ranked[0].space.family == "matern3"
    others = [point for point in ranked if (point.space.family == "matern3") != smooth]
    close = [point for point in others[:1] if point.score < ranked[0].score + _CLOSE]
    return close + ranked[:1] * (ranked[0].space.family == "matern" and len(ranked) > 1)


def _handicapped(point: Tried) -> float:
    return point.score + _HANDICAPS.get(point.space.family, 0)


def _maximise(
    job: Job, pyramids: list[Pyramid], spaces: list[Space], method: str | None
) -> Selection | None:
    pseudo = method == "pseudo-likelihood"
    cells = (THOROUGH_CELLS if method else QUICK_CELLS) // len(pyramids)
    groups = [sample_patches(pyramid, cells, coarse=not pseudo) for pyramid in pyramids]
    every = [patch for group in groups for patch in group]
    if pseudo:
        _check_pseudo(every, spaces[0])
        # Only families of one reach are scored on the same pixels.
        spaces = [space for space in spaces if space.family != "matern3"] or spaces
    if not every:
        return None
    kind = PseudoLikelihood if pseudo else PatchLikelihood
    parts = [[kind(patch) for patch in group] for group in groups]
    maximiser = Maximiser(job, parts, 1e-3 if method else 0.1)
    step = min(patch.step for patch in every)
    seen = sum(patch.observed.sum() for patch in every) / sum(p.domain.sum() for p in every)
    block = min(4 << round(math.log2(step / math.sqrt(seen))), 1024)
    spaces = [replace(space, block=block) for space in spaces]
    starts = _starts(Follower(empirical(pyramids), spaces[0].extent, block), spaces)
    found = [maximiser.at(space, [x])[0] for space, x in starts]
    if method is None:
        found.sort(key=lambda e: _information(e) + _DOUBT * (e.space.family == "matern3"))
        best = found[0] = maximiser.maximise(found[0])
    else:
        found = [maximiser.maximise(start) for start in found]
        best = min(found, key=_information)
    if not math.isfinite(best.log_likelihood):
        return None
    record = FitRecord(
        method=method or "likelihood",
        log_likelihood=float(best.log_likelihood),
        bic={e.space.family: _information(e) for e in found if math.isfinite(e.log_likelihood)},
        pixels=best.count,
        exact=all(patch.step == 1 and not any(patch.cuts) for patch in every),
        warnings=[] if best.converged else [UNFINISHED],
    )
    return Selection(best.space, best.x, record)


def _information(found: Maximum) -> float:
    """Return the Bayesian information criterion."""
    return float(found.x.size * math.log(max(found.count, 1)) - 2 * found.log_likelihood)


def _check_pseudo(patches: list[Any], space: Space) -> None:
    if space.noise or any(patch.noise.any() for patch in patches):
        raise InputError('Pseudo-likelihood needs exact observations. Use method="likelihood".')
    reach = space.shape(space.vector(1, 1)).reach
    if sum(surrounded(patch, reach).sum() for patch in patches) < FEWEST_OBSERVATIONS:
        raise InputError(
            "Pseudo-likelihood needs pixels whose neighbours are all observed, and there are too "
            'few. Use method="likelihood".'
        )


def at_bounds(space: Space, x: np.ndarray) -> list[str]:
    """Return a warning for each parameter that the search could move no further.

    A two-scale model's shortest short range and longest long range are ordinary limits of that
    family (first-order and intrinsic fields), and so is a noise of zero.
    """
    low, high = x <= space.bounds[0] + _NEAR, x >= space.bounds[1] - _NEAR
    messages = []
    if space.lengths and x[1 : 1 + space.lengths].max() < 0:
        messages.append(
            "The fitted range is under a pixel, at or near its lower bound: neighbouring pixels "
            "say nothing of each other, and gaps get the mean. If the data are noisy, fit the "
            "noise."
        )
    if space.lengths and high[1]:
        messages.append(
            f"The fitted range is at its upper bound of {math.exp(x[1]):.0f} pixels, so range and "
            "sigma mean little apart, and variances far from the data may be off. Try a linear "
            "trend."
        )
    if (low | high)[space.turns].any():
        messages.append(
            "The fitted anisotropy is at its bound. Check the raster for stripes, or turn the "
            "anisotropy off."
        )
    if space.noise and high[-1]:
        messages.append(
            "The fitted noise is at its upper bound: the data show next to no spatial structure. "
            "Give the noise if it is known."
        )
    return messages


def map_units(grid: Grid) -> dict[str, Any]:
    """Return the map vectors of a step along a row and down a column, and their units."""
    if grid.transform is None or grid.transform.is_identity:
        return {}
    a, b, _, d, e, _ = grid.transform[:6]
    units = "degrees" if grid.geographic else axis_attrs(grid.crs)[0].get("units", "map units")
    return {"pixel": [[a, d], [b, e]], "map_units": units}

"""The joint posterior of a stack on one window, and its seam error.

The variances u and v of `gmrfscale.inference.halo.window` come from draws here. The same noise is
solved with the cut free and with it held at 0, and the difference is what the cut explains.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import ndimage

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import ArraySource, Constant
from gmrfscale.errors import ConvergenceWarning, InputError
from gmrfscale.fitting.stack_mean import estimate_mean
from gmrfscale.inference.halo.method import TileSolver
from gmrfscale.inference.halo.tiles import Fields
from gmrfscale.inference.halo.window import along_cut, as_fields, seam_error
from gmrfscale.inference.request import Request
from gmrfscale.inference.stack.direct import may_be_small
from gmrfscale.inference.stack.joint import joint_model
from gmrfscale.inference.stack.levels import level_covariance
from gmrfscale.inference.stack.posterior import StackPosterior
from gmrfscale.inference.stack.system import StackSystem
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.observations.edited import excerpt
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.observations.stack import ObservedStack
from gmrfscale.windows import Window

_VARIANCE_DRAWS, _SEAM_DRAWS = 32, 8
# The root mean square error of those last draws, in posterior sds.
_TOLERANCE = 0.01
_LEAST_SHARE = 0.01


class _Mean(NamedTuple):
    """Each slice's level, its variance if it is kriged, and what that replaces of the field's."""

    levels: np.ndarray
    doubts: np.ndarray
    replaced: np.ndarray

    @classmethod
    def of(cls, job: Job, stack: ObservedStack, model: SpaceTime) -> "_Mean":
        mean, (doubts, replaced) = (
            estimate_mean(job, stack, model),
            np.zeros((2, len(stack.slices))),
        )
        doubts[mean.empty] = (mean.roots[0] ** 2).sum(axis=1)
        replaced[mean.empty] = level_covariance(job, stack, model, mean.empty).diagonal()
        return cls(mean.coefficients[:, 0], doubts, replaced)


@dataclass(frozen=True, kw_only=True)
class StackSolver(TileSolver):
    """Solves all the slices of a tile under one `SpaceTime` model.

    The model's slices are the raster's slices `given`, or new for -1, on `days`. The result's are
    the model's slices `places`, or NaN for -1. Without a `mean`, each window estimates its own.
    """

    given: tuple[int, ...]
    places: tuple[int, ...]
    days: tuple[float, ...]
    year: float | None
    mean: _Mean | None
    draws: int | None
    seed: int

    def report(self, data: ObservedSlice) -> dict[str, Any]:
        return super().report(data) | {"joint": 1}

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(-1 if at < 0 else self.given[at] for at in self.places)

    def solve_window(self, slices: list[ObservedSlice], window: Window, support: Window) -> Fields:
        slices = [self.prior.apply(data, self.model)[0] for data in slices]
        blank = replace(slices[0], values=Constant(np.nan))
        chosen = [blank if number < 0 else slices[number] for number in self.given]
        local = tuple(excerpt(data, window) for data in chosen)
        cut = along_cut(window, slices[0].geometry, self.model.reach)
        solved = self._solve(ObservedStack(local, np.array(self.days), self.year), cut)
        nothing = np.full((3, *window.shape), np.nan)
        parts = [
            as_fields(
                blank if at < 0 else chosen[at],
                nothing if at < 0 else solved[..., at],
                window,
                support,
            )
            for at in self.places
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _solve(self, stack: ObservedStack, cut: np.ndarray) -> np.ndarray:
        """Return the mean, the variance and the seam error, as (3, rows, cols, slices)."""
        model = cast(SpaceTime, self.prior.place(stack.geometry, self.model)[1])
        whole = Window(0, cut.shape[0], 0, cut.shape[1])
        values, precision, domain = stack.read(whole)
        unknown = domain[..., None] & np.isfinite(precision)
        result = np.stack([values, *[np.where(np.isinf(precision), 0.0, np.nan)] * 2])
        own_level = self.mean is None and model.trend is not None
        if own_level and stack.empty.reshape(-1, stack.bands).all(axis=0).any():
            result[0, unknown], result[2, unknown] = np.nan, np.inf
        elif unknown.any():
            levels, doubts, replaced = self.mean or _Mean.of(Job(), stack, model)
            linked = stack.slices[0].link is not None
            stack = _observing(stack, values - levels, precision)
            posterior = StackPosterior(
                Job(), stack, replace(model, trend=None, mean=0), max(cut.shape)
            )
            draws = self.draws or (None if may_be_small(stack) else _VARIANCE_DRAWS)
            fields = posterior.moments(
                variance="posterior_variance" in self.fields or linked, draws=draws, seed=self.seed
            )
            if unconverged := posterior.record["unconverged"]:
                warnings.warn(unconverged[0], ConvergenceWarning, stacklevel=1)
            for plane, name, shift in zip(
                result, fields[0], (levels, doubts - replaced), strict=False
            ):
                found = np.stack([each[name].read(whole) for each in fields], axis=-1)
                plane[unknown] = (found + shift)[unknown]
            floating = doubts if own_level and cut.any() else None
            result[2, unknown] = _seam_errors(posterior.system, cut, floating)[unknown]
        return result


def stack_solver(
    job: Job, request: Request, plain: TileSolver, slices: list[ObservedSlice] | None
) -> StackSolver | None:
    """Return the solver of a joint model, or None if the slices are to be solved one by one.

    If the `slices` have been read, their means are estimated once, from the whole raster.
    """
    if (axes := request.stack) is None:
        return None
    given, places, model, mean = axes.given, axes.wanted, request.prior.model, None
    if slices is not None:
        stack, places = axes.arrange(slices)
        if (model := joint_model(job, request.prior, axes, stack)) is None:
            return None
        seen = np.array([not data.statistics.empty for data in slices] + [False])
        given = given[:, seen[given].any(axis=0)]
        applied = tuple(request.prior.apply(data, model)[0] for data in stack.slices)
        working = cast(SpaceTime, request.prior.place(applied[0].geometry, model)[1])
        mean = _Mean.of(job.scope("fit"), replace(stack, slices=applied), working)
    if (bands := cast(SpaceTime, model).bands) != given.shape[1]:
        raise InputError(
            f"The model is for {bands} bands, and the stack has {given.shape[1]}. Select the same "
            "bands, fit again, or use joint=False."
        )
    return StackSolver(
        **vars(plain) | {"model": model, "numbers": tuple(range(request.data.count))},
        given=tuple(given.ravel().tolist()),
        places=tuple(places.tolist()),
        days=tuple(axes.days.tolist()),
        year=axes.year,
        mean=mean,
        draws=request.method.size,
        seed=request.method.seed,
    )


def _observing(stack: ObservedStack, values: np.ndarray, precision: np.ndarray) -> ObservedStack:
    """Return a stack with these (rows, cols, slices) observations, in the field's own units."""
    with np.errstate(divide="ignore"):
        noise = np.where(precision > 0, precision**-0.5, 0.0)
    slices = (
        replace(
            data,
            values=ArraySource(values[..., n].copy()),
            noise=ArraySource(noise[..., n].copy()) if noise.any() else Constant(0.0),
            log=False,
            link=None,
        )
        for n, data in enumerate(stack.slices)
    )
    return replace(stack, slices=tuple(slices))


def _seam_errors(system: StackSystem, cut: np.ndarray, doubts: np.ndarray | None) -> np.ndarray:
    """With `doubts`, the slices' levels are the window's own, and those of empty ones kriged."""
    stack, whole = system.stack, Window(0, cut.shape[0], 0, cut.shape[1])
    values, precision, domain = stack.read(whole)
    unknown = domain[..., None] & np.isfinite(precision)
    # Pixels up to two apart are coupled, in any slices.
    gaps = ndimage.label(ndimage.binary_dilation(unknown.any(axis=2)), np.ones((3, 3)))[0]
    swayed = np.isin(gaps, gaps[cut & unknown.any(axis=2)]) | (doubts is not None)
    errors = np.zeros(values.shape)
    if not swayed.any():
        return errors
    held = unknown & cut[..., None]
    pinned = _observing(stack, np.where(held, 0, values), np.where(held, np.inf, precision))
    free = _draws(system, _level_loads(system) if doubts is not None else None)
    fixed = _draws(replace(system, stack=pinned), None)
    chosen = unknown & swayed[..., None]
    variance, least, explained = (
        np.mean(x[chosen] ** 2, axis=1) for x in (free, fixed, free - fixed)
    )
    explained = explained + (0 if doubts is None else np.broadcast_to(doubts, chosen.shape)[chosen])
    errors[chosen] = seam_error(explained, variance, np.maximum(least, _LEAST_SHARE * variance))
    return errors


def _level_loads(system: StackSystem) -> np.ndarray:
    """Return (slices, draws) loads that shift each slice as a window's average differs from all."""
    model, zero = system.spatial, np.zeros(1)
    weight = float(model.spectrum(zero, zero)[0])
    spread = min(model.sd**2, 1 / (weight * math.prod(system.stack.geometry.shape)))
    white = np.random.default_rng(0).standard_normal((_SEAM_DRAWS, len(system.stack.slices)))
    return weight * math.sqrt(spread) * system.whiteners[0].colour(white).T


def _draws(system: StackSystem, loads: np.ndarray | None) -> np.ndarray:
    """Return posterior deviations as (rows, cols, slices, draws), 0 where a value is known."""

    def rhs(window: Window, unknown: np.ndarray) -> np.ndarray:
        noise = system.noise_rhs(0, range(_SEAM_DRAWS), window, unknown)
        return (
            noise if loads is None else noise + loads.T[:, unknown.nonzero()[0]].astype(noise.dtype)
        )

    job, shape = Job(), system.stack.geometry.shape
    solver = system.solver(job, max(shape))
    solved = solver.solve(
        job, solver.load(job, "rhs", rhs), _TOLERANCE * math.sqrt(solver.unknowns)
    )
    planes = solved.values.tile((0, 0)).planes(range(len(system.stack.slices)))
    return planes.transpose(2, 3, 1, 0)

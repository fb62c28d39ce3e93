"""The mode of a Geman-McClure posterior, by reweighting its differences.

At the present field the energy lies under a quadratic with a weight for each difference, whose
minimum is a Gaussian fill. That moves whole regions at once but an edge only slowly, so cheap local
sweeps go before the first fill, and between the others `Settling` follows whatever still moves.
None of them ever raises the energy.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmrfscale.engine.job import Job
from gmrfscale.engine.sources import Constant, Source, StoredArray
from gmrfscale.fitting.edges import settle
from gmrfscale.inference.edges.settling import Settling
from gmrfscale.inference.gaussian.posterior import condition
from gmrfscale.inference.report import report
from gmrfscale.inference.slices import Estimate, ResultArray
from gmrfscale.kernels.edges import descent_sweep, metropolis_sweep
from gmrfscale.kernels.random import stream
from gmrfscale.models import lattice
from gmrfscale.models.edges import LEAK, GemanMcClure
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.observations.slices import ObservedSlice
from gmrfscale.solvers.system import Readings
from gmrfscale.tiled.chains import Arrays, Chain, Colouring, Schedule
from gmrfscale.windows import Tiling, Window, block_windows

_NEIGHBOURS = ((0, 1), (1, 0), (0, -1), (-1, 0))
# The energy has many minima, and a difference in rounding could lead to another. So the fills keep
# to one layout whatever the tile size, which sets that of the sweeps.
SOLVER_TILE = 256
TOLERANCE = 0.01
MAX_ROUNDS = 60
_SWEEPS_A_ROUND = 96
_BLOCK_SHARES = 1.0, 0.9, 0.8
_AXES = ((0, 1), (1, 0))


@dataclass(frozen=True)
class EdgeSweeper:
    """Local updates of the fields `start`. With no `key`, they lower one field's energy.

    Otherwise `key` is the seed and the slice's number, and there is a chain for each of `draws`.
    """

    data: ObservedSlice
    model: GemanMcClure
    start: Source
    key: tuple[int, int] | None = None
    draws: range = range(1)

    @property
    def colouring(self) -> Colouring:
        return Colouring.of(_NEIGHBOURS, self.data.shape[1], self.data.wrap)

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        return {"field": (float, () if self.key is None else (len(self.draws),))}

    def chain(self, job: Job, tile: int) -> Chain:
        data, halo = self.data, self.colouring.halo
        return Chain(job, self, Schedule.of(data.shape, data.wrap, tile, halo, len(self.draws)))

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], int]:
        data, colouring = self.data, self.colouring
        window = core.grow(colouring.halo * len(sweeps), data.shape, data.wrap)
        padded = Window(window.top - 1, window.bottom + 1, window.left - 1, window.right + 1)
        values, precision, domain = data.read(window)
        sites = colouring.sites(padded, core, np.pad(domain & np.isfinite(precision), 1))
        given = [np.pad(np.nan_to_num(part), 1).ravel() for part in (values, precision)]
        start = (before["field"] if before else self.start).read(window)
        border = ((0, 0), (1, 1), (1, 1))
        fields = np.pad(start.reshape(-1, *window.shape), border, constant_values=np.nan)
        model, taken = (*self.model.scales, LEAK), 0
        for draw, field in zip(self.draws, fields, strict=True):
            state = (field.ravel(), given[0], given[1], padded.shape[1], sites)
            for sweep in sweeps:
                depth = colouring.halo * (sweeps.stop - sweep)
                if self.key is None:
                    descent_sweep(*state, depth, model)
                else:
                    key = stream(*self.key, "metropolis", draw, sweep)
                    taken += metropolis_sweep(*state, depth, model, key)
        kept = fields[(..., *core.within(padded))]
        return {"field": kept[0] if self.key is None else kept}, taken


@dataclass(frozen=True)
class _Differences:
    """Observes each neighbour difference as 0, with the weight that it has in `field`."""

    field: Source
    model: GemanMcClure
    width: int
    reach: int = 1

    def readings(self, window: Window, domain: np.ndarray) -> Readings:
        sigma, threshold = self.model.scales
        pairs = [np.flatnonzero(domain & lattice.shifted(domain, axis)) for axis in _AXES]
        anchors, axis = np.concatenate(pairs), np.repeat([0, 1], [each.size for each in pairs])
        ends = np.column_stack([anchors, anchors + np.where(axis, domain.shape[1], 1)])
        starts = np.arange(0, ends.size + 1, 2, dtype=np.int32)
        entries = np.tile([-1.0, 1.0], anchors.size), ends.astype(np.int32).ravel(), starts
        operator = sp.csr_array(entries, (anchors.size, domain.size))
        steps = operator @ self.field.read(window).ravel()
        precision = (sigma * (1 + (steps / threshold) ** 2)) ** -2
        rows, cols = window.pixels(self.width)
        numbers = 2 * (rows[:, None] * self.width + cols).ravel()[anchors] + axis
        return Readings(operator, np.zeros((1, anchors.size)), precision, anchors, numbers)


class Mode(NamedTuple):
    """The mode `field`, and the Gaussian slice and prior that hold its edges fixed."""

    field: Source
    data: ObservedSlice
    prior: Intrinsic
    record: dict[str, Any]


class Settled(NamedTuple):
    """A model with both its parameters, and the noise if it was fitted."""

    model: GemanMcClure
    noise: float | None

    def apply(self, data: ObservedSlice) -> ObservedSlice:
        return data if self.noise is None else replace(data, noise=Constant(self.noise))


def _longest_move(before: Source, after: Source, window: Window) -> float:
    return float(np.nan_to_num(np.abs(after.read(window) - before.read(window))).max())


def find_mode(job: Job, data: ObservedSlice, settled: Settled, tile: int) -> Mode:
    """Go downhill from the Gaussian answer until no pixel moves."""
    data, model = settled.apply(data), settled.model
    sigma = model.scales[0]
    leak = Intrinsic(sigma=sigma / LEAK**0.5)

    def given(field: Source) -> ObservedSlice:
        return replace(data, operators=(_Differences(field, model, data.shape[1]),))

    def solved(scope: Job, data: ObservedSlice, prior: Intrinsic) -> StoredArray:
        posterior = condition(scope, data, prior, SOLVER_TILE, variance=False)
        return scope.compute("field", posterior.mean, data.shape)

    def settled_down(scope: Job, before: Source, field: Source, turn: int) -> Source:
        """The blocks change from pass to pass, so that no pixel is always on a border."""
        for number, share in enumerate(_BLOCK_SHARES):
            tiling = Tiling(data.shape, int(share * SOLVER_TILE))
            after = scope.array(f"settled-{number}", tiling, float)
            settling = Settling(data, model, before, field, _SWEEPS_A_ROUND, TOLERANCE / 3)
            task = partial(settling.store, after, -((turn + number) % 2))
            scope.map("settle", task, tiling.indices())
            before, field = field, after
        return field

    start = solved(job.scope("round-0"), data, Intrinsic(sigma=sigma))
    chain = EdgeSweeper(data, model, start).chain(job.scope("round-1"), tile)
    chain.run_to(_SWEEPS_A_ROUND)
    swept: Source = chain.arrays["field"]
    field: Source = start
    for rounds in range(1, MAX_ROUNDS + 1):
        scope = job.scope(f"round-{rounds}")
        if rounds > 1:
            swept = settled_down(scope, swept, field, rounds)
        job.discard(f"round-{rounds - 1}")
        field = solved(scope, given(swept), leak)
        move = partial(_longest_move, swept, field)
        change = scope.fold("move", move, block_windows(data.shape), max) / sigma
        if change <= TOLERANCE:
            break
    message = (
        f"After {rounds} rounds of reweighting some pixel still moves by {change:.2g} sigma. "
        "Raise the model's threshold, so that it finds fewer edges."
    )
    record = {
        "iterations": rounds,
        "noise": data.typical_noise,
        "unconverged": [] if change <= TOLERANCE else [message],
    }
    return Mode(field, given(field), leak, record)


def _edge_strength(
    data: ObservedSlice, field: Source, threshold: float, core: Window
) -> np.ndarray:
    """Return d^2 / (d^2 + threshold^2) for the largest difference d at each pixel."""
    window = core.grow(1, data.shape, data.wrap)
    values = field.read(window)
    padded, largest = np.pad(values, 1, mode="edge"), 0 * values
    for other in (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]):
        largest = np.fmax(largest, (other - values) ** 2)
    return (largest / (largest + threshold**2))[core.within(window)]


@dataclass(frozen=True)
class Edges:
    """The `Estimator` for a Geman-McClure model."""

    model: GemanMcClure
    fit_noise: bool
    tile: int
    variance: bool

    def choose(self, job: Job, slices: list[ObservedSlice]) -> Settled:
        return Settled(*settle(job, slices, self.model, self.fit_noise))

    def solve(self, job: Job, data: ObservedSlice, settled: Settled) -> Estimate:
        field, data, prior, record = find_mode(job, data, settled, self.tile)
        posterior = condition(job, data, prior, SOLVER_TILE, variance=self.variance)
        fields = {"posterior_mean": ResultArray(posterior.mean)}
        if self.variance:
            fields["posterior_variance"] = ResultArray(posterior.variance)
            record["variance_given"] = "the edges found"
        fields["edges"] = ResultArray(partial(_edge_strength, data, field, settled.model.scales[1]))
        return Estimate(fields, report(settled.model, [posterior.solution], **record))

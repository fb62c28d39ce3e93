"""Fields of labels and counts, from one Markov chain for each draw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import add
from typing import Any

import numpy as np
from scipy.special import lambertw

from gmrfscale.engine.job import Job
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.sources import StoredArray
from gmrfscale.inference.gaussian.exact import Batch
from gmrfscale.inference.simulation.sampler import Canvas, Sampler
from gmrfscale.kernels import potts
from gmrfscale.kernels.metropolis import auto_poisson_sweep
from gmrfscale.kernels.random import substream
from gmrfscale.models.autopoisson import AutoPoisson
from gmrfscale.models.labels import Potts
from gmrfscale.tiled.chains import Arrays, Chain, Colouring, Schedule
from gmrfscale.windows import Index, Window

# A drift is reported when it matters, and is far beyond chance even for correlated pairs.
_LEAST_DRIFT = 0.002
_STANDARD_ERRORS = 8


@dataclass(frozen=True)
class _Chains:
    """One chain for each of `draws`, whose state is an array of `dtype`."""

    model: Any
    canvas: Canvas
    draws: range
    dtype: type

    @property
    def arrays(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        return {"state": (self.dtype, (len(self.draws),))}


class _Gibbs(_Chains):
    """The `Sweeper` of a Potts field, which starts from independent labels."""

    def halo(self, sweeps: int) -> int:
        return potts.halo(sweeps, self.canvas.shape[1] if self.canvas.wrap else None)

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], int]:
        model, canvas = self.model, self.canvas
        window = core.grow(self.halo(len(sweeps)), canvas.shape, canvas.wrap)
        weights = np.array(model.weights or [1.0] * model.classes)
        chain_from = partial(
            potts.PottsChain,
            weights=weights / weights.max(),
            neighbours=model.neighbours,
            pixels=window.pixels(canvas.shape[1]),
        )
        if before:
            starts = list(before["state"].read(window))
        else:
            # With no bonds, a sweep forgets the labels that it finds.
            independent, starts = chain_from(np.zeros(window.shape, np.uint8), bonds=0.0), []
            for key in canvas.keys("start", self.draws):
                independent.sweep(key, range(1))
                starts.append(independent.labels)
        state = np.empty((len(self.draws), *core.shape), np.uint8)
        for number, key in enumerate(canvas.keys("potts", self.draws)):
            chain = chain_from(
                starts[number], bonds=model.beta, core=core.within(window), last_sweep=sweeps.stop
            )
            chain.sweep(key, sweeps)
            state[number] = chain.labels
        return {"state": state}, 0


class _Metropolis(_Chains):
    """The `Sweeper` of an auto-Poisson field, which starts level at its mean-field count."""

    @property
    def _offsets(self) -> list[Index]:
        box = [(down, across) for down, across in product((-1, 0, 1), repeat=2) if down or across]
        return [offset for offset in box if self.model.neighbours == 8 or not all(offset)]

    @property
    def _colouring(self) -> Colouring:
        return Colouring.of(self._offsets, self.canvas.shape[1], self.canvas.wrap)

    def halo(self, sweeps: int) -> int:
        return self._colouring.halo * sweeps

    def advance(
        self, before: Arrays, core: Window, sweeps: range
    ) -> tuple[dict[str, np.ndarray], int]:
        model, canvas, colouring = self.model, self.canvas, self._colouring
        window = core.grow(colouring.halo * len(sweeps), canvas.shape, canvas.wrap)
        padded = Window(window.top - 1, window.bottom + 1, window.left - 1, window.right + 1)
        counts = np.zeros((len(self.draws), *padded.shape), np.int32)
        # The root m of m = rate * exp(interaction * neighbours * m).
        pull = lambertw(-model.interaction * model.neighbours * model.rate).real
        level = round(model.rate * math.exp(-pull))
        counts[:, 1:-1, 1:-1] = before["state"].read(window) if before else level
        sites = colouring.sites(padded, core, np.pad(np.ones(window.shape, bool), 1))
        steps = np.array(self._offsets) @ (padded.shape[1], 1)
        terms, taken = (math.log(model.rate), model.interaction), 0
        for field, key in zip(counts, canvas.keys("counts", self.draws), strict=True):
            for sweep in sweeps:
                depth = colouring.halo * (sweeps.stop - sweep)
                own = np.uint64(substream(key, sweep))
                taken += auto_poisson_sweep(field.ravel(), sites, depth, steps, terms, own)
        return {"state": counts[(..., *core.within(padded))]}, taken


@dataclass(frozen=True)
class Sweeps(Sampler):
    """The `Sampler` that runs `sweeps` coloured sweeps, and checks that they have settled."""

    model: Potts | AutoPoisson
    sweeps: int

    def _sweeper(self, draws: range) -> _Gibbs | _Metropolis:
        if isinstance(self.model, Potts):
            return _Gibbs(self.model, self.canvas, draws, np.uint8)
        return _Metropolis(self.model, self.canvas, draws, np.int32)

    def _schedule(self, tile: int, count: int) -> Schedule:
        halo = self._sweeper(range(count)).halo
        return Schedule.of(self.canvas.shape, self.canvas.wrap, tile, halo(2) - halo(1), count)

    def plan(self, tile: int, count: int) -> Plan:
        kept, working = (count, 24) if isinstance(self.model, Potts) else (4 * count, 96)
        return self._schedule(tile, count).plan(tile, self.sweeps, working + 3 * kept, kept)

    def batches(
        self, job: Job, tile: int, groups: list[range], record: dict[str, Any]
    ) -> Iterator[Batch]:
        tallies, taken = np.zeros((2, 3), np.int64), 0
        for draws in groups:
            part, schedule = job.scope(f"draws-{draws.start}"), self._schedule(tile, len(draws))
            chain = Chain(part, self._sweeper(draws), schedule)
            for tally, stop in zip(tallies, (-(-self.sweeps // 2), self.sweeps), strict=True):
                chain.run_to(stop)
                task = partial(self._tally, chain.arrays["state"])
                tally += part.fold("tally", task, schedule.tiling.indices(), add, batch=4)
            taken += chain.count
            yield Batch(chain.arrays["state"].read, len(draws), chain.discard)
        pairs, values = max(int(tallies[0, 1]), 1), self.canvas.pixels * sum(map(len, groups))
        shares, means = tallies[:, 0] / pairs, tallies[:, 2] / values
        record |= {"sweeps": self.sweeps, "equal_neighbours": float(shares[1])}
        chance = math.sqrt(shares @ (1 - shares) / pairs)
        drift = _drift("the share of equal neighbours", shares, 1, chance)
        if isinstance(self.model, AutoPoisson):
            record["acceptance_rate"] = taken / (self.sweeps * values)
            drift = drift or _drift("the mean", means, means[1], math.sqrt(means.sum() / values))
        if drift:
            other = " GUM draws large patches without sweeps." * isinstance(self.model, Potts)
            record["unconverged"] = [
                f"The field has not settled after {self.sweeps} sweeps: {drift} in their second "
                f"half. Raise sweeps or weaken the interaction.{other}"
            ]

    def _tally(self, state: StoredArray, index: Index) -> np.ndarray:
        """Return the equal pairs and all pairs that a tile makes down and across, and its sum."""
        core = state.tiling.window(index)
        grown = core.grow(1, self.canvas.shape, self.canvas.wrap)
        values, (rows, cols) = state.read(grown._replace(top=core.top, left=core.left)), core.shape
        down = values[:, 1:, :cols] == values[:, :-1, :cols]
        across = values[:, :rows, 1:] == values[:, :rows, :-1]
        equal = np.count_nonzero(down) + np.count_nonzero(across)
        return np.array([equal, down.size + across.size, values[:, :rows, :cols].sum(dtype=int)])


def _drift(name: str, values: np.ndarray, scale: float, error: float) -> str:
    """Describe the change between two values of a statistic, if it matters."""
    if abs(values[1] - values[0]) <= max(_LEAST_DRIFT * scale, _STANDARD_ERRORS * error):
        return ""
    return f"{name} went from {values[0]:,.3f} to {values[1]:,.3f}"

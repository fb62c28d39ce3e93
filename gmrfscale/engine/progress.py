"""How far a job has come, in the user's words, and how long it has left."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic
from typing import Any

from gmrfscale.engine.plan import Plan

READING, FITTING, SOLVING, WRITING = "reading", "fitting", "solving", "writing"
# The words of a pass's key that place it in a stage. Any other pass is part of the solve.
_STAGE_OF = {
    **dict.fromkeys(("statistics", "survey", "training", "footprint"), READING),
    **dict.fromkeys(("fit", "shared", "model", "classifier", "settings", "parameters"), FITTING),
    **dict.fromkeys(("samples", "local"), FITTING),
    **dict.fromkeys(("save", "result"), WRITING),
}
# What an item of these passes of the direct solver costs, where a plan's usual task costs 1.
_COSTS = {
    r"(edges|-up|-down)-\d+|unknowns": 0.1,
    r"merge-\d+": 0.4,
    "condense": 1.8,
    r"tiles-\d+": 2.7,
}
_SOLVING_AS = {"simulate": "drawing", "sample": "drawing", "regions": "measuring"}
# Shares of the bar. The number of a fit's passes is not known beforehand, so it has none.
_READING_SHARE, _WRITING_SHARE = 0.05, 0.1
# Past this share of the planned tasks the bar slows down, since a plan is only an estimate.
_TRUSTED = 0.8
# A pass may begin with its longest items, so its own pace counts only after this share of them.
_TRUSTED_PASS = 0.25
# The time left is told once this share of the job, or this much time, has shown its pace.
_LEAST_EVIDENCE, _ENOUGH_SECONDS = 0.02, 300.0


@dataclass
class PassState:
    """One pass. `done` counts items, among them the `resumed` ones that a checkpoint held."""

    name: str
    stage: str
    total: int
    started: float
    done: int = 0
    resumed: int = 0

    @property
    def seconds(self) -> float:
        return monotonic() - self.started

    @property
    def seconds_left(self) -> float:
        fresh = self.done - self.resumed
        return self.seconds * (self.total - self.done) / fresh if fresh else 0.0


@dataclass
class _Tally:
    passes: int = 0
    done: int = 0
    resumed: int = 0
    seconds: float = 0.0
    work: float = 0.0

    def plus(self, state: PassState) -> "_Tally":
        done, resumed = self.done + state.done, self.resumed + state.resumed
        cost = next((c for name, c in _COSTS.items() if re.search(f"{name}$", state.name)), 1.0)
        work = self.work + cost * state.done
        return _Tally(self.passes + 1, done, resumed, self.seconds + state.seconds, work)


def _stage(key: str) -> str:
    parts = [re.sub(r"@.*|(?<=^fit)-.*", "", part) for part in key.split("/")]
    found = [_STAGE_OF[part] for part in parts if part in _STAGE_OF]
    return next((stage for stage in (WRITING, READING, FITTING) if stage in found), SOLVING)


def _is_variable(state: PassState) -> bool:
    return state.stage == WRITING and not state.name.endswith("-overview")


def duration(seconds: float) -> str:
    """Return a time as precisely as an estimate deserves."""
    if seconds < 57.5:
        return f"{max(1, round(seconds)) if seconds < 10 else 5 * round(seconds / 5)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


class Progress:
    """Follows a job's passes, and shows nothing."""

    def __init__(self) -> None:
        self.started = monotonic()
        self._tallies: dict[str, _Tally] = {}
        self._running: list[PassState] = []
        self._verb, self._stage = "", READING
        self._planned = self._variables = 0
        self._refits = False
        self._fraction = 0.0

    @property
    def passes(self) -> int:
        return sum(tally.passes for tally in self._tallies.values())

    @property
    def resumed(self) -> int:
        return sum(tally.resumed for tally in self._tallies.values())

    @property
    def computed(self) -> int:
        return sum(tally.done for tally in self._tallies.values()) - self.resumed

    def stages(self) -> dict[str, dict[str, Any]]:
        """Return the passes, items and seconds of each stage so far."""
        return {
            stage: {"passes": t.passes, "items": t.done, "seconds": round(t.seconds, 3)}
            for stage, t in self._tallies.items()
        }

    def expect(self, plan: Plan) -> None:
        """Add a plan's tasks to the work that the job is measured against."""
        self._planned += plan.tasks

    @contextmanager
    def whole_job(self) -> Iterator[None]:
        """Keep showing the job between the block's passes."""
        yield

    def clear(self) -> None:
        """Make room for a message."""

    @contextmanager
    def track(
        self, key: str, total: int, *, reading: bool = False
    ) -> Iterator[Callable[..., None]]:
        """Follow a pass; call what this yields with the number of items just finished."""
        name, stage = key.removeprefix("job/"), _stage(key)
        stage = READING if reading and stage != WRITING else stage
        self._refits |= stage == FITTING and SOLVING in self._tallies
        state = PassState(name, stage, total, monotonic())
        self._verb, self._stage = self._verb or name.partition("/")[0], stage

        def advance(items: int, resumed: bool = False) -> None:
            state.done += items
            state.resumed += items * resumed

        self._running.append(state)
        try:
            with self.whole_job():
                yield advance
        finally:
            self._running = [other for other in self._running if other is not state]
            self._tallies[stage] = self._tallies.get(stage, _Tally()).plus(state)
            self._variables += _is_variable(state)
            self._ended(state)

    def _ended(self, state: PassState) -> None:
        pass

    def status(self) -> tuple[float, str]:
        """Return the share of the job that is done, which never falls, and a line that says so."""
        fraction, left = self._estimate()
        self._fraction = max(self._fraction, fraction)
        stage = _SOLVING_AS.get(self._verb, SOLVING) if self._stage == SOLVING else self._stage
        so_far = f"{duration(monotonic() - self.started)} so far"
        time = so_far if left is None else f"about {duration(left)} left"
        return self._fraction, f"{stage}, {self._fraction:.0%} done, {time}"

    def _estimate(self) -> tuple[float, float | None]:
        current = next(reversed(self._running), None)
        share = current.done / current.total if current and current.total else 0.0
        solving, fitting = (self._tally(stage) for stage in (SOLVING, FITTING))
        if self._stage == WRITING:
            # Each variable is a pass, and most results have up to three.
            steps = self._variables + (share if current and _is_variable(current) else 0)
            written, writing = _slowed(steps / 3), self._tally(WRITING)
            start = 1 - _WRITING_SHARE if solving.done else _READING_SHARE
            left = writing.seconds * (1 - written) / written if written else None
            return start + (1 - start) * written, left
        if not (solving.done and self._planned):
            return _READING_SHARE * (share if self._stage == READING else 1), None
        solved = _slowed(solving.work / self._planned)
        fraction = _READING_SHARE + (1 - _READING_SHARE - _WRITING_SHARE) * solved
        fresh = (solving.done - solving.resumed) / solving.done * (fraction - _READING_SHARE)
        # Slices that are fitted one by one have more fits to come.
        seconds = solving.seconds + fitting.seconds * self._refits
        if not fresh or (fresh < _LEAST_EVIDENCE and seconds < _ENOUGH_SECONDS):
            return fraction, None
        least = current.seconds_left if current and share > _TRUSTED_PASS else 0
        return fraction, max(seconds * (1 - fraction) / fresh, least)

    def _tally(self, stage: str) -> _Tally:
        tally = self._tallies.get(stage, _Tally())
        for state in self._running:
            tally = tally.plus(state) if state.stage == stage else tally
        return tally


def _slowed(share: float) -> float:
    """Return a share of the expected work, bent so that it nears 1 and never reaches it."""
    if share <= _TRUSTED:
        return share
    return 1 - (1 - _TRUSTED) * math.exp(-(share - _TRUSTED) / (1 - _TRUSTED))

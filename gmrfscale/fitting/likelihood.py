"""Maximum likelihood, for any sample whose evidence is a sum over independent parts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from gmrfscale.engine.job import Job
from gmrfscale.fitting.families import Space
from gmrfscale.fitting.search import minimise
from gmrfscale.solvers.cholesky import SingularError
from gmrfscale.solvers.likelihood import Evidence
from gmrfscale.solvers.patch import Candidate

_FEWEST_FOR_ANISOTROPY = 20
_PROBE = 0.3


class Part(Protocol):
    """A window of pixels, a group of points or a sample of counts."""

    @property
    def known_noise(self) -> bool: ...

    def evidence(self, candidate: Candidate) -> Evidence: ...


class Maximum(NamedTuple):
    """A parameter vector, and its log-likelihood for `count` observations."""

    space: Space
    x: np.ndarray
    log_likelihood: float
    count: int  # type: ignore[assignment]
    penalty: float = 0.0
    converged: bool = True

    @property
    def cost(self) -> float:
        return self.penalty - self.log_likelihood


def _evidence(candidates: list[Candidate], part: Part) -> list[Evidence | None]:
    results: list[Evidence | None] = []
    for candidate in candidates:
        try:
            results.append(part.evidence(candidate))
        except SingularError:
            results.append(None)
    return results


@dataclass(frozen=True)
class Maximiser:
    """Maximum likelihood over `groups` of parts, each with its own regression coefficients.

    `penalty` is minus a log prior, and `nudge` a step that rounding in the evidence cannot mask.
    """

    job: Job
    groups: Sequence[Sequence[Part]]
    tolerance: float
    penalty: Callable[[Candidate], float] = lambda _: 0.0
    nudge: float = 1e-4

    @property
    def _parts(self) -> list[Part]:
        return [part for group in self.groups for part in group]

    @property
    def _scale_free(self) -> bool:
        """With no known noise, the best amplitude has a closed form."""
        return not any(part.known_noise for part in self._parts)

    def at(self, space: Space, points: list[np.ndarray]) -> list[Maximum]:
        """Return the likelihood of each vector, at its best amplitude if that comes free."""
        candidates = [space.candidate(x) for x in points]
        found = self.job.map("evidence", partial(_evidence, candidates), self._parts)
        return [
            self._total(space, x, parts)._replace(penalty=self.penalty(candidate))
            for x, candidate, parts in zip(
                points, candidates, zip(*found, strict=True), strict=True
            )
        ]

    def _total(self, space: Space, x: np.ndarray, parts: Sequence[Any]) -> Maximum:
        if any(part is None for part in parts):
            return Maximum(space, x, -math.inf, 0)
        each = iter(parts)
        totals = [Evidence.total([next(each) for _ in group]) for group in self.groups if group]
        count, scale = sum(total.count for total in totals), 1.0
        if count <= 0:
            return Maximum(space, x, -math.inf, 0)
        if self._scale_free:
            # A perfect fit leaves rounding error, which may be negative.
            floor = 1e-12 * sum(total.misfit[0, 0] for total in totals)
            scale = max(sum(total.regression()[2] for total in totals), floor, 1e-200) / count
        x = np.append(x[0] + math.log(scale) / 2, x[1:])
        return Maximum(space, x, sum(t.log_likelihood(scale) for t in totals), count)

    def maximise(self, start: Maximum) -> Maximum:
        first = int(self._scale_free)
        seen = {start.x[first:].tobytes(): start}

        def costs(points: list[np.ndarray]) -> list[float]:
            if new := [x for x in points if x.tobytes() not in seen]:
                found = self.at(start.space, [np.append(start.x[:first], x) for x in new])
                seen.update(zip((x.tobytes() for x in new), found, strict=True))
            return [seen[x.tobytes()].cost for x in points]

        best = minimise(
            costs,
            start.x[first:],
            start.space.bounds[:, first:],
            tolerance=self.tolerance,
            size=max(start.count / 4, 1),
            nudge=self.nudge,
        )
        return seen[best.x.tobytes()]._replace(converged=best.converged)

    def with_anisotropy(self, plain: Maximum, *, screen: bool = False) -> Maximum:
        """Fit a ratio and an angle as well, and keep them if they pay by Schwarz's criterion.

        With `screen`, a score test comes first: parabolas through four nearby points must promise
        half the gain needed, and the search then starts at their lowest point.
        """
        if plain.count < _FEWEST_FOR_ANISOTROPY:
            return plain
        space, needed = replace(plain.space, anisotropy=True), math.log(plain.count)
        start = plain._replace(space=space, x=np.insert(plain.x, space.turns.start, [0.0, 0.0]))
        if screen:
            steps = _PROBE * np.eye(start.x.size)[space.turns]
            found = self.at(space, [*(start.x + steps), *(start.x - steps)])
            ahead, behind = np.reshape([each.cost - plain.cost for each in found], (2, 2))
            moves = ((behind - ahead) / (2 * (ahead + behind).clip(1e-9))).clip(-4, 4)
            if not moves @ (behind - ahead) / 4 > needed / 2:
                return plain
            start = self.at(space, [start.x + moves @ steps])[0]
        stretched = self.maximise(start)
        return stretched if plain.cost - stretched.cost > needed else plain

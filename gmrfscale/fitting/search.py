"""Bounded local minimisation of costs that are expensive to evaluate."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

Costs = Callable[[list[np.ndarray]], Sequence[float]]


class Minimum(NamedTuple):
    x: np.ndarray
    cost: float
    converged: bool


class Newton(NamedTuple):
    """A cost's own Newton `step`, taken `rounds` times or until it is under `shortest`."""

    step: Callable[[np.ndarray], np.ndarray]
    rounds: int
    shortest: float


def minimise(
    costs: Costs,
    start: np.ndarray,
    bounds: np.ndarray,
    *,
    tolerance: float,
    size: float = 1.0,
    nudge: float = 1e-4,
    newton: Newton | None = None,
) -> Minimum:
    """Return the least cost found from `start`, between the two rows of `bounds`.

    `costs` takes several points at once, so that a gradient by differences of `nudge` is one pass
    of tasks. The search stops when it gains less than `tolerance`. Steps come from `newton` if the
    cost knows its curvature, and otherwise from L-BFGS, with `size` as a first guess at it.
    """
    x = start.clip(*bounds)
    best = Minimum(x, costs([x])[0], True)
    if not (x.size and np.isfinite(best.cost)):
        return best
    if newton:
        for _ in range(newton.rounds):
            move, before = newton.step(best.x), best
            if np.abs(move).max() < newton.shortest:
                break
            points = ((best.x + share * move).clip(*bounds) for share in (1, 0.3))
            tried = (Minimum(point, costs([point])[0], True) for point in points)
            best = next((each for each in tried if each.cost < before.cost), before)
            if before.cost - best.cost < tolerance:
                break
        return best
    seen = [best]

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = costs([x, *(x + nudge * np.eye(x.size))])
        if not np.isfinite(found).all():
            return 1e3, np.zeros(x.size)
        seen.append(Minimum(x.copy(), found[0], True))
        # Counted from the start, the cost and its tolerance do not depend on the data's units.
        values = (np.array(found) - best.cost) / size
        return values[0], (values[1:] - values[0]) / nudge

    options = {"ftol": tolerance / size, "gtol": tolerance / size, "maxfun": 60}
    end = minimize(with_gradient, x, jac=True, method="L-BFGS-B", bounds=bounds.T, options=options)
    return min(seen, key=lambda each: each.cost)._replace(converged=end.status != 1)

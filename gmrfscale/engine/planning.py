"""Choosing the tile size whose plan fits the workers' memory."""

import math
from collections.abc import Callable

from gmrfscale.engine.job import Job
from gmrfscale.engine.memory import USABLE, Capacity, format_size
from gmrfscale.engine.plan import Plan
from gmrfscale.errors import InputError, check_count

_SMALLEST_TILE = 64


def choose_plan(job: Job, plan_for: Callable[[int], Plan], tile: int | None, default: int) -> Plan:
    """Return the plan for the user's `tile`, or for `default`, halved until it fits in memory.

    A resumed job keeps the tile size that it began with. A plan that cannot fit is refused.
    """
    asked = None if tile is None else check_count("tile", tile)
    name = job.unique("@plan")
    kept = job.recall(name)
    if kept is not None and asked is not None and plan_for(asked).tile != plan_for(kept).tile:
        raise InputError(
            f"The checkpoint was made with tiles of {kept}, not {asked}. Leave --tile out to "
            "resume, or add --restart to begin again."
        )
    capacity = job.executor.capacity
    size = kept or asked or _fitting_tile(plan_for, default, capacity) or default
    plan = plan_for(size)
    if not plan.fits(capacity):
        raise InputError(_refusal(plan_for, size, capacity, resuming=kept is not None))
    job.on_plan(plan)
    job.progress.expect(plan)
    job.remember(name, size)
    return plan


def _halvings(size: int) -> list[int]:
    return [size, *(size >> n for n in range(1, size.bit_length()) if size >> n >= _SMALLEST_TILE)]


def _fitting_tile(plan_for: Callable[[int], Plan], largest: int, capacity: Capacity) -> int | None:
    return next((size for size in _halvings(largest) if plan_for(size).fits(capacity)), None)


def _refusal(
    plan_for: Callable[[int], Plan], size: int, capacity: Capacity, *, resuming: bool
) -> str:
    smaller = _fitting_tile(plan_for, size, capacity)
    plan = plan_for(size)
    if smaller is None and not resuming:
        plan = min(map(plan_for, _halvings(size)), key=lambda p: p.peak_bytes(capacity.threads))
    peak = plan.peak_bytes(capacity.threads)
    remedy = f"Give each worker {math.ceil(peak / USABLE / 1e8) / 10:g} GB (--memory-limit)"
    if capacity.threads > 1:
        remedy += " or fewer threads"
    if smaller is not None:
        remedy += f", or use tile={smaller} (--tile {smaller}{' --restart' * resuming})"
    tiles = "The checkpoint's tiles" if resuming else "Tiles"
    threads = f" that runs {capacity.threads} tasks at once" if capacity.threads > 1 else ""
    return (
        f"{tiles} of {plan.tile} pixels need {format_size(peak)} in each worker{threads}, and it "
        f"can use {USABLE:.0%} of {format_size(capacity.memory)}. {remedy}."
    )

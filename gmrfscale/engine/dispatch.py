"""Feeding a pass's tasks to a pool in bundles, and yielding their results in order.

A trip through a Dask scheduler costs milliseconds, which is more than many tasks take. So tasks
travel in bundles, and a bundle that turns out slow hands back the tasks that it has not begun.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from queue import SimpleQueue
from time import perf_counter
from typing import Any, Protocol

from gmrfscale.engine.records import record_bytes

Task = Callable[[], Any]

_BUNDLE_SECONDS = 0.1
_BUNDLE_BYTES = 1 << 20
_UNFINISHED_PER_SLOT = 8
_HELD_RESULTS = 4096
_HELD_BYTES = 32 << 20


class Pool(Protocol):
    """Runs `run_bundle` on lists of at most `largest_bundle` tasks, and gives futures."""

    largest_bundle: int

    @property
    def slots(self) -> int: ...
    def submit(self, label: str, bundles: list[list[Task]]) -> list[Any]: ...
    def fetch(self, futures: list[Any]) -> list[Any]: ...
    def cancel(self, futures: list[Any]) -> None: ...


def run_bundle(tasks: Sequence[Task]) -> tuple[list[Any], float]:
    """Run tasks until the bundle's time or size is used up. Return their results and seconds."""
    results, size, started = [], 0, perf_counter()
    for task in tasks:
        results.append(task())
        size += record_bytes(results[-1])
        if perf_counter() - started > _BUNDLE_SECONDS or size > _BUNDLE_BYTES:
            break
    return results, perf_counter() - started


def in_order(pool: Pool, label: str, tasks: Iterable[Task]) -> Iterator[Any]:
    """Yield results in the tasks' order, while later tasks go on past a slow one."""
    state, number = _Pass(pool, label, tasks), 0
    try:
        while True:
            state.top_up()
            if number in state.held:
                yield state.take(number)
                number += 1
            elif state.running:
                state.collect()
            else:
                return
    finally:
        if state.running:
            pool.cancel(list(state.running))


class _Pass:
    def __init__(self, pool: Pool, label: str, tasks: Iterable[Task]) -> None:
        self.running: dict[Any, list[tuple[int, Task]]] = {}
        self.held: dict[int, Any] = {}
        self._pool, self._label = pool, label
        self._remaining = enumerate(tasks)
        self._waiting: list[tuple[int, Task]] = []
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._held_bytes = self._timed = 0
        self._seconds = 0.0

    def top_up(self) -> None:
        """Submit more bundles once half of those allowed have finished, all in one message."""
        slots = self._pool.slots
        count, size = self._room(slots)
        if count < len(self.running):
            return
        if self._held_bytes <= _HELD_BYTES and len(self.held) <= _HELD_RESULTS:
            self._waiting += islice(self._remaining, max(0, count * size - len(self._waiting)))
        wave, self._waiting = self._waiting[: count * size], self._waiting[count * size :]
        if not wave:
            return
        # Dealt like cards, since neighbouring tiles tend to be slow together.
        count = min(count, len(wave), max(slots, math.ceil(len(wave) / size)))
        bundles = [wave[start::count] for start in range(count)]
        futures = self._pool.submit(self._label, [[task for _, task in b] for b in bundles])
        for future, bundle in zip(futures, bundles, strict=True):
            self.running[future] = bundle
            future.add_done_callback(self._finished.put)

    def collect(self) -> None:
        """Wait for a bundle, and take in every one that has finished."""
        done = [self._finished.get() for _ in range(max(1, self._finished.qsize()))]
        for future, (results, seconds) in zip(done, self._pool.fetch(done), strict=True):
            bundle = self.running.pop(future)
            self.held.update(zip((number for number, _ in bundle), results, strict=False))
            self._held_bytes += record_bytes(results)
            self._waiting += bundle[len(results) :]
            self._timed += len(results)
            self._seconds += seconds
        self._waiting.sort(key=lambda pair: pair[0])

    def take(self, number: int) -> Any:
        self._held_bytes -= record_bytes(self.held[number])
        return self.held.pop(number)

    def _room(self, slots: int) -> tuple[int, int]:
        """Return how many bundles may be submitted now, and of how many tasks."""
        largest = self._pool.largest_bundle
        if largest > 1 and not self._timed:
            # The first bundles find out how long a task takes.
            return (0 if self.running else slots), min(largest, _UNFINISHED_PER_SLOT)
        fitting = math.ceil(_BUNDLE_SECONDS / 2 * self._timed / max(self._seconds, 1e-9))
        return _UNFINISHED_PER_SLOT * slots - len(self.running), max(1, min(largest, fitting))

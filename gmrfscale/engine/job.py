"""A job: a sequence of named passes over tiles, which share a scratch store.

An operation is ordinary code on the client that calls `Job.map` and `Job.fold`. To resume, the
same code runs again and finished tasks return their saved results. So passes must come in a
reproducible order, and a task never changes a record that a task of the same pass reads.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import product
from typing import Any, TypeVar, cast

import numpy as np

from gmrfscale.engine.display import default_progress
from gmrfscale.engine.executors import Executor, Inline, LocalScheduler, current_executor
from gmrfscale.engine.plan import Plan
from gmrfscale.engine.progress import Progress
from gmrfscale.engine.records import plain
from gmrfscale.engine.scratch import temporary_store
from gmrfscale.engine.sharing import reach_test
from gmrfscale.engine.sources import ArraySource, Reader, Source, StoredArray, lazy_array
from gmrfscale.engine.staging import block_groups, copy_blocks, staging_tiling
from gmrfscale.engine.store import MemoryStore, Store
from gmrfscale.engine.threads import single_threaded
from gmrfscale.windows import BLOCK, Index, Shape, Tiling

T = TypeVar("T")
J = TypeVar("J", bound="Job | Callable[[], Job] | None")


def _ignore(*_: Any) -> None:
    return None


@dataclass(frozen=True)
class Job:
    """Runs passes. A pass's function may refer to its `store` and arrays, but not to the job.

    `on_plan` is called with each plan before its work starts, and `on_step` whenever work has
    been saved.
    """

    store: Store = field(default_factory=MemoryStore)
    executor: Executor = field(default_factory=Inline)
    resumable: bool = False
    progress: Progress = field(default_factory=Progress)
    prefix: str = "job"
    on_plan: Callable[[Plan], None] = _ignore
    on_step: Callable[[], None] = _ignore
    _uses: Counter[str] = field(default_factory=Counter)

    def scope(self, name: str) -> "Job":
        """Return the same job with `name` added to the prefix of its keys."""
        return replace(self, prefix=self.key(name))

    def unique(self, name: str) -> str:
        """Return `name` the first time that this scope asks for it, and number it after that."""
        self._uses[self.key(name)] += 1
        uses = self._uses[self.key(name)]
        return name if uses == 1 else f"{name}@{uses}"

    def key(self, name: str) -> str:
        """Return the store key, or folder of keys, for a name in this scope."""
        return f"{self.prefix}/{name}"

    def map(
        self, name: str, function: Callable[[T], Any], items: Sequence[T], *, batch: int = 1
    ) -> list[Any]:
        """Run one pass: `function` on each item, `batch` items to a task. Results are records."""
        return list(self.stream(name, function, items, batch=batch))

    def fold(
        self,
        name: str,
        function: Callable[[T], Any],
        items: Sequence[T],
        combine: Callable[[Any, Any], Any],
        *,
        batch: int = 1,
    ) -> Any:
        """Run one pass over at least one item, and combine the results in the items' order."""
        return reduce(combine, self.stream(name, function, items, batch=batch))

    def stream(
        self, name: str, function: Callable[[T], Any], items: Sequence[T], *, batch: int = 1
    ) -> Iterator[Any]:
        """Run one pass, yielding the results in the items' order."""
        folder = f"done/{self.key(self.unique(name))}"
        store = self.store if self.resumable else None
        spans = list(_spans(len(items), batch, store.names(folder) if store else set()))
        tasks = (
            partial(_run_batch, function, items[start:stop], store, f"{folder}/{start}-{stop}")
            for start, stop, saved in spans
            if not saved
        )
        with (
            closing(cast(Any, self.executor.run(name, tasks))) as fresh,
            self.progress.track(self.key(name), len(items)) as advance,
        ):
            for start, stop, saved in spans:
                results = self.store.load(f"{folder}/{start}-{stop}") if saved else next(fresh)
                advance(stop - start, saved)
                self.on_step()
                yield from results

    def once(self, name: str, function: Callable[[], Any]) -> Any:
        """Run `function` on the client, or return the record that it gave before."""
        name = self.unique(name)
        if (saved := self.recall(name)) is not None:
            return saved[0]
        # Operations called here are skipped on resuming, so they must not shift others' numbers.
        with use_job(self.scope(name) if _current.get() else None):
            result = plain(function())
        self.remember(name, [result])
        return result

    def remember(self, name: str, record: Any) -> None:
        """Keep a record in the checkpoint, if there is one."""
        if self.resumable:
            self.store.save(f"done/{self.key(name)}/result", record)

    def recall(self, name: str) -> Any:
        """Return what `remember` kept under this name, or None."""
        folder = f"done/{self.key(name)}"
        saved = self.resumable and "result" in self.store.names(folder)
        return self.store.load(f"{folder}/result") if saved else None

    def discard(self, name: str) -> None:
        """Delete an array or a folder of records, once the last pass that reads it has ended."""
        self.store.discard(self.key(name))

    def array(
        self, name: str, tiling: Tiling, dtype: Any, leading: tuple[int, ...] = ()
    ) -> StoredArray:
        """Name an array in the scratch store, for a pass to write tile by tile."""
        return StoredArray(self.store, self.key(name), tiling, np.dtype(dtype), leading)

    def compute(
        self, name: str, read: Reader, shape: Shape, leading: tuple[int, ...] = ()
    ) -> StoredArray:
        """Run one pass that stores ``read(window)`` for every block of a raster."""
        array = self.array(name, Tiling(shape, BLOCK), float, leading)
        self.map(name, partial(_store_tile, read, array), array.tiling.indices())
        return array

    def stage(self, name: str, array: Any) -> Source:
        """Make a NumPy or Dask array readable by window from every task.

        A Dask array is computed once into the scratch store: by the workers, or here if one of
        them cannot see its files.
        """
        if isinstance(array, np.ndarray) and self.executor.in_process:
            return ArraySource(array)
        stored = self.array(name, staging_tiling(array[None]), array.dtype, array.shape[:-2])
        self._copy(name, array[None], [stored])
        return stored

    def stage_slices(self, name: str, stack: Any) -> Sequence[Source]:
        """Stage ``stack[0]``, ``stack[1]``, ... so that reading one touches none of the others."""
        if isinstance(stack, np.ndarray) and self.executor.in_process:
            return [ArraySource(values) for values in stack]
        stored = self.array(name, staging_tiling(stack), stack.dtype, stack.shape[1:-2])
        slices = [stored.slice(number) for number in range(len(stack))]
        self._copy(name, stack, slices)
        return slices

    def _copy(self, name: str, stack: Any, targets: list[StoredArray]) -> None:
        tiling, folder = targets[0].tiling, targets[0].name
        whole = self.recall(f"{name}@staged")
        present = self.store.names(folder) if self.resumable else set()
        in_reach = reach_test(self.executor, stack)
        here = not in_reach()
        with self.progress.track(folder, len(targets) * len(tiling), reading=True) as advance:
            for group in block_groups(stack, tiling, self.executor.slots):
                blocks = list(product(group.slices, tiling.covering(group.window)))
                missing = [
                    (n, i) for n, i in blocks if not (whole or targets[n].part(i) in present)
                ]
                advance(len(blocks) - len(missing), True)
                if missing:
                    copy_blocks(stack, targets, group, missing, here=here)
                    # A worker may have joined meanwhile.
                    if not here and (here := not in_reach()):
                        copy_blocks(stack, targets, group, missing, here=True)
                    advance(len(missing))
                    self.on_step()
        self.remember(f"{name}@staged", True)

    def result(
        self, read: Reader, tiling: Tiling, dtype: Any, leading: tuple[int, ...] = (), *, lazy: bool
    ) -> Any:
        """Return the array whose tiles are ``read(window)``, as a Dask array or in memory."""
        if lazy:
            return lazy_array(read, tiling, dtype, leading)
        whole, indices = np.empty((*leading, *tiling.shape), dtype), tiling.indices()

        def copy(read: Reader, index: Index) -> None:
            window = tiling.window(index)
            whole[(..., *window.slices)] = read(window)

        # Stored tiles are quicker to read here. Tiles to be computed come through the scratch
        # store, which is quicker than through the scheduler.
        here = self.executor.in_process or isinstance(getattr(read, "__self__", None), StoredArray)
        executor = LocalScheduler() if here and not self.executor.in_process else self.executor
        passing = self.array(f"result-{uuid.uuid4().hex}", tiling, dtype, leading)
        work = partial(copy, read) if here else partial(_store_tile, read, passing)
        tasks = (partial(run_task, work, index) for index in indices)
        with self.progress.track(self.key("result"), len(indices)) as advance:
            for index, _ in zip(indices, executor.run("result", tasks), strict=True):
                if not here:
                    copy(passing.read, index)
                advance(1)
        if not here:
            self.store.discard(passing.name)
        return whole


def _store_tile(read: Reader, target: StoredArray, index: Index) -> None:
    target.write(index, read(target.tiling.window(index)))


def _spans(total: int, batch: int, saved: set[str]) -> Iterator[tuple[int, int, bool]]:
    """Cut the items into (start, stop, saved), around the batches that an earlier run saved."""
    bounds = (name.partition("-") for name in saved)
    stops = {
        int(start): int(stop) for start, _, stop in bounds if (start + stop).isdigit() and stop
    }
    start = 0
    while start < total:
        limit = min(start + batch, total)
        stop = stops.get(start) or next((n for n in range(start, limit) if n in stops), limit)
        yield start, stop, start in stops
        start = stop


def run_task(function: Callable[[Any], Any], item: Any) -> Any:
    """Call a task's function with one BLAS thread. Any operation that it calls runs inline."""
    with single_threaded(), use_job(Job()):
        return function(item)


def _run_batch(
    function: Callable[[Any], Any], items: Sequence[Any], store: Store | None, key: str
) -> list[Any]:
    with single_threaded():
        results = plain([run_task(function, item) for item in items])
    if store is not None:
        store.save(key, results)
    return results


_current: ContextVar[Job | Callable[[], Job] | None] = ContextVar("gmrfscale_job", default=None)


@contextmanager
def use_job(job: J) -> Iterator[J]:
    """Run the operations called inside the block on this job, as the command line does.

    Given a function, each operation calls it for the job.
    """
    token = _current.set(job)
    try:
        yield job
    finally:
        _current.reset(token)


def in_batch_job() -> bool:
    """Return whether `use_job` has given the operations their job."""
    return _current.get() is not None


def readable_by_workers(array: Any) -> Any:
    """Return a (slices, rows, cols) Dask array, or a staged copy if a worker cannot read it."""
    if reach_test(current_executor(lazy=True), array)():
        return array
    job, tiling = start_job("input", lazy=True), staging_tiling(array)
    slices = job.stage_slices("values", array)
    return np.stack([lazy_array(each.read, tiling, array.dtype) for each in slices])


def start_job(name: str, *, lazy: bool, scratch: bool = True) -> Job:
    """Return the job for one call of an operation. `lazy` says that its data are Dask-backed.

    The scratch store is in memory when the data and the tasks are, and otherwise a
    `temporary_store`. A job without `scratch` only plans, and runs no pass.
    """
    if (current := _current.get()) is not None:
        job = current if isinstance(current, Job) else current()
        return job.scope(job.unique(name))
    executor = current_executor(lazy=lazy)
    in_memory = not scratch or (executor.in_process and not lazy)
    store = MemoryStore() if in_memory else temporary_store(executor)
    return Job(store, executor, progress=default_progress(), prefix=name)

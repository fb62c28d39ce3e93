"""Finding out which files a cluster's workers can reach."""

import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from typing import Any

import cloudpickle
import dask
import dask.threaded
import numpy as np

from gmrfscale.engine.executors import Cluster, Executor, current_executor
from gmrfscale.engine.store import FileStore
from gmrfscale.errors import JobError

_ARRAY_MARKERS = ("zarr.json", ".zarray")
_LONGEST_PATH = 4096


def unshared(executor: Executor, url: str) -> str | None:
    """Return which worker cannot read and write in a folder, and why; None if all can."""
    if not executor.remote:
        return None
    store, folder = FileStore(url), f"probe/{uuid.uuid4().hex}"
    store.save(f"{folder}/client", 1)
    try:
        replies = executor.ask(partial(_probe, store, folder))
    finally:
        store.discard("probe")
    return next((f"The worker at {w} said: {why}" for w, why in replies.items() if why), None)


def _probe(store: FileStore, folder: str) -> str | None:
    try:
        store.save(f"{folder}/{uuid.uuid4().hex}", store.load(f"{folder}/client"))
    except JobError as error:
        return str(error)
    return None


def reach_test(executor: Executor, array: Any) -> Callable[[], bool]:
    """Return a function that tells whether every worker sees the files behind an array or graph.

    Zarr takes an absent chunk for missing data, so a worker that cannot see a store reads it
    without any error.
    """
    files = _Files.behind(getattr(array, "dask", array)) if executor.remote else []
    expected = _look(files)
    question = partial(_look_up, cloudpickle.dumps(files))
    return lambda: not files or all(r == expected for r in executor.ask(question).values())


def compute_in_reach(*arrays: Any) -> tuple[Any, ...]:
    """Compute a few small Dask collections: here, if a worker cannot see their files."""
    graphs = [array.__dask_graph__() for array in arrays if dask.is_dask_collection(array)]
    here = graphs and not reach_test(current_executor(lazy=True), graphs)()
    return dask.compute(*arrays, scheduler="threads" if here else None)


def get_in_reach(cluster: Cluster, graph: Any, keys: Any, **options: Any) -> Any:
    """A Dask scheduler that uses the cluster, or threads if a worker cannot see a file."""
    get = cluster.client.get if reach_test(cluster, graph)() else dask.threaded.get
    return get(graph, keys, **options)


class _Files(cloudpickle.Pickler):
    """Collects the local files and the Zarr arrays that pickling a graph comes across."""

    def __init__(self, sink: Any) -> None:
        super().__init__(sink)
        self.found: dict[str, Any] = {}
        self._seen: set[str] = set()

    @classmethod
    def behind(cls, graph: Any) -> list[Any]:
        with open(os.devnull, "wb") as sink, suppress(TypeError, pickle.PicklingError):
            (files := cls(sink)).dump(graph)
        return list(files.found.values())

    def persistent_id(self, item: Any) -> Any:
        if isinstance(item, str | PurePath):
            path = os.fspath(item)
            if len(path) < _LONGEST_PATH and os.path.isabs(path) and path not in self._seen:
                self._seen.add(path)
                files = [path, *(os.path.join(path, marker) for marker in _ARRAY_MARKERS)]
                self.found |= {f: f for f in files if os.path.isfile(f) and not f.endswith(".py")}
        elif "zarr" in sys.modules and isinstance(item, sys.modules["zarr"].storage.StorePath):
            if not isinstance(item.store, sys.modules["zarr"].storage.MemoryStore):
                self.found[str(item)] = item
            return 0
        # Pixels need no search.
        return 0 if isinstance(item, np.ndarray) else None


def _look(files: list[Any]) -> list[Any]:
    """Return the size of each file, and the metadata of each Zarr array."""
    return [os.path.getsize(f) if isinstance(f, str) else _metadata(f) for f in files]


def _metadata(place: Any) -> list[bytes]:
    from zarr.core.sync import sync

    found = (sync((place / marker).get()) for marker in _ARRAY_MARKERS)
    return [content.to_bytes() for content in found if content is not None]


def _look_up(files: bytes) -> list[Any] | None:
    # Each storage library has errors of its own, and some raise them on unpickling.
    with suppress(Exception):
        return _look(pickle.loads(files))
    return None

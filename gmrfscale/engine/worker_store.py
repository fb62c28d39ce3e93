"""A `Store` in the memory of a Dask cluster's workers, for a cluster that shares no storage.

A task stores a record on its own worker, and fetches another's straight from a worker that holds
it. The client goes through the scheduler. `gmrfscale.engine.directory` keeps the catalogue.
"""

import asyncio
import threading
import time
import uuid
import weakref
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import distributed
import numpy as np
from distributed.protocol import to_serialize
from distributed.worker import WORKER_ANY_RUNNING

from gmrfscale.engine.directory import Directory, download, new_key
from gmrfscale.engine.records import decode, encode
from gmrfscale.engine.store import ON_WORKERS, RecordsLost
from gmrfscale.errors import JobError

_CACHE_BYTES = 48 << 20
_UNSENT_BYTES = 16 << 20
_ALIGNMENT = 16

_owners: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


class _Cache:
    """The records that this process fetched last. Neighbouring tiles read the same ones."""

    def __init__(self) -> None:
        self._data: dict[str, np.ndarray] = {}
        self._bytes, self._lock = 0, threading.Lock()

    def get(self, key: str) -> np.ndarray | None:
        with self._lock:
            if key in self._data:
                self._data[key] = self._data.pop(key)
            return self._data.get(key)

    def put(self, key: str, data: np.ndarray) -> None:
        with self._lock:
            self._bytes += data.nbytes * (key not in self._data)
            self._data[key] = data
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._data.pop(next(iter(self._data))).nbytes


_cache = _Cache()


class _FromClient:
    """Requests made on a client."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def ask(self, action: str, **details: Any) -> Any:
        try:
            request = getattr(self._client.scheduler, f"gmrfscale_{action}")
            return self._client.sync(request, **details)
        except (OSError, RuntimeError, AttributeError):
            if self._client.status == "running":
                raise
            raise JobError(
                "The intermediate results were held by a cluster that is now gone. Compute or save "
                "a result before closing its client."
            ) from None

    def put(self, store: str, records: dict[str, np.ndarray]) -> None:
        for path, data in records.items():
            sent = {"store": store, "path": path, "data": to_serialize(data), "size": data.nbytes}
            while not self.ask("upload", **sent):
                # A task waits for a worker, and makes an adaptive cluster start one.
                self._client.submit(time.sleep, 0.1, pure=False).result()

    def get(self, store: str, path: str, key: str, holders: list[str]) -> Any:
        return self.ask("fetch", key=key)["data"]


class _FromWorker:
    """Requests made in a task. A task whose worker is leaving is handed back to the scheduler."""

    def __init__(self, worker: Any) -> None:
        self._worker = worker

    def ask(self, action: str, **details: Any) -> Any:
        return self._wait(self._ask(action, **details))

    def put(self, store: str, records: dict[str, np.ndarray]) -> None:
        keys = {path: new_key() for path in records}

        async def put() -> bool:
            self._worker.update_data({keys[path]: data for path, data in records.items()})
            listed = {path: (keys[path], data.nbytes) for path, data in records.items()}
            return await self._ask("add", store=store, worker=self._worker.address, records=listed)

        if not self._wait(put()):
            raise distributed.Reschedule

    def get(self, store: str, path: str, key: str, holders: list[str]) -> Any:
        async def refresh() -> list[str]:
            found = await self._ask("locate", store=store, path=path, nearby=False)
            return found[path][1] if path in found and found[path][0] == key else []

        async def get() -> Any:
            if key in self._worker.data:
                return self._worker.data[key]
            return await download(self._worker.rpc, key, holders, refresh)

        return self._wait(get())

    async def _ask(self, action: str, **details: Any) -> Any:
        # A broken connection is retried for as long as the worker itself carries on.
        while True:
            with suppress(OSError):
                return await getattr(self._worker.scheduler, f"gmrfscale_{action}")(**details)
            await asyncio.sleep(0.5)

    def _wait(self, request: Coroutine[Any, Any, Any]) -> Any:
        future = asyncio.run_coroutine_threadsafe(request, self._worker.loop.asyncio_loop)
        while self._worker.status in WORKER_ANY_RUNNING:
            with suppress(TimeoutError):
                if future.exception(0.5) is None or self._worker.status in WORKER_ANY_RUNNING:
                    return future.result()
        future.cancel()
        raise distributed.Reschedule


@dataclass
class _Session:
    """A bundle's records that are yet to be sent, and the places that it has looked up."""

    unsent: dict[str, np.ndarray] = field(default_factory=dict)
    places: dict[str, tuple[str, list[str]]] = field(default_factory=dict)


_sessions: ContextVar[dict[str, _Session] | None] = ContextVar("gmrfscale_sessions", default=None)


@contextmanager
def batched_requests() -> Iterator[None]:
    """Send the block's records together at its end, and look each place up only once.

    That is safe for the tasks of one pass, of which none reads what another writes.
    """
    token = _sessions.set(sessions := dict[str, _Session]())
    try:
        yield
        for name, session in sessions.items():
            WorkerStore(name).flush(session)
    finally:
        _sessions.reset(token)


class WorkerStore:
    """Records that the workers hold, until the client drops the store or disconnects."""

    url = ON_WORKERS

    def __init__(self, name: str) -> None:
        self._name = name

    @classmethod
    def create(cls, client: Any) -> "WorkerStore":
        store = cls(name := f"gmrfscale-store-{uuid.uuid4().hex}")
        try:
            client.register_plugin(Directory())
        except ImportError as error:
            raise JobError(f"{error} on the scheduler. Install it there too.") from None
        _FromClient(client).ask("open", store=name, owner=client.id)
        _owners[name] = client
        weakref.finalize(store, _close, client, name).atexit = False
        return store

    def save(self, key: str, record: Any) -> None:
        data = np.concatenate([np.frombuffer(part, np.uint8) for part in encode(record)])
        session = self._session()
        session.unsent[key] = data
        if _sessions.get() is None or sum(map(len, session.unsent.values())) > _UNSENT_BYTES:
            self.flush(session)

    def flush(self, session: _Session) -> None:
        if session.unsent:
            self._link().put(self._name, session.unsent)
            session.unsent, session.places = {}, {}

    def load(self, key: str) -> Any:
        session = self._session()
        data = session.unsent.get(key)
        # A task that runs twice replaces its records, so a place may be out of date.
        for _ in range(3):
            if data is not None:
                break
            data = self._find(key, session.places)
        if data is None:
            raise RecordsLost(
                f"The intermediate result {key} was lost with every worker that held it. Run "
                "again. On a cluster that loses several workers at once, give a shared folder or "
                "bucket, with --scratch or the Dask setting gmrfscale.scratch."
            )
        return decode(data.data.toreadonly())

    def names(self, folder: str) -> set[str]:
        self.flush(self._session())
        return set(self._link().ask("names", store=self._name, folder=folder))

    def discard(self, folder: str) -> None:
        self.flush(session := self._session())
        session.places.clear()
        self._link().ask("discard", store=self._name, folder=folder)

    def _find(self, path: str, places: dict[str, tuple[str, list[str]]]) -> np.ndarray | None:
        link = self._link()
        if path not in places:
            nearby = _sessions.get() is not None
            places |= link.ask("locate", store=self._name, path=path, nearby=nearby)
        if path not in places:
            raise JobError(
                f"The workers hold no intermediate result {path}. A lazy result lasts only as long "
                "as the object that was returned, and its client."
            )
        key, holders = places[path]
        if (data := _cache.get(key)) is not None:
            return data
        if (data := link.get(self._name, path, key, holders)) is None:
            del places[path]
            return None
        # A message's arrays start at any byte, and compiled kernels need them aligned.
        _cache.put(key, data := data.copy() if data.ctypes.data % _ALIGNMENT else data)
        return data

    def _session(self) -> _Session:
        sessions = _sessions.get()
        return _Session() if sessions is None else sessions.setdefault(self._name, _Session())

    def _link(self) -> _FromClient | _FromWorker:
        with suppress(ValueError):
            return _FromWorker(distributed.get_worker())
        return _FromClient(_owners.get(self._name) or distributed.default_client())


def _close(client: Any, name: str) -> None:
    # The garbage collector may call this on the client's own event loop, so it must not wait.
    async def close() -> None:
        with suppress(Exception):
            await client.scheduler.gmrfscale_close(store=name)

    _owners.pop(name, None)
    if client.status == "running":
        client.loop.add_callback(close)

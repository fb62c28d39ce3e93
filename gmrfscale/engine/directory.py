"""The scheduler's side of `WorkerStore`: which Dask key holds each record, and its second copy.

Records are ordinary Dask data, so workers spill them to disk and hand them over when they retire.
Dask cannot compute them again, so each is kept on two workers, on different hosts if possible.
"""

import asyncio
import random
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from distributed import SchedulerPlugin
from distributed.active_memory_manager import ActiveMemoryManagerPolicy, ReduceReplicas
from distributed.utils_comm import gather_from_workers

PREFIX = "gmrfscale-record-"
COPIES = 2
# A look-up also returns this many other records, which saves a small job most of its round trips.
_LISTED = 512
_REPAIR_BYTES = 32 << 20
_PATIENCE_SECONDS = 1.0
_UNREACHABLE_SECONDS = 600.0


def new_key() -> str:
    """Return a Dask key for one version of one record. Its data never change."""
    return PREFIX + uuid.uuid4().hex


async def download(
    rpc: Any, key: str, holders: Sequence[str], refresh: Callable[[], Awaitable[Sequence[str]]]
) -> Any:
    """Return a key's data from the first of its holders to answer, or None if none is left."""
    asked: dict[asyncio.Task[Any], str] = {}
    deadline = monotonic() + _UNREACHABLE_SECONDS
    try:
        while holders and monotonic() < deadline:
            if others := list(set(holders) - set(asked.values())):
                holder = random.choice(others)
                asked[asyncio.create_task(gather_from_workers({key: [holder]}, rpc))] = holder
            done, _ = await asyncio.wait(
                asked, timeout=_PATIENCE_SECONDS, return_when=asyncio.FIRST_COMPLETED
            )
            for request in done:
                del asked[request]
                if key in (data := request.result()[0]):
                    return data[key]
                await asyncio.sleep(0.05)
            holders = await refresh()
        return None
    finally:
        for request in asked:
            request.cancel()


class _KeepCopies(ActiveMemoryManagerPolicy):
    """Dask's policy of dropping second copies, for everything but the records."""

    def __init__(self, policy: ReduceReplicas) -> None:
        self._policy = policy

    def run(self) -> Any:
        for suggestion in self._policy.run():
            if not str(suggestion.ts.key).startswith(PREFIX):
                yield suggestion


@dataclass
class _Catalogue:
    """One store: the client that owns it, and the Dask keys by folder and name."""

    owner: str
    folders: dict[str, dict[str, str]] = field(default_factory=dict)


class Directory(SchedulerPlugin):
    """Serves the requests of every `WorkerStore` of a cluster."""

    name = "gmrfscale-directory-1"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler
        self._stores: dict[str, _Catalogue] = {}
        self._repairing: asyncio.Task[None] | None = None
        self._damaged = False
        actions = ("open", "close", "add", "upload", "locate", "fetch", "names", "discard")
        scheduler.handlers.update({f"gmrfscale_{a}": getattr(self, f"_{a}") for a in actions})
        manager = scheduler.extensions.get("amm")
        for policy in list(getattr(manager, "policies", ())):
            if isinstance(policy, ReduceReplicas):
                manager.policies.remove(policy)
                manager.add_policy(_KeepCopies(policy))

    def remove_client(self, scheduler: Any, client: str) -> None:
        for store in [name for name, held in self._stores.items() if held.owner == client]:
            self._close(store)

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._start_repair()

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._start_repair()

    def _open(self, store: str, owner: str) -> None:
        self._stores[store] = _Catalogue(owner)
        # Dask keeps data while a client wants them. The store stands in as that client.
        self._scheduler.client_desires_keys([], store)

    def _close(self, store: str) -> None:
        if self._stores.pop(store, None) is not None:
            self._scheduler.remove_client(store)

    async def _add(self, store: str, worker: str, records: dict[str, tuple[str, int]]) -> bool:
        """List the (key, bytes) that a worker has stored, and copy them to another.

        Returns whether they are safe, which they are not if that worker has been dropped.
        """
        scheduler, sizes = self._scheduler, dict(records.values())
        if worker not in scheduler.workers:
            return False
        if store not in self._stores:
            self._free(worker, sizes)
            return True
        scheduler.update_data(who_has={key: [worker] for key in sizes}, nbytes=sizes, client=store)
        await self._copy(list(sizes))
        if store in self._stores:
            safe = all(map(self._holders, sizes))
            unwanted = self._list(store, records) if safe else sizes
            scheduler.client_releases_keys(list(unwanted), store)
            return safe
        return True

    def _list(self, store: str, records: dict[str, tuple[str, int]]) -> list[str]:
        """Enter records in the catalogue, and return the keys that they replace."""
        replaced = []
        for path, (key, _) in records.items():
            folder, _, name = path.rpartition("/")
            names = self._stores[store].folders.setdefault(folder, {})
            if names.get(name, key) != key:
                replaced.append(names[name])
            names[name] = key
        return replaced

    async def _upload(self, store: str, path: str, data: Any, size: int) -> bool:
        """Store a client's record on a worker. A client may have no route to the workers."""
        if not self._scheduler.workers:
            return False
        worker, key = self._recipient(self._scheduler.workers).address, new_key()
        sending = self._scheduler.rpc(worker).update_data(data={key: data})
        sent = await self._unless_lost(worker, sending)
        return sent and await self._add(store, worker, {path: (key, size)})

    def _locate(self, store: str, path: str, nearby: bool) -> dict[str, tuple[str, list[str]]]:
        """Return the key and the holders of a record, and if `nearby`, those of others too."""
        folders, (folder, _, name) = self._folders(store), path.rpartition("/")
        if name not in folders.get(folder, {}):
            return {}
        chosen = {folder: {name: folders[folder][name]}}
        if nearby and len(folders) <= _LISTED and sum(map(len, folders.values())) <= _LISTED:
            chosen = folders
        elif nearby and len(folders[folder]) <= _LISTED:
            chosen = {folder: folders[folder]}
        return {
            f"{folder}/{name}" if folder else name: (key, self._holders(key))
            for folder, names in chosen.items()
            for name, key in names.items()
        }

    async def _fetch(self, key: str) -> dict[str, Any]:
        async def holders() -> list[str]:
            return self._holders(key)

        return {"data": await download(self._scheduler.rpc, key, self._holders(key), holders)}

    def _names(self, store: str, folder: str) -> list[str]:
        return list(self._folders(store).get(folder, ()))

    def _discard(self, store: str, folder: str) -> None:
        folders = self._folders(store)
        inside = [name for name in folders if f"{name}/".startswith(f"{folder}/") or not folder]
        if keys := [key for name in inside for key in folders.pop(name).values()]:
            self._scheduler.client_releases_keys(keys, store)

    def _folders(self, store: str) -> dict[str, dict[str, str]]:
        return self._stores[store].folders if store in self._stores else {}

    def _holders(self, key: str) -> list[str]:
        task = self._scheduler.tasks.get(key)
        return [worker.address for worker in (task and task.who_has) or ()]

    def _recipient(self, addresses: Iterable[str], holder: str | None = None) -> Any:
        """Choose a worker that is running, on another host than `holder`, and has most room."""
        workers, running = self._scheduler.workers, self._scheduler.running
        host = holder and workers[holder].host
        return min(
            (workers[address] for address in addresses),
            key=lambda w: (w not in running, w.host == host, w.nbytes * (1 + random.random())),
        )

    async def _copy(self, keys: list[str]) -> None:
        """Give a second copy to each of these keys, which one worker holds."""
        scheduler, tried = self._scheduler, set[str]()
        while single := {k: h for k in keys if 0 < len(h := self._holders(k)) < COPIES}:
            (holder,) = next(iter(single.values()))
            if not (others := scheduler.workers.keys() - tried - {holder}):
                return
            tried.add(worker := self._recipient(others, holder).address)
            await self._unless_lost(worker, scheduler.gather_on_worker(worker, single))
            self._free(worker, [key for key in single if not self._holders(key)])

    async def _unless_lost(self, worker: str, request: Awaitable[Any]) -> bool:
        """Await a request to a worker, but not beyond the moment at which it is dropped."""
        task = asyncio.ensure_future(request)
        while worker in self._scheduler.workers and not task.done():
            await asyncio.wait([task], timeout=0.2)
        return not task.cancel() and not task.cancelled() and task.exception() is None

    def _free(self, worker: str, keys: Iterable[str]) -> None:
        if (keys := list(keys)) and worker in self._scheduler.workers:
            message = {"op": "free-keys", "keys": keys, "stimulus_id": f"gmrfscale-{monotonic()}"}
            self._scheduler.worker_send(worker, message)

    def _start_repair(self) -> None:
        self._damaged = True
        if self._stores and (self._repairing is None or self._repairing.done()):
            self._repairing = asyncio.create_task(self._repair())

    async def _repair(self) -> None:
        """Copy every record that only one worker holds."""
        while self._damaged:
            self._damaged = False
            wanted = [self._scheduler.clients[store].wants_what for store in self._stores]
            batches: dict[Any, list[list[Any]]] = {}
            for task in (task for tasks in wanted for task in tasks):
                if len(task.who_has or ()) == 1:
                    own = batches.setdefault(next(iter(task.who_has)), [[]])
                    own[-1].append(task)
                    if len(own[-1]) >= _LISTED or sum(t.nbytes for t in own[-1]) > _REPAIR_BYTES:
                        own.append([])
            await asyncio.gather(*map(self._copy_in_turn, batches.values()))

    async def _copy_in_turn(self, batches: list[list[Any]]) -> None:
        for tasks in batches:
            await self._copy([task.key for task in tasks])

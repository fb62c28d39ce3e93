"""Choosing where a job keeps its intermediate results."""

import tempfile
import uuid

import dask

from gmrfscale.engine.executors import Executor, Inline
from gmrfscale.engine.sharing import unshared
from gmrfscale.engine.store import ON_WORKERS, FileStore, Store
from gmrfscale.errors import InputError, JobError, redact


def chosen_scratch(option: str | None = None) -> str | None:
    """Return the scratch space that the user gave, as an option or as a Dask setting."""
    given = option or dask.config.get("gmrfscale.scratch", None)
    return str(given) if given else None


def on_workers(executor: Executor) -> Store:
    """Return a new store in the memory of a cluster's workers."""
    if (client := getattr(executor, "client", None)) is None:
        raise InputError(
            f"The scratch space {ON_WORKERS} is the memory of a Dask cluster's workers, and this "
            "job has no such cluster. Name a scheduler, or give a folder."
        )
    from gmrfscale.engine.worker_store import WorkerStore

    return WorkerStore.create(client)


def not_shared(url: str, reason: str) -> JobError:
    """Return the error for a scratch space that the user chose and a worker cannot use."""
    return JobError(
        redact(
            f"A worker cannot use the scratch space {url}. Choose a folder or bucket that all "
            f"workers share, or {ON_WORKERS} for their own memory, with --scratch or the Dask "
            f"setting gmrfscale.scratch. {reason}"
        )
    )


def temporary_store(executor: Executor | None = None, scratch: str | None = None) -> Store:
    """Return a store that is removed when nothing refers to it.

    It is a new folder in the user's scratch space. Without one it is in the temporary folder if
    every worker sees that, and otherwise on the workers.
    """
    executor, scratch = executor or Inline(), chosen_scratch(scratch)
    if scratch == ON_WORKERS:
        return on_workers(executor)
    parent = scratch or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    store = FileStore(f"{parent}/gmrfscale-{uuid.uuid4().hex}", temporary=True)
    if (reason := unshared(executor, store.url)) is None:
        return store
    if scratch:
        raise not_shared(scratch, reason)
    return on_workers(executor)

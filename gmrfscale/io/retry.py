"""Trying remote storage again after a fault that may pass."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from gmrfscale.errors import GmrfError, JobError, redact

T = TypeVar("T")
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
_NETWORK_ERRORS = {
    "ClientConnectionError",
    "ClientPayloadError",
    "FSTimeoutError",
    "HTTPClientError",
}


def _passing(error: BaseException | None) -> BaseException | None:
    """Return the fault behind an error, if it may pass. fsspec reports a 503 as a missing file."""
    while error is not None:
        if isinstance(status := getattr(error, "status", None), int):
            return error if status in (408, 429) or (status >= 500 and status != 501) else None
        busy = getattr(error, "errno", None) in (errno.EBUSY, getattr(errno, "EREMOTEIO", -1))
        network = not _NETWORK_ERRORS.isdisjoint(kind.__name__ for kind in type(error).__mro__)
        if busy or network or isinstance(error, ConnectionError | TimeoutError):
            return error
        error = error.__cause__
    return None


def retrying(request: Callable[[], T], place: object) -> T:
    """Return what a request gives, repeating it with back-off. A lasting fault is a `JobError`."""
    pauses = iter(PAUSES)
    while True:
        try:
            return request()
        except Exception as error:  # Each storage library has exceptions of its own.
            if isinstance(error, GmrfError) or (fault := _passing(error)) is None:
                raise
            reason = redact(str(fault) or type(fault).__name__)
        if (pause := next(pauses, None)) is None:
            raise JobError(
                f"Reading {place} failed {len(PAUSES) + 1} times: {reason}. Check the server and "
                "the network, then run again."
            )
        time.sleep(pause)

"""Showing a job's progress: one bar in a terminal or notebook, plain lines in a log."""

import html
import shutil
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from time import monotonic
from typing import Any, ClassVar

import dask

from gmrfscale.engine.progress import PassState, Progress

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5
_LINE_SECONDS = 30.0
_BAR_COLUMNS = 24


class _Ticking(Progress, ABC):
    """Shows the job by the clock, so that a slow task, or compiling, does not look like a hang.

    If `verbose`, it also logs each pass by its key.
    """

    def __init__(self, verbose: bool = False) -> None:
        super().__init__()
        self._verbose, self._ticking = verbose, False
        self._last = self.started

    @contextmanager
    def whole_job(self) -> Iterator[None]:
        if self._ticking:
            yield
            return
        ended = threading.Event()

        def tick() -> None:
            while not ended.wait(_TICK_SECONDS):
                self._tick()

        self._ticking = True
        self._tick()
        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            clock.join()
            self._ticking = False
            self.clear()

    def _ended(self, state: PassState) -> None:
        if self._verbose:
            resumed = f", {state.resumed} from the checkpoint" if state.resumed else ""
            count = f"{state.done} of {state.total} in {state.seconds:.2f} s{resumed}"
            log(f"{state.stage} {state.name}: {count}")

    def _tick(self) -> None:
        if monotonic() - self.started > _QUIET_SECONDS:
            self._show(*self.status())

    @abstractmethod
    def _show(self, fraction: float, text: str) -> None: ...


class Bar(_Ticking):
    """One bar in a terminal, once the job has lasted a couple of seconds."""

    _drawn: ClassVar[int] = 0

    def _show(self, fraction: float, text: str) -> None:
        filled = round(fraction * _BAR_COLUMNS)
        line = f"[{'#' * filled:.<{_BAR_COLUMNS}}] {text}"[: shutil.get_terminal_size().columns - 1]
        print(f"\r{line:<{Bar._drawn}}", end="", file=sys.stderr, flush=True)
        Bar._drawn = len(line)

    def clear(self) -> None:
        _erase_bar()


def _erase_bar() -> None:
    if Bar._drawn:
        print(f"\r{'':<{Bar._drawn}}\r", end="", file=sys.stderr, flush=True)
        Bar._drawn = 0


class NotebookBar(_Ticking):
    """One bar for each cell, redrawn in place and emptied at its end. It needs no widgets."""

    _cell: ClassVar[list[Any]] = []

    def _show(self, fraction: float, text: str) -> None:
        from IPython.display import DisplayHandle

        if monotonic() - self._last < _TICK_SECONDS / 2:
            return
        self._last = monotonic()
        bar = f'<progress value="{fraction:.3f}"></progress> {html.escape(text)}'
        content = {"text/plain": text, "text/html": bar}
        if self._cell:
            self._cell[0].update(content, raw=True)
        else:
            self._cell.append(DisplayHandle())
            self._cell[0].display(content, raw=True)
            _notebook().events.register("post_run_cell", NotebookBar._empty)

    @staticmethod
    def _empty(_: Any) -> None:
        _notebook().events.unregister("post_run_cell", NotebookBar._empty)
        NotebookBar._cell.pop().update({"text/plain": ""}, raw=True)


class LogLines(_Ticking):
    """A line when a stage first begins, and one every half minute."""

    def __init__(self, verbose: bool = False) -> None:
        super().__init__(verbose)
        self._announced: set[str] = set()

    def _show(self, fraction: float, text: str) -> None:
        if self._stage not in self._announced or monotonic() - self._last > _LINE_SECONDS:
            self._announced.add(self._stage)
            self._last = monotonic()
            log(text.capitalize())


def _notebook() -> Any:
    """Return the IPython shell if this process is a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if hasattr(shell, "kernel") else None


def is_watched() -> bool:
    """Whether a person sees the output as it comes, in a terminal or a notebook."""
    return _notebook() is not None or (sys.stderr is not None and sys.stderr.isatty())


def log(message: str) -> None:
    """Write a line to standard error, with the time unless it goes to a terminal."""
    _erase_bar()
    stamp = "" if is_watched() else f"{datetime.now():%Y-%m-%d %H:%M:%S} "
    print(stamp + message, file=sys.stderr, flush=True)


def default_progress(*, logged: bool = False, verbose: bool = False) -> Progress:
    """Return a bar if it would be seen, or else log lines if `logged`.

    The Dask setting ``gmrfscale.progress`` overrides.
    """
    wanted = dask.config.get("gmrfscale.progress", None)
    if wanted or (wanted is None and is_watched()):
        return Bar(verbose) if _notebook() is None else NotebookBar(verbose)
    return LogLines(verbose) if verbose or (logged and wanted is None) else Progress()

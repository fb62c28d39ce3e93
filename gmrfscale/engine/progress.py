"""Showing how far a job has come: a bar in a terminal or notebook, plain lines in a log."""

import html
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from time import monotonic
from typing import Any, ClassVar

import dask

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5
_LINE_SECONDS = 30.0


@dataclass
class PassState:
    """One pass. `done` counts items, among them the `resumed` ones that a checkpoint held."""

    name: str
    total: int
    started: float
    done: int = 0
    resumed: int = 0

    @property
    def seconds(self) -> float:
        return monotonic() - self.started


def _title(key: str) -> str:
    """Shorten a pass's key to the operation, the slice and the pass."""
    parts = key.removeprefix("job/").split("/")
    slices = [part for part in parts[1:-1] if part.startswith("slice-")]
    return "/".join([parts[0], *slices, *parts[1:][-1:]])


class Progress:
    """Counts passes and items, and shows nothing."""

    def __init__(self) -> None:
        self.passes = self.computed = self.resumed = 0

    @contextmanager
    def track(self, name: str, total: int) -> Iterator[Callable[..., None]]:
        """Follow a pass; call what this yields with the number of items just finished."""
        state = PassState(_title(name), total, monotonic())

        def advance(items: int, resumed: bool = False) -> None:
            state.done += items
            state.resumed += items * resumed

        try:
            with self._showing(state):
                yield advance
        finally:
            self.passes += 1
            self.computed += state.done - state.resumed
            self.resumed += state.resumed

    @contextmanager
    def _showing(self, state: PassState) -> Iterator[None]:
        yield


class _Ticking(Progress, ABC):
    """Shows a pass by the clock, so that a slow task, or compiling, does not look like a hang."""

    def __init__(self) -> None:
        super().__init__()
        self._started = self._last = monotonic()

    @contextmanager
    def _showing(self, state: PassState) -> Iterator[None]:
        ended = threading.Event()

        def tick() -> None:
            while not ended.wait(_TICK_SECONDS):
                self._show(state)

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            clock.join()
            self._end(state)

    @abstractmethod
    def _show(self, state: PassState) -> None: ...

    @abstractmethod
    def _end(self, state: PassState) -> None: ...


class Bars(_Ticking):
    """A bar in a terminal for the running pass, once the job has lasted a couple of seconds."""

    def __init__(self) -> None:
        super().__init__()
        self._bars: dict[str, Any] = {}

    def _show(self, state: PassState) -> None:
        if (bar := self._bars.get(state.name)) is not None:
            bar.update(state.done - bar.n)
            bar.refresh()
        elif monotonic() - self._started > _QUIET_SECONDS:
            from tqdm import tqdm

            self._bars[state.name] = tqdm(
                desc=state.name, total=state.total, initial=state.done, unit="tile", leave=False
            )

    def _end(self, state: PassState) -> None:
        if (bar := self._bars.pop(state.name, None)) is not None:
            bar.close()


class NotebookBar(_Ticking):
    """One bar for each cell, redrawn in place and emptied at its end. It needs no widgets."""

    _cell: ClassVar[list[Any]] = []

    def _show(self, state: PassState) -> None:
        from IPython.display import DisplayHandle

        self._last = monotonic()
        if (seconds := self._last - self._started) < _QUIET_SECONDS:
            return
        text = f"{state.name}: {state.done:,} of {state.total:,}; {seconds:.0f} s in all"
        bar = f'<progress value="{state.done}" max="{state.total}"></progress> {html.escape(text)}'
        content = {"text/plain": text, "text/html": bar}
        if self._cell:
            self._cell[0].update(content, raw=True)
        else:
            self._cell.append(DisplayHandle())
            self._cell[0].display(content, raw=True)
            _notebook().events.register("post_run_cell", NotebookBar._empty)

    def _end(self, state: PassState) -> None:
        if monotonic() - self._last > _TICK_SECONDS:
            self._show(state)

    @staticmethod
    def _empty(_: Any) -> None:
        _notebook().events.unregister("post_run_cell", NotebookBar._empty)
        NotebookBar._cell.pop().update({"text/plain": ""}, raw=True)


class LogLines(_Ticking):
    """A line at the end of each pass that took a second or more, and one every half minute."""

    def _show(self, state: PassState) -> None:
        if monotonic() - self._last > _LINE_SECONDS and state.done < state.total:
            self._write(state)

    def _end(self, state: PassState) -> None:
        if state.seconds >= 1 or monotonic() - self._last > _LINE_SECONDS:
            self._write(state)

    def _write(self, state: PassState) -> None:
        self._last = monotonic()
        resumed = f", {state.resumed} from the checkpoint" if state.resumed else ""
        log(f"{state.name}: {state.done} of {state.total} in {state.seconds:.1f} s{resumed}")


def _notebook() -> Any:
    """Return the IPython shell if this process is a notebook's kernel."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if hasattr(shell, "kernel") else None


def is_watched() -> bool:
    """Whether a person sees the output as it comes, in a terminal or a notebook."""
    return _notebook() is not None or (sys.stderr is not None and sys.stderr.isatty())


def log(message: str) -> None:
    """Write a line to standard error, with the time unless it goes to a terminal."""
    stamp = "" if is_watched() else f"{datetime.now():%Y-%m-%d %H:%M:%S} "
    print(stamp + message, file=sys.stderr, flush=True)


def default_progress(unwatched: type[Progress] = Progress) -> Progress:
    """Return bars if they would be seen. The Dask setting ``gmrfscale.progress`` overrides."""
    wanted = dask.config.get("gmrfscale.progress", None)
    if wanted is None and not is_watched():
        return unwatched()
    if wanted is None or wanted:
        return Bars() if _notebook() is None else NotebookBar()
    return Progress()

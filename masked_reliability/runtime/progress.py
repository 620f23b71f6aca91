"""Progress bars for long work, and a way to stop that work between two compiled calls."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 3.0  # Seconds of work before a bar appears unasked.


class Stopped(Exception):
    """Raised in a worker thread to end work whose result is no longer wanted."""


class Bar:
    """A progress bar on stderr. By default, a terminal or a notebook gets it after `DELAY`."""

    def __init__(self, label: str, unit: str, total: int | None, show: bool | None) -> None:
        self._options = {"desc": label, "unit": f" {unit}", "total": total}
        self._show, self._bar, self._done = show, None, 0
        self._due = time.monotonic() + (0 if show else DELAY)

    def advance(self, steps: int) -> None:
        """Count finished steps. Zero just keeps the clock running."""
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif self._show is not False and time.monotonic() >= self._due:
            self._show = self._show or _is_watched()
            if self._show:
                from tqdm import tqdm

                leave = self._options["total"] is not None
                self._bar = tqdm(initial=self._done, miniters=0, leave=leave, **self._options)

    def close(self) -> None:
        """End the bar's line of output, if it was drawn."""
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Say whether stderr is a terminal or a notebook's cell."""
    stream: Any = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())


_bar: ContextVar[Bar | None] = ContextVar("bar", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


@contextmanager
def bar(label: str, unit: str, total: int | None = None, show: bool | None = None) -> Iterator[Bar]:
    """Give a ``with`` block a progress bar. With no ``total``, it counts calls of `step`."""
    made = Bar(label, unit, total, show)
    token = _bar.set(made if total is None else None)
    try:
        yield made
    finally:
        _bar.reset(token)
        made.close()


def step(steps: int = 1) -> None:
    """Advance the enclosing progress bar, if there is one and it has no total."""
    if (current := _bar.get()) is not None:
        current.advance(steps)


@contextmanager
def stopped_by(event: threading.Event | None) -> Iterator[None]:
    """Stop this block's work at its next `check` once ``event`` is set: Ctrl-C misses threads."""
    token = _stop.set(event)
    try:
        yield
    finally:
        _stop.reset(token)


def check() -> None:
    """Raise `Stopped` if this thread's work is no longer wanted."""
    if (event := _stop.get()) is not None and event.is_set():
        raise Stopped

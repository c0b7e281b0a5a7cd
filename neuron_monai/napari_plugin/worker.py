"""Long work in a thread, so that the window stays alive."""

import contextlib
import io
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from qtpy.QtCore import QObject, Signal

from neuron_monai.errors import NeuronError


class Cancelled(Exception):
    """Raised in the worker's thread, at its next report after `cancel`."""


class Worker(QObject):
    """Does one piece of work at a time. Its signals arrive in the window's thread."""

    progressed = Signal(float)
    said = Signal(str)
    failed = Signal(str)
    changed = Signal()
    _ended = Signal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self.busy = False
        self._stop = threading.Event()
        self._ended.connect(self._end)

    def start(self, work: Callable[[], Any], then: Callable[[], None]) -> None:
        """Do `work` in a thread, and if it succeeds call `then` in this one."""

        def run() -> None:
            try:
                work()
            except Exception as error:
                self._ended.emit(then, error)
            else:
                self._ended.emit(then, None)

        self.busy = True
        self._stop.clear()
        self.changed.emit()
        threading.Thread(target=run, name="neuron-monai").start()

    def report(self, share: float) -> None:
        """The progress callback for the work."""
        self.check()
        self.progressed.emit(share)

    def check(self) -> None:
        """Stop the work here if that was asked for."""
        if self._stop.is_set():
            raise Cancelled

    def cancel(self) -> None:
        """Ask the work to stop."""
        self._stop.set()

    @contextlib.contextmanager
    def relaying_prints(self) -> Iterator[None]:
        """Within the work: each line that its thread prints is also `said`."""
        with contextlib.redirect_stdout(_Relay(sys.stdout, self.said.emit)):  # type: ignore[type-var]
            yield

    def _end(self, then: Callable[[], None], error: Exception | None) -> None:
        self.busy = False
        self.changed.emit()
        if error is None:
            then()
        elif isinstance(error, Cancelled):
            self.said.emit("Cancelled.")
        elif isinstance(error, NeuronError | OSError | MemoryError):
            self.failed.emit(str(error) or "out of memory")
        else:
            self.failed.emit(f"{type(error).__name__}: {error}")
            raise error


class _Relay(io.TextIOBase):
    def __init__(self, stream: Any, say: Callable[[str], None]) -> None:
        self._stream, self._say, self._thread = stream, say, threading.get_ident()
        self._line = ""

    def write(self, text: str) -> int:
        if threading.get_ident() == self._thread:
            *lines, self._line = (self._line + text).split("\n")
            for line in filter(str.strip, lines):
                self._say(line)
        return self._stream.write(text) if self._stream else len(text)

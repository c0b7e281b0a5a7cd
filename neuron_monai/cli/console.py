"""Printing that all commands share: one-line errors and warnings, batches, progress bars."""

import functools
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TextIO, TypeVar

import typer

from neuron_monai.errors import NeuronError, NeuronWarning

Item = TypeVar("Item")
USER_ERROR = 2
#: The longest that a log stays silent while a command works.
QUIET_SECONDS = 20.0
#: Commands that wait for a person, and so are silent for good reason.
_WAITING = ("serve", "view")


@dataclass
class _Work:
    """What is being done, how far it is, and when a line was last printed."""

    title: str = ""
    share: float | None = None
    spoke: float = 0.0


_work = _Work()


def say(message: object, *, kind: str = "") -> None:
    """Print one line: a result to stdout, or an "error" or "warning" to stderr."""
    _print(f"{kind}: {message}" if kind else str(message), sys.stderr if kind else sys.stdout)


def _print(text: str, stream: TextIO) -> None:
    line = "".join(c if c.isprintable() else " " for c in text)
    # A Windows console or pipe has no letters for most of the world's file names.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not "µ".encode(encoding, "ignore"):
        line = line.replace("µ", "u")
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    _work.spoke = time.monotonic()


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that a user's mistake is one line and exit status 2."""
    name = command.__module__.rpartition(".")[2]

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        with warnings.catch_warnings(), nullcontext() if name in _WAITING else _signs_of_life(name):
            warnings.simplefilter("always", NeuronWarning)
            warnings.showwarning = lambda message, *_, **__: say(message, kind="warning")
            try:
                command(*args, **kwargs)
            except (NeuronError, OSError) as error:
                say(error, kind="error")
                raise typer.Exit(USER_ERROR) from None

    return run


@contextmanager
def _signs_of_life(name: str) -> Iterator[None]:
    """Where no bar can be shown, print a line whenever there has been none for a while.

    A thread does it, since compiling and importing report no progress. The line goes to the
    process's own stderr, so that it is never mixed into output that a caller captures.
    """
    stream, ended = sys.__stderr__, threading.Event()
    start = _work.spoke = time.monotonic()

    def speak() -> None:
        while stream and not ended.wait(QUIET_SECONDS / 10):
            if (now := time.monotonic()) - _work.spoke >= QUIET_SECONDS:
                state = "working" if _work.share is None else f"{_work.share:.0%} done"
                first = " (a first run also compiles its code)" if _work.share == 0 else ""
                _print(f"{_work.title or name}: {state} after {now - start:.0f} s{first}", stream)

    if stream and not stream.isatty():
        threading.Thread(target=speak, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def for_each(items: Iterable[Item], work: Callable[[Item], None]) -> None:
    """Do `work` on every item, going on after a bad one; then exit with 2 if there was one."""
    failed = False
    for item in items:
        try:
            work(item)
        except (NeuronError, OSError) as error:
            say(error, kind="error")
            failed = True
    if failed:
        raise typer.Exit(USER_ERROR)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and yield the function that sets it to a fraction of 1."""
    if not sys.stderr.isatty():
        _work.title, _work.share = title, 0.0
        try:
            yield lambda fraction: setattr(_work, "share", fraction)
        finally:
            _work.title, _work.share = "", None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    encoding = sys.stderr.encoding or "utf-8"
    shown = escape(title.encode(encoding, "backslashreplace").decode(encoding))
    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(shown, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)

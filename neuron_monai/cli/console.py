"""Printing that all commands share: one-line errors and warnings, batches, progress bars."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import typer

from neuron_monai.errors import NeuronError, NeuronWarning

Item = TypeVar("Item")
USER_ERROR = 2


def say(message: object, *, kind: str = "") -> None:
    """Print one line: a result to stdout, or an "error" or "warning" to stderr."""
    line = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"{kind}: {line}" if kind else line, file=sys.stderr if kind else sys.stdout, flush=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that a user's mistake is one line and exit status 2."""

    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("always", NeuronWarning)
            warnings.showwarning = lambda message, *_, **__: say(message, kind="warning")
            try:
                command(*args, **kwargs)
            except (NeuronError, OSError) as error:
                say(error, kind="error")
                raise typer.Exit(USER_ERROR) from None

    return run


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
        yield lambda fraction: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(title), total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)

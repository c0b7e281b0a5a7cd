"""The `neuron-monai` command: argument parsing and printing, nothing else."""

import atexit
import gc
import os
from importlib import import_module

import typer

from neuron_monai.cli.console import reporting
from neuron_monai.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

#: In the order of the help. Each is the function `command` in the module of its name.
COMMANDS = (
    "trace view measure edit report segment info evaluate adapt train serve simulate label cubes"
)

for _name in COMMANDS.split():
    app.command(_name)(reporting(import_module(f"{__name__}.{_name}").command))


@app.callback(invoke_without_command=True)
def _top(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Trace neurons in 3D light-microscopy stacks."""
    if version:
        print(__version__)
        raise typer.Exit


def main() -> None:
    """Run the command line."""
    # Read by torch: huge pages spare a third of the time that a network takes on Linux.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Libraries make a million objects as they load, and hardly any garbage. Searching those again
    # and again, and once more on leaving, would take a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="neuron-monai")

"""`neuron-monai info`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli.console import for_each, say


def command(
    files: Annotated[list[Path], typer.Argument(help="Stacks, folders of slices or SWC files.")],
) -> None:
    """Print what was understood of a stack or a tree."""
    from neuron_monai.io import describe

    def show(file: Path) -> None:
        lines = describe(file).lines()
        say(file)
        for line in lines:
            say(f"  {line}")

    for_each(files, show)

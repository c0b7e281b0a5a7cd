"""`neuron-monai info`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, say


def command(
    files: Annotated[list[Path], typer.Argument(help="Stacks, folders of slices or SWC files.")],
    time: flags.Time = None,
    scene: flags.Scene = None,
    interleaved: flags.Interleaved = None,
) -> None:
    """Print what was understood of a stack or a tree."""
    from neuron_monai.io import describe
    from neuron_monai.io.description import TREE_SUFFIXES
    from neuron_monai.io.stacks.reading import list_parts

    def show(file: Path) -> None:
        stack = None if file.suffix.lower() in TREE_SUFFIXES else file
        for part in list_parts(stack, time, scene, interleaved):
            lines = describe(file, part).lines()
            say(part.describing(file) if stack else file)
            for line in lines:
                say(f"  {line}")

    for_each(files, show)

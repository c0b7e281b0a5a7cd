"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.errors import NeuronError

Stacks = Annotated[list[Path], typer.Argument(help="Stacks: files, or folders of slices.")]
Model = Annotated[
    str, typer.Option(help="A shipped model's name, a bundle's folder, hessian or none.")
]
VoxelSize = Annotated[
    str | None, typer.Option(metavar="X,Y,Z", help="In micrometres, in place of the file's.")
]
Channel = Annotated[int | None, typer.Option(help="The channel to read, counted from 0.")]
Compress = Annotated[
    bool, typer.Option("--compress", help="Run the network fused, pruned and in 8 bits.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]


def triple(text: str | None, flag: str) -> tuple[float, float, float] | None:
    """The three numbers of an option written as x,y,z."""
    if text is None:
        return None
    try:
        x, y, z = map(float, text.split(","))
    except ValueError:
        raise NeuronError(f"{flag} is {text!r}; give three numbers as x,y,z") from None
    return x, y, z

"""The options that several commands share."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from neuron_monai.errors import NeuronError


def _number_or_word(text: Any) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", str(text)) else text


Stacks = Annotated[
    list[Path], typer.Argument(help="Files, folders of slices, or folders of stacks.")
]
Model = Annotated[
    str, typer.Option(help="A shipped model's name, a bundle's folder, hessian or none.")
]
VoxelSize = Annotated[
    str | None, typer.Option(metavar="X,Y,Z", help="In micrometres, in place of the file's.")
]
Channel = Annotated[
    Any,
    typer.Option(
        parser=_number_or_word,
        metavar="N|NAME",
        help="The channel: its name, or its number from 0.",
    ),
]
Time = Annotated[
    Any, typer.Option(parser=_number_or_word, metavar="N|all", help="The time point, from 0.")
]
Scene = Annotated[
    Any,
    typer.Option(parser=_number_or_word, metavar="N|all", help="The scene or position, from 0."),
]
OneTime = Annotated[int | None, typer.Option(min=0, help="The time point, from 0.")]
OneScene = Annotated[int | None, typer.Option(min=0, help="The scene or position, from 0.")]
Interleaved = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Part the pages into N channels that take turns."),
]
SwcUnits = Annotated[
    str | None,
    typer.Option(help="Of an SWC that states none: voxel or um. By default, whichever fits."),
]
Diameter = Annotated[
    float | None,
    typer.Option(metavar="PIXELS", help="A typical fibre's width, in place of the estimate."),
]
Compress = Annotated[
    bool,
    typer.Option(
        "--compress", help="Run the network pruned and in 8 bits; no faster for the default model."
    ),
]
Orientations = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Average over 2, 4, 8 or 16 flips and rotations; N times the work."
    ),
]
Device = Annotated[str, typer.Option(help="Where networks run: auto, cpu, cuda:N or mps.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]

_LARGE = "Large stacks"
Region = Annotated[
    str | None,
    typer.Option(metavar="X0:X1,Y0:Y1,Z0:Z1", help="Only this part.", rich_help_panel=_LARGE),
]
Memory = Annotated[
    str, typer.Option(metavar="SIZE", help="What one process may hold.", rich_help_panel=_LARGE)
]
Block = Annotated[
    str | None,
    typer.Option(metavar="X,Y,Z", help="By default, what --memory allows.", rich_help_panel=_LARGE),
]
Workers = Annotated[
    int | None, typer.Option(help="Start this many Dask workers here.", rich_help_panel=_LARGE)
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.", rich_help_panel=_LARGE),
]
WorkDir = Annotated[
    Path | None,
    typer.Option(help="For finished blocks; by default the output's.", rich_help_panel=_LARGE),
]


def triple(text: str | None, flag: str) -> tuple[float, float, float] | None:
    """The three numbers of an option written as x,y,z."""
    if text is None:
        return None
    try:
        x, y, z = map(float, text.split(","))
    except ValueError:
        raise NeuronError(f"{flag} is {text!r}; give three numbers as x,y,z") from None
    return x, y, z


def voxel_size(text: str | None) -> tuple[float, float, float] | None:
    """The numbers of --voxel-size, refused once for a whole batch if they are no sizes."""
    size = triple(text, "--voxel-size")
    if size and not all(0 < side < math.inf for side in size):
        raise NeuronError(f"--voxel-size is {text!r}; give three positive numbers as x,y,z")
    return size


def block(text: str | None) -> list[int] | None:
    """The sides of --block."""
    if text is not None and not re.fullmatch(r"[0-9]+,[0-9]+,[0-9]+", text.replace(" ", "")):
        raise NeuronError(f"--block is {text!r}; give three whole numbers, as in 512,512,64")
    return None if text is None else [int(side) for side in text.replace(" ", "").split(",")]


def region(text: str | None) -> list[tuple[int | None, int | None]] | None:
    """The (start, stop) of x, y and z, from three ranges or from two corners."""
    if text is None:
        return None
    plain = text.replace(" ", "")
    numbers = re.split("[,:]", plain)
    if re.fullmatch(",".join(["[0-9]*:[0-9]*"] * 3), plain):
        starts, stops = numbers[::2], numbers[1::2]
    elif re.fullmatch("[,:]".join(["[0-9]+,[0-9]+,[0-9]+"] * 2), plain):
        starts, stops = numbers[:3], numbers[3:]
    else:
        raise NeuronError(f"--region is {text!r}; give ranges of x,y,z, as in 0:512,256:768,0:64")
    return [(int(a or 0), int(b) if b else None) for a, b in zip(starts, stops, strict=True)]

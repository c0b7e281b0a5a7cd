"""`neuron-monai cubes`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, say
from neuron_monai.errors import NeuronError


def command(
    data: Annotated[Path, typer.Argument(help="A folder of labelled stacks, or one stack.")],
    label: Annotated[
        Path | None, typer.Argument(help="The SWC or mask of one stack, if not beside it.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to fill.")] = Path(
        "cubes"
    ),
    size: Annotated[str, typer.Option(help="A cube's sides in voxels: x,y,z.")] = "128,128,32",
    min_ratio: Annotated[
        float, typer.Option(min=0, max=1, help="Leave out cubes with less foreground than this.")
    ] = 0.001,
    count: Annotated[
        int | None, typer.Option(min=1, help="Cut this many a stack at random, not a grid.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Decides the random places.")] = 0,
    channel: flags.Channel = None,
    time: flags.OneTime = None,
    scene: flags.OneScene = None,
    interleaved: flags.Interleaved = None,
    units: flags.SwcUnits = None,
    voxel_size: flags.VoxelSize = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Cut stacks and their labels into cubes, which make a data folder of their own."""
    from neuron_monai.training.data.cubes import write_cubes
    from neuron_monai.training.data.folders import find_pairs

    sides = size.split(",")
    if len(sides) != 3 or not all(side.strip().isdecimal() and int(side) > 1 for side in sides):
        raise NeuronError(f"--size {size}: give three whole numbers above 1, as in 128,128,32")

    def cut(pair: dict[str, str]) -> None:
        cubes = write_cubes(
            pair["image"],
            pair["label"],
            output,
            shape=[int(side) for side in reversed(sides)],
            min_ratio=min_ratio,
            count=count,
            seed=seed,
            channel=channel,
            time=time,
            scene=scene,
            interleaved=interleaved,
            units=units,
            voxel_size=flags.voxel_size(voxel_size),
            overwrite=overwrite,
        )
        hint = "" if cubes else "; try a lower --min-ratio"
        say(f"{pair['image']}: {len(cubes)} cubes with their masks in {output}{hint}")

    for_each([{"image": str(data), "label": str(label)}] if label else find_pairs(data), cut)

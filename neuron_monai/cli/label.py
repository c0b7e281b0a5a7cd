"""`neuron-monai label`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import say


def command(
    stack: Annotated[Path, typer.Argument(help="The stack that was traced.")],
    swc: Annotated[Path, typer.Argument(help="Its tree.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A file or a folder; STEM_mask.tif by default."),
    ] = None,
    soft: Annotated[
        bool, typer.Option("--soft", help="Write the share of each voxel inside, not 0 and 255.")
    ] = False,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    time: flags.OneTime = None,
    scene: flags.OneScene = None,
    interleaved: flags.Interleaved = None,
    units: flags.SwcUnits = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Draw an SWC tree as a mask on the grid of its stack, after checking that it fits."""
    from neuron_monai.io import stem
    from neuron_monai.training.data.cubes import write_label

    size = flags.triple(voxel_size, "--voxel-size")
    path = output or Path()
    if path.suffix != ".zarr" and (path.is_dir() or not path.suffix):
        path /= f"{stem(stack)}_mask.tif"
    label = write_label(
        stack,
        swc,
        path,
        soft=soft,
        voxel_size=size,
        channel=channel,
        time=time,
        scene=scene,
        interleaved=interleaved,
        units=units,
        overwrite=overwrite,
    )
    say(f"{path}: {(label > 0).mean():.2%} of the voxels are neuron")

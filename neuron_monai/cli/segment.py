"""`neuron-monai segment`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, say


def command(
    stacks: flags.Stacks,
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder or file.")] = Path(
        "maps"
    ),
    format: Annotated[str, typer.Option(help="tif, nii, nrrd or zarr.")] = "tif",
    map: Annotated[str, typer.Option(help="foreground, centreline or soma.")] = "foreground",
    model: flags.Model = "default",
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    compress: flags.Compress = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write each stack's probability map."""
    from neuron_monai.io import as_stack, check_free, write_stack
    from neuron_monai.pipeline import segment
    from neuron_monai.pipeline.batches import named_stacks

    def work(item: tuple[Path, str]) -> None:
        path = output if output.suffix else output / f"{item[1]}_{map}.{format}"
        check_free(path, overwrite)
        stack = as_stack(item[0], channel, flags.triple(voxel_size, "--voxel-size"))
        found = segment(stack, model=model, output=map, compress=compress)
        write_stack(path, found, stack.spacing, overwrite, z_ratio=stack.z_ratio)
        say(f"{item[0]}: wrote {path}")

    for_each(named_stacks(stacks), work)

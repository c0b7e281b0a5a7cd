"""`neuron-monai segment`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, progress_bar, say


def command(
    stacks: flags.Stacks,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A folder, or the file for one stack's map.")
    ] = Path("maps"),
    format: Annotated[
        str | None, typer.Option(help="In a folder: tif (the default), nii, nrrd or zarr.")
    ] = None,
    map: Annotated[str, typer.Option(help="foreground, centreline or soma.")] = "foreground",
    model: flags.Model = "default",
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    compress: flags.Compress = False,
    overwrite: flags.Overwrite = False,
    region: flags.Region = None,
    memory: flags.Memory = "2GB",
    block: flags.Block = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    work_dir: flags.WorkDir = None,
) -> None:
    """Write each stack's probability map, from 0 to 1. If stopped, the same command resumes."""
    size, part, sides = flags.voxel_size(voxel_size), flags.region(region), flags.block(block)
    from neuron_monai.batch import inputs
    from neuron_monai.engine.resources import Resources
    from neuron_monai.pipeline.models import load_mapper
    from neuron_monai.pipeline.segment_stack import check_output, segment

    check_output(map)
    sources, names = zip(*inputs.named_stacks(stacks), strict=True)
    paths = inputs.map_paths(names, output, map, format)
    resources = Resources(memory, sides, workers, scheduler, work_dir or paths[0].parent)
    inputs.check_folder(work_dir or paths[0].parent)
    load_mapper(model, compress)

    def work(item: tuple[Path, Path]) -> None:
        stack, path = item
        with progress_bar(stack.name) as advance:
            segment(
                stack,
                model=model,
                output=map,
                voxel_size=size,
                channel=channel,
                compress=compress,
                to=path,
                overwrite=overwrite,
                region=part,
                progress=advance,
                **vars(shared),
            )
        say(f"{stack}: wrote the {map} map to {path}")

    with inputs.one_cluster(resources) as shared:
        for_each(zip(sources, paths, strict=True), work)

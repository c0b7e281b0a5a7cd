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
    bits: Annotated[int, typer.Option(help="32 for floats, or 8 for 0 to 255.")] = 32,
    model: flags.Model = "default",
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    time: flags.Time = None,
    scene: flags.Scene = None,
    interleaved: flags.Interleaved = None,
    diameter: flags.Diameter = None,
    compress: flags.Compress = False,
    orientations: flags.Orientations = None,
    device: flags.Device = "auto",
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
    from neuron_monai.batch.segmenting import MapBatch
    from neuron_monai.engine.resources import Resources

    items = inputs.batch_inputs(stacks, time, scene, interleaved)
    paths = inputs.map_paths([item.name for item in items], output, map, format)
    resources = Resources(memory, sides, workers, scheduler, work_dir or paths[0].parent)
    inputs.check_folder(work_dir or paths[0].parent)
    batch = MapBatch(
        model, map, size, channel, compress, part, overwrite, diameter, orientations, device, bits
    )

    def work(pair: tuple[inputs.Input, Path]) -> None:
        item, path = pair
        with progress_bar(item.name) as advance:
            made = batch.write(item, path, shared, advance)
        say(
            f"{item}: " + (f"wrote the {map} map to {path}" if made else f"{path} was done already")
        )

    with inputs.one_cluster(resources) as shared:
        for_each(zip(items, paths, strict=True), work)

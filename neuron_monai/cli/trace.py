"""`neuron-monai trace`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, progress_bar, say


def command(
    stacks: flags.Stacks,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder.")] = Path("traces"),
    model: flags.Model = "default",
    tracer: Annotated[str, typer.Option(help="default, app2 or spe-dnr.")] = "default",
    root: Annotated[str | None, typer.Option(metavar="X,Y,Z")] = None,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    sensitivity: Annotated[float, typer.Option(help="From 0 to 1.")] = 0.5,
    units: Annotated[str, typer.Option(help="Of the SWC: voxel or um.")] = "voxel",
    compress: flags.Compress = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Trace the neurons in stacks, and write an SWC and a picture for each."""
    from neuron_monai.pipeline.batches import check_folder, named_stacks
    from neuron_monai.pipeline.mappers import load_mapper
    from neuron_monai.pipeline.tracing import check_options
    from neuron_monai.report.outputs import write_trace

    place, size = flags.triple(root, "--root"), flags.triple(voxel_size, "--voxel-size")
    check_options(tracer, sensitivity)
    check_folder(output)
    load_mapper(model, compress)

    def work(item: tuple[Path, str]) -> None:
        stack, swc = item[0], output / f"{item[1]}.swc"
        with progress_bar(stack.name) as advance:
            tree = write_trace(
                stack,
                swc,
                units=units,
                overwrite=overwrite,
                model=model,
                tracer=tracer,
                root=place,
                voxel_size=size,
                channel=channel,
                sensitivity=sensitivity,
                compress=compress,
                progress=advance,
            )
        found = f"{len(tree.roots)} trees, {tree.length:,.0f} voxels of cable"
        say(f"{stack}: {found if len(tree) else 'no neuron found'}; wrote {swc}")

    for_each(named_stacks(stacks), work)

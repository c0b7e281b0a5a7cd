"""`neuron-monai trace`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, progress_bar, say
from neuron_monai.errors import NeuronError


def command(
    stacks: flags.Stacks,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for STEM.swc and STEM.png.")
    ] = Path("traces"),
    model: flags.Model = "default",
    tracer: Annotated[str, typer.Option(help="default, app2 or spe-dnr.")] = "default",
    root: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Keep only the neuron at this voxel.")
    ] = None,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    sensitivity: Annotated[
        float, typer.Option(help="From 0 to 1; higher keeps fainter cable.")
    ] = 0.5,
    units: Annotated[str, typer.Option(help="Of the SWC: voxel or um.")] = "voxel",
    report: Annotated[
        bool, typer.Option("--report", help="Also write STEM.html, and index.html for a batch.")
    ] = False,
    compress: flags.Compress = False,
    overwrite: flags.Overwrite = False,
    region: flags.Region = None,
    memory: flags.Memory = "2GB",
    block: flags.Block = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    work_dir: flags.WorkDir = None,
) -> None:
    """Trace the neurons in stacks of any size. If stopped, the same command resumes."""
    place, size = flags.triple(root, "--root"), flags.voxel_size(voxel_size)
    part, sides = flags.region(region), flags.block(block)
    if units not in ("voxel", "um"):
        raise NeuronError(f"unknown units {units!r}; use voxel or um")
    from neuron_monai.batch import inputs
    from neuron_monai.batch.tracing import write_trace
    from neuron_monai.engine.resources import Resources
    from neuron_monai.pipeline.models import load_mapper
    from neuron_monai.pipeline.trace_stack import Settings

    settings = Settings(model, tracer, place, sensitivity, compress, part, channel)
    resources = Resources(memory, sides, workers, scheduler, work_dir or output)
    named = inputs.named_stacks(stacks)
    for folder in (output, work_dir or output):
        inputs.check_folder(folder)
    index = inputs.index_path(output, named, overwrite) if report else None
    load_mapper(model, compress)
    summaries: list[Any] = []

    def work(item: tuple[Path, str]) -> None:
        stack, swc = item[0], output / f"{item[1]}.swc"
        with progress_bar(stack.name) as advance:
            tree, resumed, summary = write_trace(
                stack,
                swc,
                settings,
                shared,
                voxel_size=size,
                units=units,
                report=report,
                overwrite=overwrite,
                progress=advance,
            )
        summaries.append(summary)
        trees = len(tree.roots)
        found = f"{trees:,} tree{'s' * (trees != 1)}, {tree.length:,.0f} voxels of cable"
        found = found if trees else "no neuron found (a higher --sensitivity keeps fainter ones)"
        kept = f" ({resumed:,} blocks resumed)" if resumed else ""
        say(f"{stack}: {found}; wrote {swc}{kept}")

    with inputs.one_cluster(resources) as shared:
        try:
            for_each(named, work)
        finally:
            if index and summaries:
                from neuron_monai.report import write_index

                write_index(summaries, index, overwrite)

"""`neuron-monai trace`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, progress_bar, say
from neuron_monai.engine.allocator import reuse_freed_memory

if TYPE_CHECKING:
    from neuron_monai.batch.tracing import Written


def command(
    stacks: flags.Stacks,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", help="A folder for STEM.swc and STEM.png, or one .swc file."
        ),
    ] = Path("traces"),
    model: flags.Model = "default",
    tracer: Annotated[str, typer.Option(help="default, app2 or spe-dnr.")] = "default",
    root: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Keep only the neuron at this voxel.")
    ] = None,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    time: flags.Time = None,
    scene: flags.Scene = None,
    interleaved: flags.Interleaved = None,
    sensitivity: Annotated[
        float, typer.Option(help="From 0 to 1; higher keeps fainter cable.")
    ] = 0.5,
    diameter: flags.Diameter = None,
    keep: Annotated[
        str | None,
        typer.Option(metavar="N|somas", help="Keep the N longest trees, or those with a soma."),
    ] = None,
    min_branch: Annotated[
        float | None,
        typer.Option(metavar="LENGTH", help="Prune shorter twigs; in the units of the SWC."),
    ] = None,
    type: Annotated[
        str, typer.Option(help="Of the fibres: axon, dendrite, apical or undefined.")
    ] = "dendrite",
    units: Annotated[str, typer.Option(help="Of the SWC: voxel or um.")] = "voxel",
    report: Annotated[
        bool, typer.Option("--report", help="Also write STEM.html, and index.html for a batch.")
    ] = False,
    measure: Annotated[
        bool, typer.Option("--measure", help="Also write cells.csv, with a row for each tree.")
    ] = False,
    split: Annotated[
        bool, typer.Option("--split", help="Also write each tree to STEM_treeN.swc.")
    ] = False,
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
    """Trace the neurons in stacks of any size. If stopped, the same command resumes."""
    place, size = flags.triple(root, "--root"), flags.voxel_size(voxel_size)
    part, sides = flags.region(region), flags.block(block)
    from neuron_monai.batch import inputs
    from neuron_monai.batch.tracing import TraceBatch
    from neuron_monai.engine.resources import Resources
    from neuron_monai.pipeline.trace_stack import Settings

    settings = Settings(
        model,
        tracer,
        place,
        sensitivity,
        compress,
        part,
        channel,
        keep,
        min_branch,
        type,
        units,
        diameter,
        orientations,
        device,
    )
    items = inputs.batch_inputs(stacks, time, scene, interleaved)
    names = [item.name for item in items]
    swcs = inputs.swc_paths(names, output)
    folder = swcs[0].parent
    resources = Resources(memory, sides, workers, scheduler, work_dir or folder)
    inputs.check_folder(work_dir or folder)
    index, cells = inputs.index_path(folder, names), folder / "cells.csv" if measure else None
    batch = TraceBatch(settings, size, report, split, index, cells, overwrite)
    settings.mapper()
    # torch asks for blocks of so many sizes that keeping them would outgrow --memory.
    if "torch" not in sys.modules:
        reuse_freed_memory()
    hinted = units == "um"

    def work(pair: tuple[inputs.Input, Path]) -> None:
        nonlocal hinted
        item, swc = pair
        with progress_bar(item.name) as advance:
            written = batch.write(item, swc, shared, advance)
        line = f"{item}: {_found(written, keep is not None or bool(min_branch))}; "
        line += f"{swc} was done already" if written.done else f"wrote {swc}"
        if written.resumed:
            line += f" ({written.resumed:,} blocks resumed)"
        if written.tree.spacing and len(written.tree) and not (hinted or written.done):
            line += " in voxels (--units um writes micrometres, for NEURON and NeuroM)"
            hinted = True
        say(line)
        if not (split or written.done) and (somas := _somas(written)) > 1:
            say(f"{swc}: has {somas} somas, but NeuroM and NEURON take one; --split parts them")

    with inputs.one_cluster(resources) as shared:
        try:
            for_each(zip(items, swcs, strict=True), work)
        finally:
            for path in batch.finish():
                say(f"wrote {path}")


def _found(written: "Written", thinned_out: bool) -> str:
    from neuron_monai.io.swc.lengths import cable_length
    from neuron_monai.pipeline.trace_stack import ESTIMATE

    trees, (length, unit) = len(written.tree.roots), cable_length(written.tree)
    if not trees:
        advice = "--keep or --min-branch may have left none"
        advice = advice if thinned_out else "a higher --sensitivity keeps fainter ones"
        return f"no neuron found ({advice})"
    found = f"{trees:,} tree{'s' * (trees != 1)}, {length:,.0f} {unit.replace('um', 'µm')} of cable"
    width = written.tree.header.get(ESTIMATE)
    return f"{found}, fibres about {width} pixels wide" if width else found


def _somas(written: "Written") -> int:
    from neuron_monai.morphology import SOMA

    return int((written.tree.type[written.tree.roots] == SOMA).sum())

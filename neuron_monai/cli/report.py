"""`neuron-monai report`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import for_each, say


def command(
    stack: Annotated[Path, typer.Argument(help="A stack, or a folder of stacks.")],
    swc: Annotated[Path, typer.Argument(help="Its trace, or a folder of STEM.swc files.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="An .html, .svg, .pdf or .png file, or a folder; by default by the SWC.",
        ),
    ] = None,
    reference: Annotated[
        Path | None, typer.Option(help="An SWC file, or a folder of them, to compare with.")
    ] = None,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    time: flags.Time = None,
    scene: flags.Scene = None,
    interleaved: flags.Interleaved = None,
    units: flags.SwcUnits = None,
    format: Annotated[
        str | None, typer.Option(help="For a folder: html, or svg, pdf or png for figures.")
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Show a trace over its stack: in an HTML page that works offline, or a figure for a paper."""
    size = flags.voxel_size(voxel_size)
    from neuron_monai.batch.pairing import Case, pair, with_parts
    from neuron_monai.io import check_free
    from neuron_monai.io.swc.writing import check_units
    from neuron_monai.report import write_index, write_report

    check_units(units)
    cases, index = pair(stack, swc, reference, output, format)
    cases = with_parts(cases, time, scene, interleaved)
    if index:
        check_free(index, overwrite)
    summaries = []

    def work(case: Case) -> None:
        summary = write_report(
            case.stack,
            case.swc,
            case.page,
            reference=case.reference,
            channel=channel,
            voxel_size=size,
            overwrite=overwrite,
            units=units,
            time=case.part.time,
            scene=case.part.scene,
            interleaved=case.part.interleaved,
        )
        summaries.append(summary)
        say(f"{case.stack}: {summary.length:,.0f} {summary.unit} of cable; wrote {case.page}")

    try:
        for_each(cases, work)
    finally:
        if index and summaries:
            write_index(summaries, index, overwrite)
            say(f"wrote {index}")

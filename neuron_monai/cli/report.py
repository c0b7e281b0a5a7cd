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
        typer.Option("--output", "-o", help="An .html file or a folder; by default by the SWC."),
    ] = None,
    reference: Annotated[
        Path | None, typer.Option(help="An SWC file, or a folder of them, to compare with.")
    ] = None,
    voxel_size: flags.VoxelSize = None,
    channel: flags.Channel = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write an HTML page that shows a trace over its stack, and works offline."""
    size = flags.voxel_size(voxel_size)
    from neuron_monai.batch.pairing import Case, pair
    from neuron_monai.io import check_free
    from neuron_monai.report import write_index, write_report

    cases, index = pair(stack, swc, reference, output)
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
        )
        summaries.append(summary)
        say(f"{case.stack}: {summary.length:,.0f} {summary.unit} of cable; wrote {case.page}")

    try:
        for_each(cases, work)
    finally:
        if index and summaries:
            write_index(summaries, index, overwrite)
            say(f"wrote {index}")

"""`neuron-monai measure`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import USER_ERROR, say


def command(
    traces: Annotated[
        list[Path], typer.Argument(help="SWC files of any tool, or folders of them.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The table with a row for each tree.")
    ] = Path("cells.csv"),
    sholl: Annotated[
        Path | None, typer.Option(help="Also write a row for each tree and radius here.")
    ] = None,
    branches: Annotated[
        Path | None, typer.Option(help="Also write a row for each branch here.")
    ] = None,
    sholl_step: Annotated[
        float, typer.Option(help="From one Sholl sphere to the next, in the table's units.")
    ] = 5.0,
    units: Annotated[
        str | None, typer.Option(help="Of files that do not state theirs: voxel or um.")
    ] = None,
    voxel_size: flags.VoxelSize = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Measure traces into CSV tables, in micrometres where the voxel size is known."""
    size = flags.voxel_size(voxel_size)
    from neuron_monai.batch.measuring import Measuring

    asked = {"cells": output, "sholl": sholl, "branches": branches}
    paths = {name: path for name, path in asked.items() if path}
    batch = Measuring(traces, tuple(paths), units, size, sholl_step)
    errors = []

    def complain(error: Exception) -> None:
        errors.append(error)
        say(error, kind="error")

    trees = batch.write(paths, overwrite, complain)
    files = sum(map(len, batch.files.values()))
    say(
        f"{trees:,} tree{'s' * (trees != 1)} in {files:,} file{'s' * (files != 1)}"
        f" (units: {', '.join(batch.files) or 'none'}); wrote {', '.join(map(str, paths.values()))}"
    )
    if errors:
        raise typer.Exit(USER_ERROR)

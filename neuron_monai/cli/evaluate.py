"""`neuron-monai evaluate`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import USER_ERROR, say
from neuron_monai.errors import NeuronError


def command(
    result: Annotated[Path, typer.Argument(help="A traced SWC or a mask, or a folder of them.")],
    gold: Annotated[Path, typer.Argument(help="The gold standard, as a file or a folder.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write a .csv or .json file.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(help="Cable counts as found within this many voxels.")
    ] = 4.0,
    units: flags.SwcUnits = None,
    voxel_size: Annotated[
        str | None, typer.Option(help="x,y,z in micrometres, for an SWC in micrometres.")
    ] = None,
    masks: Annotated[
        bool, typer.Option("--masks", help="In folders, compare the masks, not the SWC files.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Score traces or masks against a gold standard."""
    from neuron_monai.evaluation.scoring import check_output, evaluate

    if output:
        check_output(output, overwrite)
    errors = []

    def skip(error: NeuronError) -> None:
        errors.append(error)
        say(error, kind="error")

    scores = evaluate(
        result,
        gold,
        tolerance=tolerance,
        units=units,
        voxel_size=_numbers(voxel_size),
        masks=masks,
        on_error=skip,
    )
    _print_table([*scores.cases.items(), *[("mean", scores.mean)] * (len(scores.cases) > 1)])
    if output:
        scores.write(output, overwrite)
    if errors:
        raise typer.Exit(USER_ERROR)


def _numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise NeuronError(f"--voxel-size {text}: give three numbers, as in 0.3,0.3,1") from None


def _print_table(rows: list[tuple[str, dict[str, float]]]) -> None:
    lines = [["case", *rows[0][1]]]
    for name, row in rows:
        lines.append([name, *("-" if math.isnan(v) else f"{v:.3f}" for v in row.values())])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        say("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))

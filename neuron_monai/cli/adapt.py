"""`neuron-monai adapt`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import progress_bar, say
from neuron_monai.errors import NeuronError


def command(
    stacks: Annotated[list[Path], typer.Argument(help="Stacks from one microscope; no labels.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The bundle folder to write.")],
    minutes: Annotated[float, typer.Option(help="The most time to take, by the clock.")] = 5.0,
    model: Annotated[str, typer.Option(help="The model to adapt: a name or a folder.")] = "default",
    labels: Annotated[
        str, typer.Option(help="Where labels come from: trace (the model's own) or hessian.")
    ] = "trace",
    from_scratch: Annotated[
        bool, typer.Option("--from-scratch", help="Start from random weights.")
    ] = False,
    channel: flags.Channel = None,
    time: flags.Time = None,
    scene: flags.Scene = None,
    interleaved: flags.Interleaved = None,
    voxel_size: Annotated[str | None, typer.Option(help="x,y,z in micrometres.")] = None,
    device: flags.Device = "auto",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the bundle.")] = False,
) -> None:
    """Adapt a model to your own unlabelled stacks. If stopped, the same command resumes."""
    try:
        size = None if voxel_size is None else [float(step) for step in voxel_size.split(",")]
    except ValueError:
        raise NeuronError(f"--voxel-size {voxel_size}: give x,y,z, as in 0.3,0.3,1") from None
    from neuron_monai.io import as_stack
    from neuron_monai.io.stacks.reading import list_parts
    from neuron_monai.training.adapt import adapt

    sources: list[Any] = list(stacks)
    if (time, scene, interleaved) != (None, None, None):
        parts = [(path, p) for path in stacks for p in list_parts(path, time, scene, interleaved)]
        sources = [as_stack(path, channel, size, part) for path, part in parts]

    with progress_bar("adapting") as advance:
        adapt(
            sources,
            output,
            minutes=minutes,
            model=model,
            labels=labels,
            from_scratch=from_scratch,
            channel=channel,
            voxel_size=size,
            overwrite=overwrite,
            device=device,
            on_progress=advance,
            on_round=say,
        )
    say(f"{output}: written; give it to trace as --model")

"""`neuron-monai train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import say


def command(
    data: Annotated[Path, typer.Argument(help="Stacks, each with NAME.swc or NAME_mask.tif.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The bundle folder to write.")],
    model: Annotated[str, typer.Option(help="The model to start from: a name or a folder.")] = (
        "default"
    ),
    epochs: Annotated[int, typer.Option(min=1, help="Each ends with a validation.")] = 16,
    steps_per_epoch: Annotated[int, typer.Option(min=1, help="Batches in an epoch.")] = 50,
    learning_rate: Annotated[
        float | None,
        typer.Option(min=0, help="The peak rate; by default twice the model's."),
    ] = None,
    simulated_share: Annotated[
        float, typer.Option(min=0, max=1, help="The share of crops that are simulated.")
    ] = 0.5,
    seed: Annotated[int, typer.Option(min=0, help="Decides which crops are drawn.")] = 0,
    complete_labels: Annotated[
        bool, typer.Option("--complete-labels", help="All that is not labelled is background.")
    ] = False,
    keep_trained: Annotated[
        bool, typer.Option("--keep-trained", help="Train on everything; keep the result untried.")
    ] = False,
    channel: flags.Channel = None,
    time: flags.OneTime = None,
    scene: flags.OneScene = None,
    interleaved: flags.Interleaved = None,
    units: flags.SwcUnits = None,
    voxel_size: flags.VoxelSize = None,
    device: flags.Device = "auto",
    overwrite: flags.Overwrite = False,
) -> None:
    """Fine-tune a model on your own labelled stacks. If stopped, the same command resumes."""
    from neuron_monai.inference.devices import choose_device
    from neuron_monai.training.finetune import finetune

    # Unless one is named, the bundle's own config chooses.
    place: dict[str, Any] = {} if device == "auto" else {"device": choose_device(device)}

    def show(epoch: int, metrics: dict[str, float]) -> None:
        say(f"epoch {epoch}/{epochs}  " + "  ".join(f"{k} {v:.4f}" for k, v in metrics.items()))

    finetune(
        data,
        output,
        model=model,
        epochs=epochs,
        steps_per_epoch=steps_per_epoch,
        learning_rate=learning_rate,
        channel=channel,
        time=time,
        scene=scene,
        interleaved=interleaved,
        units=units,
        voxel_size=flags.voxel_size(voxel_size),
        overwrite=overwrite,
        complete_labels=complete_labels,
        keep_trained=keep_trained,
        on_epoch=show,
        on_news=say,
        simulated_share=simulated_share,
        seed=seed,
        **place,
    )
    say(f"{output}: written; give it to trace as --model")

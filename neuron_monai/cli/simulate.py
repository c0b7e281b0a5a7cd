"""`neuron-monai simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli.console import say
from neuron_monai.cli.options import Overwrite
from neuron_monai.errors import NeuronError


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A folder, or one stack's file name.")
    ] = Path("simulated"),
    preset: Annotated[str, typer.Option(help="confocal, noisy or brain.")] = "confocal",
    size: Annotated[str, typer.Option(metavar="X,Y,Z", help="In voxels.")] = "256,256,48",
    neurons: Annotated[int, typer.Option(help="Neurons in each stack.")] = 1,
    soma: Annotated[bool | None, typer.Option(help="By default, only for brain.")] = None,
    count: Annotated[int, typer.Option(min=1, help="Stacks to write, with rising seeds.")] = 1,
    seed: int = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write simulated stacks, each with its true tree as an SWC beside it."""
    from neuron_monai.io import check_free, stem, write_stack, write_swc
    from neuron_monai.synthesis import simulate

    try:
        x, y, z = map(int, size.split(","))
    except ValueError:
        raise NeuronError(f"--size is {size!r}; give three whole numbers as x,y,z") from None
    named = output.suffix.lower() in (".tif", ".tiff", ".nii", ".gz", ".nrrd", ".zarr")
    if named and count > 1:
        raise NeuronError(f"{output}: one file cannot hold {count} stacks; give a folder")
    for number in range(seed, seed + count):
        stack = output if named else output / f"{preset}_{number}.tif"
        swc = stack.with_name(f"{stem(stack)}.swc")
        check_free(stack, overwrite)
        check_free(swc, overwrite)
        made = simulate((z, y, x), number, preset, neurons, soma)
        write_stack(stack, made.image, overwrite=overwrite, z_ratio=made.z_ratio)
        write_swc(made.tree, swc, overwrite=overwrite)
        say(f"{stack} and {swc}: {made.tree.length:,.0f} voxels of cable")

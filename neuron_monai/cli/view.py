"""`neuron-monai view`."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli import options as flags
from neuron_monai.cli.console import say
from neuron_monai.errors import NeuronError

_QT = ("PySide6", "PyQt6", "PyQt5")


def command(
    stack: Annotated[Path, typer.Argument(help="A stack, or a folder of stacks.")],
    swc: Annotated[
        Path | None,
        typer.Argument(help="Its trace, or a folder of STEM.swc files; by default by the stack."),
    ] = None,
    model: flags.Model = "default",
    voxel_size: flags.VoxelSize = None,
    diameter: flags.Diameter = None,
    channel: flags.Channel = None,
    time: flags.OneTime = None,
    scene: flags.OneScene = None,
    interleaved: flags.Interleaved = None,
) -> None:
    """Check and correct a trace in napari."""
    size = flags.voxel_size(voxel_size)
    if not (find_spec("napari") and any(map(find_spec, _QT))):
        raise NeuronError("view needs napari and Qt; run: pip install 'neuron-monai[napari]'")
    from neuron_monai.pipeline.models import load_mapper
    from neuron_monai.proofreading.folders import Folder

    folder = Folder(
        stack,
        swc,
        model,
        size,
        diameter,
        channel=channel,
        time=time,
        scene=scene,
        interleaved=interleaved,
    )
    if model != "default":
        load_mapper(model)
    editor = folder.editor()
    if not _has_display():
        raise NeuronError("view needs a display; run it on a desktop, or use `report` for a page")
    import napari

    from neuron_monai.napari_plugin.window import open_window

    filing = open_window(folder, editor).filing
    napari.run()
    for name in filing.unsaved():
        say(f"{name}: has edits that are not saved; view offers them when it next opens the stack")


def _has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))

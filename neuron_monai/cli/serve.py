"""`neuron-monai serve`."""

from pathlib import Path
from typing import Annotated

import typer

from neuron_monai.cli.options import Channel


def command(
    studies: Annotated[Path, typer.Option(help="The folder of stacks; labels are saved in it.")],
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 8000,
    host: Annotated[str, typer.Option(help="The address; there is no password.")] = "127.0.0.1",
    model: Annotated[
        list[str] | None, typer.Option(help="A further bundle to offer; may be repeated.")
    ] = None,
    channel: Channel = None,
) -> None:
    """Start a MONAI Label server, to correct masks in 3D Slicer and learn from them."""
    from neuron_monai.label_app.server import serve

    serve(studies, host=host, port=port, models=model or (), channel=channel)

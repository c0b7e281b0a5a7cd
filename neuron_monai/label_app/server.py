"""Starting MONAI Label's server with our app."""

import ipaddress
import os
import shutil
import socket
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.label_app.models import STATE, offered_models


def serve(
    studies: str | Path,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    models: Sequence[str] = (),
    channel: int | str | None = None,
) -> None:
    """Serve the stacks in the folder `studies` until interrupted.

    Args:
        models: bundles to offer besides the shipped ones.
        channel: the channel to read, in stacks that have several.
    """
    if not Path(studies).is_dir():
        raise NeuronError(f"{studies}: no such folder; give the folder that holds the stacks")
    studies = Path(studies).resolve()
    offered_models(studies, models)
    if find_spec("monailabel") is None:
        raise NeuronError("MONAI Label is not installed; run: pip install 'neuron-monai[label]'")
    warn_if_exposed(host)
    _check_port(host, port)
    # MONAI Label writes its logs into the app folder, so the app gets one beside the stacks.
    app = studies / STATE / "app"
    app.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("main.py"), app / "main.py")
    os.environ.setdefault("MONAI_LABEL_SESSION_PATH", str(studies / STATE / "sessions"))
    conf = {"models": os.pathsep.join(models), "channel": "" if channel is None else str(channel)}
    _start([f"--app={app}", f"--studies={studies}", f"--host={host}", f"--port={port}"], conf)


def _start(options: list[str], conf: dict[str, str]) -> None:
    from monailabel.config import settings
    from monailabel.main import Main

    class SameOrigin(Main):
        """By default any web page that the user opens may read the server's answers.

        The setting is changed last, because MONAI Label fails on it in the environment.
        """

        def start_server_init_settings(self, args: Any) -> None:
            super().start_server_init_settings(args)
            settings.MONAI_LABEL_CORS_ORIGINS = [f"http://127.0.0.1:{args.port}"]

    main = SameOrigin()
    arguments = main.args_parser().parse_args(["start_server", *options])
    arguments.conf = conf.items()
    main.action_start_server(arguments)


def warn_if_exposed(host: str) -> None:
    """Warn unless only this machine can reach `host`."""
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    if not local:
        message = f"there is no password: whoever reaches {host} can read and delete your stacks"
        warnings.warn(message, NeuronWarning, stacklevel=3)


def _check_port(host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise NeuronError(
            f"{host}:{port}: cannot listen there ({error.strerror}); try another --port or --host"
        ) from None

"""The table of tracers. To add one, give it a folder beside this file and a row here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from neuron_monai.inference.devices import on_device_or_cpu
from neuron_monai.morphology import Tree


@dataclass(frozen=True)
class WholeStack:
    """What a tracer of whole arrays is given. Arrays are ZYX, and `root` is x, y, z in them.

    Attributes:
        image: the normalised stack.
        foreground: a model's map of it, or None with `--model none`.
        grey: gives the stack's own values, finite and with bright fibres.
        device: where a tracer's own network is to run.
    """

    image: np.ndarray
    foreground: np.ndarray | None
    grey: Callable[[], np.ndarray]
    z_ratio: float
    root: Sequence[float] | None
    sensitivity: float
    device: str = "auto"


@dataclass(frozen=True)
class Tracer:
    """One value of `--tracer`.

    Attributes:
        trace_whole: its function; None for the default, which takes sparse evidence in blocks.
        voxel_bytes: the memory that this function takes for a voxel, besides the stack itself.
    """

    trace_whole: Callable[[WholeStack], Tree] | None = None
    voxel_bytes: int = 0


def _app2(stack: WholeStack) -> Tree:
    from neuron_monai.tracing.app2 import trace_app2, trace_app2_on_map

    options: dict = {"z_ratio": stack.z_ratio, "root": stack.root, "sensitivity": stack.sensitivity}
    if stack.foreground is None:
        return trace_app2(stack.grey(), **options)
    return trace_app2_on_map(stack.image, stack.foreground, **options)


def _spe_dnr(stack: WholeStack) -> Tree:
    from neuron_monai.tracing.spe_dnr import trace_spe_dnr

    def attempt(device: str) -> Tree:
        return trace_spe_dnr(
            stack.image,
            foreground=stack.foreground,
            z_ratio=stack.z_ratio,
            root=stack.root,
            sensitivity=stack.sensitivity,
            device=device,
        )

    return on_device_or_cpu(attempt, stack.device)


TRACERS = {"default": Tracer(), "app2": Tracer(_app2, 24), "spe-dnr": Tracer(_spe_dnr, 26)}

"""Trace neurons in 3D light-microscopy stacks.

Arrays are ZYX. Whatever a person types or reads (roots, voxel sizes, SWC columns) is x, y, z.
"""

from importlib import import_module
from typing import Any

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.version import __version__

# Imported on first use, so that `--help` and reading a file do not wait for torch or MONAI.
_HOMES = {
    "Stack": "io",
    "Tree": "morphology",
    "adapt": "training.adapt",
    "evaluate": "pipeline.evaluation",
    "finetune": "training.finetune",
    "read_stack": "io",
    "read_swc": "io",
    "segment": "pipeline",
    "simulate": "synthesis",
    "trace": "pipeline",
    "write_report": "report",
    "write_stack": "io",
    "write_swc": "io",
}

__all__ = ["NeuronError", "NeuronWarning", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)

"""`segment`: a stack to a probability map."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import CHANNELS
from neuron_monai.imaging.normalise import normalise
from neuron_monai.io import as_stack
from neuron_monai.pipeline.mappers import load_mapper
from neuron_monai.pipeline.survey import load
from neuron_monai.tracing.evidence import complete


def segment(
    source: Any,
    *,
    model: str | Path = "default",
    output: str = "foreground",
    voxel_size: Sequence[float] | None = None,
    channel: int | None = None,
    compress: bool = False,
) -> np.ndarray:
    """A stack's probability map, as a float32 ZYX array from 0 to 1.

    Args:
        output: "foreground", "centreline" or "soma". One that the model lacks is derived.

    The other arguments are as for `trace`.
    """
    if output not in CHANNELS:
        raise NeuronError(f"no output named {output!r}; choose from {', '.join(CHANNELS)}")
    stack = as_stack(source, channel, voxel_size)
    z_ratio = stack.z_ratio or 1.0
    maps = load_mapper(model, compress).maps(normalise(load(stack)), z_ratio)
    return np.ascontiguousarray((maps if output in maps else complete(maps, z_ratio))[output])

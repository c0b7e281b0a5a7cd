"""A first look at a stack, which settles what must be the same for all of its blocks."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronWarning
from neuron_monai.imaging.framing import imaged_box
from neuron_monai.imaging.normalise import Levels, measure_levels
from neuron_monai.inference.tiles import Box
from neuron_monai.io import Stack


@dataclass(frozen=True)
class Survey:
    """A stack's `levels`, and the `frame` (z, y, x slices) that was imaged, within any border."""

    levels: Levels
    frame: Box


def take_survey(data: Any) -> Survey:
    """Survey a ZYX array."""
    frame = imaged_box(data)
    return Survey(measure_levels([data[frame]]), frame)


def load(stack: Stack) -> np.ndarray:
    """All of a stack's voxels, with a warning if some are no numbers."""
    data = np.asarray(stack.data)
    if data.dtype.kind == "f" and (count := data.size - np.count_nonzero(np.isfinite(data))):
        message = (
            f"{stack.path or 'the array'}: {count:,} NaN or infinite voxels count as background"
        )
        warnings.warn(message, NeuronWarning, stacklevel=3)
    return data

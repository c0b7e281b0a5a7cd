"""From a path or an array to a stack."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.channels import choose_channel
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.stacks.lazy import LazyArray
from neuron_monai.io.stacks.source import Source
from neuron_monai.io.stacks.stack import Stack
from neuron_monai.io.units import is_complete


def read_stack(path: PathLike, channel: int | None = None) -> Stack:
    """Open a stack, whose voxels are read when `data` is sliced or made an array.

    Args:
        path: a file, an OME-Zarr folder or a folder of slices.
        channel: counted from 0. By default the only one that has signal.
    """
    return _open(Path(path), channel)


def as_stack(
    source: Any, channel: int | None = None, voxel_size: Sequence[float] | None = None
) -> Stack:
    """A stack from a path, a ZYX or YX array, or a stack. Its spacing is whole or None.

    Args:
        channel: which channel of a file to take, counted from 0.
        voxel_size: x, y, z in micrometres, in place of what the source says.
    """
    if voxel_size is not None and not is_complete(voxel_size):
        raise NeuronError(f"the voxel size must be three positive numbers x,y,z, not {voxel_size}")
    if isinstance(source, str | os.PathLike):
        stack = _open(Path(source), channel)
    elif isinstance(source, Stack):
        stack = source
    elif channel:
        raise NeuronError(f"the array: has no channel {channel}; pass that channel as a ZYX array")
    else:
        numpy_like = isinstance(getattr(source, "dtype", None), np.dtype)
        stack = Stack(source if numpy_like else np.asarray(source))
    name = stack.path or "the array"
    if len(stack.data.shape) == 2:
        stack = replace(stack, data=np.asarray(stack.data)[None])
    if len(shape := tuple(stack.data.shape)) != 3 or 0 in shape:
        raise NeuronError(f"{name}: has shape {shape}; give a ZYX array, or YX for a 2D image")
    if stack.data.dtype.kind not in "buif":
        raise NeuronError(f"{name}: voxels of type {stack.data.dtype} are no intensities")
    if voxel_size is not None:
        x, y, z = map(float, voxel_size)
        return replace(stack, spacing=(z, y, x))
    if stack.spacing is not None and shape[0] == 1 and math.isnan(stack.spacing[0]):
        # One plane has no z step, and needs none for its lengths.
        stack = replace(stack, spacing=(stack.spacing[2], *stack.spacing[1:]))
    if stack.spacing is not None and not is_complete(stack.spacing):
        message = f"{name}: states only part of its voxel size; pass --voxel-size x,y,z to set it"
        warnings.warn(message, NeuronWarning, stacklevel=2)
        return replace(stack, spacing=None)
    return stack


def stack_of(path: Path, source: Source, channel: int) -> Stack:
    """One channel of an opened file."""
    z, y, x = source.steps
    ratios = (z / x, 1.0 if math.isnan(y) else y / x, 1.0) if math.isfinite(z / x) else None
    spacing = source.steps if source.physical else None
    return Stack(LazyArray(path, channel, source), spacing, path, ratios)


def _open(path: Path, channel: int | None) -> Stack:
    source = open_source(path)
    stack = stack_of(path, source, choose_channel(path, source, channel))
    for note in source.notes:
        warnings.warn(f"{path}: {note}", NeuronWarning, stacklevel=3)
    return stack

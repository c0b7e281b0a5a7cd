"""From a path or an array to a stack."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.channels import choose_channel
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.stacks.interleaving import interleaving_note
from neuron_monai.io.stacks.lazy import LazyArray
from neuron_monai.io.stacks.source import FIRST, Part, Source
from neuron_monai.io.stacks.stack import Stack
from neuron_monai.io.units import is_complete

ALL = "all"


@overload
def read_stack(
    path: PathLike,
    channel: int | str | None = None,
    *,
    time: int | None = None,
    scene: int | None = None,
    interleaved: int | None = None,
) -> Stack: ...
@overload
def read_stack(
    path: PathLike,
    channel: int | str | None = None,
    *,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
) -> Stack | list[Stack]: ...
def read_stack(
    path: PathLike,
    channel: int | str | None = None,
    *,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
) -> Stack | list[Stack]:
    """Open a stack, whose voxels are read when `data` is sliced or made an array.

    Args:
        path: a file, an OME-Zarr folder or a folder of slices.
        channel: a name, or a number from 0. By default the only one that has signal.
        time, scene: a number from 0; by default the first, with a warning if there are more.
            With "all" the result is a list, scene by scene and then in order of time.
        interleaved: how many channels take turns among the pages of a file that does not say.
    """
    parts = list_parts(path, time, scene, interleaved)
    stacks = [_open(Path(path), channel, part) for part in parts]
    return stacks if ALL in (time, scene) else stacks[0]


def list_parts(
    source: Any,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
) -> list[Part]:
    """The volumes that the keywords of `read_stack` ask for. Only "all" opens the file."""
    first = Part(_number(time, "time"), _number(scene, "scene"), interleaved)
    if ALL not in (time, scene) or not isinstance(source, str | os.PathLike):
        return [first]
    parts = [first]
    if scene == ALL:
        parts = [first._replace(scene=n) for n in range(open_source(Path(source), first).scenes)]
    if time == ALL:
        counts = {part: open_source(Path(source), part).times for part in parts}
        parts = [part._replace(time=n) for part in parts for n in range(counts[part])]
    return parts


def as_stack(
    source: Any,
    channel: int | str | None = None,
    voxel_size: Sequence[float] | None = None,
    part: Part = FIRST,
) -> Stack:
    """A stack from a path, a ZYX or YX array, or a stack. Its spacing is whole or None.

    Args:
        channel: which channel of a file to take: a name, or a number from 0.
        voxel_size: x, y, z in micrometres, in place of what the source says.
        part: which time point and scene of a file to take.
    """
    if voxel_size is not None and not is_complete(voxel_size):
        raise NeuronError(f"the voxel size must be three positive numbers x,y,z, not {voxel_size}")
    if isinstance(source, str | os.PathLike):
        stack = _open(Path(source), channel, part)
    elif part.time or part.scene or part.interleaved:
        raise NeuronError("a time point, a scene or interleaved channels need a file's path")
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
        lacking = ", ".join(a for a, s in zip("zyx", stack.spacing, strict=True) if not s > 0)
        message = (
            f"{name}: states only part of its voxel size ({lacking} is unknown); "
            "pass --voxel-size x,y,z to set it"
        )
        warnings.warn(message, NeuronWarning, stacklevel=2)
        return replace(stack, spacing=None)
    return stack


def stack_of(path: Path, source: Source, channel: int, part: Part = FIRST) -> Stack:
    """One channel of an opened file."""
    z, y, x = source.steps
    ratios = (z / x, 1.0 if math.isnan(y) else y / x, 1.0) if math.isfinite(z / x) else None
    spacing = source.steps if source.physical else None
    placement = source.placement if source.placement and source.placement.usable else None
    choices = {
        "channel": (channel, source.shape[0]),
        "time": (part.time or 0, source.times),
        "scene": (part.scene or 0, source.scenes),
    }
    selection = {name: number for name, (number, count) in choices.items() if count > 1}
    if (part.interleaved or 1) > 1:
        selection["interleaved"] = source.shape[0]
    data = LazyArray(path, channel, source, part)
    return Stack(data, spacing, path, ratios, placement, selection)


def _open(path: Path, channel: int | str | None, part: Part) -> Stack:
    source = open_source(path, part)
    stack = stack_of(path, source, choose_channel(path, source, channel), part)
    notes = source.notes + (interleaving_note(path, source) if part.interleaved is None else [])
    for asked, count, what, flag in (
        (part.time, source.times, "time points", "--time"),
        (part.scene, source.scenes, "scenes", "--scene"),
    ):
        if asked is None and count > 1:
            notes.append(f"only the first of {count} {what} is read; pass {flag} N or {flag} all")
    for note in notes:
        warnings.warn(f"{path}: {note}", NeuronWarning, stacklevel=3)
    return stack


def _number(choice: int | str | None, what: str) -> int | None:
    if choice is None or choice == ALL:
        return None if choice is None else 0
    if not str(choice).isdecimal():
        raise NeuronError(f"the {what} is {choice!r}; give a number from 0, or all")
    return int(choice)

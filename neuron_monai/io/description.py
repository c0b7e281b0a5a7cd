"""What was understood of a file, for `neuron-monai info`."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.channels import channels_with_signal, listed
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.stacks.interleaving import interleaving_note
from neuron_monai.io.stacks.reading import stack_of
from neuron_monai.io.stacks.source import FIRST, Part
from neuron_monai.io.swc.lengths import cable_length
from neuron_monai.io.swc.reading import read_swc
from neuron_monai.io.units import Triple

TREE_SUFFIXES = (".swc", ".eswc")
# A format that only comes whole is decoded, to show damage, unless it is larger than this.
_LARGEST_CHECKED = 1 << 28


@dataclass(frozen=True)
class StackInfo:
    """A stack's header. `shape` and `spacing` are z, y, x; `signal` lists channels from 0."""

    path: Path
    format: str
    shape: tuple[int, int, int]
    dtype: np.dtype
    channels: int
    signal: tuple[int, ...] | None
    spacing: Triple | None
    z_ratio: float | None
    notes: tuple[str, ...]
    times: int = 1
    scenes: int = 1
    channel_names: tuple[str, ...] = ()
    scene_names: tuple[str, ...] = ()
    origin: tuple[float, ...] | None = None

    def lines(self) -> list[str]:
        """The facts as a person reads them: x, y, z."""
        depth, height, width = self.shape
        size = _size(self.spacing)
        if self.spacing is None and self.z_ratio:
            size += f" (the z step is {self.z_ratio:.6g} times the x step)"
        origin = ", ".join(f"{a:.6g}" for a in self.origin or ()) + " um" * bool(self.spacing)
        signal = ", ".join(map(str, self.signal or ())) or "none"
        return [
            f"format: {self.format}",
            f"shape: {width} x {height} x {depth} (x, y, z)",
            f"type: {self.dtype}",
            f"channels: {self.channels}"
            + ("" if self.signal is None else f" (signal in {signal})"),
            *_names("channel", self.channel_names, self.channels),
            *[f"time points: {self.times}"] * (self.times > 1),
            *[f"scenes: {self.scenes}"] * (self.scenes > 1),
            *_names("scene", self.scene_names, self.scenes),
            f"voxel size: {size}",
            *([f"origin: {origin} (x, y, z)"] if self.origin else []),
            *(f"note: {note}" for note in self.notes),
        ]


@dataclass(frozen=True)
class TreeInfo:
    """A tree's counts, and its length in `units`. `cable` is the length to show, and its unit."""

    path: Path
    nodes: int
    roots: int
    branch_points: int
    tips: int
    length: float
    units: str | None
    spacing: Triple | None
    cable: tuple[float, str] | None = None
    source: str | None = None

    def lines(self) -> list[str]:
        """The facts as a person reads them."""
        length, unit = self.cable or (self.length, "")
        return [
            "format: SWC",
            f"nodes: {self.nodes}",
            f"roots: {self.roots}",
            f"branch points: {self.branch_points}",
            f"tips: {self.tips}",
            f"length: {length:.4f} {unit}".strip(),
            f"units: {self.units or 'not stated'}",
            f"voxel size: {_size(self.spacing)}",
            *([f"source: {self.source}"] if self.source else []),
        ]


def describe(path: PathLike, part: Part = FIRST) -> StackInfo | TreeInfo:
    """What a stack or an SWC file holds. Of a large stack only a sample is read."""
    path = Path(path)
    if path.suffix.lower() in TREE_SUFFIXES:
        tree = read_swc(path)
        counts = len(tree), len(tree.roots), len(tree.branch_points), len(tree.tips)
        cable, made_from = cable_length(tree), tree.header.get("source")
        return TreeInfo(path, *counts, tree.length, tree.units, tree.spacing, cable, made_from)
    source = open_source(path, part)
    stack = stack_of(path, source, 0, part)
    signal = None
    if source.lazy or math.prod(source.shape) * source.dtype.itemsize <= _LARGEST_CHECKED:
        stack.data[-1, -1, -1]  # a file that was cut short fails here
        signal = tuple(channels_with_signal(path, source)) if source.shape[0] > 1 else None
    flat = ["a 2D image, which is traced with z = 0"] if source.shape[1] == 1 else []
    origin = stack.place.in_micrometres().origin
    return StackInfo(
        path,
        source.format,
        stack.data.shape,
        stack.data.dtype,
        source.shape[0],
        signal,
        stack.spacing,
        stack.z_ratio,
        (*source.notes, *flat, *interleaving_note(path, source)),
        source.times,
        source.scenes,
        tuple(source.channel_names),
        tuple(source.scene_names),
        tuple(origin.tolist()) if origin.any() else None,
    )


def _names(what: str, names: tuple[str, ...], count: int) -> list[str]:
    shown = any(names) and (count > 1 or what == "channel")
    return [f"{what} names: {listed(names, range(count))}"] if shown else []


def _size(spacing: Triple | None) -> str:
    if spacing is None:
        return "unknown"
    sides = ("?" if math.isnan(side) else f"{side:.6g}" for side in spacing[::-1])
    return f"{' x '.join(sides)} um (x, y, z)"

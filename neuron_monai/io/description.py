"""What was understood of a file, for `neuron-monai info`."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neuron_monai.io.files import PathLike
from neuron_monai.io.stacks.channels import channels_with_signal
from neuron_monai.io.stacks.formats import open_source
from neuron_monai.io.stacks.reading import stack_of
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

    def lines(self) -> list[str]:
        """The facts as a person reads them: x, y, z."""
        depth, height, width = self.shape
        size = _size(self.spacing)
        if self.spacing is None and self.z_ratio:
            size += f" (the z step is {self.z_ratio:.6g} times the x step)"
        signal = ", ".join(map(str, self.signal or ())) or "none"
        return [
            f"format: {self.format}",
            f"shape: {width} x {height} x {depth} (x, y, z)",
            f"type: {self.dtype}",
            f"channels: {self.channels}"
            + ("" if self.signal is None else f" (signal in {signal})"),
            f"voxel size: {size}",
            *(f"note: {note}" for note in self.notes),
        ]


@dataclass(frozen=True)
class TreeInfo:
    """A tree's counts, and its length in `units`."""

    path: Path
    nodes: int
    roots: int
    branch_points: int
    tips: int
    length: float
    units: str | None
    spacing: Triple | None

    def lines(self) -> list[str]:
        """The facts as a person reads them."""
        return [
            "format: SWC",
            f"nodes: {self.nodes}",
            f"roots: {self.roots}",
            f"branch points: {self.branch_points}",
            f"tips: {self.tips}",
            f"length: {self.length:.4f}",
            f"units: {self.units or 'not stated'}",
            f"voxel size: {_size(self.spacing)}",
        ]


def describe(path: PathLike) -> StackInfo | TreeInfo:
    """What a stack or an SWC file holds. Of a large stack only a sample is read."""
    path = Path(path)
    if path.suffix.lower() in TREE_SUFFIXES:
        tree = read_swc(path)
        counts = len(tree), len(tree.roots), len(tree.branch_points), len(tree.tips)
        return TreeInfo(path, *counts, tree.length, tree.units, tree.spacing)
    source = open_source(path)
    stack = stack_of(path, source, 0)
    signal = None
    if source.lazy or math.prod(source.shape) * source.dtype.itemsize <= _LARGEST_CHECKED:
        stack.data[-1, -1, -1]  # a file that was cut short fails here
        signal = tuple(channels_with_signal(path, source)) if source.shape[0] > 1 else None
    flat = ["a 2D image, which is traced with z = 0"] if source.shape[1] == 1 else []
    return StackInfo(
        path,
        source.format,
        stack.data.shape,
        stack.data.dtype,
        source.shape[0],
        signal,
        stack.spacing,
        stack.z_ratio,
        (*source.notes, *flat),
    )


def _size(spacing: Triple | None) -> str:
    if spacing is None:
        return "unknown"
    sides = ("?" if math.isnan(side) else f"{side:.6g}" for side in spacing[::-1])
    return f"{' x '.join(sides)} um (x, y, z)"

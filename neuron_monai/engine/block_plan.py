"""How a view is cut into blocks, and how large the memory lets them be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neuron_monai.engine.views import View, overlap, sides
from neuron_monai.imaging import background
from neuron_monai.inference import occupancy
from neuron_monai.inference.tiles import Box, Geometry, grow

#: What a model takes for each voxel of one pass.
PASS_BYTES = 75
#: The share of the room that goes to the pass.
_PASS_SHARE = 0.45
#: Larger blocks would save nothing, and leave less to share out or to resume.
_LARGEST = 2**27


@dataclass(frozen=True)
class Layout:
    """The numbered blocks that cover the `target` box of a view. All triples are z, y, x.

    Attributes:
        shape: the view's.
        block: the size of a block's core.
        context: what the model must see around a core.
        multiple: what the model's input must be aligned to.
        anchor: what its corner must be aligned to: the model's window, if it has one.
        pass_voxels: the most that the model is given at once.
    """

    shape: tuple[int, ...]
    target: Box
    block: tuple[int, ...]
    context: tuple[int, ...]
    multiple: tuple[int, ...]
    anchor: tuple[int, ...]
    pass_voxels: int

    @property
    def _cover(self) -> Box:
        return grow(self.target, (0, 0, 0), self.shape, self.anchor)

    @property
    def _counts(self) -> list[int]:
        return [-(-a // b) for a, b in zip(sides(self._cover), self.block, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts) if all(sides(self.target)) else 0

    def core(self, index: int) -> Box:
        """The voxels that a block answers for. No two cores overlap."""
        place = map(int, np.unravel_index(index, self._counts))
        cell = tuple(
            slice(side.start + i * size, side.start + (i + 1) * size)
            for side, i, size in zip(self._cover, place, self.block, strict=True)
        )
        return overlap(cell, self.target)

    def seen(self, box: Box, shape: Sequence[int] | None = None) -> Box:
        """What the model must see of the view, or of an array of `shape`, to map `box`."""
        outer = grow(box, self.context, shape or self.shape, self.multiple)
        return tuple(
            slice(side.start // step * step, side.stop)
            for side, step in zip(outer, self.anchor, strict=True)
        )

    def read(self, seen: Box) -> Box:
        """What must be read for `seen` to be normalised as it is in the whole view."""
        reach, cell = background.REACH, background.CELL
        return grow(seen, (0, reach, reach), self.shape, (1, cell, cell))


def pass_voxels(room: int, most: int) -> int:
    """How many voxels a model may be given at once."""
    return min(int(room * _PASS_SHARE / PASS_BYTES), most)


def lay_out(
    view: View,
    target: Box,
    geometry: Geometry,
    room: int,
    most_in_pass: int,
    result_bytes: int,
    block: Sequence[int] | None = None,
) -> Layout:
    """Blocks of about `block` (z, y, x), or else the largest whose work fits in `room` bytes.

    Args:
        geometry: its halo is the context that each block gets.
        result_bytes: what a block's result takes for each voxel.
    """
    multiple = np.lcm(geometry.multiple, occupancy.CELL)
    anchor = np.lcm(multiple, geometry.window or 1)
    voxels = pass_voxels(room, most_in_pass)
    triples = [tuple(map(int, triple)) for triple in (geometry.halo, multiple, anchor)]
    layout = Layout(view.shape, target, view.shape, triples[0], triples[1], triples[2], voxels)
    if block is None:
        spare = room - voxels * PASS_BYTES
        block = _largest_block(layout, spare, view.read_bytes, result_bytes)
    rounded = (-(-int(size) // step) * step for size, step in zip(block, triples[2], strict=True))
    return replace(layout, block=tuple(rounded))


def _largest_block(layout: Layout, room: int, read_bytes: int, result_bytes: int) -> list[int]:
    extent = np.maximum(sides(layout._cover), 1).astype(float)
    anchor, context = np.array(layout.anchor), np.array(layout.context)
    around = 2 * context + anchor - layout.multiple
    margin = around + np.array([0, 2, 2]) * (background.REACH + background.CELL // 2)
    # A voxel of context goes through the model, which costs more than to read and normalise it.
    waste = margin + around
    smallest = np.maximum(anchor, (16, 64, 64))
    counts = np.ones(3)
    while True:
        block = np.ceil(extent / counts / anchor) * anchor
        seen = np.minimum(block + around, layout.shape).prod()
        read = np.minimum(block + margin, layout.shape).prod()
        # The next block is read and normalised while the model works on this one.
        images = 1 if counts.prod() == 1 else 2
        cost = read * read_bytes + seen * 4 * images + block.prod() * result_bytes
        if (cost <= room and seen <= _LARGEST) or (block <= smallest).all():
            return block.astype(int).tolist()
        axis = np.argmax(block / waste * (block > smallest))
        counts[axis] = np.ceil(counts[axis] * 1.05)

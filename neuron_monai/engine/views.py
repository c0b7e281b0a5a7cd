"""The part of a stack that a job works on, cropped and perhaps resampled, as one lazy array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.resampling import new_size, resample, taps
from neuron_monai.inference.tiles import Box
from neuron_monai.morphology import Tree

Region = Sequence[Sequence[int | None]]


def whole(shape: Sequence[int]) -> Box:
    """The box of all of an array."""
    return tuple(slice(0, size) for size in shape)


def sides(box: Box) -> tuple[int, ...]:
    """The shape of a box."""
    return tuple(max(side.stop - side.start, 0) for side in box)


def shifted(box: Box, corner: Sequence[int]) -> Box:
    """A box that was counted from `corner`."""
    return tuple(slice(a.start + b, a.stop + b) for a, b in zip(box, corner, strict=True))


def overlap(first: Box, second: Box) -> Box:
    """What two boxes share, which may have a side of 0."""
    return tuple(
        slice(max(a.start, b.start), max(min(a.stop, b.stop), a.start, b.start))
        for a, b in zip(first, second, strict=True)
    )


def spelt(box: Box) -> str:
    """A box as `--region` takes it."""
    return ",".join(f"{side.start}:{side.stop}" for side in box[::-1])


def region_box(region: Region | None, shape: Sequence[int], name: object) -> Box:
    """The ZYX box of a (start, stop) for each of x, y and z, cut to the stack."""
    if region is None:
        return whole(shape)
    try:
        box = tuple(
            slice(int(start or 0), size if stop is None else int(stop))
            for (start, stop), size in zip(region[::-1], shape, strict=True)
        )
    except (TypeError, ValueError):
        raise NeuronError("the region must be a (start, stop) for each of x, y and z") from None
    if 0 in sides(overlap(box, whole(shape))):
        raise NeuronError(
            f"{name}: the region {spelt(box)} holds none of it; "
            f"give x,y,z ranges within {spelt(whole(shape))}"
        )
    return overlap(box, whole(shape))


@dataclass(frozen=True)
class View:
    """A `box` of a stack. Slicing it with a box, counted in its own voxels, gives an ndarray.

    Attributes:
        name: the stack's, for errors.
        data: the stack's voxels, or a copy of those from `corner` (z, y, x) on.
        factors: how many of the stack's voxels make one of its own, along z, y and x.
    """

    name: object
    data: Any
    box: Box
    corner: Sequence[int] = (0, 0, 0)
    factors: tuple[float, float, float] = (1, 1, 1)

    @property
    def rescaled(self) -> bool:
        return self.factors != (1, 1, 1)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(new_size, sides(self.box), self.factors))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def read_bytes(self) -> int:
        """The memory that reading takes for each of its voxels."""
        stored = 0 if type(self.data) is np.ndarray else self.data.dtype.itemsize
        if not self.rescaled:
            return stored
        return math.ceil(math.prod(self.factors) * stored + 4 * (self.factors[0] + 2))

    def backed_by(self, copy: Any) -> "View":
        """The same view, of a copy of its box."""
        return replace(self, data=copy, corner=[side.start for side in self.box])

    def __getitem__(self, box: Box) -> np.ndarray:
        if not self.rescaled:
            return self._checked(box)
        axes = list(map(taps, box, self.factors, sides(self.box)))
        return resample(self._checked(tuple(axis.span for axis in axes)), axes)

    def restored(self, values: np.ndarray, held: Box, wanted: Box) -> np.ndarray:
        """The `values` of the box `held` of the view, on the stack's grid in its box `wanted`."""
        inner = shifted(wanted, [-side.start for side in self.box])
        axes = list(map(taps, inner, [1 / factor for factor in self.factors], self.shape))
        spans = shifted(tuple(axis.span for axis in axes), [-side.start for side in held])
        return resample(values[spans], axes)

    def _checked(self, box: Box) -> np.ndarray:
        """The stack's voxels in a box that is counted from the view's corner."""
        outer = overlap(shifted(box, [side.start for side in self.box]), self.box)
        try:
            return self._read(outer)
        except (NeuronError, OSError) as error:
            if isinstance(error.__cause__, MemoryError):
                raise
            cause = str(error).removeprefix(f"{self.name}: ")
            place = f" in the block at x,y,z {spelt(self._fault(outer))}:"
            raise NeuronError(f"{self.name}:{place} {cause}") from error

    def stack_box(self, box: Box) -> Box:
        """The stack's voxels whose centres lie in a box of the view."""
        scaled = tuple(
            slice(math.ceil(a.start * n - 0.5), math.ceil(a.stop * n - 0.5))
            for a, n in zip(box, self.factors, strict=True)
        )
        return overlap(shifted(scaled, [side.start for side in self.box]), self.box)

    def own_box(self, box: Box) -> Box:
        """The view's voxels that hold a box of the stack."""
        inner = shifted(overlap(box, self.box), [-side.start for side in self.box])
        return tuple(
            slice(math.floor(a.start / n), new_size(a.stop, n))
            for a, n in zip(inner, self.factors, strict=True)
        )

    def own_point(self, xyz: Sequence[float]) -> np.ndarray:
        """An x, y, z of the stack, in the view's voxels."""
        corner = [side.start for side in self.box[::-1]]
        return (np.asarray(xyz) - corner + 0.5) / self.factors[::-1] - 0.5

    def stack_tree(self, tree: Tree) -> Tree:
        """A tree that was traced in the view, in the stack's voxels."""
        steps = np.array(self.factors[::-1])
        corner = np.array([side.start for side in self.box[::-1]]) + (steps - 1) / 2
        rejected = tree.rejected
        if rejected is not None:
            rejected = rejected * [*steps, *steps, 1] + [*corner, *corner, 0]
        xyz, radius = tree.xyz * steps + corner, tree.radius * steps[0]
        return replace(tree, xyz=xyz, radius=radius, rejected=rejected)

    def _read(self, box: Box) -> np.ndarray:
        return np.asarray(self.data[shifted(box, [-start for start in self.corner])])

    def _fault(self, box: Box) -> Box:
        """Halve a box that cannot be read, down to the first slice and place at fault."""
        depth, height, width = sides(box)
        if depth == 1 and max(height, width) <= 512:
            return box
        axis = 0 if depth > 1 else 1 if height > width else 2
        start, stop = box[axis].start, box[axis].stop
        for half in (slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)):
            part = (*box[:axis], half, *box[axis + 1 :])
            try:
                self._read(part)
            except (NeuronError, OSError):
                return self._fault(part)
        return box

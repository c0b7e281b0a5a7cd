"""The stack type: voxels, and how far apart they lie."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronWarning
from neuron_monai.io.placement import Placement
from neuron_monai.io.units import Triple, is_complete


@dataclass(frozen=True, eq=False)
class Stack:
    """One channel of a 3D image.

    Attributes:
        data: ZYX voxels in the file's own type: an ndarray, or an array that reads on slicing.
        spacing: the voxel size as z, y, x in micrometres, or None if no real unit is stated.
            An axis for which the file gives no size is NaN.
        path: the file or folder that it came from.
        ratios: the z, y and x steps over the x step; known for steps with no unit too.
        placement: its origin and direction, if the file states them.
        selection: the channel, time point and scene that it is, where the file has several.
    """

    data: Any
    spacing: Triple | None = None
    path: Path | None = None
    ratios: Triple | None = None
    placement: Placement | None = None
    selection: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.spacing is not None and is_complete(self.spacing):
            z, y, x = self.spacing
            object.__setattr__(self, "ratios", (z / x, y / x, 1.0))

    @property
    def z_ratio(self) -> float | None:
        """The z step over the x step, if known."""
        return self.ratios[0] if self.ratios else None

    @property
    def place(self) -> Placement:
        """Where an image on this stack's grid must be written, to lie on it in a viewer."""
        place = self.placement or Placement.of(self.ratios or (1.0, 1.0, 1.0), None)
        return (
            place.with_spacing(self.spacing)
            if self.spacing and is_complete(self.spacing)
            else place
        )

    @property
    def lazy(self) -> bool:
        """Whether a block can be had without loading the whole stack first."""
        return getattr(self.data, "lazy", True)


def finite(block: Any, name: object = None, *, warn: bool = True) -> np.ndarray:
    """`block` with NaN and infinite voxels set to the background, the median of the others.

    The input is never changed. `name` is the file to name in the warning.
    """
    block = np.asarray(block)
    if block.dtype.kind != "f":
        return block
    good = np.isfinite(block)
    count = block.size - np.count_nonzero(good)
    if not count:
        return block
    if warn:
        message = f"{name or 'the stack'}: {count:,} NaN or infinite voxels count as background"
        warnings.warn(message, NeuronWarning, stacklevel=2)
    values = block[good]
    background = np.median(values[:: len(values) // 1_000_000 + 1]) if len(values) else 0
    return np.where(good, block, block.dtype.type(background))

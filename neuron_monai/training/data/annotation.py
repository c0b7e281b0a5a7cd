"""What a lab has said of a stack, and the part of it that is kept back from training."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.imaging.tree_units import along_cable
from neuron_monai.inference.tiles import Box
from neuron_monai.morphology import Tree

#: Whoever traced a fibre saw what lies this many voxels from its surface, and left that out.
SIGHT = 5.0
#: The same for deleted cable, which often runs close beside a fibre that nobody has traced.
DELETED_SIGHT = 2.0
#: The share of a stack's cable that is left out, unless the whole stack is.
_LEFT_OUT = 0.25


class Cut(NamedTuple):
    """All from `start` on, along x, y or z (`axis` 0, 1 or 2), is left out of training."""

    axis: int = 0
    start: float = np.inf

    @classmethod
    def across(cls, tree: Tree) -> "Cut":
        """The cut across a tree's longer side in the plane that leaves out a quarter of it."""
        if not tree.length:
            return cls()
        points = along_cable(tree, 1000)[0]
        axis = int(points[:, :2].std(0).argmax())
        return cls(axis, max(float(np.ceil(np.quantile(points[:, axis], 1 - _LEFT_OUT))), 1.0))

    def leaves_out(self, xyz: np.ndarray) -> np.ndarray:
        """Which of (N, 3) places are left out."""
        return xyz[:, self.axis] >= self.start

    def sides(self, shape: tuple[int, ...]) -> tuple[Box, Box]:
        """The ZYX boxes of the part that is taught, and of the part that is left out."""
        axis = 2 - self.axis
        at = int(np.clip(self.start, 0, shape[axis]))
        taught, left_out = ([slice(0, size) for size in shape] for _ in range(2))
        taught[axis], left_out[axis] = slice(0, at), slice(at, shape[axis])
        return tuple(taught), tuple(left_out)


ALL_LEFT_OUT = Cut(0, -np.inf)


@dataclass(frozen=True, eq=False)
class Annotation:
    """Trees in a stack's voxels, in steps of a voxel at most.

    Attributes:
        gold: the neurons that were traced.
        deleted: cable that is not a neuron.
        complete: whether all that is off `gold` is background, rather than unknown.
        cut: which part is left out of training.
    """

    gold: Tree
    deleted: Tree = field(default_factory=Tree.empty)
    complete: bool = False
    cut: Cut = field(default_factory=Cut)

    def rejects(self, xyz: np.ndarray) -> np.ndarray:
        """Which of (N, 3) places lie on deleted cable."""
        return _near(self.deleted, xyz, DELETED_SIGHT)

    def covers(self, xyz: np.ndarray) -> np.ndarray:
        """Of which places it is known whether they are neuron."""
        return self.complete | _near(self.gold, xyz, SIGHT) | self.rejects(xyz)


def _near(tree: Tree, xyz: np.ndarray, reach: float) -> np.ndarray:
    if not len(tree):
        return np.zeros(len(xyz), bool)
    away, nearest = KDTree(tree.xyz).query(xyz)
    return away <= tree.radius[nearest] + reach

"""One step of the editor's history, and how a trace is opened as the first."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuron_monai.imaging.fit import tree_on_stack
from neuron_monai.io import Stack
from neuron_monai.io.units import Triple
from neuron_monai.morphology import Tree
from neuron_monai.proofreading.replay import Edit


class State(NamedTuple):
    """The `tree`, the cable `deleted` on the way to it, and the `record` of the edits."""

    tree: Tree
    deleted: tuple[Tree, ...] = ()
    record: tuple[Edit, ...] = ()
    number: int = 0

    def size(self) -> int:
        """About the bytes that it does not share with other steps."""
        return 56 * len(self.tree)


def fit(
    given: Tree, stack: Stack, name: object, trust_header: bool
) -> tuple[Tree, Stack, Triple | None]:
    """The tree in voxels, its stack, and the voxel size if the tree was given in micrometres.

    Args:
        trust_header: whether the voxel size that the tree was traced with replaces the stack's.
    """
    tree = tree_on_stack(given, stack, name=name)
    axes = 3 if stack.data.shape[0] > 1 else 2
    scaled = given.units == "um" or not np.array_equal(tree.xyz[:, :axes], given.xyz[:, :axes])
    if trust_header and tree.spacing is not None:
        stack = replace(stack, spacing=tree.spacing)
    return replace(tree, spacing=stack.spacing), stack, tree.spacing if scaled else None

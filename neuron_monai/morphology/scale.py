"""The units in which a tree's lengths are told."""

from dataclasses import replace

import numpy as np

from neuron_monai.morphology.tree import Tree

#: A tree's units as they stand after a number.
UNIT_NAMES = {"um": "µm", "voxel": "voxels", None: "units"}


def true_scale(tree: Tree) -> tuple[np.ndarray, str]:
    """The x, y, z factors that give true lengths, and their unit: "um", "voxel" or "unknown"."""
    if tree.units == "voxel" and tree.spacing is not None and np.isfinite(tree.spacing).all():
        return np.array(tree.spacing[::-1], float), "um"
    return np.ones(3), tree.units or "unknown"


def to_scale(tree: Tree) -> Tree:
    """The tree in micrometres if its voxel size is known, to measure it."""
    scale, unit = true_scale(tree)
    return replace(
        tree,
        xyz=tree.xyz * scale,
        radius=tree.radius * scale[0],
        units=None if unit == "unknown" else unit,
        rejected=None if tree.rejected is None else tree.rejected * [*scale, *scale, 1],
    )

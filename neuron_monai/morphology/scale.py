"""The units in which a tree's lengths are told."""

from dataclasses import replace

import numpy as np

from neuron_monai.morphology.tree import Tree

#: A tree's units as they stand after a number.
UNIT_NAMES = {"um": "µm", "voxel": "voxels", None: "units"}
#: The header's key for the z step over the x step, where the voxel size itself is unknown.
Z_RATIO = "z_ratio"


def true_scale(tree: Tree) -> tuple[np.ndarray, str]:
    """The x, y, z factors that give true lengths, and their unit: "um", "voxel" or "unknown"."""
    if tree.units != "voxel":
        return np.ones(3), tree.units or "unknown"
    if tree.spacing is not None and np.isfinite(tree.spacing).all():
        return np.array(tree.spacing[::-1], float), "um"
    try:
        ratio = float(tree.header.get(Z_RATIO, 1))
    except ValueError:
        ratio = 1
    return np.array([1, 1, ratio if 0 < ratio < np.inf else 1.0]), "voxel"


def to_scale(tree: Tree) -> Tree:
    """The tree in micrometres if its voxel size is known, or else with z in steps of x."""
    scale, unit = true_scale(tree)
    return replace(
        tree,
        xyz=tree.xyz * scale,
        radius=tree.radius * scale[0],
        units=None if unit == "unknown" else unit,
        header={key: value for key, value in tree.header.items() if key != Z_RATIO},
        rejected=None if tree.rejected is None else tree.rejected * [*scale, *scale, 1],
    )

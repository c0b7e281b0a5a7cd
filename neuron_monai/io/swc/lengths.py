"""The length of a tree as it is told to a person."""

from dataclasses import replace

from neuron_monai.io.swc.writing import in_units
from neuron_monai.io.units import is_complete, step
from neuron_monai.morphology import Tree

#: The header's key for the z step over the x step, of a stack whose voxel size is unknown.
Z_RATIO = "z_ratio"


def cable_length(tree: Tree) -> tuple[float, str]:
    """The length and its unit: "um" if that can be had, "voxels" along x, or "" if unstated."""
    if tree.units is None:
        return tree.length, ""
    if tree.units == "um" or is_complete(tree.spacing):
        return in_units(tree, "um").length, "um"
    ratio = step(tree.header.get(Z_RATIO))
    return replace(tree, xyz=tree.xyz * (1, 1, ratio if ratio > 0 else 1)).length, "voxels"

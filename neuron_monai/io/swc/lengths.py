"""The length of a tree as it is told to a person."""

from neuron_monai.io.swc.writing import in_units
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree
from neuron_monai.morphology.scale import to_scale


def cable_length(tree: Tree) -> tuple[float, str]:
    """The length and its unit: "um" if that can be had, "voxels" along x, or "" if unstated."""
    if tree.units is None:
        return tree.length, ""
    if tree.units == "um" or is_complete(tree.spacing):
        return in_units(tree, "um").length, "um"
    return to_scale(tree).length, "voxels"

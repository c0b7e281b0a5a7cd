"""The file beside a corrected SWC that holds the cable which was deleted from it."""

from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import DELETED_SUFFIX
from neuron_monai.io.swc.reading import read_swc
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree

#: The header field of a file of deleted cable. Its value is the version of the format.
DELETED = "deleted_cable"
FORMAT = "1"


def deleted_path(swc: Path) -> Path:
    """`cell.deleted.swc` for `cell.swc`."""
    return swc.with_suffix(DELETED_SUFFIX)


def read_deleted(swc: Path) -> Tree:
    """The cable that earlier sessions deleted from an SWC, in voxels."""
    path = deleted_path(swc)
    if not path.exists():
        return Tree.empty()
    tree = read_swc(path)
    if tree.header.get(DELETED) != FORMAT:
        raise NeuronError(
            f"{path}: is no record of deleted cable that this version can read; move it aside"
        )
    return in_units(tree, "voxel", path)

"""The files of a corrected trace: the SWC, and beside it the cable that was deleted."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuron_monai.io import write_swc
from neuron_monai.io.swc.deleted import DELETED, FORMAT, deleted_path
from neuron_monai.io.swc.writing import in_units
from neuron_monai.io.units import Triple
from neuron_monai.morphology import Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.proofreading.edits import remove
from neuron_monai.proofreading.spots import nearest_spots, parents_or_selves

#: The header field of an SWC that a person has saved from the editor.
PROOFREAD = "proofread"
_CLEARANCE = 2.0


class Target(NamedTuple):
    """Where and how a trace is saved.

    Attributes:
        path: the SWC file, if there is one yet.
        stamp: its time and size when it was read or written; None if it was neither.
        micrometres: the voxel size (z, y, x) that the file was read with, if it is in micrometres.
    """

    path: Path | None = None
    stamp: tuple[int, int] | None = None
    micrometres: Triple | None = None

    def owns(self, path: Path) -> bool:
        """Whether a file is this one, and nobody else has changed it."""
        same = self.path is not None and self.path.resolve() == path.resolve()
        return same and self.stamp == stamp(path)

    def in_file_units(self, tree: Tree) -> Tree:
        """A tree that is in voxels, as it is to be written."""
        if self.micrometres is None:
            return tree
        return in_units(replace(tree, spacing=self.micrometres), "um")


def stamp(path: Path) -> tuple[int, int] | None:
    """The time and size of a file, if it exists."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def write_corrections(tree: Tree, deleted: list[Tree], target: Target, path: Path) -> None:
    """Write a tree in voxels, and the deleted cable that has not been traced again."""
    gone = Tree.empty()
    for part in deleted:
        gone = Tree.concatenate([gone, _clear_of(part, gone, 0.1)])
    gone = _clear_of(gone, tree, _CLEARANCE)
    header = {key: tree.header[key] for key in ("source",) if key in tree.header}
    gone = replace(gone, spacing=tree.spacing, header={**header, DELETED: FORMAT})
    tree = replace(tree, header={**tree.header, PROOFREAD: "yes"})
    write_swc(target.in_file_units(tree), path, overwrite=True)
    if len(gone):
        write_swc(target.in_file_units(gone), deleted_path(path), overwrite=True)
    else:
        deleted_path(path).unlink(missing_ok=True)


def _clear_of(cable: Tree, other: Tree, clearance: float) -> Tree:
    """The part of some cable that does not lie on another tree."""
    if not (len(cable) and len(other)):
        return cable
    cable = subdivide(cable, 2.0)
    middles = (cable.xyz + cable.xyz[parents_or_selves(cable)]) / 2
    on = np.isfinite(nearest_spots(other, middles, clearance).distance)
    return remove(cable, on, on & (cable.parent < 0))[0]

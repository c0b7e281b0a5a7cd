"""The SWC files that a command is given, and the units that each is in."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from neuron_monai.errors import NeuronError
from neuron_monai.io.description import TREE_SUFFIXES
from neuron_monai.io.files import DELETED_SUFFIX, is_deleted_cable, visible
from neuron_monai.io.swc.writing import check_units, in_units
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree


def trees_in(folder: Path) -> list[Path]:
    """The traces of a folder, in natural order."""
    files = (path for path in visible(folder) if path.suffix.lower() in TREE_SUFFIXES)
    return [path for path in files if not is_deleted_cable(path)]


def tree_files(paths: Iterable[Path]) -> list[Path]:
    """Each SWC file once. A folder stands for those in it, or for itself if it has none.

    Deleted cable that comes with its trace, as it does from `*.swc`, is left out.
    """
    found: dict[str, Path] = {}
    for path in paths:
        for file in (trees_in(path) if path.is_dir() else []) or [path]:
            found.setdefault(os.path.abspath(file), file)
    deleted = {str(Path(name).with_suffix(DELETED_SUFFIX)) for name in found if Path(name).name}
    return [file for name, file in found.items() if name not in deleted]


def check_is_file(path: Path) -> None:
    """Refuse a folder that `tree_files` found nothing in."""
    if path.is_dir():
        raise NeuronError(f"{path}: holds no SWC file; name the folders that the traces are in")


def check_calibration(units: str | None, voxel_size: Sequence[float] | None) -> None:
    """Refuse, once for a whole batch, units or a voxel size that no file could have."""
    check_units(units)
    if voxel_size is not None and not is_complete(voxel_size):
        raise NeuronError(f"the voxel size must be three positive numbers x,y,z, not {voxel_size}")


def calibrated(tree: Tree, units: str | None, voxel_size: Sequence[float] | None) -> Tree:
    """The tree with `units` if it states none, and an x, y, z `voxel_size` in place of its own.

    Micrometres that were worked out from another voxel size are worked out again.
    """
    tree = replace(tree, units=tree.units or units)
    if voxel_size is None:
        return tree
    x, y, z = map(float, voxel_size)
    if tree.units == "um" and tree.spacing is not None:
        return in_units(replace(in_units(tree, "voxel"), spacing=(z, y, x)), "um")
    return replace(tree, units=tree.units or "voxel", spacing=(z, y, x))

"""Writing SWC that other tools open."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io.files import PathLike, atomic_path
from neuron_monai.io.swc.confidence import write_confidence
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree
from neuron_monai.morphology.ordering import depth_first
from neuron_monai.version import __version__

SIGNATURE = "neuron-monai"
COLUMNS = "id type x y z radius parent"
VOXEL_SIZE = "voxel_size_xyz_um"
_ROWS_AT_ONCE = 100_000


def write_swc(
    tree: Tree, path: PathLike, units: str | None = None, overwrite: bool = False
) -> None:
    """Write a tree with ids 1..N, depth first. Its confidence goes in a file beside it.

    Args:
        units: "voxel" or "um"; by default the tree's own. Converting needs `tree.spacing`.
    """
    if not (np.isfinite(tree.xyz).all() and np.isfinite(tree.radius).all()):
        raise NeuronError(f"{path}: the tree has a position or radius that is no number")
    if (tree.parent >= np.arange(len(tree))).any() and (tree.parent[tree.ancestry()[0]] >= 0).any():
        raise NeuronError(f"{path}: the tree has a cycle, which SWC cannot hold")
    tree = depth_first(in_units(tree, units or tree.units, path))
    with (
        atomic_path(path, overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="\n") as file,
    ):
        file.writelines(f"# {_one_line(line)}\n" for line in _header(tree))
        for start in range(0, len(tree), _ROWS_AT_ONCE):
            file.writelines(_rows(tree, slice(start, start + _ROWS_AT_ONCE)))
        file.flush()
        write_confidence(tree, path)


def check_units(units: str | None, name: object = None) -> None:
    """Refuse units that an SWC file cannot be in."""
    if units not in (None, "voxel", "um"):
        raise NeuronError(f"{f'{name}: ' if name else ''}unknown units {units!r}; use voxel or um")


def in_units(tree: Tree, units: str | None, name: object = "the tree") -> Tree:
    """The tree in "voxel" or "um". One that does not state its units is taken to be in voxels."""
    check_units(units, name)
    if units is None or units == (tree.units or "voxel"):
        return tree if units is None else replace(tree, units=units)
    if tree.spacing is None or not is_complete(tree.spacing):
        raise NeuronError(
            f"{name}: converting to {units} needs the voxel size; pass --voxel-size x,y,z"
        )
    scale = np.array(tree.spacing[::-1]) ** (1 if units == "um" else -1.0)
    rejected = None if tree.rejected is None else tree.rejected * [*scale, *scale, 1]
    return replace(
        tree, xyz=tree.xyz * scale, radius=tree.radius * scale[0], units=units, rejected=rejected
    )


def _rows(tree: Tree, part: slice) -> Iterator[str]:
    return map(
        "{} {} {} {} {} {} {}\n".format,
        range(1, len(tree) + 1)[part],
        tree.type[part].tolist(),
        *(np.round(tree.xyz[part].T.astype(np.float64), 4) + 0.0).tolist(),
        np.round(tree.radius[part].astype(np.float64), 4).tolist(),
        np.where(tree.parent[part] < 0, -1, tree.parent[part] + 1).tolist(),
    )


def _header(tree: Tree) -> list[str]:
    size = "unknown"
    if tree.spacing is not None and is_complete(tree.spacing):
        size = " ".join(f"{side:.9g}" for side in tree.spacing[::-1])
    own = {"version": __version__, "units": tree.units or "unknown", VOXEL_SIZE: size}
    fields = own | {key: value for key, value in tree.header.items() if key not in own}
    lines = [f"{re.sub(r'[: ]+', '_', key)}: {value}" for key, value in fields.items()]
    return [*tree.comments, SIGNATURE, *lines, COLUMNS]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text).rstrip()

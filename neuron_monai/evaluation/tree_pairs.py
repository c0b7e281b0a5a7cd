"""A traced tree and its gold standard, both brought to voxels."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.tree_units import along_cable, tree_on_stack
from neuron_monai.io import as_stack, read_swc, stem
from neuron_monai.io.stacks.formats import is_stack
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import TOLERANCE, check_comparable

#: How many times wider one tree must be than the other for their units to be in doubt.
_GROSSLY = 1.6


def in_common_voxels(
    result: Any, gold: Any, units: str | None, voxel_size: Sequence[float] | None
) -> tuple[Tree, Tree]:
    """Both trees in voxels; either may supply the voxel size.

    Without `units`, a file that states none is read so that it lies on the stack of its name
    beside it, or else on the other tree.
    """
    sources = Tree.empty() if result is None else result, gold
    names = ["the input" if isinstance(source, Tree) else str(source) for source in sources]
    trees = [s if isinstance(s, Tree) else read_swc(s, orphans=s is gold) for s in sources]
    if not trees[1].length:
        raise NeuronError(f"{names[1]}: the gold tree has no cable; check the file")
    given: Any = None if voxel_size is None else tuple(voxel_size)[::-1]
    for i, source in enumerate(sources):
        trees[i] = replace(
            trees[i],
            units=trees[i].units or units,
            spacing=given or trees[i].spacing or trees[1 - i].spacing,
        )
        if trees[i].units is None and not isinstance(source, Tree):
            trees[i] = _on_its_stack(trees[i], Path(source), voxel_size)
    found = [
        in_units(replace(tree, spacing=tree.spacing or other.spacing), "voxel", name)
        for tree, other, name in zip(trees, trees[::-1], names, strict=True)
    ]
    unsure = [i for i in (1, 0) if trees[i].units is None and found[0].length]
    for i in unsure:
        if found[i].spacing:
            in_um = in_units(replace(found[i], units="um"), "voxel")
            if _agreement(in_um, found[1 - i]) > 1.25 * _agreement(*found) + 0.1:
                cause = "read as micrometres (--units um), which puts it on the other tree"
                _warn(f"{names[i]}: states no units; {cause}")
                found[i], unsure = in_um, []
                break
    for tree, name in zip(found, names, strict=True):
        check_comparable(tree, name)
    if unsure:
        _warn_of_extents(found, names, unsure[0], trees[1 - unsure[0]].units == "um")
    return found[0], found[1]


def _on_its_stack(tree: Tree, swc: Path, voxel_size: Sequence[float] | None) -> Tree:
    """The tree in voxels, if a calibrated stack of its name lies beside it."""
    for path in swc.parent.iterdir():
        if path.name.startswith(swc.stem) and stem(path) == swc.stem and is_stack(path):
            with suppress(NeuronError):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", NeuronWarning)
                    stack = as_stack(path, voxel_size=voxel_size)
                if stack.spacing:
                    return tree_on_stack(replace(tree, spacing=stack.spacing), stack, name=swc)
    return tree


def _agreement(a: Tree, b: Tree) -> float:
    """Roughly the mean of precision and recall."""
    shares = [
        (cKDTree(along_cable(two, 100_000)[0]).query(along_cable(one, 500)[0])[0] <= TOLERANCE)
        for one, two in ((a, b), (b, a))
    ]
    return float(np.mean([share.mean() for share in shares]))


def _warn_of_extents(trees: list[Tree], names: list[str], unsure: int, other_in_um: bool) -> None:
    spans = [float(np.linalg.norm(np.ptp(tree.xyz, axis=0))) for tree in trees]
    gross = max(spans) > _GROSSLY * min(spans)
    # A partial trace is smaller too, but lies on the gold.
    if (gross or other_in_um) and _agreement(*trees) < 0.5:
        sizes = f"its extent is {spans[unsure]:,.0f} against {spans[1 - unsure]:,.0f}"
        _warn(
            f"{names[unsure]}: states no units and is read as voxels, and {sizes} for "
            f"{names[1 - unsure]}; for micrometres, pass --voxel-size x,y,z or --units um"
        )


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=4)

"""The picture beside a trace."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from neuron_monai.engine.views import sides
from neuron_monai.inference.tiles import Box
from neuron_monai.io import Stack, finite
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.projections import Projections, project
from neuron_monai.report.picture import write_picture

_MOST_DRAWN = 200_000
_BLOCK = (8, 2048, 2048)


def picture_path(swc: Path, source: Path) -> Path:
    """`cell.png`, unless that is the very image that was traced."""
    path = swc.with_suffix(".png")
    taken = path.exists() and source.exists() and path.samefile(source)
    return swc.with_name(f"{swc.stem}_trace.png") if taken else path


def draw(
    tree: Tree, stack: Stack, box: Box, path: Path, views: Sequence[np.ndarray] | None = None
) -> None:
    """Draw a tree in voxels over the `views` of a box of its stack, which are made if not given."""
    shown = thinned(tree)
    shown = replace(shown, xyz=shown.xyz - [side.start for side in box[::-1]])
    views = _views(stack, box) if views is None else views
    write_picture(views, sides(box), shown, path, stack.z_ratio or 1.0, overwrite=True)


def _views(stack: Stack, box: Box) -> list[np.ndarray]:
    """The projections of the contrast against each slice's median, with the fibres bright."""
    bright, dark = Projections(box), Projections(box)
    spans = (
        [slice(start, min(start + step, side.stop)) for start in range(side.start, side.stop, step)]
        for side, step in zip(box, _BLOCK, strict=True)
    )
    for core in product(*spans):
        block = finite(stack.data[core], warn=False).astype(np.float32)
        block -= np.median(block[:, ::4, ::4], axis=(1, 2), keepdims=True)
        bright.add(core, project(block, core, box))
        dark.add(core, project(np.negative(block, out=block), core, box))
    views = max(bright.views, dark.views, key=lambda three: np.quantile(three[0], 0.999))
    return [np.sqrt(view) for view in views]


def thinned(tree: Tree) -> Tree:
    """A forest with no more nodes than a picture can show: those at every so many steps."""
    if len(tree) <= _MOST_DRAWN:
        return tree
    kept = tree.ancestry()[1] % -(-len(tree) // _MOST_DRAWN) == 0
    rows = np.flatnonzero(kept)
    parent = tree.parent.copy()
    while len(rows := rows[(parent[rows] >= 0) & ~kept[parent[rows]]]):
        parent[rows] = tree.parent[parent[rows]]
    return replace(tree, parent=parent).take(kept)

"""The files that `trace` leaves for a stack: its SWC, its picture and, if asked for, its report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neuron_monai.engine.resources import Resources
from neuron_monai.engine.views import sides
from neuron_monai.io import as_stack, atomic_path, check_free, write_swc
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.block_work import Progress
from neuron_monai.pipeline.trace_stack import Settings
from neuron_monai.report.picture import write_picture

_MOST_DRAWN = 200_000


class Written(NamedTuple):
    """A `tree` in voxels, how many blocks were `resumed`, and its report's `summary` if any."""

    tree: Tree
    resumed: int
    summary: Any


def write_trace(
    source: Path,
    swc: Path,
    settings: Settings,
    resources: Resources,
    *,
    voxel_size: Sequence[float] | None = None,
    units: str = "voxel",
    report: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Written:
    """Trace a stack, and write `swc` with a PNG and, for `report`, an HTML page beside it."""
    picture, page = swc.with_suffix(".png"), swc.with_suffix(".html")
    for path in (swc, picture, *[page] * report):
        check_free(path, overwrite)
    stack = as_stack(source, settings.channel, voxel_size)
    # Micrometres need the voxel size, which is better found missing now than after the work.
    in_units(replace(Tree.empty(), spacing=stack.spacing), units, source)
    with settings.job(stack, resources, progress) as job:
        tree, projections, box = settings.trace(job)
        shown = _thinned(tree)
        shown = replace(shown, xyz=shown.xyz - [side.start for side in box[::-1]])
        # The picture waits for the SWC, so that a job killed meanwhile leaves nothing in the way.
        with atomic_path(picture, overwrite) as waiting:
            write_picture(projections, sides(box), shown, waiting, stack.z_ratio or 1.0)
            write_swc(tree, swc, units, overwrite)
    summary = None
    if report:
        from neuron_monai.report import write_report

        summary = write_report(stack, tree, page, overwrite=overwrite)
    return Written(tree, job.resumed, summary)


def _thinned(tree: Tree) -> Tree:
    """A forest with no more nodes than a picture can show: those at every so many steps."""
    if len(tree) <= _MOST_DRAWN:
        return tree
    kept = tree.ancestry()[1] % -(-len(tree) // _MOST_DRAWN) == 0
    rows = np.flatnonzero(kept)
    parent = tree.parent.copy()
    while len(rows := rows[(parent[rows] >= 0) & ~kept[parent[rows]]]):
        parent[rows] = tree.parent[parent[rows]]
    return replace(tree, parent=parent).take(kept)

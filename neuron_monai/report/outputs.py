"""The files that `trace` leaves for a stack: its SWC, its picture and, if asked for, its report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from neuron_monai.io import as_stack, check_free, write_swc
from neuron_monai.io.swc_writing import in_units
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.tracing import trace_with_views
from neuron_monai.report.picture import write_picture


def write_trace(
    source: Path, swc: Path, *, units: str = "voxel", overwrite: bool = False, **options: Any
) -> Tree:
    """Trace a stack, and write `swc` with a PNG beside it. `options` are those of `trace`."""
    picture = swc.with_suffix(".png")
    for path in (swc, picture):
        check_free(path, overwrite)
    stack = as_stack(source, options["channel"], options["voxel_size"])
    in_units(replace(Tree.empty(), spacing=stack.spacing), units, source)
    tree, views = trace_with_views(stack, **options)
    write_picture(views, stack.data.shape, tree, picture, stack.z_ratio or 1.0, overwrite)
    write_swc(tree, swc, units, overwrite)
    return tree

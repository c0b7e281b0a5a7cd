"""The report on one trace, from its stack and tree to a page or a figure."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.io import Stack, check_free
from neuron_monai.io.files import PathLike
from neuron_monai.morphology import Tree
from neuron_monai.morphology.measures import Columns, records
from neuron_monai.morphology.scale import to_scale, true_scale
from neuron_monai.report import cable, images, inputs
from neuron_monai.report.index import Summary
from neuron_monai.report.page import write_html
from neuron_monai.report.places import find_places, tracers_doubts
from neuron_monai.report.scan import scan
from neuron_monai.report.tables import sholl_profile, tables_of

FIGURE_SUFFIXES = (".svg", ".pdf", ".png")
#: A page and an index list so many of a trace's trees.
_MOST_LISTED = 200


def write_report(
    stack_source: Any,
    tree_or_swc: Tree | PathLike,
    path: PathLike,
    *,
    reference: Tree | PathLike | None = None,
    channel: int | str | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
    units: str | None = None,
    time: int | str | None = None,
    scene: int | str | None = None,
    interleaved: int | None = None,
) -> Summary:
    """Write the report on a trace, and return its figures.

    Args:
        stack_source: a path, a ZYX array or a stack, of any size.
        tree_or_swc: the trace, of at most two million nodes.
        path: an HTML page; or a figure for a paper if it ends in .svg, .pdf or .png.
        reference: a tree to compare it with.
        channel, time, scene, interleaved: as for `read_stack`; by default those that were traced.
        voxel_size: x, y, z in micrometres; by default the stack's, or else the trace's.
        units: "voxel" or "um", for trees that do not state theirs; by default those that put them
            on the stack.
    """
    check_free(path, overwrite)
    name, other = (
        inputs.name_of(tree_or_swc, "the trace"),
        inputs.name_of(reference, "the reference"),
    )
    traced = inputs.read_trace(tree_or_swc, name)
    gold = None if reference is None else inputs.read_trace(reference, other, orphans=True)
    choices = {"channel": channel, "time": time, "scene": scene, "interleaved": interleaved}
    stack = inputs.open_stack(stack_source, traced, name, choices, voxel_size)
    tree = inputs.on_stack(traced, stack, units, name)
    swc = None if isinstance(tree_or_swc, Tree) else Path(tree_or_swc)
    try:
        tables = tables_of(tree, swc or stack.path)
    except NeuronError as error:
        raise NeuronError(f"{name}: {error}") from None
    dense = cable.sampled(tree)
    layers = {"trace": tree}
    if gold is not None:
        gold = cable.sampled(inputs.on_stack(gold, stack, units, other))
        layers |= {"missed": cable.unmatched(gold, dense), "extra": cable.unmatched(dense, gold)}

    # Whoever opened a stack has already been warned of its NaN voxels, or will be on tracing it.
    warn = not isinstance(stack_source, Stack)
    figure = Path(path).suffix.lower() in FIGURE_SUFFIXES
    seen = scan(stack, dense if tree.confidence is None else Tree.empty(), warn, 2 if figure else 1)
    if tree.confidence is None:
        places = find_places(dense, seen.contrast, seen.noise, true_scale(tree)[0])
    else:
        places = tracers_doubts(tree)
    lengths = {name: to_scale(layer).length for name, layer in layers.items()}
    cells = _longest(tables["cells"])
    summary = Summary(
        _title(stack) or Path(path).stem,
        Path(path).absolute(),
        "µm" if stack.spacing else "voxels",
        float(tables["cells"]["length"].sum()),
        len(tree.roots),
        len(tree.branch_points),
        len(tree.tips),
        len(places),
        lengths.get("missed"),
        lengths.get("extra"),
        images.thumbnail(images.grey_levels(seen.projections)[0][0], stack.data.shape, tree),
        cells,
        [
            (cell["tree"], *sholl_profile(tables["sholl"], cell["tree"]))
            for cell in cells
            if cell is cells[0] or cell["soma_radius"] is not None
        ],
    )
    if figure:
        from neuron_monai.report.figure import write_figure  # matplotlib is slow to import

        write_figure(stack, seen, layers, summary.name, Path(path), overwrite)
    else:
        names = {"swc": swc.name if swc else "", "reference": Path(other).name}
        write_html(stack, seen, layers, dense, places, tables, summary, names, overwrite)
    return summary


def _title(stack: Stack) -> str | None:
    if stack.path is None:
        return None
    parts = [f"{key} {stack.selection[key]}" for key in ("scene", "time") if key in stack.selection]
    return ", ".join([Path(os.path.abspath(stack.path)).name, *parts])


def _longest(cells: Columns) -> list[dict[str, Any]]:
    rows = np.argsort(-cells["length"], kind="stable")[:_MOST_LISTED]
    return records({name: np.asarray(column)[rows] for name, column in cells.items()})

"""The report on one trace: a single HTML file that works offline."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import Stack, as_stack, check_free, read_swc
from neuron_monai.io.files import PathLike
from neuron_monai.io.swc.writing import in_units
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import TOLERANCE
from neuron_monai.report import cable, images
from neuron_monai.report.index import Summary
from neuron_monai.report.places import find_places
from neuron_monai.report.rendering import write_page
from neuron_monai.report.scan import is_inside, scan

# From Okabe and Ito's palette. These differ in lightness as well as in hue.
COLOURS = {"trace": "#f0e442", "missed": "#56b4e9", "extra": "#d55e00"}
_MOST_COMMENTS = 200
_MOST_ROOTS = 500


def write_report(
    stack_source: Any,
    tree_or_swc: Tree | PathLike,
    path: PathLike,
    *,
    reference: Tree | PathLike | None = None,
    channel: int | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
) -> Summary:
    """Write the report on a trace, and return its figures.

    Args:
        stack_source: a path, a ZYX array or a stack, of any size.
        tree_or_swc: the trace. A tree that does not state its units is taken to be in voxels.
        reference: a tree to compare it with.
        voxel_size: x, y, z in micrometres; by default the stack's, or else the trace's.
    """
    check_free(path, overwrite)
    traced = tree_or_swc if isinstance(tree_or_swc, Tree) else read_swc(tree_or_swc)
    stack = as_stack(stack_source, channel, voxel_size)
    stack = replace(stack, spacing=stack.spacing or traced.spacing)
    tree = _on_stack(traced, stack, _name(tree_or_swc, "the trace"))
    dense = cable.sampled(tree)
    layers = {"trace": tree}
    if reference is not None:
        gold = reference if isinstance(reference, Tree) else read_swc(reference, orphans=True)
        gold = cable.sampled(_on_stack(gold, stack, _name(reference, "the reference")))
        layers |= {"missed": cable.unmatched(gold, dense), "extra": cable.unmatched(dense, gold)}

    scale = np.array(stack.spacing[::-1] if stack.spacing else (1.0, 1.0, 1.0))
    lengths = {name: _scaled(layer, scale).length for name, layer in layers.items()}
    lines = {name: cable.polylines(layer) for name, layer in layers.items()}
    # Whoever opened a stack has already been warned of its NaN voxels, or will be on tracing it.
    seen = scan(stack, dense, warn=not isinstance(stack_source, Stack))
    places = find_places(dense, seen.contrast, seen.noise, scale)
    greys, black, white = images.grey_levels(seen.projections)
    summary = Summary(
        Path(os.path.abspath(stack.path)).name if stack.path else Path(path).stem,
        Path(path).absolute(),
        "µm" if stack.spacing else "voxels",
        lengths["trace"],
        len(tree.roots),
        len(tree.branch_points),
        len(tree.tips),
        len(places),
        lengths.get("missed"),
        lengths.get("extra"),
        images.thumbnail(greys[0], stack.data.shape, lines["trace"], COLOURS["trace"]),
    )
    views = {"xy": greys[0], "xz": greys[1], "zy": greys[2].T}
    data = {
        "size": _by_axis(stack.data.shape),
        "factors": _by_axis(seen.factors),
        "ratios": _by_axis(stack.ratios or (1.0, 1.0, 1.0)),
        "unit": summary.unit,
        "step": float(scale[0]),
        "images": {name: images.data_url(Image.fromarray(grey)) for name, grey in views.items()},
        "lines": lines,
        "roots": _roots(tree),
        "colours": COLOURS,
        "places": [dict(zip("xyz", place.xyz, strict=True)) for place in places],
        "sholl": cable.sholl(_scaled(dense, scale)),
    }
    write_page(
        "report.html",
        path,
        overwrite,
        summary=summary,
        data=data,
        places=places,
        black=black,
        white=white,
        spacing=stack.spacing,
        inverted=seen.inverted,
        tolerance=TOLERANCE,
        has_soma=bool((tree.type == SOMA).any()),
        swc=Path(_name(tree_or_swc, "")).name,
        reference=Path(_name(reference, "the reference")).name,
        comments=[*(f"{k}: {v}" for k, v in tree.header.items()), *tree.comments][:_MOST_COMMENTS],
    )
    return summary


def _on_stack(tree: Tree, stack: Stack, name: str) -> Tree:
    """The tree in the stack's voxels, having checked that it lies there."""
    # A tree in micrometres goes back to voxels by the size that it was written with.
    tree = in_units(replace(tree, spacing=tree.spacing or stack.spacing), "voxel", name)
    inside = is_inside(cable.sampled(tree), stack.data.shape)
    where = f"{stack.path or 'the stack'}; check that they belong together and that it is in voxels"
    if len(tree) and not inside.any():
        raise NeuronError(f"{name}: lies wholly outside {where}")
    if len(tree) and inside.mean() < 0.9:
        message = f"{name}: {1 - inside.mean():.0%} of it lies outside {where}"
        warnings.warn(message, NeuronWarning, stacklevel=3)
    return tree


def _name(source: Tree | PathLike | None, otherwise: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else otherwise


def _scaled(tree: Tree, scale: np.ndarray) -> Tree:
    return replace(tree, xyz=tree.xyz * scale)


def _by_axis(zyx: Sequence[float]) -> dict[str, float]:
    return dict(zip("zyx", np.asarray(zyx).tolist(), strict=True))


def _roots(tree: Tree) -> dict[str, list[float]]:
    return dict(zip("xyz", tree.xyz[tree.roots[:_MOST_ROOTS]].T.round(2).tolist(), strict=True))

"""A figure for a paper: projections, the trace as vectors, a scale bar and text that stays text."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Rectangle

from neuron_monai.errors import NeuronWarning
from neuron_monai.io import Stack, atomic_path
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.report.cable import drawn_rows
from neuron_monai.report.images import grey_levels
from neuron_monai.report.scan import Scan
from neuron_monai.report.style import (
    LAYER_COLOURS,
    TREE_COLOURS,
    look_of,
    place_labels,
    round_length,
)

# Lengths on the paper are in points. The figure fits two columns of a journal, 180 mm.
_LONGEST_SIDE, _NARROWEST = 500.0, 200.0
_MARGIN, _GUTTER, _STRIP, _TEXT = 4.0, 2.0, 16.0, 8.0
_LINE, _OUTLINE = 0.75, 1.4
_MOST_POINTS = 400_000
#: So many trees are each an object that a drawing program can select; the rest share one.
_MOST_OBJECTS = 200
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "neuron-monai",
    "pdf.fonttype": 42,
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "DejaVu Sans"],
    "font.size": _TEXT,
    "text.parse_math": False,
    "text.usetex": False,
    "savefig.bbox": "standard",
    "lines.solid_capstyle": "round",
}


def write_figure(
    stack: Stack, seen: Scan, layers: Mapping[str, Tree], name: str, path: Path, overwrite: bool
) -> None:
    """Draw the layers, in voxels, over the projections; as SVG, PDF or PNG by the path's suffix."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = _compose(stack, seen, layers, "".join(filter(str.isprintable, name)))
        with atomic_path(path, overwrite) as temporary:
            figure.savefig(temporary, dpi=300, facecolor="white")
    # An SVG is set in the reader's fonts, which may well have the letters.
    if path.suffix.lower() != ".svg" and any("Glyph" in str(note.message) for note in caught):
        message = f"{path}: the font lacks some letters of {name}; an .svg figure keeps them"
        warnings.warn(message, NeuronWarning, stacklevel=3)


def _compose(stack: Stack, seen: Scan, layers: Mapping[str, Tree], name: str) -> Figure:
    size, solid = np.array(stack.data.shape[::-1]), stack.data.shape[0] > 1
    ratios = np.array(stack.ratios[::-1] if stack.ratios else (1.0, 1.0, 1.0))
    extent = size * ratios * (1, 1, solid)
    zoom = _LONGEST_SIDE / (extent[:2].max() + extent[2])
    width, height, depth = extent * zoom
    side = (depth + _GUTTER) * solid
    page = np.array([max(width + side, _NARROWEST), height + side + 2 * _STRIP]) + 2 * _MARGIN
    figure = Figure(figsize=tuple(page / 72))
    greys, black, white = grey_levels(seen.projections)
    left, bottom = _MARGIN, _MARGIN + _STRIP
    views = [
        ("xy", greys[0], (left, bottom + side, width, height)),
        ("xz", greys[1], (left, bottom, width, depth)),
        ("zy", greys[2].T, (left + width + _GUTTER, bottom + side, depth, height)),
    ]
    panels = []
    for plane, grey, box in views[: 3 if solid else 1]:
        axes = ["xyz".index(axis) for axis in plane]
        panel = figure.add_axes(tuple(box / np.tile(page, 2)), gid=plane)
        right, low = np.multiply(grey.shape[::-1], np.array(seen.factors[::-1])[axes]) - 0.5
        # With no interpolation a vector file holds the projection's own pixels.
        shown = np.interp(grey, (black, white), (0, 0.85))
        panel.imshow(
            shown,
            "gray",
            vmin=0,
            vmax=1,
            aspect="auto",
            interpolation="none",
            extent=(-0.5, right, low, -0.5),
        )
        panel.set(xlim=(-0.5, size[axes[0]] - 0.5), ylim=(size[axes[1]] - 0.5, -0.5))
        panel.set_axis_off()
        if solid and min(box[2:]) > 2 * _TEXT:
            panel.annotate(
                plane, (0, 1), (3, -3), "axes fraction", "offset points", color="white", va="top"
            )
        panels.append((panel, plane, axes))
    _draw_layers(panels, layers, ratios, zoom, (width, height))

    # The strips above and below, in points.
    sheet = figure.add_axes((0, 0, 1, 1), xlim=(0, page[0]), ylim=(0, page[1]))
    sheet.set_axis_off()
    sheet.text(left, page[1] - _MARGIN - _STRIP / 2, name, va="center", gid="title")
    step, unit = (stack.spacing[2], "µm") if stack.spacing else (1.0, "voxels")
    length, middle = round_length(page[0] / 5 / zoom * step), _MARGIN + _STRIP / 2
    bar = length / step * zoom
    sheet.add_patch(
        Rectangle((left, middle - 1.25), bar, 2.5, color="black", lw=0, gid="scale-bar")
    )
    sheet.text(left + bar + 4, middle, f"{length:g} {unit}", va="center")
    if len(layers) > 1:
        keys = [Line2D([], [], color=LAYER_COLOURS[n], lw=2, label=n.capitalize()) for n in layers]
        sheet.legend(handles=keys, loc="lower right", ncols=3, frameon=False, borderaxespad=0.4)
    return figure


def _draw_layers(
    panels: list[tuple[Axes, str, list[int]]],
    layers: Mapping[str, Tree],
    ratios: np.ndarray,
    zoom: float,
    bounds: tuple[float, float],
) -> None:
    tree, look = layers["trace"], look_of(layers["trace"])
    # Beside missed and extra cable, more colours would only confuse.
    colours = [TREE_COLOURS[colour * (len(layers) == 1)] for colour in look.colour]
    rows, index = drawn_rows(tree, _MOST_POINTS), tree.tree_index
    owner = index[np.where(rows < 0, np.roll(rows, 1), rows)]
    own = look.longest_first[:_MOST_OBJECTS]
    lines = [("other-trees", _points(tree, rows[~np.isin(owner, own)]), TREE_COLOURS[0])]
    lines += [(f"tree-{n + 1}", _points(tree, rows[owner == n]), colours[n]) for n in own[::-1]]
    for name in list(layers)[1:]:
        points = _points(layers[name], drawn_rows(layers[name], _MOST_POINTS))
        lines.append((name, points, LAYER_COLOURS[name]))
    somas = [row for row in tree.roots[own] if tree.type[row] == SOMA]
    for panel, plane, axes in panels:
        whole = _points(tree, rows)[:, axes].T
        panel.plot(*whole, color="black", lw=_OUTLINE, gid=f"{plane}-outline")
        for name, points, colour in lines:
            if len(points):
                panel.plot(*points[:, axes].T, color=colour, lw=_LINE, gid=f"{plane}-{name}")
        for row in somas:
            centre, sides = tuple(tree.xyz[row, axes]), 2 * tree.radius[row] / ratios[axes]
            for colour, width in (("black", _OUTLINE), (colours[index[row]], _LINE)):
                panel.add_patch(
                    Ellipse(centre, *sides, fill=False, color=colour, lw=width, zorder=3)
                )
    if len(tree.roots) > 1:
        rows, scale = np.array(list(look.numbered.values())), ratios[:2] * zoom
        labels = place_labels(
            tree.xyz[rows, :2] * scale, tree.radius[rows] * zoom, 1.5 * _TEXT, bounds
        )
        for number, (x, y) in zip(look.numbered, (labels / scale).tolist(), strict=True):
            backing = {"facecolor": "black", "alpha": 0.6, "pad": 0.8, "lw": 0}
            panels[0][0].text(
                x, y, str(number + 1), color=colours[number], ha="center", va="center", bbox=backing
            )


def _points(tree: Tree, rows: np.ndarray) -> np.ndarray:
    """x, y, z of `drawn_rows`, with NaN between lines."""
    return np.where(rows[:, None] < 0, np.nan, tree.xyz[rows])

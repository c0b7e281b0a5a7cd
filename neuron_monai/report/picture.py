"""The quick picture of a trace: its trees over the stack's three projections, as a PNG."""

import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from neuron_monai.io import atomic_path
from neuron_monai.morphology import SOMA, Tree

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#e69f00", "#56b4e9", "#009e73", "#f0e442", "#cc79a7", "#d55e00", "#0072b2")
_LONGEST_SIDE = 900
_GUTTER = 6


def write_picture(
    projections: Sequence[np.ndarray],
    shape: Sequence[int],
    tree: Tree,
    path: str | Path,
    z_ratio: float = 1.0,
    overwrite: bool = False,
) -> None:
    """Draw `tree`, in voxels, over the view from above and the two views from the side.

    Args:
        projections: along z, y and x, bright on dark; they may be downsampled.
        shape: Z, Y, X of the stack.
    """
    extent = np.array(shape[::-1]) * (1, 1, z_ratio)
    zoom = _LONGEST_SIDE / extent.max()
    width, height, depth = (max(round(side * zoom), 1) for side in extent)
    points = (tree.xyz + 0.5) * (1, 1, z_ratio) * zoom
    low, high = np.quantile(projections[0], (0.02, 0.9995))
    high = high if high > low else max(projections[0].max(), low + 1e-6)
    sheet = Image.new("RGB", (width + _GUTTER + depth, height + _GUTTER + depth), "#404040")
    for view, size, axes, corner in (
        (projections[0], (width, height), [0, 1], (0, 0)),
        (projections[1], (width, depth), [0, 2], (0, height + _GUTTER)),
        (projections[2].T, (depth, height), [2, 1], (width + _GUTTER, 0)),
    ):
        grey = (230 * np.clip((view - low) / (high - low), 0, 1)).astype(np.uint8)
        panel = Image.fromarray(grey).resize(size, Image.Resampling.BILINEAR).convert("RGB")
        _draw(ImageDraw.Draw(panel), tree, points[:, axes], zoom)
        sheet.paste(panel, corner)
    with atomic_path(path, overwrite) as temporary:
        sheet.save(temporary, "PNG", compress_type=zlib.Z_RLE)


def _draw(pen: ImageDraw.ImageDraw, tree: Tree, points: np.ndarray, zoom: float) -> None:
    colours = np.searchsorted(tree.roots, tree.ancestry()[0]) % len(_COLOURS)
    edges = np.column_stack([points, points[tree.parent], colours])[tree.parent >= 0]
    # In a large stack many edges fall on the same pixels.
    for *line, colour in np.unique(edges.astype(int), axis=0).tolist():
        pen.line(line, _COLOURS[colour], width=2 if zoom > 1.5 else 1)
    for root in tree.roots:
        radius = max(tree.radius[root] * zoom * (tree.type[root] == SOMA), 3)
        box = [*(points[root] - radius), *(points[root] + radius)]
        pen.ellipse(box, outline=_COLOURS[colours[root]], width=2)

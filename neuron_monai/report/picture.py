"""The quick picture of a trace: its trees over the stack's three projections, as a PNG."""

import zlib
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from neuron_monai.io import atomic_path
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.scale import UNIT_NAMES, true_scale
from neuron_monai.report.style import TREE_COLOURS, Look, look_of, place_labels, round_length

_LONGEST_SIDE, _NARROWEST = 900, 420
_GUTTER, _CAPTION, _TEXT = 6, 34, 16
#: `is_trace_picture` knows these pictures by this colour in their last corner, and by their size.
_GROUND = "#404040"
#: The trace is drawn this many times larger and then shrunk, for smooth lines.
_FINE = 2
#: Fonts with Chinese, Japanese and Korean, as Windows, macOS and Linux name them.
_EAST_ASIAN = ("msyh.ttc", "Hiragino Sans GB.ttc", "NotoSansCJK-Regular.ttc")


def write_picture(
    projections: Sequence[np.ndarray],
    shape: Sequence[int],
    tree: Tree,
    path: str | Path,
    z_ratio: float = 1.0,
    overwrite: bool = False,
    *,
    name: str | None = None,
) -> None:
    """Draw `tree`, in voxels, over the view from above and, unless that is all, two from the side.

    Args:
        projections: along z, y and x, bright on dark; they may be downsampled.
        shape: Z, Y, X of the stack.
        name: the caption; by default the source in the tree's header, or else the picture's stem.
    """
    scale, unit = true_scale(tree)
    ratios = np.array([1, scale[1] / scale[0], z_ratio if shape[0] > 1 else 0])
    extent = np.array(shape[::-1]) * ratios
    zoom = _LONGEST_SIDE / extent.max()
    width, height, depth = (max(round(side * zoom), 1) for side in extent)
    views = [(projections[0], (width, height), [0, 1], (0, 0))]
    if shape[0] > 1:
        views.append((projections[1], (width, depth), [0, 2], (0, height + _GUTTER)))
        views.append((projections[2].T, (depth, height), [2, 1], (width + _GUTTER, 0)))
    margin = _GUTTER + depth * (shape[0] > 1)
    sheet = Image.new("RGB", (max(width + margin, _NARROWEST), height + margin + _CAPTION), _GROUND)
    points, look = (tree.xyz + 0.5) * ratios * zoom, look_of(tree)
    rings = np.maximum(tree.radius * zoom * (tree.type == SOMA), 3)
    low, high = np.quantile(projections[0], (0.02, 0.9995))
    high = high if high > low else max(projections[0].max(), low + 1e-6)
    for view, size, axes, corner in views:
        grey = (210 * np.clip((view - low) / (high - low), 0, 1)).astype(np.uint8)
        panel = Image.fromarray(grey).resize(
            np.multiply(size, _FINE).tolist(), Image.Resampling.BILINEAR
        )
        panel = panel.convert("RGB")
        _draw_trees(ImageDraw.Draw(panel), tree, look, _FINE * points[:, axes], _FINE * rings)
        sheet.paste(panel.reduce(_FINE), corner)

    pen, font = ImageDraw.Draw(sheet), _font("")
    rows = list(look.numbered.values())
    labels = place_labels(points[rows, :2], rings[rows], 1.4 * _TEXT, (width, height))
    for number, centre in zip(look.numbered, labels.tolist(), strict=True):
        colour = TREE_COLOURS[look.colour[number]]
        pen.text(centre, str(number + 1), colour, font, "mm", stroke_width=2, stroke_fill="black")
    name = name or tree.header.get("source") or Path(path).stem
    _draw_caption(sheet, name, scale[0] / zoom, UNIT_NAMES["um" if unit == "um" else "voxel"])
    with atomic_path(path, overwrite) as temporary:
        sheet.save(temporary, "PNG", compress_type=zlib.Z_RLE)


def _draw_trees(
    pen: ImageDraw.ImageDraw, tree: Tree, look: Look, points: np.ndarray, rings: np.ndarray
) -> None:
    colours = look.colour[tree.tree_index]
    edges = np.column_stack([colours, points, points[tree.parent]])[tree.parent >= 0]
    # In a large stack many edges fall on the same pixels. The longest tree comes last, on top.
    lines = np.unique(edges.astype(int), axis=0)[::-1].tolist()
    # A dark edge keeps the lines visible on saturated fibres.
    for _, *line in lines:
        pen.line(line, "black", width=6)
    for colour, *line in lines:
        pen.line(line, TREE_COLOURS[colour], width=3)
    for root in tree.roots:
        for colour, width, grown in (("black", 7, 2), (TREE_COLOURS[colours[root]], 3, 0)):
            radius = rings[root] + grown
            pen.ellipse([*(points[root] - radius), *(points[root] + radius)], None, colour, width)


def _draw_caption(sheet: Image.Image, name: str, per_pixel: float, unit: str) -> None:
    """The name at the left of the bottom strip, and the scale bar at its right."""
    pen, middle, right = ImageDraw.Draw(sheet), sheet.height - _CAPTION // 2, sheet.width - 10
    length = round_length(sheet.width / 5 * per_pixel)
    left, label = right - round(length / per_pixel), f"{length:g} {unit}"
    pen.rectangle([left, middle - 2, right - 1, middle + 2], "white")
    pen.text((left - 8, middle), label, "white", _font(label), "rm")
    name = "".join(c if c.isprintable() else " " for c in name[-200:])
    font, room = _font(name), left - _font(label).getlength(label) - 34
    while len(name) > 2 and font.getlength(name) > room:
        name = "…" + name[2:]
    pen.text((10, middle), name, "white", font, "lm")


def _font(text: str) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """A font for `text`. Pillow's own has no µ; matplotlib's is found without importing that."""
    names = list(_EAST_ASIAN) if max(text, default="") >= "\u2e80" else []
    if (package := find_spec("matplotlib")) and package.origin:
        names.append(str(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"))
    for name in names:
        try:
            return ImageFont.truetype(name, _TEXT)
        except OSError:
            continue
    return ImageFont.load_default(_TEXT)

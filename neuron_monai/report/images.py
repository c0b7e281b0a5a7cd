"""Projections and thumbnails as images that a page can hold."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from neuron_monai.morphology import Tree
from neuron_monai.report.cable import drawn_rows
from neuron_monai.report.style import TREE_COLOURS, look_of

_THUMBNAIL = 240


def grey_levels(projections: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int, int]:
    """The projections in 8 bits, and the levels to show as black and as white at first.

    The scale is an arcsinh, so that 8 bits hold both a soma and fibres 50 times fainter.
    """
    low = min(view[np.isfinite(view)].min(initial=np.inf) for view in projections)
    views = [np.maximum(view - low, 0) for view in projections]
    top, bright = views[0].max(), np.quantile(views[0], 0.99)
    if not top > 0:
        return [np.zeros(view.shape, np.uint8) for view in views], 0, 255
    knee = max(bright, top / 100) / 2
    greys = [np.rint(255 * np.arcsinh(v / knee) / np.arcsinh(top / knee)) for v in views]
    black, white = np.quantile(greys[0], (0.1, 0.999))
    limits = (int(black), int(white)) if white > black else (0, 255)
    return [grey.astype(np.uint8) for grey in greys], *limits


def data_url(image: Image.Image, format: str = "png") -> str:
    """An image as text."""
    buffer = io.BytesIO()
    image.save(buffer, format)
    return f"data:image/{format};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def thumbnail(grey: np.ndarray, shape: Sequence[int], tree: Tree) -> str:
    """The view along z of a stack of ZYX `shape`, with the trace over it."""
    # Drawn at twice the size and then halved, for smooth lines.
    zoom = 2 * _THUMBNAIL / max(shape[1:])
    size = (max(round(shape[2] * zoom), 2), max(round(shape[1] * zoom), 2))
    dimmed = Image.fromarray((0.7 * grey).astype(np.uint8))
    image = dimmed.resize(size, Image.Resampling.BILINEAR).convert("RGB")
    pen, rows = ImageDraw.Draw(image), drawn_rows(tree)
    colours = look_of(tree).colour[tree.tree_index]
    for line in np.split(rows, np.flatnonzero(rows < 0) + 1)[:-1]:
        points = (tree.xyz[line[:-1], :2] + 0.5) * zoom
        pen.line(points.ravel().tolist(), TREE_COLOURS[colours[line[0]]], width=2)
    return data_url(image.reduce(2))

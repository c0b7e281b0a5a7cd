"""The page on one trace: a single HTML file that works offline."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from neuron_monai.io import Stack
from neuron_monai.morphology import Tree
from neuron_monai.morphology.comparison import TOLERANCE
from neuron_monai.morphology.measures import Columns
from neuron_monai.report import cable, images, slices
from neuron_monai.report.index import Summary
from neuron_monai.report.places import Place
from neuron_monai.report.rendering import write_page
from neuron_monai.report.scan import Scan
from neuron_monai.report.style import LAYER_COLOURS, TREE_COLOURS, look_of
from neuron_monai.report.tables import csv_header, csv_rows, sholl_profile

#: The least confidence that each colour stands for.
_CONFIDENCE = ((0.0, "#d55e00"), (0.5, "#e69f00"), (0.7, "#f0e442"), (0.9, "#56b4e9"))
_MOST_COMMENTS = 200
_MOST_ROOTS = 500
_MOST_ROWS = 10_000


def write_html(
    stack: Stack,
    seen: Scan,
    layers: Mapping[str, Tree],
    dense: Tree,
    places: Sequence[Place],
    tables: Mapping[str, Columns],
    summary: Summary,
    names: Mapping[str, str],
    overwrite: bool,
) -> None:
    """Write the page of `summary`.

    Args:
        layers: the "trace" and, with a reference, the "missed" and "extra" cable; in voxels.
        dense: the trace with a node on every voxel.
        names: of the files of the "swc" and the "reference".
    """
    tree, look = layers["trace"], look_of(layers["trace"])
    greys, black, white = images.grey_levels(seen.projections)
    solid = stack.data.shape[0] > 1
    planes = ("xy", "zy", "xz") if solid else ("xy",)
    views = {"xy": greys[0], "xz": greys[1], "zy": greys[2].T}
    rows = {name: cable.drawn_rows(layer) for name, layer in layers.items()}
    roots = look.longest_first[:_MOST_ROOTS]
    listed = [cell["tree"] for cell in summary.cells]
    data: dict[str, Any] = {
        "size": _by_axis(stack.data.shape),
        "factors": _by_axis(seen.factors),
        "ratios": _by_axis(stack.ratios or (1.0, 1.0, 1.0)),
        "unit": summary.unit,
        "step": stack.spacing[2] if stack.spacing else 1.0,
        "images": {name: images.data_url(Image.fromarray(views[name])) for name in planes},
        "lines": {name: cable.polylines(layers[name], drawn) for name, drawn in rows.items()},
        "roots": cable.polylines(tree, tree.roots[roots]),
        "numbers": cable.polylines(tree, np.array(list(look.numbered.values()), int)),
        "colours": LAYER_COLOURS,
        "palettes": {"tree": TREE_COLOURS, "confidence": [colour for _, colour in _CONFIDENCE]},
        "places": [dict(zip("xyz", place.xyz, strict=True), link=place.link) for place in places],
        "sholl": [[number, *sholl_profile(tables["sholl"], number)] for number in listed],
    }
    trees = (tree.tree_index[rows["trace"]], roots, np.array(list(look.numbered), int))
    for points, owner in zip(
        (data["lines"]["trace"], data["roots"], data["numbers"]), trees, strict=True
    ):
        points |= {"number": (owner + 1).tolist(), "tree": look.colour[owner].tolist()}
    if tree.confidence is not None:
        levels = np.digitize(
            tree.confidence[rows["trace"]], [least for least, _ in _CONFIDENCE[1:]]
        )
        data["lines"]["trace"]["confidence"] = levels.tolist()
    write_page(
        "report.html",
        summary.page,
        overwrite,
        summary=summary,
        data=data,
        planes=planes,
        places=places,
        strips=[slices.slices_round(stack, dense, p.xyz, seen.inverted) for p in places if solid],
        side=slices.SIDE,
        colours={number: TREE_COLOURS[look.colour[number - 1]] for number in listed},
        confidence=_CONFIDENCE if tree.confidence is not None else (),
        downloads={name: _download(name, table) for name, table in tables.items()},
        stem=Path(names["swc"] or summary.name).stem,
        black=black,
        white=white,
        spacing=stack.spacing,
        inverted=seen.inverted,
        tolerance=TOLERANCE,
        comments=[*(f"{k}: {v}" for k, v in tree.header.items()), *tree.comments][:_MOST_COMMENTS],
        **names,
    )


def _by_axis(zyx: Sequence[float]) -> dict[str, float]:
    return dict(zip("zyx", np.asarray(zyx).tolist(), strict=True))


def _download(name: str, table: Columns) -> str | None:
    """A table as a data URL, unless it would swell the page."""
    if len(table["tree"]) > _MOST_ROWS:
        return None
    text = csv_header(name) + csv_rows(table)
    return f"data:text/csv;base64,{base64.b64encode(text.encode()).decode()}"

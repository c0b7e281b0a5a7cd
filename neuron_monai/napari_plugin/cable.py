"""A tree as the data and colours of a Vectors layer."""

from dataclasses import replace

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array

from neuron_monai.morphology import Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.proofreading.spots import nearest_above, parents_or_selves

COLOURINGS = ("tree", "type", "confidence")
#: The key of a layer's metadata that holds the function which writes its trace to a path.
SAVE = "neuron_monai.save"
STYLE = {"vector_style": "line", "opacity": 0.9, "blending": "translucent_no_depth"}
HIGHLIGHT = to_rgba_array("#ff3030")[0]

_TREES = to_rgba_array(
    ["#00e676", "#ff5ce1", "#29b6f6", "#ffd600", "#ff9100", "#b388ff", "#18ffff"]
)
#: By SWC code: undefined, soma, axon, dendrite, apical dendrite, and all others.
_TYPES = to_rgba_array(["#bdbdbd", "#ffd600", "#29b6f6", "#00e676", "#ff5ce1", "#ff9100"])
#: A larger tree is drawn with several edges to a line, so that it redraws quickly.
_MOST_LINES = 12_000
#: A line shows in the slice where it starts, so it must not be long.
_LONGEST_LINE = 4.0


def lines(
    tree: Tree, colouring: str = "tree", highlighted: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The (M, 2, 3) start and end of each line as x, y, z, and their (M, 4) colours."""
    # Each edge's shade rides in the fields that subdividing hands on to its pieces.
    shades = _shades(tree, colouring)
    if highlighted is not None:
        shades[highlighted] = -1
    tree = replace(tree, type=shades, confidence=None)
    step = max(_LONGEST_LINE, tree.length / _MOST_LINES)
    if tree.edge_lengths.max(initial=0) > step:
        tree = subdivide(tree, step)
    above = parents_or_selves(tree)
    kept = np.ones(len(tree), bool)
    if (stride := -(-len(tree) // _MOST_LINES)) > 1:
        kept = (tree.ancestry()[1] % stride == 0) | (tree.child_counts != 1)
    rows = np.flatnonzero(kept & (tree.parent >= 0))
    tops = nearest_above(tree, kept)[above]
    # A line takes the lowest shade of its edges, so that no doubt is hidden.
    firsts = nearest_above(tree, kept[above])
    lowest = tree.type.copy()
    np.minimum.at(lowest, firsts, tree.type)
    ends = np.stack([tree.xyz[rows], tree.xyz[tops[rows]]], axis=1)
    return ends, np.vstack([_palette(colouring), HIGHLIGHT])[lowest[firsts[rows]]]


def as_vectors(ends: np.ndarray) -> np.ndarray:
    """The starts and ends of lines as napari's starts and directions."""
    return np.stack([ends[:, 0], ends[:, 1] - ends[:, 0]], axis=1)


def _shades(tree: Tree, colouring: str) -> np.ndarray:
    """Each edge's row of the palette."""
    if colouring == "type":
        return np.where((tree.type >= 0) & (tree.type < len(_TYPES)), tree.type, len(_TYPES) - 1)
    if colouring == "confidence":
        sure = np.ones(len(tree)) if tree.confidence is None else tree.confidence
        return np.rint(100 * sure.clip(0, 1)).astype(np.int64)
    index = tree.tree_index
    rank = np.argsort(np.argsort(-np.bincount(index, tree.edge_lengths), kind="stable"))
    # The longest tree has a colour of its own.
    return np.where(rank == 0, 0, 1 + (rank - 1) % (len(_TREES) - 1))[index]


def _palette(colouring: str) -> np.ndarray:
    if colouring == "confidence":
        return colormaps["RdYlBu"](np.interp(np.arange(101), (30, 100), (0.1, 0.85)))
    return _TYPES if colouring == "type" else _TREES

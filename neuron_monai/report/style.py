"""What all pictures of a trace share: the trees' colours and numbers, and round lengths."""

import math
from typing import NamedTuple

import numpy as np

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.scale import to_scale

# All are from Okabe and Ito's palette, which colour-blind readers can tell apart.
LAYER_COLOURS = {"trace": "#f0e442", "missed": "#56b4e9", "extra": "#d55e00"}
#: For the trees, longest first. Only the longest is yellow; the others take the rest in turn.
TREE_COLOURS = ("#f0e442", "#56b4e9", "#cc79a7", "#009e73", "#e69f00", "#d55e00")

_MOST_NUMBERED = 12
#: A tree with no soma gets its number if it has this share of the longest one's cable.
_LEAST_NUMBERED = 0.03


class Look(NamedTuple):
    """How a forest is drawn. Trees are counted from 0 in the order of their roots.

    Attributes:
        longest_first: the trees.
        colour: each tree's place in `TREE_COLOURS`.
        numbered: for the larger trees, the row of the node to put the number by.
    """

    longest_first: np.ndarray
    colour: np.ndarray
    numbered: dict[int, int]


def look_of(tree: Tree) -> Look:
    """The colours and numbers of a forest's trees."""
    index, anchors = tree.tree_index, tree.roots
    lengths = np.bincount(index, to_scale(tree).edge_lengths)
    order = np.argsort(-lengths, kind="stable")
    rank = np.argsort(order)
    colour = np.where(rank == 0, 0, (rank - 1) % (len(TREE_COLOURS) - 1) + 1)
    somas = np.flatnonzero(tree.type == SOMA)[::-1]
    anchors[index[somas]] = somas
    large = (tree.type[anchors] == SOMA) | (lengths >= _LEAST_NUMBERED * lengths.max(initial=0))
    chosen = order[large[order]][:_MOST_NUMBERED].tolist()
    return Look(order, colour, {number: int(anchors[number]) for number in chosen})


def place_labels(
    points: np.ndarray, clear: np.ndarray, size: float, bounds: tuple[float, float]
) -> np.ndarray:
    """Centres for labels about `size` wide, each `clear` of its point and off the others."""
    ways = np.array([(1, -1), (-1, -1), (1, 1), (-1, 1)]) / math.sqrt(2)
    placed = np.empty((0, 2))
    for point, radius in zip(points, clear, strict=True):
        tries = np.vstack([point + ways * (radius + size * far) for far in (0.7, 1.5)])
        tries = tries.clip(size / 2, np.maximum(np.subtract(bounds, size / 2), size / 2))
        room = np.abs(tries[:, None] - np.vstack([placed, point])).max(axis=2)
        room[:, -1] *= 2.1
        placed = np.vstack([placed, tries[np.minimum(room.min(axis=1), size).argmax()]])
    return placed


def round_length(most: float) -> float:
    """The longest of 1, 2 and 5 times a power of ten that is at most `most`."""
    power = 10.0 ** math.floor(math.log10(most))
    return next((m * power for m in (5, 2) if m * power <= most), power)

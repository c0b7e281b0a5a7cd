"""The geometry of a trace, as the report draws it."""

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import Tree
from neuron_monai.morphology.branches import find_branches
from neuron_monai.morphology.comparison import TOLERANCE
from neuron_monai.morphology.subdivision import subdivide

#: A layer of the page holds about this many points at most.
MOST_DRAWN = 40_000
_MOST_SAMPLED = 2_000_000


def sampled(tree: Tree) -> Tree:
    """The tree with a node on every voxel of its cable, or fewer if that would be millions."""
    return subdivide(tree, max(1.0, tree.length / _MOST_SAMPLED))


def sections(tree: Tree, most: int) -> list[np.ndarray]:
    """The rows of each of the `most` longest branches, from its start down to its end."""
    branches = find_branches(tree)
    rows = np.lexsort((tree.ancestry()[1], branches.of_node))
    bounds = np.searchsorted(branches.of_node[rows], np.arange(len(branches.end) + 1))
    return [
        np.append(branches.start[branch], rows[bounds[branch] : bounds[branch + 1]])
        for branch in np.sort(np.argsort(-branches.length)[:most])
    ]


def drawn_rows(tree: Tree, most: int = MOST_DRAWN) -> np.ndarray:
    """The nodes along each line, with -1 after it. A huge tree loses its shortest branches."""
    runs = sections(tree, most // 4)
    stride = sum(map(len, runs)) // most + 1
    return np.array([row for run in runs for row in (*run[:-1:stride], run[-1], -1)], int)


def polylines(tree: Tree, rows: np.ndarray) -> dict[str, list[float | None]]:
    """Lists of the x, y and z of `drawn_rows`, with None between lines."""
    return {
        name: [None if row < 0 else value for row, value in zip(rows, values, strict=True)]
        for name, values in zip("xyz", tree.xyz[rows].T.round(2).tolist(), strict=True)
    }


def unmatched(tree: Tree, other: Tree) -> Tree:
    """The cable of one sampled tree that lies farther than the tolerance from another."""
    distances, _ = cKDTree(other.xyz).query(tree.xyz, distance_upper_bound=2 * TOLERANCE)
    return tree.take(distances > TOLERANCE)

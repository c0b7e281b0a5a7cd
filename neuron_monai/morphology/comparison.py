"""How well a traced tree, or a mask, agrees with the gold standard.

A score that has no value, such as a distance to an empty tree, is NaN.
"""

import math

import numpy as np
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import cKDTree

from neuron_monai.errors import NeuronError
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.morphology.tree import Tree

#: Vaa3D calls a point far from the other tree at this distance or more.
FAR = 2.0
#: Cable counts as found within this distance of the other tree.
TOLERANCE = 4.0
_STEP = 0.5
_LANDMARKS = 100
_PATH_SLACK = 0.15


def compare_trees(traced: Tree, gold: Tree, tolerance: float = TOLERANCE) -> dict[str, float]:
    """All the scores for two trees in the same units.

    >>> line = Tree.build([[0, 0, 0], [10, 0, 0]], [-1, 0])
    >>> compare_trees(Tree.build([[0, 3, 0], [10, 3, 0]], [-1, 0]), line)["esa"]
    3.0
    """
    return {
        **length_scores(traced, gold, tolerance),
        "connections": connection_score(traced, gold, tolerance),
        **spatial_distances(traced, gold),
    }


def spatial_distances(a: Tree, b: Tree) -> dict[str, float]:
    """Vaa3D's `esa` (mean distance), `dsa` (mean over the far points) and `pds` (their share)."""
    samples = _vaa3d_points(a), _vaa3d_points(b)
    if not all(map(len, samples)):
        return dict.fromkeys(("esa", "dsa", "pds"), math.nan)
    sides = distance_to_cable(samples[0], b), distance_to_cable(samples[1], a)
    far = [side[side >= FAR - 1e-9] for side in sides]
    return {
        "esa": float(np.mean([side.mean() for side in sides])),
        "dsa": float(np.mean([side.mean() for side in far if len(side)] or 0.0)),
        "pds": float(np.mean([len(f) / len(side) for f, side in zip(far, sides, strict=True)])),
    }


def length_scores(traced: Tree, gold: Tree, tolerance: float = TOLERANCE) -> dict[str, float]:
    """The shares of traced (`precision`) and gold (`recall`) cable near the other, and `f1`."""
    precision, recall = _share_near(traced, gold, tolerance), _share_near(gold, traced, tolerance)
    f1 = 2 * precision * recall / (precision + recall) if precision + recall else 0.0
    return {"precision": precision, "recall": recall, "f1": f1}


def connection_score(traced: Tree, gold: Tree, tolerance: float = TOLERANCE) -> float:
    """The share of the gold's paths that the trace follows, of those whose ends it found.

    The ends are 100 landmarks spread evenly over the gold's cable. A path is followed if the trace
    joins its ends with a length within 15% plus `tolerance`, so breaks and wrong turns both cost.
    """
    if not (traced.length and gold.length):
        return math.nan
    traced, gold = subdivide(traced, _STEP), subdivide(gold, _STEP)
    along = np.cumsum(gold.edge_lengths)
    marks = np.unique(
        np.searchsorted(along, (np.arange(_LANDMARKS) + 0.5) / _LANDMARKS * along[-1])
    )
    away, twins = cKDTree(traced.xyz).query(gold.xyz[marks])
    found = away <= tolerance
    wanted, got = _path_lengths(gold, marks[found]), _path_lengths(traced, twins[found])
    joined = np.isfinite(wanted)
    if not joined.any():
        return math.nan
    wanted, got = wanted[joined], got[joined]
    return float(np.mean(np.abs(got - wanted) <= _PATH_SLACK * wanted + tolerance))


def compare_masks(found: np.ndarray, gold: np.ndarray) -> dict[str, float]:
    """Voxel `precision`, `recall`, `dice` and `iou` of two masks; two empty masks agree fully."""
    if found.shape != gold.shape:
        raise NeuronError(f"masks of shapes {found.shape} and {gold.shape}; give two of one stack")
    ours, theirs = np.count_nonzero(found), np.count_nonzero(gold)
    both = np.count_nonzero(np.logical_and(found, gold))
    ratios = {
        "precision": (both, ours),
        "recall": (both, theirs),
        "dice": (2 * both, ours + theirs),
        "iou": (both, ours + theirs - both),
    }
    return {k: float(a / b if b else ours == theirs) for k, (a, b) in ratios.items()}


def distance_to_cable(points: np.ndarray, tree: Tree) -> np.ndarray:
    """The exact distance from each of (N, 3) `points` to the nearest edge of a tree."""
    tree = subdivide(tree, 1.0)
    spans = np.where(tree.parent[:, None] < 0, 0.0, tree.xyz[tree.parent] - tree.xyz)
    squares = np.maximum((spans**2).sum(1), 1e-18)
    index = cKDTree(tree.xyz + spans / 2)
    result = np.empty(len(points))
    for block in np.array_split(np.arange(len(points)), len(points) // 4096 + 1):
        count = 4
        while len(block):
            count = min(4 * count, len(tree))
            to_middle, edges = index.query(points[block], np.arange(count) + 1)
            offsets = points[block, None] - tree.xyz[edges]
            along = np.clip((offsets * spans[edges]).sum(2) / squares[edges], 0, 1)
            result[block] = np.linalg.norm(offsets - along[..., None] * spans[edges], axis=2).min(1)
            # No point of an edge is more than 0.5 from its middle.
            block = block[(to_middle[:, -1] - 0.5 < result[block]) & (count < len(tree))]
    return result


def _vaa3d_points(tree: Tree) -> np.ndarray:
    """floor(length + 1.5) points on each edge, its ends included."""
    rows = np.flatnonzero(tree.parent >= 0)
    counts = np.floor(tree.edge_lengths[rows] + 1.5).astype(np.int64)
    rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    share = rank / np.repeat(np.maximum(counts - 1, 1), counts)
    rows = np.repeat(rows, counts)
    return tree.xyz[rows] + share[:, None] * (tree.xyz[tree.parent[rows]] - tree.xyz[rows])


def _share_near(tree: Tree, other: Tree, tolerance: float) -> float:
    if not (tree.length and other.length):
        return 0.0
    tree = subdivide(tree, _STEP)
    rows = np.flatnonzero(tree.parent >= 0)
    middles = (tree.xyz[rows] + tree.xyz[tree.parent[rows]]) / 2
    near = distance_to_cable(middles, other) <= tolerance + 1e-9
    return float(np.average(near, weights=tree.edge_lengths[rows]))


def _path_lengths(tree: Tree, nodes: np.ndarray) -> np.ndarray:
    """The length along the cable between each pair of `nodes`; infinite between two trees."""
    rows = np.flatnonzero(tree.parent >= 0)
    edges = (tree.edge_lengths[rows] + 1e-12, (rows, tree.parent[rows]))
    graph = coo_matrix(edges, shape=(len(tree), len(tree))).tocsr()
    lengths = [csgraph.dijkstra(graph, False, a)[nodes[k + 1 :]] for k, a in enumerate(nodes)]
    return np.concatenate([np.empty(0), *lengths])

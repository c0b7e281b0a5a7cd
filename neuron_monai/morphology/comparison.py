"""How well a traced tree, or a mask, agrees with the gold standard.

A score that has no value, such as a distance to an empty tree, is NaN.
"""

import math
from typing import NamedTuple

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
#: Scoring takes about 500 bytes for each node, or voxel of cable.
MOST_CABLE = 5_000_000
_STEP = 0.5
#: The side of the cubes in which traced and gold cable are weighed against each other.
_CELL = 8.0
_LANDMARKS = 100
_PATH_SLACK = 0.15


def compare_trees(traced: Tree, gold: Tree, tolerance: float = TOLERANCE) -> dict[str, float]:
    """The scores of length, paths and distance for two trees in the same units.

    >>> line = Tree.build([[0, 0, 0], [10, 0, 0]], [-1, 0])
    >>> compare_trees(Tree.build([[0, 3, 0], [10, 3, 0]], [-1, 0]), line)["esa"]
    3.0
    """
    check_comparable(traced, "the trace")
    check_comparable(gold, "the gold tree")
    return {
        **length_scores(traced, gold, tolerance),
        "connections": connection_score(traced, gold, tolerance),
        **spatial_distances(traced, gold),
    }


def check_comparable(tree: Tree, name: object) -> None:
    """Refuse a tree that is too large to score, naming the node at fault if one is."""
    lengths = tree.edge_lengths
    if lengths.max(initial=0) > MOST_CABLE / 10:
        ends = [int(lengths.argmax()), int(tree.parent[lengths.argmax()])]
        row = max(ends, key=lambda end: np.abs(tree.xyz[end] - np.median(tree.xyz, 0)).max())
        place = ", ".join(f"{value:g}" for value in tree.xyz[row])
        raise NeuronError(
            f"{name}: node {row + 1} of the file, at {place}, lies {lengths.max():.3g} voxels from "
            f"its neighbour, over the limit of {MOST_CABLE // 10:,}; correct it, or check the units"
        )
    if max(len(tree), lengths.sum()) > MOST_CABLE:
        raise NeuronError(
            f"{name}: has {len(tree):,} nodes and {lengths.sum():,.0f} voxels of cable, and the "
            f"limit is {MOST_CABLE:,} of either; check its units, or score its trees one by one"
        )


def structure_errors(traced: Tree, gold: Tree, tolerance: float = TOLERANCE) -> dict[str, float]:
    """The faults that precision and recall do not show.

    `doubled` is the share of the traced cable that repeats other traced cable along one gold fibre.
    `merges` counts the gold trees that a traced tree follows beyond its first, and `splits` the
    traced trees that a gold tree is followed by beyond its first.
    """
    if not (traced.length and gold.length):
        return {"doubled": 0.0, "merges": 0.0, "splits": 0.0}
    ours, theirs = _Pieces.of(traced), _Pieces.of(gold)
    near, twins = ours.matched(theirs, tolerance)
    found, followers = theirs.matched(ours, tolerance)
    # Measured along the gold, a trace that zigzags or runs past a tip is no longer than the gold.
    direction = theirs.span[twins] / theirs.length[twins, None]
    beside = np.abs(((ours.middle[near] - theirs.middle[twins]) * direction).sum(1)) <= _STEP
    along = np.abs((ours.span[near] * direction).sum(1)) * beside
    cell = np.unique(theirs.middle // _CELL, axis=0, return_inverse=True)[1].ravel()
    wanted = np.bincount(cell, theirs.length)
    excess = np.bincount(cell[twins], along, len(wanted)) - wanted
    least = 2 * tolerance + _STEP
    return {
        "doubled": float(excess[excess > wanted / 2 + _STEP].sum() / traced.length),
        "merges": _extra_partners(ours.root[near], theirs.root[twins], ours.length[near], least),
        "splits": _extra_partners(
            theirs.root[found], ours.root[followers], theirs.length[found], least
        ),
    }


class _Pieces(NamedTuple):
    """A forest's cable in short pieces, each with the `root` of its tree."""

    middle: np.ndarray
    span: np.ndarray
    length: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, tree: Tree) -> "_Pieces":
        tree = subdivide(tree, _STEP)
        lengths = tree.edge_lengths
        rows = np.flatnonzero(lengths > 0)
        span = tree.xyz[tree.parent[rows]] - tree.xyz[rows]
        return cls(tree.xyz[rows] + span / 2, span, lengths[rows], tree.ancestry()[0][rows])

    def matched(self, other: "_Pieces", tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Which pieces lie near the other's, and the nearest of those to each."""
        away, twins = cKDTree(other.middle).query(
            self.middle, distance_upper_bound=tolerance + 0.01
        )
        return np.isfinite(away), twins[np.isfinite(away)]


def _extra_partners(own: np.ndarray, other: np.ndarray, lengths: np.ndarray, least: float) -> float:
    """Over all trees, the partners beyond the first with which each shares over `least` cable."""
    pairs, which = np.unique(np.column_stack([own, other]), axis=0, return_inverse=True)
    sharing = pairs[np.bincount(which.ravel(), lengths, len(pairs)) > least, 0]
    return float(len(sharing) - len(np.unique(sharing)))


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

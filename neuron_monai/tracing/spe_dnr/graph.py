"""From SPE-DNR's tracks to rooted trees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import cKDTree

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.spe_dnr.tracks import STEP_RANGE, Graph

GAP = 9.0
SMALLEST_PIECE = 3
SPUR = 2.5
LEAST_SHARE = 0.1
DOUBT = 0.8
DIM_SHARE = 0.7
NEVER_DIM = 0.65


def join(
    graph: Graph,
    rate: np.ndarray | float = 1.0,
    shortest: float = 0.0,
    root: Sequence[float] | None = None,
) -> Tree:
    """The forest of a graph, best tree first, without loops, small gaps or spurs.

    Args:
        rate: what a voxel of cable is worth at each node, from -1 to 1.
        shortest: the least worth of a tree, other than the best.
        root: x, y, z; only the tree nearest to it is kept, and is rooted there.
    """
    if not graph.steps:
        return Tree.empty()
    xyz, radius = np.array(graph.points)[:, ::-1], np.array(graph.radii)
    kinds = np.where(np.arange(len(xyz)) < graph.somas, SOMA, DENDRITE)
    parents = _parents(_spanning_forest(graph, xyz), np.array(graph.chances))
    forest = Tree.build(xyz, parents, radius, kinds)
    rate = np.broadcast_to(rate, len(xyz))
    top, _ = forest.ancestry()
    pieces = [np.flatnonzero(top == row) for row in np.flatnonzero(np.bincount(top) > 1)]
    pruned = [_pruned(forest.take(rows), rate[rows]) for rows in pieces]
    pruned = sorted((pair for pair in pruned if len(pair[0]) > 1), key=lambda pair: -pair[1])
    if not pruned or pruned[0][1] < shortest / 4:
        return Tree.empty()
    best = pruned[0][1]
    least = min(np.clip(LEAST_SHARE * best, shortest, 3 * shortest), best)
    if root is not None:
        least = shortest / 4
    trees = [_smoothed(tree) for tree, worth in pruned if worth >= least]
    if root is None:
        return Tree.concatenate([tree.rerooted(_origin(tree)).sorted() for tree in trees])
    away = [np.linalg.norm(tree.xyz - np.asarray(root), axis=1) for tree in trees]
    nearest = int(np.argmin([distance.min() for distance in away]))
    return trees[nearest].rerooted(int(away[nearest].argmin())).sorted()


def evidence(graph: Graph, image: np.ndarray, strictness: float = 0.0) -> np.ndarray:
    """Each node's `rate` for `join`: negative if the classifier doubts it or it is dim.

    Dim is judged against the bright cable, but nothing well above the noise counts as dim.
    `strictness` is from -0.5 to 0.5.
    """
    if not graph.points:
        return np.empty(0)
    doubt = DOUBT + 0.35 * strictness
    chances = np.array(graph.chances)
    brightness = ndimage.map_coordinates(image, np.array(graph.points).T, order=1)
    dim = min(DIM_SHARE * np.percentile(brightness, 90), NEVER_DIM) * 2**strictness
    sure, bright = (chances - doubt) / (1 - doubt), 3 * (brightness / max(dim, 1e-6) - 1)
    return np.clip(np.minimum(sure, bright), -1, 1)


def _matrix(pairs: np.ndarray, weights: np.ndarray, size: int) -> coo_matrix:
    """A graph in which an edge listed twice keeps its first weight."""
    pairs, first = np.unique(np.sort(pairs), axis=0, return_index=True)
    return coo_matrix((weights[first], tuple(pairs.T)), shape=(size, size))


def _spanning_forest(graph: Graph, xyz: np.ndarray) -> coo_matrix:
    """Tracks first, then their meetings, then jumps from a free end: a loop loses its weakest."""
    traced = np.array(graph.steps + graph.meetings)
    piece = csgraph.connected_components(_matrix(traced, np.ones(len(traced)), len(xyz)), False)[1]
    worthy = np.bincount(piece)[piece] >= SMALLEST_PIECE
    ends = np.flatnonzero((np.bincount(traced.ravel(), minlength=len(xyz)) == 1) & worthy)
    near = cKDTree(xyz).query_ball_point(xyz[ends], GAP)
    jumps = [(end, node) for end, nodes in zip(ends, near, strict=True) for node in nodes]
    for soma in range(graph.somas):
        touching = np.linalg.norm(xyz[ends] - xyz[soma], axis=1) < graph.radii[soma] + GAP
        jumps += [(end, soma) for end in ends[touching]]
    jumps = [(a, b) for a, b in jumps if piece[a] != piece[b] and (worthy[b] or b < graph.somas)]
    pairs = np.array(graph.steps + graph.meetings + jumps)
    rank = np.repeat([1, 2, 3], [len(graph.steps), len(graph.meetings), len(jumps)])
    weights = 1000 * rank + np.linalg.norm(xyz[pairs[:, 0]] - xyz[pairs[:, 1]], axis=1)
    return csgraph.minimum_spanning_tree(_matrix(pairs, weights, len(xyz)))


def _parents(edges: coo_matrix, chances: np.ndarray) -> np.ndarray:
    """Each node's parent, searching outward from the surest node of its tree."""
    piece = csgraph.connected_components(edges, False)[1]
    ranked = np.argsort(-chances, kind="stable")
    roots = ranked[np.unique(piece[ranked], return_index=True)[1]]
    found = csgraph.dijkstra(edges, False, roots, True, unweighted=True, min_only=True)
    return np.maximum(found[1], -1)


def _pruned(tree: Tree, rate: np.ndarray) -> tuple[Tree, float]:
    """A tree without the branches that do not pay, and its worth: length times `rate`, summed.

    A side branch must also pay for getting clear of the fibre that it leaves.
    """
    order = np.argsort(tree.ancestry()[1], kind="stable")
    tree, rate = tree.take(order), rate[order]
    # No edge earns for more than a step, for a jump or a soma's inside is no evidence.
    worth = np.minimum(tree.edge_lengths, STEP_RANGE[1]) * rate
    children: list[list[int]] = [[] for _ in order]
    keep = np.ones(len(tree), bool)
    for node in reversed(range(len(tree))):
        toll = SPUR + tree.radius[node] / (3 if tree.type[node] == SOMA else 1)
        for rank, child in enumerate(sorted(children[node], key=lambda row: -worth[row])):
            keep[child] = worth[child] > (toll if rank or tree.type[node] == SOMA else 0)
            worth[node] += keep[child] * worth[child]
        if node:
            children[tree.parent[node]].append(node)
    for node in range(1, len(tree)):
        keep[node] &= keep[tree.parent[node]]
    return tree.take(keep), float(worth[0])


def _smoothed(tree: Tree) -> Tree:
    """Move each node between two others half way to their middle."""
    rows = np.flatnonzero(tree.parent >= 0)
    child = np.zeros(len(tree), int)
    child[tree.parent[rows]] = rows
    rows = rows[tree.child_counts[rows] == 1]
    rows = rows[(tree.type[[rows, child[rows], tree.parent[rows]]] != SOMA).all(0)]
    xyz = tree.xyz.copy()
    xyz[rows] = (2 * xyz[rows] + xyz[child[rows]] + xyz[tree.parent[rows]]) / 4
    return replace(tree, xyz=xyz)


def _origin(tree: Tree) -> int:
    """The largest soma, or with none the thickest free end."""
    somas = np.flatnonzero(tree.type == SOMA)
    rows = somas if len(somas) else tree.tips
    return int(rows[tree.radius[rows].argmax()])

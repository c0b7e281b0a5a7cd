"""From SPE-DNR's tracks to rooted trees."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import cKDTree

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.spe_dnr_tracks import Graph

GAP = 9.0
SMALLEST_PIECE = 3
SPUR = 2.5


def join(graph: Graph, shortest: float = 0.0, root: Sequence[float] | None = None) -> Tree:
    """The forest of a graph, longest tree first, without loops, small gaps or spurs.

    Args:
        shortest: the least length of a tree, other than the longest.
        root: x, y, z; only the tree nearest to it is kept, and is rooted there.
    """
    if not graph.steps:
        return Tree.empty()
    xyz, radius = np.array(graph.points)[:, ::-1], np.array(graph.radii)
    kinds = np.where(np.arange(len(xyz)) < graph.somas, SOMA, DENDRITE)
    forest = Tree.build(xyz, _parents(_spanning_forest(graph, xyz), radius), radius, kinds)
    forest = forest.take((forest.parent >= 0) | (forest.child_counts > 0))
    trees = [_smoothed(_without_spurs(tree)) for tree in forest.split()]
    trees.sort(key=lambda tree: -tree.length)
    trees = trees[:1] + [tree for tree in trees[1:] if tree.length >= shortest]
    if root is None:
        return Tree.concatenate([tree.rerooted(_origin(tree)).sorted() for tree in trees])
    away = [np.linalg.norm(tree.xyz - np.asarray(root), axis=1) for tree in trees]
    best = int(np.argmin([distance.min() for distance in away]))
    return trees[best].rerooted(int(away[best].argmin())).sorted()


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


def _parents(edges: coo_matrix, radius: np.ndarray) -> np.ndarray:
    """Each node's parent, searching outward from the thickest node of its tree."""
    piece = csgraph.connected_components(edges, False)[1]
    by_radius = np.argsort(-radius, kind="stable")
    roots = by_radius[np.unique(piece[by_radius], return_index=True)[1]]
    found = csgraph.dijkstra(edges, False, roots, True, unweighted=True, min_only=True)
    return np.maximum(found[1], -1)


def _without_spurs(tree: Tree) -> Tree:
    """Drop the side branches that end within, or barely outside, the fibre that they leave."""
    tree = tree.sorted()
    edge, height = tree.edge_lengths, np.zeros(len(tree))
    heir = np.full(len(tree), -1)
    for node in range(len(tree) - 1, 0, -1):
        above = tree.parent[node]
        if height[node] + edge[node] >= height[above]:
            height[above], heir[above] = height[node] + edge[node], node
    keep = np.ones(len(tree), bool)
    for node in range(1, len(tree)):
        above = tree.parent[node]
        long_enough = height[node] + edge[node] > tree.radius[above] + SPUR
        keep[node] = keep[above] and (heir[above] == node or long_enough)
    return tree.take(keep)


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

"""From the chosen forest to a `Tree`: its roots, its tips, smooth paths, and its near misses."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.default.candidates import Candidates
from neuron_monai.tracing.default.graph import Graph

#: What was left out is reported if it is at least this likely, and this many nodes long.
NEAR_MISS = 0.15
_SHORTEST_MISS = 6
_ROOT_REACH = 40.0
_SOUND_TREE = 0.8


def as_tree(graph: Graph) -> Tree:
    """Parents first. With no soma, the root is the end of the thickest long fibre.

    That is most likely the way to the soma, and is never a spine.
    """
    graph = _trimmed(graph)
    nodes = graph.nodes
    mean = graph.rooted.along(np.column_stack([nodes["width"], graph.points]), _ROOT_REACH)[1]
    # The end of a long fibre lies far from the centre of the cable behind it; a twig's does not.
    girth = mean[:, 0] * np.linalg.norm(graph.points - mean[:, 1:], axis=1)
    rooted = graph.hung_from(np.lexsort((-girth, graph.degree > 1, ~nodes["soma"])))
    kind = np.where(nodes["soma"], SOMA, DENDRITE)
    radius = np.where(nodes["soma"], nodes["radius"], _median_along(graph))
    tree = Tree.build(nodes["xyz"], rooted.parent, radius, kind)
    fibre, top = nodes["fibre"], rooted.top
    # The scorer sees only so far, and a tree that is doubtful throughout may be none at all.
    whole = np.bincount(top, fibre)[top] / np.bincount(top)[top]
    confidence = np.minimum(fibre, fibre[rooted.above]) * rooted.chance
    confidence = confidence * np.minimum(whole / _SOUND_TREE, 1)
    return _smoothed(replace(tree, confidence=confidence).take(rooted.order))


def worth_a_look(candidates: Candidates, kept: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """`Tree.rejected`: the best link left between each two trees, and the cable nearly kept."""
    graph, offers = candidates.graph, candidates.rejected
    xyz, chosen = graph.nodes["xyz"], graph.with_links(linked)
    offers = offers[offers[:, 6] >= NEAR_MISS]
    offers = offers[np.argsort(-offers[:, 6], kind="stable")]
    ends = KDTree(xyz).query(offers[:, :6].reshape(-1, 3))[1].reshape(-1, 2)
    trees = np.sort(chosen.rooted.top[ends], axis=1)
    apart = kept[ends].all(1) & (trees[:, 0] != trees[:, 1])
    best = np.unique(trees[apart] @ [len(graph), 1], return_index=True)[1]

    # Each piece that was pruned off the forest, from where it leaves to its farthest node.
    rest = Graph(
        graph.nodes, graph.edges[~kept[graph.edges].any(1)], np.ones(len(graph)), graph.scale
    )
    border = graph.edges[kept[graph.edges].sum(1) == 1]
    outer, inner = np.where(kept[border[:, :1]], border[:, ::-1], border).T
    piece = rest.hung_from(np.r_[outer, np.arange(len(graph))]).top
    size = np.bincount(piece, minlength=len(graph))
    chance = np.bincount(piece, graph.nodes["fibre"], len(graph)) / np.maximum(size, 1)
    ranks = np.argsort(np.linalg.norm(xyz - xyz[piece], axis=1), kind="stable")
    farthest = np.zeros(len(graph), np.int64)
    farthest[piece[ranks]] = ranks
    missed = np.column_stack([xyz[inner], xyz[farthest[outer]], chance[outer]])
    likely = (size[outer] >= _SHORTEST_MISS) & (chance[outer] >= NEAR_MISS)
    loops = _other_ways(candidates.opened, xyz[kept])
    return np.vstack([offers[apart][best], missed[likely], loops])


def _other_ways(opened: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Of the opened links between nodes at `xyz`, the strongest in each place."""
    opened = opened[opened[:, 6] >= NEAR_MISS]
    away = KDTree(xyz).query(opened[:, :6].reshape(-1, 3), distance_upper_bound=1.5)[0]
    opened = opened[np.isfinite(away).reshape(-1, 2).all(1)]
    opened = opened[np.argsort(-opened[:, 6], kind="stable")]
    near = KDTree(opened[:, :3] + opened[:, 3:6]).query_pairs(12, output_type="ndarray")
    return np.delete(opened, near[:, 1], axis=0)


def _trimmed(graph: Graph) -> Graph:
    """End each fibre at the centre of its rounded end: the crest runs on to the surface."""
    nodes, run = graph.nodes, graph.runs()
    size = np.bincount(run)[run]
    tips = np.flatnonzero((graph.degree == 1) & ~nodes["soma"])
    left = np.zeros(len(graph))
    left[tips] = np.minimum(
        graph.rooted.along(nodes["width"][:, None], 2.0)[1][tips, 0], size[tips] / 3
    )
    kept = np.ones(len(graph), bool)
    edges = np.vstack([graph.edges, graph.edges[:, ::-1]])
    while len(steps := edges[(left[edges[:, 0]] > 1) & kept[edges].all(1)]):
        kept[steps[:, 0]] = False
        span = np.linalg.norm(nodes["xyz"][steps[:, 0]] - nodes["xyz"][steps[:, 1]], axis=1)
        left[steps[:, 1]] = np.where(graph.degree[steps[:, 1]] == 2, left[steps[:, 0]] - span, 0)
    return graph.take(kept)


def _median_along(graph: Graph) -> np.ndarray:
    """Radii with their outliers, as at forks and in noise, held near those along the fibre."""
    radius = np.log(np.maximum(graph.nodes["radius"], 0.5))
    radius = np.where(graph.nodes["soma"], 0.7, radius)
    usual = graph.rooted.along(radius[:, None], 3.0)[1][:, 0]
    return np.exp(np.clip(radius, usual - 0.3, usual + 0.3))


def _smoothed(tree: Tree) -> Tree:
    """Take the voxel grid's staircase out of the paths, and the noise out of the radii."""
    inner = (tree.child_counts == 1) & (tree.parent >= 0)
    child = np.zeros(len(tree), np.int64)
    child[tree.parent[tree.parent >= 0]] = np.flatnonzero(tree.parent >= 0)
    short = (tree.edge_lengths < 4) & (tree.type[tree.parent] != SOMA)
    rows = np.flatnonzero(inner & short & short[child])
    values = np.column_stack([tree.xyz, tree.radius])
    for _ in range(4):
        values[rows] = values[rows] / 2 + (values[tree.parent[rows]] + values[child[rows]]) / 4
    return replace(tree, xyz=values[:, :3], radius=values[:, 3])

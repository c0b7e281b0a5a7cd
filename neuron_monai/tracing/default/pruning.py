"""The best forest within a graph: the one whose cable is likeliest, less the cost of its parts."""

import numpy as np
from numba import njit

from neuron_monai.tracing.default.graph import Graph
from neuron_monai.tracing.default.somas import SURE_SOMA

# What a stem pays for each voxel from the soma's centre, so that a crumb on its surface is none.
_SPOKE = 0.15


def best_forest(
    graph: Graph, threshold: float, branch: float, tree: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes are kept, and which keep the edge to their parent in `graph.rooted`.

    Each voxel of cable earns its probability less `threshold`, each side branch costs `branch`,
    and each tree with no soma costs `tree`. The best is found exactly, so a lower threshold never
    gives less cable.
    """
    rooted, soma = graph.rooted, graph.nodes["soma"]
    fibre, stem = graph.nodes["fibre"], soma[rooted.above]
    # Never so much that a stem would rather be a tree by itself.
    spoke = np.minimum(_SPOKE * rooted.length, 0.8 * max(tree - branch, 0))
    profit = np.where(stem, -spoke, np.maximum(rooted.length, 1) * (fibre - threshold))
    profit = np.where(soma, tree + fibre - SURE_SOMA, profit)
    return _best_subtrees(rooted.order, rooted.parent, profit, branch, tree)


def pruned(graph: Graph, threshold: float, branch: float, tree: float) -> Graph:
    """The `best_forest` by itself."""
    kept, linked = best_forest(graph, threshold, branch, tree)
    return graph.with_links(linked).take(kept)


@njit(cache=True)
def _best_subtrees(
    order: np.ndarray,
    parent: np.ndarray,
    profit: np.ndarray,
    branch: float,
    tree: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The forest of greatest profit, when each tree costs `tree` and each side branch `branch`.

    Returns which nodes are kept, and which keep the link to their parent.
    """
    count = len(parent)
    # The best that a node's subtree can earn with the node kept, and with it dropped.
    with_node, without = profit.copy(), np.zeros(count)
    heir, lead = np.full(count, -1), np.zeros(count)
    gain = np.zeros(count)
    for node in order[::-1]:
        with_node[node] += lead[node]
        apart = max(without[node], with_node[node] - tree)
        up = parent[node]
        if up < 0:
            continue
        gain[node] = with_node[node] - apart
        without[up] += apart
        with_node[up] += apart + max(float(gain[node]) - branch, 0.0)
        # One child continues the fibre and pays for no branch.
        saved = min(float(gain[node]), branch)
        if saved > lead[up] or (saved == branch and gain[node] > gain[heir[up]]):
            heir[up], lead[up] = node, saved
    kept, linked = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for node in order:
        up = parent[node]
        linked[node] = up >= 0 and kept[up] and (heir[up] == node or gain[node] > branch)
        kept[node] = linked[node] or with_node[node] - tree > without[node]
    return kept, linked

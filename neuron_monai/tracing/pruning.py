"""Keeping the cable whose evidence pays for its length."""

import numpy as np
from numba import njit

from neuron_monai.tracing.cable import Cable

#: What a voxel of cable costs, in evidence; a sure fibre of ordinary brightness brings about 0.8.
TOLL = 0.15
#: What a voxel of a bridged gap costs.
GAP_TOLL = 0.25
#: What a side branch costs besides its length.
BRANCH = 1.5
#: What a tree must earn to stand alone.
TREE = 12.0
#: Trees that earn less than this share of the best must also be as sure as `SURE`.
MINOR = 0.15
SURE = 0.5


def prune(cable: Cable, strictness: float = 1.0) -> None:
    """Cut the forest down to the subtrees of greatest profit. `strictness` scales every cost."""
    order, parent = cable.orient(_root_order(cable))
    if not len(order):
        return
    above = np.where(parent < 0, np.arange(len(parent)), parent)
    length = np.linalg.norm(cable.xyz - cable.xyz[above], axis=1)
    seen = np.minimum(length, 2.0)
    worth = cable.worth
    profit = seen * (worth - TOLL * strictness)
    toll = (length - seen) * GAP_TOLL * strictness
    profit[cable.soma] = 0.6 * TREE * strictness
    kept, linked = _best_subtrees(
        order, parent, profit, toll, BRANCH * strictness, TREE * strictness
    )
    for node in order[(parent[order] >= 0) & ~linked[order]].tolist():
        cable.cut(node, parent[node])
    piece = cable.pieces()
    earned = np.bincount(piece, profit * kept)
    sureness = np.bincount(piece, seen * worth * kept) / np.maximum(
        np.bincount(piece, seen * kept), 1
    )
    doubtful = (earned < MINOR * earned.max()) & (sureness < SURE * strictness**0.5)
    for node in np.flatnonzero(doubtful[piece] & kept).tolist():
        cable.isolate(node)


def _root_order(cable: Cable) -> np.ndarray:
    order = np.lexsort((-cable.worth, ~cable.soma))
    return order[cable.degree[order] > 0]


@njit(cache=True)
def _best_subtrees(
    order: np.ndarray,
    parent: np.ndarray,
    profit: np.ndarray,
    toll: np.ndarray,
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
        gain[node] = with_node[node] - toll[node] - apart
        without[up] += apart
        with_node[up] += apart + max(gain[node] - branch, 0.0)
        # One child continues the fibre and pays for no branch.
        saved = min(gain[node], branch)
        if saved > lead[up] or (saved == branch and gain[node] > gain[heir[up]]):
            heir[up], lead[up] = node, saved
    kept, linked = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for node in order:
        up = parent[node]
        linked[node] = up >= 0 and kept[up] and (heir[up] == node or gain[node] > branch)
        kept[node] = linked[node] or with_node[node] - tree > without[node]
    return kept, linked

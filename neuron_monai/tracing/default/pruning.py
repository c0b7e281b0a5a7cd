"""Keeping the cable whose evidence pays for its length."""

from typing import NamedTuple

import numpy as np
from numba import njit

from neuron_monai.tracing.default.cable import Cable
from neuron_monai.tracing.default.worth import Norms

#: What a voxel of cable costs, as a share of the worth of the stack's sure fibres.
TOLL = 0.45
#: What each unit of `Norms.clutter` above 1 adds to that share.
CLUTTER_TOLL = 0.05
#: The most that a voxel can lose, so that a weak stretch does not cut off a sure branch.
LOSS = 0.1
#: What a voxel of a bridged gap costs.
GAP = 0.15
#: What a side branch costs besides its length.
BRANCH = 0.5
#: How much dearer gaps and branches are for each unit of `Norms.clutter` above 1.
CLUTTER_RATE = 0.3
#: What a tree must earn to stand alone.
TREE = 8.0
#: The share of that which a stem must earn to leave a soma.
STEM = 0.7
#: A tree that earns less than this share of the best must have `SURE` of a sure fibre's worth.
MINOR = 0.3
SURE = 0.85
#: A large limb with less than this share of that worth is another cell's, or clutter.
STRANGER = 0.8
# Before gaps are bridged: what a voxel may yet gain, and what a side branch and a piece cost.
# A piece must cost more than a branch, or every fork would fall apart.
_HOPE = 0.15
_TWIG = 0.2
_CRUMB = 0.4
_TRUNK = 20.0


class Prices(NamedTuple):
    """What cable costs in one stack, in units of worth; and the worth that a minor tree needs."""

    voxel: float
    gap: float
    branch: float
    tree: float
    sure: float

    @classmethod
    def of(cls, norms: Norms, strictness: float = 1.0) -> "Prices":
        """The more clutter, the likelier that a twig or a dot beside a fibre is chance."""
        excess = norms.clutter - 1
        toll = (TOLL + CLUTTER_TOLL * excess) * norms.strength * strictness**0.4
        rate = strictness * (1 + CLUTTER_RATE * excess)
        sure = SURE * norms.strength * strictness**0.2
        return cls(toll, GAP * rate, BRANCH * rate, TREE * strictness, sure)


def promising(
    parent: np.ndarray, worth: np.ndarray, prices: Prices
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes of a skeleton, parents first, might pay once joined; and which of their links."""
    profit = np.maximum(worth - prices.voxel + _HOPE, -LOSS / 2, dtype=np.float64)
    skeleton = np.arange(len(parent)), parent, profit, 0 * profit
    kept, linked = _best_subtrees(*skeleton, _TWIG, _CRUMB)
    # A weak stretch between two large pieces stays too: it may be longer than any gap.
    trunks = _best_subtrees(*skeleton, 0.8 * _TRUNK, _TRUNK)
    return kept | trunks[0], linked | trunks[1]


def prune(cable: Cable, prices: Prices) -> None:
    """Cut the forest down to the subtrees of greatest profit."""
    order, parent = cable.orient(_root_order(cable))
    linked = _paying_links(cable, order, parent, prices)
    for node in np.flatnonzero((parent >= 0) & ~linked).tolist():
        cable.cut(node, parent[node])
    cable.live &= cable.degree > 0


def _paying_links(
    cable: Cable, order: np.ndarray, parent: np.ndarray, prices: Prices
) -> np.ndarray:
    above = np.where(parent < 0, np.arange(len(parent)), parent)
    length = np.linalg.norm(cable.xyz - cable.xyz[above], axis=1)
    seen = np.minimum(length, 2.0)
    profit = seen * np.maximum(cable.worth - prices.voxel, -LOSS)
    profit[cable.soma] = 0.6 * prices.tree
    toll = prices.gap * np.maximum(length - seen - cable.radius - cable.radius[above], 0)
    # Less than a tree, so that no stem does better to stand alone.
    toll[cable.soma[above]] = min(STEM * prices.tree, prices.tree - 2 * prices.branch)
    kept, linked = _best_subtrees(order, parent, profit, toll, prices.branch, prices.tree)
    deficit = kept * seen * (STRANGER * prices.sure - np.maximum(cable.worth, prices.voxel - LOSS))
    linked &= ~_strangers(order, parent, linked, deficit, prices.tree)
    top = _tops(order, parent, linked)
    earned, worth, size = (np.bincount(top, kept * a) for a in (profit, seen * cable.worth, seen))
    doubtful = (earned < MINOR * earned.max(initial=0)) & (worth < prices.sure * size)
    return linked & ~doubtful[top]


@njit(cache=True)
def _strangers(
    order: np.ndarray, parent: np.ndarray, linked: np.ndarray, deficit: np.ndarray, least: float
) -> np.ndarray:
    """The nodes whose subtrees sum to a `deficit` above `least`, and above that of any in them."""
    total, worst = deficit.copy(), np.full(len(parent), least)
    for node in order[::-1]:
        if linked[node]:
            total[parent[node]] += total[node]
            worst[parent[node]] = max(worst[parent[node]], worst[node], total[node])
    cut, beyond = np.zeros(len(parent), np.bool_), np.zeros(len(parent), np.bool_)
    for node in order:
        beyond[node] = linked[node] and beyond[parent[node]]
        if not beyond[node] and total[node] > worst[node]:
            cut[node] = beyond[node] = True
    return cut


@njit(cache=True)
def _tops(order: np.ndarray, parent: np.ndarray, linked: np.ndarray) -> np.ndarray:
    top = np.arange(len(parent))
    for node in order:
        if linked[node]:
            top[node] = top[parent[node]]
    return top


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

"""Depth-first order, in which simulators expect the rows of an SWC file."""

import numpy as np

from neuron_monai.morphology.tree import Tree


def depth_first(tree: Tree) -> Tree:
    """The same forest with each subtree in one run of rows. Siblings and roots keep their order.

    >>> fork = Tree.build(np.zeros((4, 3)), [-1, 0, 0, 1])
    >>> depth_first(fork).parent.tolist()
    [-1, 0, 1, 0]
    """
    end = len(tree)
    following = _following(tree.parent)
    if (following[:end] == np.arange(1, end + 1)).all():
        return tree
    # Each node's distance from the end of the walk, by pointer doubling.
    left = (np.arange(end + 1) < end).astype(np.int64)
    for _ in range(end.bit_length()):
        left, following = left + left[following], following[following]
    return tree.take(np.argsort(-left[:end]))


def _following(parent: np.ndarray) -> np.ndarray:
    """The row that a walk visits after each; one more row stands for its end."""
    end = len(parent)
    rows = np.argsort(parent, kind="stable")
    same = parent[rows[1:]] == parent[rows[:-1]]
    sibling, child = np.full(end + 1, end), np.full(end + 1, end)
    sibling[rows[:-1][same]] = rows[1:][same]
    eldest = np.concatenate([rows[:1], rows[1:][~same]])
    eldest = eldest[parent[eldest] >= 0]
    child[parent[eldest]] = eldest
    # After a tip comes the next sibling of the nearest ancestor that has one.
    above = np.append(np.where(parent < 0, end, parent), end)
    turn = np.where(sibling < end, np.arange(end + 1), above)
    while not np.array_equal(further := turn[turn], turn):
        turn = further
    return np.where(child < end, child, sibling[turn])

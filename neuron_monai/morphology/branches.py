"""A forest as its branches: the unbranched runs of cable between somas, roots, forks and tips."""

from typing import NamedTuple

import numpy as np

from neuron_monai.morphology.tree import SOMA, Tree, sum_to_root


class Branches(NamedTuple):
    """The branches of a forest, parents first.

    Attributes:
        start: (B,) the row of the node that each branch leaves.
        end: (B,) the row of its last node.
        parent: (B,) the branch that ends at its start, or -1.
        length: (B,) along the cable.
        of_node: (N,) the branch of the edge from each node to its parent; -1 for a root.
        along: (N,) each node's distance from the start of that branch.
    """

    start: np.ndarray
    end: np.ndarray
    parent: np.ndarray
    length: np.ndarray
    of_node: np.ndarray
    along: np.ndarray


def find_branches(tree: Tree, stops: np.ndarray | None = None) -> Branches:
    """Cut a forest at its roots, somas and forks, and at the nodes of the mask `stops`."""
    root, edges = tree.parent < 0, tree.edge_lengths
    cut = root | (tree.child_counts != 1) | (tree.type == SOMA)
    if stops is not None:
        cut |= stops
    first, along = sum_to_root(np.where(root | cut[tree.parent], -1, tree.parent), edges)
    along = along + edges[first]
    end = np.flatnonzero(cut & ~root)
    if not (tree.parent < np.arange(len(tree))).all():
        end = end[np.argsort(tree.ancestry()[1][end], kind="stable")]
    number = np.full(len(tree), -1)
    number[first[end]] = np.arange(len(end))
    of_node, start = number[first], tree.parent[first[end]]
    return Branches(start, end, of_node[start], along[end], of_node, along)


def best_of_each(group: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The index of the highest score in each group that has a member, by rising group."""
    order = np.lexsort((-score, group))
    return order[np.unique(group[order], return_index=True)[1]]


def rooted_at_somas(tree: Tree) -> Tree:
    """The forest with each tree that has a soma rooted there. Rows keep their places."""
    somas = np.flatnonzero(tree.type == SOMA)
    top = tree.ancestry()[0][somas]
    astray = tree.type[top] != SOMA
    somas, top = somas[astray], top[astray]
    return tree.rerooted(somas[best_of_each(top, tree.radius[somas])]) if len(somas) else tree


def path_distances(tree: Tree) -> np.ndarray:
    """(N,) each node's distance from its root, along the cable."""
    return sum_to_root(tree.parent, tree.edge_lengths)[1]

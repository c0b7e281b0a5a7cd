"""The edits of a forest, as functions that leave their input as it was."""

from dataclasses import replace

import numpy as np

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.proofreading.grafting import without_edges
from neuron_monai.proofreading.spots import nearest_above, nearest_spots, node_at, subtree

#: A cut takes out an edge up to this long, or a short piece of a longer one.
_LONGEST_CUT = 4.0
_ON_CABLE = 1.5


def remove(tree: Tree, edges: np.ndarray, nodes: np.ndarray | None = None) -> tuple[Tree, Tree]:
    """The forest without some edges and nodes (masks), and the cable that went.

    A node that is left with no edge goes too, unless it is a soma.
    """
    nodes = np.zeros(len(tree), bool) if nodes is None else nodes
    edges = (edges | nodes | nodes[tree.parent]) & (tree.parent >= 0)
    touched = edges | nodes
    touched[tree.parent[edges]] = True
    gone = without_edges(tree, np.flatnonzero(~edges)).take(touched)
    rest = without_edges(tree, np.flatnonzero(edges))
    bare = touched & (rest.parent < 0) & (rest.child_counts == 0) & (rest.type != SOMA)
    rest = rest.take(~(bare | nodes))
    if tree.rejected is not None:
        # A link to cable that is gone would come back as a fibre that was missed.
        ends = tree.rejected[:, :6].reshape(-1, 3)
        lost = nearest_spots(gone, ends, _ON_CABLE).distance
        near = np.isfinite(lost)
        near[near] = lost[near] < nearest_spots(rest, ends[near], _ON_CABLE).distance
        rest = replace(rest, rejected=tree.rejected[~near.reshape(-1, 2).any(axis=1)])
    return rest, replace(gone, confidence=None, rejected=None)


def branch_at(tree: Tree, row: int) -> np.ndarray:
    """The mask of the edges from the fork or soma above an edge down to the tips.

    A free end that happens to hold the root is a branch too, and ends at the first fork.
    """
    firsts = section_starts(tree)
    above = tree.parent[firsts[row]]
    if tree.child_counts[above] > 1 or tree.type[above] == SOMA:
        return subtree(tree, firsts[row])
    return firsts == firsts[row]


def subtree_at(tree: Tree, row: int, xyz: np.ndarray) -> np.ndarray:
    """The mask of the nodes beyond the fork or soma above a point; at the root, of its tree."""
    root, first = tree.ancestry()[0][row], section_starts(tree)[row]
    free_end = tree.parent[first] == root and tree.child_counts[root] == 1
    return subtree(tree, root if free_end or np.linalg.norm(tree.xyz[root] - xyz) <= 1 else first)


def section_starts(tree: Tree) -> np.ndarray:
    """For each edge, the first edge of its unbranched stretch."""
    stops = (tree.child_counts != 1) | (tree.type == SOMA) | (tree.parent < 0)
    return nearest_above(tree, stops[tree.parent])


def cut(tree: Tree, row: int, xyz: np.ndarray) -> Tree:
    """The forest parted at a point on the edge of `row`."""
    span = tree.xyz[tree.parent[row]] - tree.xyz[row]
    if (length := float(np.linalg.norm(span))) > _LONGEST_CUT:
        start = tree.xyz[row]
        along = np.clip(np.linalg.norm(xyz - start), 1, length - 1)
        tree, _ = node_at(tree, start + span * (along + 0.75) / length)
        tree, row = node_at(tree, start + span * (along - 0.75) / length)
    return remove(tree, np.arange(len(tree)) == row)[0]


def with_soma(tree: Tree, node: int, radius: float) -> Tree:
    """The forest with `node` as the root and the only soma of its tree."""
    top, _ = tree.ancestry()
    old = (top == top[node]) & (tree.type == SOMA)
    fibres = (top == top[node]) & ~old
    types, radii = np.where(old, DENDRITE, tree.type), tree.radius.copy()
    if fibres.any():
        radii[old] = np.minimum(radii[old], np.median(radii[fibres]))
    types[node], radii[node] = SOMA, radius
    return replace(tree, type=types, radius=radii).rerooted(node)


def retyped(tree: Tree, nodes: np.ndarray, type: int) -> Tree:
    """The forest with the fibres of a mask given an SWC type."""
    return replace(tree, type=np.where(nodes & (tree.type != SOMA), type, tree.type))


def confirmed(tree: Tree, edges: np.ndarray) -> Tree:
    """The forest with no doubt left about the edges of a mask."""
    if tree.confidence is None:
        return tree
    return replace(tree, confidence=np.where(edges, 1.0, tree.confidence))


def without_link(tree: Tree, ends: np.ndarray, reach: float) -> Tree:
    """The forest without the rejected links whose ends are within `reach` of two points."""
    if tree.rejected is None:
        return tree
    links = tree.rejected[:, :6].reshape(-1, 2, 3)
    away = [np.linalg.norm(links - pair, axis=2).max(axis=1) for pair in (ends, ends[::-1])]
    return replace(tree, rejected=tree.rejected[np.minimum(*away) > reach])

"""Joining the traces of overlapping parts, so that a fibre over a face is one fibre."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from neuron_monai.morphology import SOMA, Tree

#: Two traces of one fibre lie within this many voxels of each other.
_MATCH = 4.0
#: Fewer nodes than this, left alone by a cut, are a scrap of what the other side has.
_SCRAP = 5


class Piece(NamedTuple):
    """The nodes of a trace that lie in a box.

    Attributes:
        ends: the row of the inner node of each edge that left the box.
        beyond: (N, 3) where each such edge led.
        rooted: which nodes were roots before the cut.
    """

    tree: Tree
    ends: np.ndarray
    beyond: np.ndarray
    rooted: np.ndarray


def cut_out(tree: Tree, box: np.ndarray) -> Piece:
    """What of `tree` lies between the two corners (x, y, z) of `box`."""
    inside = ((tree.xyz >= box[0]) & (tree.xyz < box[1])).all(1)
    child = np.flatnonzero((tree.parent >= 0) & (inside != inside[tree.parent]))
    inner, outer = np.where(inside[child], [child, tree.parent[child]], [tree.parent[child], child])
    rows = np.cumsum(inside) - 1
    return Piece(tree.take(inside), rows[inner], tree.xyz[outer], (tree.parent < 0)[inside])


def stitch(pieces: Sequence[Piece]) -> Tree:
    """One forest of the pieces of boxes that do not overlap. It has no loop, and no shared soma."""
    forest = Tree.concatenate([piece.tree for piece in pieces])
    if not len(forest):
        return forest
    starts = np.cumsum([0] + [len(piece.tree) for piece in pieces])
    child = np.flatnonzero(forest.parent >= 0)
    edges = np.concatenate([[child, forest.parent[child]], _seams(forest, pieces, starts).T], 1)
    tree = connected_components(_graph(edges, len(forest)), directed=False)[1]
    soma = forest.type == SOMA
    # The soma; or else the thickest of the tips that the parts chose; or else any tip.
    tip = np.bincount(edges.ravel(), minlength=len(forest)) <= 1
    chosen = np.concatenate([piece.rooted for piece in pieces])
    ends = np.flatnonzero(soma | tip)
    ends = ends[np.lexsort((-forest.radius[ends], ~chosen[ends], ~soma[ends]))]
    roots = ends[np.unique(tree[ends], return_index=True)[1]]
    roots = roots[np.bincount(tree)[tree[roots]] >= np.where(soma[roots], 2, _SCRAP)]
    # One search from a node above all the roots hangs every tree.
    top = len(forest)
    edges = np.concatenate([edges, [np.full(len(roots), top), roots]], 1)
    order, parent = breadth_first_order(_graph(edges, top + 1), top, directed=False)
    parent = np.where((parent < 0) | (parent == top), -1, parent)[:top].astype(np.int64)
    return replace(forest, parent=parent).take(order[1:])


def _graph(edges: np.ndarray, count: int) -> coo_array:
    return coo_array((np.ones(edges.shape[1], bool), edges.astype(np.int32)), (count, count))


def _seams(forest: Tree, pieces: Sequence[Piece], starts: np.ndarray) -> np.ndarray:
    """(N, 2) links: from each cut end to the node, in another piece, nearest to where it led."""
    ends = np.concatenate(
        [piece.ends + start for piece, start in zip(pieces, starts, strict=False)]
    )
    beyond = np.concatenate([piece.beyond for piece in pieces])
    away, match = np.full(len(ends), np.inf), np.zeros(len(ends), np.int64)
    for piece, start in zip(pieces, starts, strict=False):
        if len(xyz := piece.tree.xyz):
            near = ((beyond >= xyz.min(0) - _MATCH) & (beyond <= xyz.max(0) + _MATCH)).all(1)
            rows = np.flatnonzero(near & ((ends < start) | (ends >= start + len(xyz))))
            distance, node = KDTree(xyz).query(beyond[rows], distance_upper_bound=_MATCH)
            better = distance < away[rows]
            away[rows[better]], match[rows[better]] = distance[better], node[better] + start
    top, _ = forest.ancestry()
    somas = set(top[forest.type == SOMA].tolist())
    leader: dict[int, int] = {}

    def find(node: int) -> int:
        tree = int(top[node])
        while tree in leader:
            leader[tree] = leader.get(leader[tree], leader[tree])
            tree = leader[tree]
        return tree

    links = []
    for row in np.argsort(away, kind="stable")[: np.isfinite(away).sum()]:
        first, second = sorted((find(ends[row]), find(match[row])), key=somas.__contains__)
        if first != second and first not in somas:
            leader[first] = second
            links.append((ends[row], match[row]))
    return np.array(links, np.int64).reshape(-1, 2)

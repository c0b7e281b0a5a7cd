"""A label as a gold tree: whole neurons, from loose segments or from a mask."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import KDTree

from neuron_monai.morphology import Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.tracing.app2.tracer import trace_app2

#: A loose end this many voxels from other cable, or fewer, is joined to it.
_TOUCHING = 3.0


def centrelines(mask: np.ndarray, z_ratio: float) -> Tree:
    """A tree for each piece of a mask."""
    pieces, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    trees = []
    for label, box in enumerate(ndimage.find_objects(pieces), 1):
        tree = trace_app2(np.pad(pieces[box] == label, 1), threshold=0.5, z_ratio=z_ratio)
        trees.append(replace(tree, xyz=tree.xyz + [side.start - 1 for side in box[::-1]]))
    return Tree.concatenate(trees)


def healed(tree: Tree) -> Tree:
    """`tree` in steps of a voxel at most, with segments that touch joined.

    Many tools store a neuron as loose segments, whose every joint would pass for a true break.
    """
    if not len(tree):
        return tree
    tree = subdivide(tree, 1.0)
    count, piece = len(tree), tree.tree_index
    ends = np.flatnonzero(tree.child_counts + (tree.parent >= 0) <= 1)
    near = KDTree(tree.xyz[ends]).sparse_distance_matrix(
        KDTree(tree.xyz), _TOUCHING, output_type="ndarray"
    )
    near = near[piece[ends[near["i"]]] != piece[near["j"]]]
    if not len(near):
        return tree
    # The tree's own edges cost least, so the spanning forest keeps them all.
    rows = np.flatnonzero(tree.parent >= 0)
    costs = np.r_[np.ones(len(rows)), 2 + near["v"]]
    pairs = np.r_[rows, ends[near["i"]]], np.r_[tree.parent[rows], near["j"]]
    forest = csgraph.minimum_spanning_tree(coo_matrix((costs, pairs), (count, count))).tocsr()
    neuron = csgraph.connected_components(forest, directed=False)[1]
    roots = tree.roots[np.unique(neuron[tree.roots], return_index=True)[1]]
    parent = csgraph.dijkstra(forest, False, roots, return_predecessors=True, min_only=True)[1]
    return replace(tree, parent=np.maximum(parent, -1).astype(np.int64), confidence=None).sorted()

"""Cutting a tree's edges into short ones."""

from dataclasses import replace

import numpy as np

from neuron_monai.morphology.tree import SOMA, Tree


def subdivide(tree: Tree, step: float) -> Tree:
    """The same cable with no edge longer than `step`. The old nodes keep their rows."""
    extra = np.maximum(np.ceil(tree.edge_lengths / step).astype(np.int64) - 1, 0)
    first = np.cumsum(extra) - extra
    below = np.repeat(np.arange(len(tree)), extra)
    above = tree.parent[below]
    rank = np.arange(len(below)) - first[below] + 1
    share = rank / (extra[below] + 1)
    # A fibre does not swell to the radius of the soma that it leaves.
    far_radius = tree.radius[np.where(tree.type[above] == SOMA, below, above)]
    xyz = tree.xyz[below] + share[:, None] * (tree.xyz[above] - tree.xyz[below])
    radius = tree.radius[below] + share * (far_radius - tree.radius[below])
    parent = np.where(rank == extra[below], above, len(tree) + np.arange(len(below)) + 1)
    confidence = tree.confidence
    return replace(
        tree,
        xyz=np.vstack([tree.xyz, xyz]),
        radius=np.concatenate([tree.radius, radius]),
        parent=np.concatenate([np.where(extra > 0, len(tree) + first, tree.parent), parent]),
        type=np.concatenate([tree.type, tree.type[below]]),
        confidence=None if confidence is None else np.concatenate([confidence, confidence[below]]),
    )

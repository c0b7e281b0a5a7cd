"""Places on a tree's cable, which may lie between its nodes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree


class Spots(NamedTuple):
    """For each of some points: the `row` whose edge is nearest, the `xyz` on it, the `distance`.

    Where no cable is in reach the row is -1 and the distance infinite.
    """

    row: np.ndarray
    xyz: np.ndarray
    distance: np.ndarray


def nearest_spots(tree: Tree, points: np.ndarray, reach: float) -> Spots:
    """The nearest cable within `reach` of each of (K, 3) points."""
    points = np.reshape(points, (-1, 3))
    spots = Spots(np.full(len(points), -1), points.astype(float), np.full(len(points), np.inf))
    if not len(points):
        return spots
    far = tree.xyz[parents_or_selves(tree)]
    low, high = points.min(axis=0) - reach, points.max(axis=0) + reach
    near = ((np.maximum(tree.xyz, far) >= low) & (np.minimum(tree.xyz, far) <= high)).all(axis=1)
    # A root that has children is the end of their edges.
    near &= (tree.parent >= 0) | (tree.child_counts == 0)
    if not near.any():
        return spots
    samples, rows = dense_points(tree, np.flatnonzero(near), 0.5)
    rows = rows[cKDTree(samples, balanced_tree=False).query(points)[1]]
    start, span = tree.xyz[rows], far[rows] - tree.xyz[rows]
    share = ((points - start) * span).sum(axis=1) / np.maximum((span**2).sum(axis=1), 1e-18)
    feet = start + share.clip(0, 1)[:, None] * span
    distances = np.linalg.norm(points - feet, axis=1)
    found = distances <= reach
    for own, new in zip(spots, (rows, feet, distances), strict=True):
        own[found] = new[found]
    return spots


def dense_points(tree: Tree, rows: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Points at most `step` apart along the edges of `rows`, and the row of each."""
    spans = tree.xyz[parents_or_selves(tree)[rows]] - tree.xyz[rows]
    counts = np.maximum(np.ceil(np.linalg.norm(spans, axis=1) / step), 1).astype(np.int64)
    edge = np.repeat(np.arange(len(rows)), counts)
    share = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 0.5) / counts[edge]
    return tree.xyz[rows[edge]] + share[:, None] * spans[edge], rows[edge]


def parents_or_selves(tree: Tree) -> np.ndarray:
    """Each node's parent, with a root as its own."""
    return np.where(tree.parent < 0, np.arange(len(tree)), tree.parent)


def node_at(tree: Tree, xyz: np.ndarray) -> tuple[Tree, int]:
    """The node at a point on the cable. A long edge gets a new one, in the last row."""
    row = int(nearest_spots(tree, xyz, 1.0).row[0])
    ends = np.array([row, parents_or_selves(tree)[row]])
    away = np.linalg.norm(tree.xyz[ends] - xyz, axis=1)
    if away.min() <= 1:
        return tree, int(ends[away.argmin()])
    # A fibre does not swell to the radius of the soma that it leaves.
    like = np.where(tree.type[ends] == SOMA, ends[::-1], ends)
    radius = np.average(tree.radius[like], weights=away[::-1])
    tree = with_nodes(tree, np.array([[*xyz, radius]]), ends[1], tree.type[like[0]])
    tree.parent[row] = len(tree) - 1
    if tree.confidence is not None:
        tree.confidence[-1] = tree.confidence[row]
    return tree, len(tree) - 1


def with_nodes(tree: Tree, path: np.ndarray, parent: int, type: int) -> Tree:
    """A copy with a chain of sure nodes (x, y, z, radius) that hangs on `parent`, or on none."""
    parents = np.append(parent, len(tree) + np.arange(len(path)))[:-1]
    sure = None if tree.confidence is None else np.append(tree.confidence, np.ones(len(path)))
    return replace(
        tree,
        xyz=np.vstack([tree.xyz, path[:, :3]]),
        radius=np.append(tree.radius, path[:, 3]),
        parent=np.append(tree.parent, parents),
        type=np.append(tree.type, np.full(len(path), type)),
        confidence=sure,
    )


def nearest_above(tree: Tree, marked: np.ndarray) -> np.ndarray:
    """For each node, the first marked one on the way to its root, itself included; or the root."""
    return replace(tree, parent=np.where(marked, -1, tree.parent)).ancestry()[0]


def subtree(tree: Tree, row: int) -> np.ndarray:
    """The mask of a node and all that hangs on it."""
    return nearest_above(tree, np.arange(len(tree)) == row) == row


def edges_between(tree: Tree, a: int, b: int) -> np.ndarray:
    """The rows of the edges on the way from one node to another of the same tree."""
    above = np.zeros(len(tree), bool)
    for row in (a, b):
        while row >= 0:
            above[row] ^= True
            row = tree.parent[row]
    return np.flatnonzero(above)


def edges_among(tree: Tree, rows: np.ndarray) -> np.ndarray:
    """The mask of the edges that have both ends among some nodes."""
    return np.isin(np.arange(len(tree)), rows) & np.isin(tree.parent, rows)

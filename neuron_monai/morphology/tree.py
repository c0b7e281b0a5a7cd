"""The tree type: a forest of nodes, each with a place, a radius and a parent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

SOMA = 1
DENDRITE = 3
#: The SWC codes of the kinds of fibre.
FIBRE_TYPES = {"axon": 2, "dendrite": DENDRITE, "apical": 4, "undefined": 0}


def sum_to_root(parent: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's root, and the sum of `values` from the row up to that root, which is left out."""
    top = np.where(parent < 0, np.arange(len(parent)), parent)
    total = np.where(parent < 0, 0, values)
    for _ in range(len(parent).bit_length()):
        if (parent[top] < 0).all():
            break
        total, top = total + total[top], top[top]
    return top, total


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """One or more neurons. Nodes may stand in any order; `sorted` puts parents first.

    Attributes:
        xyz: (N, 3) positions as x, y, z, in `units`.
        radius: (N,) radii, in `units`; a voxel is measured along x.
        parent: (N,) the row of each node's parent, or -1 for a root.
        type: (N,) SWC type codes.
        spacing: the stack's voxel size as z, y, x in micrometres, if known.
        units: "voxel" or "um"; None for a file that does not say.
        header: how the tree was made (model, options), for the SWC header.
        comments: the other comment lines of the file that it was read from.
        confidence: (N,) the probability that the cable from each node to its parent is right; 1
            for a root. None if the tree did not come from our default tracer.
        rejected: (M, 7) the best links that the tracer did not take, or None. A row is x, y, z of
            one end and of the other, in `units`, and the link's probability. One end lies on the
            forest. The other does too, or else is the far end of cable that was left out.
    """

    xyz: np.ndarray
    radius: np.ndarray
    parent: np.ndarray
    type: np.ndarray
    spacing: tuple[float, float, float] | None = None
    units: str | None = "voxel"
    header: dict[str, str] = field(default_factory=dict)
    comments: tuple[str, ...] = ()
    confidence: np.ndarray | None = None
    rejected: np.ndarray | None = None

    @classmethod
    def build(
        cls, xyz: ArrayLike, parent: ArrayLike, radius: ArrayLike = 1.0, type: ArrayLike = DENDRITE
    ) -> Tree:
        """A tree in voxels from array-likes; one radius or type may stand for all nodes."""
        points = np.array(xyz, np.float64).reshape(-1, 3)
        return cls(
            points,
            np.broadcast_to(radius, len(points)).astype(np.float64),
            np.array(parent, np.int64),
            np.broadcast_to(type, len(points)).astype(np.int64),
        )

    @classmethod
    def empty(cls) -> Tree:
        """The tree with no nodes."""
        return cls.build([], [])

    @classmethod
    def concatenate(cls, trees: Sequence[Tree]) -> Tree:
        """One forest of all `trees`, with the units and header of the first."""
        if not trees:
            return cls.empty()
        starts = np.cumsum([0] + [len(tree) for tree in trees[:-1]])
        parents = [
            np.where(tree.parent < 0, -1, tree.parent + start)
            for tree, start in zip(trees, starts, strict=True)
        ]
        confidence = None
        if any(tree.confidence is not None for tree in trees):
            confidence = np.concatenate(
                [np.ones(len(t)) if t.confidence is None else t.confidence for t in trees]
            )
        rejected = [tree.rejected for tree in trees if tree.rejected is not None]
        return replace(
            trees[0],
            xyz=np.concatenate([tree.xyz for tree in trees]),
            radius=np.concatenate([tree.radius for tree in trees]),
            parent=np.concatenate(parents),
            type=np.concatenate([tree.type for tree in trees]),
            confidence=confidence,
            rejected=np.concatenate(rejected) if rejected else None,
        )

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        return f"Tree({len(self)} nodes, {len(self.roots)} roots, length {self.length:.1f})"

    @property
    def roots(self) -> np.ndarray:
        """The rows of the nodes with no parent."""
        return np.flatnonzero(self.parent < 0)

    @property
    def child_counts(self) -> np.ndarray:
        """(N,) how many children each node has."""
        return np.bincount(self.parent[self.parent >= 0], minlength=len(self))

    @property
    def tips(self) -> np.ndarray:
        """The rows of the free ends: nodes with one neighbour, unless they are a soma."""
        neighbours = self.child_counts + (self.parent >= 0)
        return np.flatnonzero((neighbours == 1) & (self.type != SOMA))

    @property
    def branch_points(self) -> np.ndarray:
        """The rows of the nodes with three or more neighbours, unless they are a soma."""
        neighbours = self.child_counts + (self.parent >= 0)
        return np.flatnonzero((neighbours >= 3) & (self.type != SOMA))

    @property
    def edge_lengths(self) -> np.ndarray:
        """(N,) each node's distance to its parent; 0 for a root."""
        lengths = np.linalg.norm(self.xyz - self.xyz[self.parent], axis=1)
        return np.where(self.parent < 0, 0.0, lengths)

    @property
    def length(self) -> float:
        """The total length of cable, in `units`."""
        return float(self.edge_lengths.sum())

    def ancestry(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's root and the number of edges up to it, by pointer doubling."""
        return sum_to_root(self.parent, np.ones(len(self), np.int64))

    @property
    def tree_index(self) -> np.ndarray:
        """(N,) which tree each node is in, counted from 0 in the order of `roots`."""
        return (np.cumsum(self.parent < 0) - 1)[self.ancestry()[0]]

    def take(self, rows: np.ndarray) -> Tree:
        """The nodes in `rows` (indices or a mask); one that loses its parent becomes a root."""
        rows = np.arange(len(self))[rows]
        renumbered = np.full(len(self) + 1, -1)
        renumbered[rows] = np.arange(len(rows))
        parent, confidence = renumbered[self.parent[rows]], self.confidence
        return replace(
            self,
            xyz=self.xyz[rows],
            radius=self.radius[rows],
            parent=parent,
            type=self.type[rows],
            confidence=None if confidence is None else np.where(parent < 0, 1.0, confidence[rows]),
        )

    def sorted(self) -> Tree:
        """The same forest with parents before children; unchanged if it is so already."""
        if (self.parent < np.arange(len(self))).all():
            return self
        top, depth = self.ancestry()
        return self.take(np.lexsort((depth, top)))

    def longest_first(self) -> Tree:
        """The same forest, tree by tree. Within a tree the nodes keep their order."""
        top, _ = self.ancestry()
        return self.take(np.lexsort((top, -np.bincount(top, self.edge_lengths)[top])))

    def split(self) -> list[Tree]:
        """Each connected tree on its own, in the order of `roots`."""
        index = self.tree_index
        whole = self.take(np.argsort(index, kind="stable"))
        bounds = [0, *np.cumsum(np.bincount(index)).tolist()]
        return [
            replace(
                whole,
                xyz=whole.xyz[start:stop],
                radius=whole.radius[start:stop],
                parent=np.maximum(whole.parent[start:stop] - start, -1),
                type=whole.type[start:stop],
                confidence=None if whole.confidence is None else whole.confidence[start:stop],
            )
            for start, stop in pairwise(bounds)
        ]

    def rerooted(self, node: int | np.ndarray) -> Tree:
        """The same forest with row `node` as the root of its tree. Rows keep their places.

        An array of rows, one to a tree, turns several trees at once.
        """
        parent = self.parent.copy()
        for row in np.atleast_1d(node).tolist():
            below = -1
            while row >= 0:
                parent[row], below, row = below, row, int(parent[row])
        if self.confidence is None:
            return replace(self, parent=parent)
        # Confidence is the edge's, so it moves to the other end of each edge that was turned.
        turned = np.where(parent < 0, 1.0, self.confidence[parent])
        confidence = np.where(parent == self.parent, self.confidence, turned)
        return replace(self, parent=parent, confidence=confidence)

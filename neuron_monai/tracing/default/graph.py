"""A forest while it is being traced: nodes with their evidence, and undirected edges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from neuron_monai.imaging.normalise import expand

#: A side branch of up to this many nodes only shows that a crest was wide.
STUB = 3
#: `contrast` and `prominence` are logarithms of units of noise. `fibre` is the probability that a
#: node is on a fibre. A `bridge` is a node of a link.
_MEASURES = ("strength", "contrast", "prominence", "radius", "width", "fibre")
NODE = np.dtype(
    [("xyz", "<f8", 3), *((name, "<f4") for name in _MEASURES), ("bridge", "?"), ("soma", "?")]
)


def log_contrast(normalised: np.ndarray) -> np.ndarray:
    """The logarithm of a normalised value's contrast. Below the noise it levels off."""
    return np.log(np.maximum(expand(normalised), 0) + 0.5)


def as_nodes(voxels: np.ndarray) -> np.ndarray:
    """A `NODE` for each `VOXEL` of evidence."""
    nodes = np.zeros(len(voxels), NODE)
    nodes["xyz"] = voxels["zyx"][:, ::-1]
    for name in ("strength", "radius", "width"):
        nodes[name] = voxels[name]
    for name in ("contrast", "prominence"):
        nodes[name] = log_contrast(voxels[name])
    return nodes


@dataclass(frozen=True)
class Graph:
    """`NODE`s, and (E, 2) `edges` between them that close no loop.

    Attributes:
        chance: (E,) the probability of each edge: 1 for the skeleton's own.
        scale: the length of a step in x, y and z.
    """

    nodes: np.ndarray
    edges: np.ndarray
    chance: np.ndarray
    scale: np.ndarray

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def points(self) -> np.ndarray:
        """(N, 3): x, y, z in units of length."""
        return self.nodes["xyz"] * self.scale

    @cached_property
    def degree(self) -> np.ndarray:
        """(N,) the number of each node's edges."""
        return np.bincount(self.edges.ravel(), minlength=len(self))

    @cached_property
    def rooted(self) -> Rooted:
        """The forest, each tree hung from its soma or else from its strongest node."""
        return self.hung_from(np.lexsort((-self.nodes["strength"], ~self.nodes["soma"])))

    def hung_from(self, roots: np.ndarray) -> Rooted:
        """The forest, each tree hung from the first of `roots` in it; all must hold one."""
        order, parent, edge, top = _hang(self.edges, len(self), roots)
        above = np.where(parent < 0, np.arange(len(self)), parent)
        length = np.linalg.norm(self.points - self.points[above], axis=1)
        return Rooted(order, parent, above, top, length, np.append(self.chance, 1.0)[edge])

    def take(self, kept: np.ndarray) -> Graph:
        """The nodes of a mask, with the edges between them."""
        whole = kept[self.edges].all(1)
        edges = (np.cumsum(kept) - 1)[self.edges[whole]]
        return Graph(self.nodes[kept], edges, self.chance[whole], self.scale)

    def with_links(self, linked: np.ndarray) -> Graph:
        """The same nodes, with the edges from those of a mask to their parents in `rooted`."""
        edges = np.column_stack([np.flatnonzero(linked), self.rooted.parent[linked]])
        return Graph(self.nodes, edges, self.rooted.chance[linked], self.scale)

    def without(self, cut: np.ndarray) -> Graph:
        """The same nodes, less the edges of a mask."""
        return Graph(self.nodes, self.edges[~cut], self.chance[~cut], self.scale)

    def without_stubs(self) -> Graph:
        """Less the side branches of up to `STUB` nodes."""
        run = self.runs()
        stub = (np.bincount(run)[run] <= STUB) & (np.bincount(run, self.degree == 1)[run] == 1)
        return self.take(~stub | self.nodes["soma"])

    def plus(self, nodes: np.ndarray, edges: np.ndarray, chance: np.ndarray) -> Graph:
        """With more nodes after its own, and more edges."""
        return Graph(
            np.concatenate([self.nodes, nodes]),
            np.concatenate([self.edges, edges]),
            np.concatenate([self.chance, chance]),
            self.scale,
        )

    def runs(self) -> np.ndarray:
        """(N,) a number for each unbranched run. A fork or a soma is a run by itself."""
        plain = (self.degree <= 2) & ~self.nodes["soma"]
        return _hang(self.edges[plain[self.edges].all(1)], len(self), np.arange(len(self)))[3]


@dataclass(frozen=True)
class Rooted:
    """A graph's nodes in an `order` with parents first. The other arrays have a row a node.

    Attributes:
        parent: -1 for a root, whose `above` is itself.
        top: the root of the node's tree.
        length, chance: of the edge to the parent.
    """

    order: np.ndarray
    parent: np.ndarray
    above: np.ndarray
    top: np.ndarray
    length: np.ndarray
    chance: np.ndarray

    def along(self, values: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The weight of the cable near each node, and its mean of (N, K) `values`.

        A node's weight falls by e with each `reach` of path.
        """
        sums = self.sums(values, reach).total
        return sums[:, 0], sums[:, 1:] / sums[:, :1]

    def sums(self, values: np.ndarray, reach: float) -> Sums:
        """The weights of `along`, and the weighted sums of (N, K) `values`."""
        fading, below = np.exp(-self.length / reach), np.ones((len(values), values.shape[1] + 1))
        below[:, 1:] = values
        return Sums(self.parent, fading, below, _sum_along(self.order, self.parent, fading, below))


class Sums(NamedTuple):
    """For each node, sums over its subtree, `below`, and over all its tree; the weight is first."""

    parent: np.ndarray
    fading: np.ndarray
    below: np.ndarray
    total: np.ndarray

    def beyond(self, node: np.ndarray, behind: np.ndarray) -> np.ndarray:
        """The sums at each `node`, less what lies past its neighbour `behind`, which may be -1."""
        rest = (
            self.total[node] - (self.fading[behind] * (behind >= 0))[:, None] * self.below[behind]
        )
        return np.where((self.parent[node] == behind)[:, None], self.below[node], rest)


@njit(cache=True)
def _hang(
    edges: np.ndarray, count: int, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    first, following = np.full(count, -1), np.full(2 * len(edges), -1)
    for end in range(2 * len(edges)):
        node = edges[end // 2, end % 2]
        following[end], first[node] = first[node], end
    parent, edge, top = np.full(count, -1), np.full(count, -1), np.full(count, -1)
    order, done, found = np.full(count, -1), 0, 0
    for root in roots:
        if top[root] < 0:
            top[root], order[found] = root, root
            found += 1
        while done < found:
            node = order[done]
            done += 1
            end = first[node]
            while end >= 0:
                other = edges[end // 2, 1 - end % 2]
                if top[other] < 0:
                    top[other], parent[other], edge[other] = root, node, end // 2
                    order[found] = other
                    found += 1
                end = following[end]
    return order, parent, edge, top


@njit(cache=True)
def _sum_along(
    order: np.ndarray, parent: np.ndarray, fading: np.ndarray, below: np.ndarray
) -> np.ndarray:
    """The sums over each tree. `below` turns from values into the sums over each subtree."""
    for node in order[::-1]:
        if parent[node] >= 0:
            for k in range(below.shape[1]):
                below[parent[node], k] += fading[node] * below[node, k]
    total = below.copy()
    for node in order:
        if parent[node] >= 0:
            for k in range(below.shape[1]):
                # The parent's sum, less what it had from this subtree.
                rest = total[parent[node], k] - fading[node] * below[node, k]
                total[node, k] += fading[node] * rest
    return total

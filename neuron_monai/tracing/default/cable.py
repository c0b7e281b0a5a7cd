"""A forest while it is being traced: undirected, so that it is easy to cut and join."""

from __future__ import annotations

import numpy as np

#: An elbow's arms, of this many nodes, meet at this many degrees or fewer.
ELBOW_ARM = 7
ELBOW = 115.0


class Cable:
    """Nodes with their evidence, and the links between them. It never holds a loop.

    Attributes:
        xyz: (N, 3) in voxels.
        worth: (N,) the evidence for each, up to 1.
        radius: (N,) in x voxels.
        soma: (N,) which nodes are cell bodies.
        live: (N,) which nodes are still in the forest.
        links: each node's neighbours.
    """

    def __init__(
        self, xyz: np.ndarray, parent: np.ndarray, worth: np.ndarray, radius: np.ndarray
    ) -> None:
        self.xyz, self.worth, self.radius = (a.astype(np.float64) for a in (xyz, worth, radius))
        self.soma = np.zeros(len(xyz), bool)
        self.live = np.ones(len(xyz), bool)
        self.links: list[list[int]] = [[] for _ in parent]
        for node, above in enumerate(parent.tolist()):
            if above >= 0:
                self.join(node, above)

    def join(self, a: int, b: int) -> None:
        """Link two nodes."""
        self.links[a].append(b)
        self.links[b].append(a)

    def cut(self, a: int, b: int) -> None:
        """Unlink two nodes."""
        self.links[a].remove(b)
        self.links[b].remove(a)

    def isolate(self, node: int) -> None:
        """Unlink a node from all others, which takes it out of the forest."""
        self.live[node] = False
        for other in list(self.links[node]):
            self.cut(node, other)

    def add_soma(self, xyz: np.ndarray, radius: float) -> int:
        """Add an unlinked cell body, and return its row."""
        self.xyz = np.vstack([self.xyz, xyz])
        self.worth = np.append(self.worth, 1.0)
        self.radius = np.append(self.radius, radius)
        self.soma = np.append(self.soma, True)
        self.live = np.append(self.live, True)
        self.links.append([])
        return len(self.links) - 1

    @property
    def degree(self) -> np.ndarray:
        """(N,) the number of each node's links."""
        return np.fromiter(map(len, self.links), np.int64, len(self.links))

    def chain(self, start: int, first: int, most: int) -> list[int]:
        """Up to `most` nodes from `first` on, leaving `start`, as far as the next fork or tip."""
        nodes, behind = [first], start
        while len(nodes) < most and len(self.links[nodes[-1]]) == 2 and not self.soma[nodes[-1]]:
            a, b = self.links[nodes[-1]]
            behind, ahead = nodes[-1], b if a == behind else a
            nodes.append(ahead)
        return nodes

    def farthest(self, start: int, first: int, most: int) -> list[int]:
        """Like `chain`, but through forks, to the node farthest from `start`."""
        came_from, front, reached = {first: start}, [first], [first]
        for _ in range(most - 1):
            steps = [(b, a) for a in front for b in self.links[a] if b != came_from[a]]
            came_from.update(steps)
            front = [node for node, _ in steps if not self.soma[node]]
            reached += front
        nodes = [reached[int(np.square(self.xyz[reached] - self.xyz[start]).sum(1).argmax())]]
        while nodes[-1] != first:
            nodes.append(came_from[nodes[-1]])
        return nodes[::-1]

    def loose_ends(self, scale: np.ndarray, elbows: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The tips, and the way that each points when x, y, z are multiplied by `scale`.

        A stump of a few voxels says little about its direction, so its heading is short of 1.
        `elbows` adds the sharp bends, which are what is left of a fork that has lost its stem.
        """
        degree, points = self.degree, self.xyz * scale
        ends = np.flatnonzero((degree <= 1) & ~self.soma & self.live)
        behind = [
            self.farthest(tip, self.links[tip][0], 9)[-1] if degree[tip] else tip
            for tip in ends.tolist()
        ]
        heading = points[ends] - points[behind]
        heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 6.0)
        if not elbows:
            return ends, heading
        parent, plain = self.orient(ends)[1], (degree == 2) & ~self.soma
        runs = np.flatnonzero(plain)[None]
        for _ in range(2 * ELBOW_ARM):
            above = parent[runs[-1]]
            runs = np.vstack([runs, above])[:, (above >= 0) & plain[above]]
        arms = points[runs[ELBOW_ARM]] - points[runs[[0, -1]]]
        outward = (arms / np.maximum(np.linalg.norm(arms, axis=2, keepdims=True), 1e-6)).sum(0)
        size = np.linalg.norm(outward, axis=1)
        sharp = size >= 2 * np.cos(np.radians(ELBOW / 2))
        heading = np.vstack([heading, outward[sharp] / size[sharp, None]])
        return np.r_[ends, runs[ELBOW_ARM, sharp]], heading

    def orient(self, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Hang each tree from the first of `roots` that lies in it.

        Returns the nodes reached, parents first, and (N,) each node's parent or -1.
        """
        parent, order = [-2] * len(self.links), []
        for root in roots.tolist():
            if parent[root] != -2:
                continue
            parent[root], waiting = -1, [root]
            while waiting:
                order.append(node := waiting.pop())
                for other in self.links[node]:
                    if parent[other] == -2:
                        parent[other] = node
                        waiting.append(other)
        return np.array(order, np.int64), np.maximum(np.array(parent, np.int64), -1)

    def pieces(self) -> np.ndarray:
        """(N,) the number of the tree that each node is in."""
        order, parent = self.orient(np.arange(len(self.links)))
        piece = np.empty(len(order), np.int64)
        piece[order] = np.cumsum(parent[order] < 0) - 1
        return piece


class Pieces:
    """Which trees of a `Cable` have been joined since this was made, so as to make no loop."""

    def __init__(self, cable: Cable) -> None:
        self.cable, self.of = cable, cable.pieces()
        self._leader = list(range(int(self.of.max(initial=-1)) + 1))
        self.size = np.bincount(self.of).tolist()
        self.has_soma = (np.bincount(self.of, cable.soma) > 0).tolist()

    def find(self, node: int) -> int:
        """The number of the tree that `node` is in now."""
        piece = int(self.of[node])
        while self._leader[piece] != piece:
            piece = self._leader[piece]
        return piece

    def join(self, a: int, b: int) -> bool:
        """Link two nodes, unless that makes a loop or gives a neuron two somas."""
        first, second = sorted((self.find(a), self.find(b)), key=self.size.__getitem__)
        if first == second or (self.has_soma[first] and self.has_soma[second]):
            return False
        self._leader[first] = second
        self.size[second] += self.size[first]
        self.has_soma[second] |= self.has_soma[first]
        self.cable.join(a, b)
        return True

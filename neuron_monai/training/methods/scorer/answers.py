"""The right answer to each of the tracer's questions, from a gold tree."""

import numpy as np
from numba import njit
from scipy.spatial import KDTree

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.tracing.default.candidates import Question
from neuron_monai.tracing.default.courses import Ends
from neuron_monai.tracing.default.graph import Graph
from neuron_monai.tracing.default.links import Links
from neuron_monai.tracing.default.somas import Body

#: A node is on a gold fibre within this many voxels of it, or within a thick fibre's radius.
TOLERANCE = 3.2
# Blur leaves the depth of a fibre less sure than its place in the plane.
_METRIC = np.array([1, 1, 0.8])
# A node is a spur or a double if another is this much nearer to its gold point.
_SECOND_BEST = 1.5


class Answers:
    """1 for yes, 0 for no and NaN for neither, in a stack whose neurons are all in `gold`."""

    def __init__(self, gold: Tree) -> None:
        self.gold = gold = subdivide(gold, 1.0).sorted() if len(gold) else gold
        self._points = gold.xyz * _METRIC
        self._finder = KDTree(self._points)
        self._somas = np.flatnonzero(gold.type == SOMA)
        self._top = gold.ancestry()[0]

    def __call__(self, question: Question) -> np.ndarray:
        if not len(self.gold) or not len(question.features):
            none = np.nan if question.crossed is not None else 0
            return np.full(len(question.features), none, np.float32)
        if question.bodies is not None:
            return self._bodies(question.bodies).astype(np.float32)
        graph, links = question.graph, question.links
        if links is None:
            return self._nodes(graph).astype(np.float32)
        if question.crossed is not None:
            return self._crossings(graph, links, question.crossed).astype(np.float32)
        return self._gaps(graph, links).astype(np.float32)

    def _match(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each place is on the gold, its nearest gold node, and how far that is."""
        away, nearest = self._finder.query(xyz * _METRIC)
        reach = np.clip(self.gold.radius[nearest], TOLERANCE, 2 * TOLERANCE)
        return away <= reach, nearest, away

    def _nodes(self, graph: Graph) -> np.ndarray:
        on, nearest, away = self._match(graph.nodes["xyz"])
        best = KDTree(graph.nodes["xyz"] * _METRIC).query(self._points[nearest])[0]
        return on & (away <= best + _SECOND_BEST)

    def _soma_at(self, xyz: np.ndarray) -> np.ndarray:
        """The root of the gold neuron in whose soma each place lies, or -1."""
        if not len(self._somas):
            return np.full(len(xyz), -1)
        away = np.linalg.norm(xyz[:, None] - self.gold.xyz[self._somas], axis=2)
        depth = away / self.gold.radius[self._somas]
        return np.where(depth.min(1) < 1, self._top[self._somas[depth.argmin(1)]], -1)

    def _bodies(self, bodies: list[Body]) -> np.ndarray:
        """Of several candidates in one soma, the largest is it."""
        owner = self._soma_at(np.array([body.xyz.mean(0) for body in bodies]))
        size = np.array([len(body.voxels) for body in bodies])
        return (owner >= 0) & (size >= (size * (owner[:, None] == owner)).max(1))

    def _place(self, graph: Graph, ends: Ends, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """A place about `reach` along each stretch, and its gold node or -1.

        In a junction itself, a node is as near to one fibre as to the other.
        """
        nodes = graph.nodes[ends.node]
        sums = graph.rooted.sums(graph.nodes["xyz"], reach).beyond(*ends)
        inner = np.where(nodes["soma"][:, None], nodes["xyz"], sums[:, 1:] / sums[:, :1])
        on, nearest, _ = self._match(inner)
        return inner, np.where(nodes["soma"], self._soma_at(inner), np.where(on, nearest, -1))

    def _joined(self, graph: Graph, first: Ends, second: Ends, reach: float = 4.0) -> np.ndarray:
        """Whether the gold's own way between two stretches is not much longer; NaN off the gold."""
        (p, a), (q, b) = self._place(graph, first, reach), self._place(graph, second, reach)
        nodes = graph.nodes
        way = [p, nodes["xyz"][first.node], nodes["xyz"][second.node], q]
        length = sum(np.linalg.norm(way[k] - way[k + 1], axis=1) for k in range(3))
        longest = 1.3 * length + np.where(nodes["soma"][second.node], 20, 9)
        joined = _within(self.gold.parent, self.gold.edge_lengths, a, b, longest)
        return np.where(np.minimum(a, b) < 0, np.nan, joined)

    def _gaps(self, graph: Graph, links: Links) -> np.ndarray:
        """A link is right if it joins what the gold joins, and lies on the gold."""
        right = self._joined(graph, links.start, links.end) == 1
        a, b = graph.nodes[links.start.node], graph.nodes[links.end.node]
        for share in (0.33, 0.67):
            away = self._match(a["xyz"] + share * (b["xyz"] - a["xyz"]))[2]
            right &= (away <= TOLERANCE + 1) | b["soma"]
        return right

    def _crossings(self, graph: Graph, one: Links, other: Links) -> np.ndarray:
        """Each pair of arms is one fibre, and the two are not. At a sharp angle they part late."""
        pairs = one[:2], other[:2], (one.start, other.start), (one.end, other.end)
        first, second, near, far = (self._joined(graph, a, b, 9.0) for a, b in pairs)
        crossing = first * second * (1 - near * far)
        # An arm may be no fibre. Parting is then wrong if it breaks one that the others are.
        across = [self._joined(graph, a, b, 9.0) for a in one[:2] for b in other[:2]]
        return np.where(np.isnan(crossing) & (np.array(across) == 1).any(0), 0, crossing)


@njit(cache=True)
def _within(
    parent: np.ndarray, length: np.ndarray, first: np.ndarray, second: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Whether the path between two nodes of a forest, parents first, is `most` long at most."""
    near = np.zeros(len(first), np.bool_)
    for row in range(len(first)):
        a, b, path = first[row], second[row], 0.0
        while a != b and min(a, b) >= 0 and path <= most[row]:
            # The later node cannot be the other's ancestor.
            path += length[max(a, b)]
            a, b = parent[max(a, b)], min(a, b)
        near[row] = a == b and a >= 0 and path <= most[row]
    return near

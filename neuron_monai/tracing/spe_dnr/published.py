"""SPE-DNR's tracing by the paper's rules alone (section II-F). Points are z, y, x."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import cKDTree

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.spe_dnr.seeds import Seeds, Soma
from neuron_monai.tracing.spe_dnr.tracks import (
    ITERATION_LIMIT,
    MAX_TURN,
    SEED_REACH,
    SPHERE,
    Graph,
    Reading,
)

#: A step ends on the edge of the ball that it leaves, so a track's last nodes do not stop it.
_WAKE = 3


def centreline_seeds(centreline: np.ndarray) -> Seeds:
    """The local maxima above 0.5 of a centreline map, surest first (section II-B)."""
    peaks = np.argwhere((centreline > 0.5) & (centreline == ndimage.maximum_filter(centreline, 3)))
    confidence = centreline[tuple(peaks.T)]
    order = np.argsort(-confidence, kind="stable")
    return Seeds(peaks[order].astype(float), confidence[order])


class PublishedTracker:
    """One track at a time, in steps of one radius, to the first point that is background.

    Args:
        read: the network, as a function of (B, 3) points.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], Reading],
        shape: Sequence[int],
        seeds: Seeds,
        somas: Sequence[Soma] = (),
    ) -> None:
        self.read, self.seeds, self._index = read, seeds, cKDTree(seeds.points)
        self.graph = Graph(len(somas), [s.centre for s in somas], [s.radius for s in somas])
        self._explored = np.full(shape, -1, np.int32)
        for node, soma in enumerate(somas):
            self._explored[soma.voxels] = node

    def run(self) -> Tree:
        """Trace both ways from every seed not yet passed (Eqs. 10 and 11), and link the nodes."""
        for seed in self.seeds.points:
            if self._explored[_voxel(seed)] >= 0:
                continue
            directions, fibre, radius = (part[0] for part in self.read(seed[None]))
            if fibre > 0.5:
                node = self._add(seed, radius)
                for heading in np.outer((1, -1), SPHERE[directions.argmax()]):
                    self._follow([node], seed + radius * heading, heading)
        return _breadth_first(self.graph)

    def _follow(self, track: list[int], point: np.ndarray, heading: np.ndarray) -> None:
        for _ in range(ITERATION_LIMIT):
            if (np.rint(point) < 0).any() or (np.rint(point) >= self._explored.shape).any():
                return
            owner = int(self._explored[_voxel(point)])
            if owner >= 0 and owner not in track[-_WAKE:]:
                self.graph.meetings.append((track[-1], owner))
                return
            directions, fibre, radius = (part[0] for part in self.read(point[None]))
            if fibre <= 0.5:
                return
            track.append(self._add(point, radius))
            self.graph.steps.append((track[-2], track[-1]))
            step = self.step(point, heading, directions, radius)
            point, heading = point + step, step / np.linalg.norm(step)

    def step(
        self, point: np.ndarray, heading: np.ndarray, directions: np.ndarray, radius: float
    ) -> np.ndarray:
        """By the network, or to the seed most nearly ahead if that is the surer (Eqs. 12 to 15)."""
        best = np.where(SPHERE @ heading >= MAX_TURN, directions, -1).argmax()
        near = self._index.query_ball_point(point, SEED_REACH * radius)
        if near:
            steps = self.seeds.points[near] - point
            cosines = steps @ heading / np.maximum(np.linalg.norm(steps, axis=1), 1e-9)
            ahead = cosines.argmax()
            surer = self.seeds.confidence[near[ahead]] > 2 * directions[best]
            if surer and cosines[ahead] >= MAX_TURN:
                return steps[ahead]
        return radius * SPHERE[best]

    def _add(self, point: np.ndarray, radius: float) -> int:
        """A new node, which marks the unexplored voxels of a cube two radii wide."""
        node = len(self.graph.points)
        self.graph.points.append(point)
        self.graph.radii.append(float(radius))
        low, high = np.maximum(_voxel(point - radius), 0), np.add(_voxel(point + radius), 1)
        cube = self._explored[tuple(map(slice, low, high))]
        cube[cube < 0] = node
        return node


def _voxel(point: np.ndarray) -> tuple[int, ...]:
    return tuple(np.rint(point).astype(int))


def _breadth_first(graph: Graph) -> Tree:
    """Each piece as a tree, from its first node: a soma if it has one, else its surest seed."""
    if not graph.steps:
        return Tree.empty()
    count, pairs = len(graph.points), np.array(graph.steps + graph.meetings)
    edges = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    piece = csgraph.connected_components(edges, False)[1]
    roots = np.unique(piece, return_index=True)[1]
    parent = csgraph.dijkstra(edges, False, roots, True, unweighted=True, min_only=True)[1]
    kinds = np.where(np.arange(count) < graph.somas, SOMA, DENDRITE)
    forest = Tree.build(np.array(graph.points)[:, ::-1], np.maximum(parent, -1), graph.radii, kinds)
    return forest.take(np.bincount(piece)[piece] > 1).sorted().longest_first()

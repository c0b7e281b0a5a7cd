"""SPE-DNR's tracks: all that are live take each step in one batch. Points are z, y, x."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from neuron_monai.networks.spe_dnr import sphere_directions
from neuron_monai.tracing.spe_dnr.seeds import Seeds, Soma, first_in_each_cell

MAX_TURN = np.cos(np.radians(60))
PEAK_WIDTH = np.cos(np.radians(28))
ITERATION_LIMIT = 100
SEED_REACH = 2.0  # the paper's lambda
STEP_RANGE = (1.5, 3.0)
PATIENCE = 2
MOST_STRETCH = 2.5  # of a node's claim along z, where blur is longest
WAVE_SPACING = 24
WAVE_SIZE = 256
VOXELS_PER_FALSE_SEED = 10_000
SPHERE = sphere_directions().numpy()


class Reading(NamedTuple):
    """What the network says of B points."""

    directions: np.ndarray  # (B, 1024) probabilities
    fibre: np.ndarray  # (B,) the probability of being on a fibre
    radius: np.ndarray  # (B,)


@dataclass
class Graph:
    """Nodes and the undirected edges between them. The first `somas` nodes are cell bodies."""

    somas: int = 0
    points: list[np.ndarray] = field(default_factory=list)
    radii: list[float] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)  # of being on a fibre
    steps: list[tuple[int, int]] = field(default_factory=list)  # along a track
    meetings: list[tuple[int, int]] = field(default_factory=list)  # a track's end to another


@dataclass
class _Track:
    seed: int
    sense: int  # +1 or -1: which of its seed's two tracks this is
    node: int
    point: np.ndarray
    heading: np.ndarray
    steps: int = 0
    misses: int = 0


class Tracker:
    """Traces from every seed that no earlier track has passed.

    Args:
        read: the network, as a function of (B, 3) points.
        image: what the network reads.
        threshold: the fibre probability below which a point is background. A seed needs more.
    """

    def __init__(
        self,
        read: Callable[[np.ndarray], Reading],
        image: np.ndarray,
        seeds: Seeds,
        somas: Sequence[Soma] = (),
        threshold: float = 0.5,
    ) -> None:
        self.read, self.image, self.seeds, self.threshold = read, image, seeds, threshold
        self.graph = Graph(len(somas), [s.centre for s in somas], [s.radius for s in somas])
        self.graph.chances = [1.0] * len(somas)
        self._index = cKDTree(seeds.points)
        self._last = np.array(image.shape) - 1
        self._explored = np.zeros(image.shape, np.int32)  # 1 + the node that first came near
        # For each node its seed and its signed count of steps from there; a soma has no seed.
        self._origin = [(-1 - node, 0) for node in range(len(somas))]
        self._nodes_of = defaultdict(list, {-1 - node: [node] for node in range(len(somas))})
        for node, soma in enumerate(somas):
            self._explored[soma.voxels] = node + 1

    def run(self) -> Graph:
        """Trace in waves of seeds that lie far apart, so that few tracks repeat another's work."""
        waiting = np.arange(len(self.seeds.points))
        voxels = np.rint(self.seeds.points).astype(int)
        # Seeds come brightest first, so after many false ones only noise is left.
        allowance = 1000 + self._explored.size // VOXELS_PER_FALSE_SEED
        while allowance > 0:
            waiting = waiting[self._explored[tuple(voxels[waiting].T)] == 0]
            if not len(waiting):
                break
            wave = first_in_each_cell(voxels[waiting], WAVE_SPACING)[:WAVE_SIZE]
            tracks = self._start(waiting[wave])
            allowance -= len(wave) - len(tracks) // 2
            waiting = np.delete(waiting, wave)
            while tracks:
                tracks = self._advance(tracks)
        return self.graph

    def _start(self, seeds: np.ndarray) -> list[_Track]:
        """Two opposed tracks from each seed that is on a fibre (Eqs. 10 and 11)."""
        points = self.seeds.points[seeds]
        reading = self.read(points)
        tracks, rows = [], []
        for row in np.flatnonzero(reading.fibre >= self.threshold**0.25):
            if self._owner(points[row]) < 0:
                node = self._add(
                    points[row], reading.fibre[row], reading.radius[row], seeds[row], 0
                )
                way = SPHERE[reading.directions[row].argmax()]
                tracks += [_Track(seeds[row], s, node, points[row], s * way) for s in (1, -1)]
                rows += [row, row]
        self._move(tracks, reading.directions[rows], reading.radius[rows])
        return tracks

    def _advance(self, tracks: list[_Track]) -> list[_Track]:
        """Apply the stop rules where the tracks stand, and move those that go on."""
        reading = self.read(np.array([track.point for track in tracks]))
        rows = [
            row
            for row, track in enumerate(tracks)
            if self._goes_on(track, reading.fibre[row], reading.radius[row])
        ]
        tracks = [tracks[row] for row in rows]
        self._move(tracks, reading.directions[rows], reading.radius[rows])
        return tracks

    def _goes_on(self, track: _Track, fibre: float, radius: float) -> bool:
        if (np.abs(track.point - self._last / 2) > self._last / 2 + 1.5).any():
            return False
        track.point = np.clip(track.point, 0, self._last)
        track.steps += 1
        count = track.sense * track.steps
        owner = self._owner(track.point)
        if owner >= 0:
            seed, owner_count = self._origin[owner]
            claim = MOST_STRETCH * (self.graph.radii[owner] + 1)
            own_wake = abs(count - owner_count) * STEP_RANGE[0] <= 2 * claim + 2
            if seed != track.seed or not own_wake:
                self._meet(track, owner)
                return False
        if fibre < self.threshold:
            track.misses += 1
            return track.misses <= PATIENCE
        node = self._add(track.point, fibre, radius, track.seed, count)
        self.graph.steps.append((track.node, node))
        track.node, track.misses = node, 0
        return track.steps < ITERATION_LIMIT

    def _meet(self, track: _Track, owner: int) -> None:
        """Join a track to the nearest node of the one that it ran into."""
        seed = self._origin[owner][0]
        if seed != track.seed:
            nodes = self._nodes_of[seed]
            away = np.array([self.graph.points[node] for node in nodes]) - track.point
            owner = nodes[np.linalg.norm(away, axis=1).argmin()]
        self.graph.meetings.append((track.node, owner))

    def _move(self, tracks: list[_Track], directions: np.ndarray, radii: np.ndarray) -> None:
        """Step by the network, or to a seed ahead if that is the surer (Eqs. 12 to 15)."""
        if not tracks:
            return
        points = np.array([track.point for track in tracks])
        headings = np.array([track.heading for track in tracks], np.float32)
        ahead = directions * (headings @ SPHERE.T >= MAX_TURN) + np.float32(1e-12)
        ahead *= headings @ SPHERE.T > 0
        peak = ahead * (SPHERE[ahead.argmax(1)] @ SPHERE.T >= PEAK_WIDTH)
        ways = peak @ SPHERE
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        lengths = np.clip(radii, *STEP_RANGE)
        nearby = self._index.query_ball_point(points, SEED_REACH * lengths)
        for row, track in enumerate(tracks):
            step = self._step_to_seed(track, nearby[row], 2 * peak[row].sum())
            if step is None:
                step = lengths[row] * ways[row]
            track.point, track.heading = track.point + step, step / np.linalg.norm(step)

    def _step_to_seed(self, track: _Track, seeds: list[int], rival: float) -> np.ndarray | None:
        if not seeds:
            return None
        steps = self.seeds.points[seeds] - track.point
        lengths = np.linalg.norm(steps, axis=1)
        cosines = steps @ track.heading / np.where(lengths < STEP_RANGE[0], np.inf, lengths)
        best = cosines.argmax()
        surer = cosines[best] >= MAX_TURN and self.seeds.confidence[seeds[best]] > rival
        return steps[best] if surer else None

    def _owner(self, point: np.ndarray) -> int:
        return int(self._explored[tuple(np.rint(point).astype(int))]) - 1

    def _add(self, point: np.ndarray, fibre: float, radius: float, seed: int, count: int) -> int:
        """A new node, which claims the unexplored voxels around it."""
        node = len(self.graph.points)
        self.graph.points.append(point)
        self.graph.radii.append(float(radius))
        self.graph.chances.append(float(fibre))
        self._origin.append((seed, count))
        self._nodes_of[seed].append(node)
        reach = np.array([self._reach_in_z(point, radius + 1), radius + 1, radius + 1])
        low = np.maximum(np.ceil(point - reach), 0).astype(int)
        high = np.minimum(point + reach, self._last).astype(int) + 1
        z, y, x = (((np.arange(low[k], high[k]) - point[k]) / reach[k]) ** 2 for k in range(3))
        block = self._explored[tuple(map(slice, low, high))]
        block[(block == 0) & (z[:, None, None] + y[:, None] + x <= 1)] = node + 1
        return node

    def _reach_in_z(self, point: np.ndarray, least: float) -> float:
        """How far the fibre's blur extends, so that no second track runs above or below it."""
        z, y, x = np.rint(point).astype(int)
        column, most = self.image[:, y, x], int(MOST_STRETCH * least)
        sides = column[z:][:most], column[z::-1][:most]
        return max(least, *(np.cumprod(side > column[z] / 2).sum() for side in sides))

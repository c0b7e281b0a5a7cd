"""Where SPE-DNR's training samples lie in a crop, and the right answer at each.

Points and directions are z, y, x in voxels.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.subdivision import subdivide
from neuron_monai.tracing.spe_dnr.seeds import SEED_LEVEL, find_seeds

STEP = 0.75


def draw_samples(
    rng: np.random.Generator, image: np.ndarray, tree: Tree, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(count, 3) points in a ZYX image, and their (count, 8) targets for `SpeDnrLoss`.

    Up to 60% lie on or near a centreline. The rest are background, most of it of the kinds that
    a track meets: bright clutter, the space beside a fibre, and the space beyond a tip.
    """
    targets = np.zeros((count, 8), np.float32)
    points, seeds = _clutter(rng, image, 4 * count), find_seeds(image, SEED_LEVEL).points
    if not tree.length:
        points = np.vstack([points, seeds[: 2 * count]])
        return rng.permutation(points)[:count].astype(np.float32), targets
    line = _Centreline(tree, rng)
    on = line.near(rng, image.shape, int(0.6 * count))
    nodes = line.index.query(on)[1]
    targets[: len(on)] = np.column_stack(
        [line.ways(on, nodes), np.ones(len(on)), np.maximum(line.radius[nodes], 1.0)]
    )
    points = rng.permutation(np.vstack([points, line.beside(rng, 2 * count)]))
    # The brightest false seeds are what the tracer most needs to refuse.
    false_seeds = rng.permutation(seeds[line.clear_of(seeds)][: count // 2])[: count // 8]
    points = np.vstack([false_seeds, points])
    unusable = ~(line.clear_of(points) & _inside(points, image.shape))
    off = points[np.argsort(unusable, kind="stable")[: count - len(on)]]
    return np.vstack([on, off]).astype(np.float32), targets


def degraded_map(rng: np.random.Generator, image: np.ndarray, label: np.ndarray) -> np.ndarray:
    """A foreground label made to look like a model's map: blurred, uneven, fooled by clutter."""
    blurred = ndimage.gaussian_filter(label, rng.uniform(0.5, 1.1), truncate=2.0)
    smooth = ndimage.uniform_filter(image, 3)
    brightness = smooth / max(float((smooth * label).sum() / max(label.sum(), 1.0)), 0.2)
    sureness = np.clip(0.3 + rng.uniform(0.6, 2.0) * brightness, 0.0, 1.0)
    fooled = rng.uniform(0.0, 0.5) * np.clip(brightness - rng.uniform(0.4, 1.2), 0.0, 1.0)
    fibres = np.minimum(blurred * rng.uniform(1.0, 2.0), 1.0) * sureness
    return np.maximum(fibres, fooled).astype(np.float32)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-6)


def _inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ((points >= 0) & (points <= np.array(shape) - 1)).all(1)


def _clutter(rng: np.random.Generator, image: np.ndarray, count: int) -> np.ndarray:
    """Random points, each the brightest of 1 to 256 tries, so that they favour puncta."""
    tries = rng.integers(image.size, size=(count, 256))
    allowed = np.arange(256) < rng.choice([1, 16, 256, 256], (count, 1))
    best = np.where(allowed, image.reshape(-1)[tries], -np.inf).argmax(1)
    voxels = np.column_stack(np.unravel_index(tries[np.arange(count), best], image.shape))
    return voxels + rng.uniform(-0.5, 0.5, (count, 3))


class _Centreline:
    """A tree as close-set points, each with a neighbour towards the root and one away from it."""

    def __init__(self, tree: Tree, rng: np.random.Generator) -> None:
        tree = subdivide(tree, STEP)
        rows = np.arange(len(tree))
        self.points, self.radius = tree.xyz[:, ::-1], tree.radius
        self.index = cKDTree(self.points)
        self.tips, self.soma = tree.tips, np.zeros(len(tree), bool)
        for row in rows[tree.type == SOMA]:
            self.soma[self.index.query_ball_point(self.points[row], self.radius[row])] = True
        self.up = np.where(tree.parent < 0, rows, tree.parent)
        # At a fork the last child written wins, so each branch is followed in some crops.
        children = rng.permutation(rows[tree.parent >= 0])
        self.down = rows.copy()
        self.down[tree.parent[children]] = children

    def clear_of(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is far enough from every fibre to count as background."""
        distance, nearest = self.index.query(points)
        return distance >= self.radius[nearest] + 2

    def near(self, rng: np.random.Generator, shape: tuple[int, ...], count: int) -> np.ndarray:
        """Points on the centreline (a quarter) and off it (the rest), inside the crop."""
        usable = _inside(self.points, shape) & ~self.soma & (self.up != self.down)
        nodes = rng.choice(np.flatnonzero(usable), min(count, usable.sum() // 2))
        away = rng.random(len(nodes)) * (0.6 * self.radius[nodes] + 1.0)
        away[::4] = 0.0
        return self.points[nodes] + away[:, None] * _unit(rng.normal(size=(len(nodes), 3)))

    def beside(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points a few voxels outside a fibre, half of them straight ahead of a tip."""
        nodes = rng.integers(len(self.points), size=count)
        way = _unit(rng.normal(size=(count, 3)))
        if len(self.tips):
            tips = nodes[::2] = rng.choice(self.tips, len(nodes[::2]))
            inward = self._walk(tips, self.up) + self._walk(tips, self.down) - 2 * self.points[tips]
            way[::2] = _unit(0.3 * way[::2] - _unit(inward))
        away = self.radius[nodes] + rng.uniform(2.0, 5.0, count)
        return self.points[nodes] + away[:, None] * way

    def ways(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """(N, 6) unit vectors from `points` to the centreline on either side of `nodes`."""
        ends = np.stack([self._walk(nodes, self.up), self._walk(nodes, self.down)], 1)
        here = self.points[nodes][:, None]
        # At a tip the way is straight on: stopping is the classifier's job.
        stunted = np.linalg.norm(ends - here, axis=2, keepdims=True) < 2.0
        ends = np.where(stunted, 2 * here - ends[:, ::-1], ends)
        return _unit(ends - points[:, None]).reshape(-1, 6)

    def _walk(self, nodes: np.ndarray, links: np.ndarray) -> np.ndarray:
        """The places a little more than one tracing step along `links` from `nodes`."""
        start, reach = self.points[nodes], self.radius[nodes] + 2.0
        for _ in range(int(12 / STEP)):
            short = np.linalg.norm(self.points[nodes] - start, axis=1) < reach
            nodes = np.where(short, links[nodes], nodes)
        return self.points[nodes]

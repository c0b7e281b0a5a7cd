"""APP2's hierarchical pruning: of a tree through every voxel, keep the paths that add signal."""

import numpy as np
from numba import njit

from neuron_monai.tracing.app2_marching import Voxels, place, rows_on_line

SIGNAL_TO_REDUNDANCY = 1 / 3
BACKGROUND_SHARE = 0.001
LARGEST_RADIUS = 128
SMOOTHING = 2


@njit(cache=True)
def prune(
    voxels: Voxels, values: np.ndarray, order: np.ndarray, parent: np.ndarray, shortest: float
) -> list[tuple[float, float, float, float, int]]:
    """The nodes kept, as (x, y, z, radius, parent's position in the list), parents first.

    The tree is cut into segments, each running to the farthest leaf below it. Longest first, a
    segment is kept if enough of it lies outside the balls of those kept before. A length is a sum
    of `values` (0 to 1), and `shortest` is the least that a branch may have.
    """
    length, heir = values.copy(), np.full(len(values), -1, np.int32)
    for row in order[:0:-1]:
        above = parent[row]
        if heir[above] < 0 or length[row] > length[heir[above]]:
            heir[above], length[above] = row, length[row] + values[above]
    starts = np.array(
        [r for r in order if parent[r] < 0 or (heir[parent[r]] != r and length[r] >= shortest)]
    )
    covered = np.zeros(len(values), np.bool_)
    position = np.full(len(values), -1, np.int32)
    nodes = [(0.0, 0.0, 0.0, 0.0, 0) for _ in range(0)]
    for start in starts[np.argsort(-length[starts], kind="mergesort")]:
        if parent[start] >= 0 and position[parent[start]] < 0:
            continue
        segment, signal, redundant = [start], 0.0, 0.0
        while heir[segment[-1]] >= 0:
            segment.append(heir[segment[-1]])
        for row in segment:
            if covered[row]:
                redundant += values[row]
            else:
                signal += values[row]
        if redundant and signal < max(SIGNAL_TO_REDUNDANCY * redundant, shortest / 5):
            continue
        balls = np.empty((len(segment), 4))
        for k, row in enumerate(segment):
            z, y, x = place(voxels, row)
            radius = _radius(voxels, z, y, x)
            _cover(voxels, covered, z, y, x, radius)
            balls[k] = float(x), float(y), float(z), radius - 0.5
        above = position[parent[start]] if parent[start] >= 0 else -1
        kept = _without_covered_leaves(balls)
        for k in range(kept):
            half = min(SMOOTHING, k, kept - 1 - k)
            mean = balls[k - half : k + half + 1].sum(0) / (2 * half + 1)
            nodes.append((mean[0], mean[1], mean[2], mean[3], np.int64(above)))
            above = position[segment[k]] = len(nodes) - 1
    return nodes


@njit(cache=True)
def _radius(voxels: Voxels, z: int, y: int, x: int) -> int:
    """The smallest disc that takes in background. It is measured in xy, where blur is least."""
    _, height, width = voxels.shape
    for radius in range(1, LARGEST_RADIUS):
        area = filled = 0
        for line in range(max(y - radius, 0), min(y + radius + 1, height)):
            reach = int(np.sqrt(radius**2 - (line - y) ** 2))
            first, last = rows_on_line(voxels, z, line, x, reach)
            area += min(x + reach + 1, width) - max(x - reach, 0)
            filled += last - first
        if area - filled > BACKGROUND_SHARE * area:
            return radius
    return LARGEST_RADIUS


@njit(cache=True)
def _cover(voxels: Voxels, covered: np.ndarray, z: int, y: int, x: int, radius: int) -> None:
    for dz in range(-radius, radius + 1):
        for dy in range(-radius, radius + 1):
            left = (radius + 0.5) ** 2 - dz * dz - dy * dy
            if left >= 0:
                first, last = rows_on_line(voxels, z + dz, y + dy, x, int(np.sqrt(left)))
                covered[first:last] = True


@njit(cache=True)
def _without_covered_leaves(balls: np.ndarray) -> int:
    """How many of a segment's balls are left once those at its end that add nothing are gone."""
    for leaf in range(len(balls) - 1, 0, -1):
        inside = False
        for k in range(max(leaf - LARGEST_RADIUS, 0), leaf):
            a, b = balls[k], balls[leaf]
            apart = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
            inside |= apart + b[3] <= a[3] + 0.9
        if not inside:
            return leaf + 1
    return 1

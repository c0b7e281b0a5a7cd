"""APP2's hierarchical pruning: of a tree through every voxel, keep the paths that add signal."""

import math

import numpy as np
from numba import njit

from neuron_monai.tracing.app2.marching import Voxels, place, rows_on_line

SIGNAL_TO_REDUNDANCY = 1 / 3
BACKGROUND_SHARE = 0.001
LARGEST_RADIUS = 128
SMOOTHING = 2


def prune(
    voxels: Voxels, values: np.ndarray, order: np.ndarray, parent: np.ndarray, shortest: float
) -> np.ndarray:
    """The nodes kept, as rows of x, y, z, radius and the parent's row, parents first.

    The tree is cut into segments, each running to the farthest leaf below it. Longest first, a
    segment is kept if enough of it lies outside the balls of those kept before. A length is a sum
    of `values` (0 to 1), and `shortest` is the least that a branch may have.
    """
    length, heir = values.copy(), np.full(len(values), -1)
    _find_heirs(values, order, parent, length, heir)
    starts = order[1:]
    starts = starts[(heir[parent[starts]] != starts) & (length[starts] >= shortest)]
    starts = starts[np.argsort(-length[starts], kind="stable")]
    covered, position = np.zeros(len(values), bool), np.full(len(values), -1, np.int32)
    kept, count = [], 0
    for start in [order[0], *starts]:
        above = position[parent[start]] if count else -1
        if count and above < 0:
            continue
        segment = _claim(voxels, values, heir, covered, start, shortest / 5)
        if not segment:
            continue
        rows, radii = np.array(segment).T
        zyx = np.unravel_index(voxels.flat[rows], voxels.shape)
        balls = _smoothed(_without_covered_leaves(np.column_stack([*zyx[::-1], radii - 0.5])))
        places = count + np.arange(len(balls))
        position[rows[: len(balls)]] = places
        kept.append(np.column_stack([balls, np.r_[above, places[:-1]]]))
        count += len(balls)
    return np.concatenate(kept)


@njit(cache=True)
def _find_heirs(
    values: np.ndarray, order: np.ndarray, parent: np.ndarray, length: np.ndarray, heir: np.ndarray
) -> None:
    """Fill in each row's `length` down to its farthest leaf, and the child that leads there."""
    for position in range(len(order) - 1, 0, -1):
        row = order[position]
        above = parent[row]
        if heir[above] < 0 or length[row] > length[heir[above]]:
            heir[above], length[above] = row, length[row] + values[above]


@njit(cache=True)
def _claim(
    voxels: Voxels,
    values: np.ndarray,
    heir: np.ndarray,
    covered: np.ndarray,
    start: int,
    least_signal: float,
) -> list[tuple[int, int]]:
    """Cover a segment's balls and return its rows and radii; nothing if it is redundant."""
    signal, redundant, row = 0.0, 0.0, start
    while row >= 0:
        if covered[row]:
            redundant += values[row]
        else:
            signal += values[row]
        row = heir[row]
    segment = []
    if redundant == 0 or signal >= max(SIGNAL_TO_REDUNDANCY * redundant, least_signal):
        row = start
    while row >= 0:
        z, y, x = place(voxels, row)
        radius = _radius(voxels, z, y, x)
        for dz in range(-radius, radius + 1):
            for dy in range(-radius, radius + 1):
                left = radius * (radius + 1) - dz * dz - dy * dy
                if left >= 0:
                    first, last = rows_on_line(voxels, z + dz, y + dy, x, int(math.sqrt(left)))
                    for other in range(first, last):
                        covered[other] = True
        segment.append((row, radius))
        row = heir[row]
    return segment


@njit(cache=True)
def _radius(voxels: Voxels, z: int, y: int, x: int) -> int:
    """The smallest disc that takes in background. It is measured in xy, where blur is least."""
    _, height, width = voxels.shape
    for radius in range(1, LARGEST_RADIUS):
        area = filled = 0
        for line in range(max(y - radius, 0), min(y + radius + 1, height)):
            reach = int(math.sqrt(radius * radius - (line - y) * (line - y)))
            first, last = rows_on_line(voxels, z, line, x, reach)
            area += min(x + reach + 1, width) - max(x - reach, 0)
            filled += last - first
        if area - filled > BACKGROUND_SHARE * area:
            return radius
    return LARGEST_RADIUS


def _without_covered_leaves(balls: np.ndarray) -> np.ndarray:
    """A segment's rows of x, y, z and radius, less those at its end that lie in earlier balls."""
    while len(balls) > 1:
        earlier, leaf = balls[-LARGEST_RADIUS:-1], balls[-1]
        apart = np.linalg.norm(earlier[:, :3] - leaf[:3], axis=1)
        if not (apart + leaf[3] <= earlier[:, 3] + 0.9).any():
            break
        balls = balls[:-1]
    return balls


def _smoothed(balls: np.ndarray) -> np.ndarray:
    """A running mean whose window shrinks at the ends, so that they stay put."""
    rows = np.arange(len(balls))
    half = np.minimum(np.minimum(rows, rows[::-1]), SMOOTHING)
    sums = np.vstack([np.zeros(4), balls.cumsum(0)])
    return (sums[rows + half + 1] - sums[rows - half]) / (2 * half[:, None] + 1)

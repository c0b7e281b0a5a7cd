"""The cheapest way between two voxels, by Dijkstra's search from both ends at once."""

import heapq

import numpy as np
from numba import njit

_STEPS = np.argwhere(np.ones((3, 3, 3))) - 1


def cheapest_path(
    levels: np.ndarray, costs: np.ndarray, start: np.ndarray, goal: np.ndarray, z_step: float = 1.0
) -> np.ndarray:
    """The (K, 3) voxels from `start` to `goal`, all as z, y, x.

    Args:
        levels: a ZYX array of uint8.
        costs: for each of the 256 levels, the positive cost of one voxel's length of path.
        z_step: the length of a step in z.
    """
    # A rim of closed voxels spares the inner loop its checks of the bounds.
    shape = np.add(levels.shape, 2)
    closed = np.pad(np.zeros(levels.shape, np.uint8), 1, constant_values=3)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    path = _search(
        np.pad(levels, 1).ravel(),
        closed.ravel(),
        costs.astype(np.float64),
        _STEPS @ strides,
        np.linalg.norm(_STEPS * (z_step, 1.0, 1.0), axis=1),
        (np.array([start, goal], np.int64) + 1) @ strides,
        np.zeros((2, closed.size), np.float32),
        np.zeros((2, closed.size), np.uint8),
    )
    return np.column_stack(np.unravel_index(path, shape)) - 1


@njit(cache=True, nogil=True)
def _search(
    levels: np.ndarray,
    closed: np.ndarray,
    costs: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
    ends: np.ndarray,
    spent: np.ndarray,
    came: np.ndarray,
) -> np.ndarray:
    """`closed` has a bit for each side. `came` is 1 + the step into a voxel, or 0 if unreached."""
    if ends[0] == ends[1]:
        return ends[:1]
    fronts = [[(0.0, ends[0])], [(0.0, ends[1])]]
    came[0, ends[0]] = came[1, ends[1]] = 1
    best, meeting = np.inf, ends[0]
    while len(fronts[0]) and len(fronts[1]) and fronts[0][0][0] + fronts[1][0][0] < best:
        side = 0 if len(fronts[0]) <= len(fronts[1]) else 1
        front, bit = fronts[side], 1 << side
        so_far, here = heapq.heappop(front)
        if closed[here] & bit:
            continue
        closed[here] |= bit
        own = costs[levels[here]]
        for step in range(len(offsets)):
            there = here + offsets[step]
            if closed[there] & bit:
                continue
            total = so_far + lengths[step] * (own + costs[levels[there]]) / 2
            if came[side, there] and total >= spent[side, there]:
                continue
            spent[side, there], came[side, there] = total, step + 1
            heapq.heappush(front, (total, there))
            if came[1 - side, there] and total + spent[1 - side, there] < best:
                best, meeting = total + spent[1 - side, there], there
    path = [meeting]
    for side in range(2):
        path.reverse()
        while path[-1] != ends[1 - side]:
            path.append(path[-1] - offsets[came[1 - side, path[-1]] - 1])
    path.reverse()
    return np.array(path)

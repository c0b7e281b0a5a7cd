"""From crest voxels to a forest of paths, by shortest paths over the sparse voxel graph."""

import heapq

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from neuron_monai.tracing.default.loops import open_loops

#: A path accounts for the crest voxels this near to it.
COVER = 2.9
#: A step costs its length over this power of the strength.
STEEP = 4


def neighbours(zyx: np.ndarray) -> np.ndarray:
    """(N, 27) rows of the voxels around each of `zyx`, which is in raster order; -1 for none."""
    if not len(zyx):
        return np.zeros((0, 27), np.int32)
    z, y, x = (zyx.astype(np.int64) - zyx.min(0)).T
    width, height = int(x.max()) + 3, int(y.max()) + 3
    offsets = (_OFFSETS[:, 0] * height + _OFFSETS[:, 1]) * width + _OFFSETS[:, 2]
    return _match((z * height + y) * width + x, offsets)


def skeletonise(
    zyx: np.ndarray, strength: np.ndarray, z_ratio: float = 1.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the voxels that form the paths, each one's parent among them, and opened loops.

    In each connected piece, paths run from the farthest voxel not yet accounted for towards the
    strongest voxel, and end where they meet an earlier path.
    """
    around = neighbours(zyx)
    steps = np.linalg.norm(_OFFSETS, axis=1)
    toll = strength.astype(np.float64) ** -STEEP
    towards, length = _shortest_paths(around, steps, toll, np.argsort(toll, kind="stable"))
    rows, parent, owner, weakest = _peel(
        around, steps, strength, towards, np.argsort(-length, kind="stable")
    )
    contacts = _contacts(around, parent, owner, weakest)
    order, parent, opened = open_loops(zyx[rows], parent, strength[rows], contacts, z_ratio)
    return rows[order], parent, opened


def lumps(voxels: np.ndarray, step: int) -> list[np.ndarray]:
    """The connected parts of `VOXEL`s that lie in raster order on a lattice of `step`."""
    if not len(voxels):
        return []
    around = neighbours(voxels["zyx"] // step)[:, :13]
    rows, columns = np.nonzero(around >= 0)
    links = (np.ones(len(rows), bool), (rows, around[rows, columns]))
    lump = connected_components(coo_array(links, (len(voxels),) * 2), directed=False)[1]
    return np.split(voxels[np.argsort(lump, kind="stable")], np.cumsum(np.bincount(lump))[:-1])


_OFFSETS = np.indices((3, 3, 3)).reshape(3, -1).T - 1


@njit(cache=True)
def _match(keys: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    around = np.full((len(keys), len(offsets)), -1, np.int32)
    cursors = np.zeros(len(offsets), np.int64)
    for row in range(len(keys)):
        for k in range(len(offsets)):
            wanted = keys[row] + offsets[k]
            while cursors[k] < len(keys) - 1 and keys[cursors[k]] < wanted:
                cursors[k] += 1
            if offsets[k] != 0 and keys[cursors[k]] == wanted:
                around[row, k] = cursors[k]
    return around


@njit(cache=True)
def _shortest_paths(
    around: np.ndarray, steps: np.ndarray, toll: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Dijkstra from the first seed of each piece: each voxel's next step, and its path's length."""
    cost = np.full(len(toll), np.inf)
    towards, length = np.full(len(toll), -1), np.zeros(len(toll))
    for seed in seeds:
        if cost[seed] < np.inf:
            continue
        cost[seed] = 0.0
        heap = [(0.0, seed)]
        while heap:
            spent, here = heapq.heappop(heap)
            if spent > cost[here]:
                continue
            for k in range(27):
                there = np.int64(around[here, k])
                if there < 0:
                    continue
                total = spent + steps[k] * (toll[here] + toll[there])
                if total < cost[there]:
                    cost[there], towards[there] = total, here
                    length[there] = length[here] + steps[k]
                    heapq.heappush(heap, (total, there))
    return towards, length


@njit(cache=True)
def _peel(
    around: np.ndarray,
    steps: np.ndarray,
    strength: np.ndarray,
    towards: np.ndarray,
    farthest_first: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes' rows and parents; each voxel's node, and the least strength on the way to it."""
    count = len(towards)
    away, owner = np.full(count, COVER), np.full(count, -1)
    weakest = strength.copy()
    rows, parent, nodes = np.empty(count, np.int64), np.empty(count, np.int64), 0
    for tip in farthest_first:
        if owner[tip] >= 0:
            continue
        path, here = [tip], towards[tip]
        while here >= 0 and (owner[here] < 0 or away[here] > 1.8):
            path.append(here)
            here = towards[here]
        above = owner[here] if here >= 0 else -1
        queue = path[::-1]
        for voxel in queue:
            rows[nodes], parent[nodes] = voxel, above
            away[voxel], owner[voxel], above = 0.0, nodes, nodes
            weakest[voxel] = strength[voxel]
            nodes += 1
        head = 0
        while head < len(queue):
            voxel = queue[head]
            head += 1
            for k in range(27):
                there = np.int64(around[voxel, k])
                if there >= 0 and away[voxel] + steps[k] < away[there]:
                    away[there], owner[there] = away[voxel] + steps[k], owner[voxel]
                    weakest[there] = min(weakest[voxel], strength[there])
                    queue.append(there)
    return rows[:nodes], parent[:nodes], owner, weakest


@njit(cache=True)
def _contacts(
    around: np.ndarray, parent: np.ndarray, owner: np.ndarray, weakest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of nodes whose voxels touch, and the strongest way between each pair."""
    best: dict[tuple[int, int], float] = {}
    for voxel in range(len(owner)):
        for there in around[voxel]:
            a, b = owner[voxel], owner[there]
            if there >= 0 and a > b >= 0 and parent[a] != b:
                way = min(weakest[voxel], weakest[there])
                if (a, b) not in best or way > best[a, b]:
                    best[a, b] = way
    pairs, ways = np.empty((len(best), 2), np.int64), np.empty(len(best))
    for row, ((a, b), way) in enumerate(best.items()):
        pairs[row, 0], pairs[row, 1], ways[row] = a, b, way
    return pairs, ways

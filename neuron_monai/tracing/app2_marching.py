"""APP2's two marches, on the foreground voxels alone: grey-weighted distance, then the tree."""

import heapq
from typing import NamedTuple

import numpy as np
from numba import njit


class Voxels(NamedTuple):
    """The foreground voxels of a stack, as rows in raster order.

    A bit a voxel and a running count find the row at any place, so the background costs a
    fifth of a byte a voxel.
    """

    shape: tuple[int, int, int]
    flat: np.ndarray  # each row's index in the flattened stack
    bits: np.ndarray  # the mask, 64 voxels a word
    counts: np.ndarray  # the rows before each word


def voxels_above(image: np.ndarray, threshold: float) -> tuple[Voxels, np.ndarray]:
    """The voxels of a ZYX image that are brighter than `threshold`, and their float32 values."""
    places, values = [], []
    for z, plane in enumerate(image):
        found = np.flatnonzero(plane > threshold)
        places.append(found + z * plane.size)
        values.append(plane.reshape(-1)[found].astype(np.float32))
    flat = np.concatenate(places)
    depth, height, width = image.shape
    return Voxels((depth, height, width), flat, *_pack(flat, image.size)), np.concatenate(values)


@njit(cache=True)
def _pack(flat: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    bits = np.zeros(size // 64 + 2, np.uint64)
    counts = np.zeros(len(bits), np.int64)
    for index in flat:
        bits[index >> 6] |= np.uint64(1) << np.uint64(index & 63)
        counts[(index >> 6) + 1] += 1
    for word in range(1, len(counts)):
        counts[word] += counts[word - 1]
    return bits, counts


@njit(cache=True, inline="always")
def _rows_before(voxels: Voxels, index: int) -> int:
    u = np.uint64
    word = voxels.bits[index >> 6] & ((u(1) << u(index & 63)) - u(1))
    word -= (word >> u(1)) & u(0x5555555555555555)
    word = (word & u(0x3333333333333333)) + ((word >> u(2)) & u(0x3333333333333333))
    word = (word + (word >> u(4))) & u(0x0F0F0F0F0F0F0F0F)
    return voxels.counts[index >> 6] + np.int64((word * u(0x0101010101010101)) >> u(56))


@njit(cache=True)
def place(voxels: Voxels, row: int) -> tuple[int, int, int]:
    """The z, y, x of a row."""
    line, x = divmod(voxels.flat[row], voxels.shape[2])
    z, y = divmod(line, voxels.shape[1])
    return z, y, x


@njit(cache=True, inline="always")
def rows_on_line(voxels: Voxels, z: int, y: int, x: int, reach: int) -> tuple[int, int]:
    """The first row, and one past the last, within `reach` of z, y, x along x."""
    depth, height, width = voxels.shape
    if not (0 <= z < depth and 0 <= y < height):
        return 0, 0
    start = (z * height + y) * width
    first = _rows_before(voxels, start + max(x - reach, 0))
    return first, _rows_before(voxels, start + min(x + reach + 1, width))


@njit(cache=True)
def _around(
    voxels: Voxels, row: int, reach: int, z_ratio: float, rows: np.ndarray, lengths: np.ndarray
) -> int:
    """Fill `rows` and `lengths` for the cube around a row, itself included; return how many."""
    z, y, x = place(voxels, row)
    _, height, width = voxels.shape
    count = 0
    for dz in range(-reach, reach + 1):
        for dy in range(-reach, reach + 1):
            first, last = rows_on_line(voxels, z + dz, y + dy, x, reach)
            middle = voxels.flat[row] + (dz * height + dy) * width
            for other in range(first, last):
                rows[count] = other
                dx = voxels.flat[other] - middle
                lengths[count] = np.sqrt((dz * z_ratio) ** 2 + dy * dy + dx * dx)
                count += 1
    return count


@njit(cache=True)
def label_pieces(voxels: Voxels) -> tuple[np.ndarray, np.ndarray]:
    """Each row's 26-connected piece, and whether the row touches the background."""
    piece = np.full(len(voxels.flat), -1, np.int32)
    surface = np.zeros(len(piece), np.bool_)
    rows, lengths = np.empty(27, np.int64), np.empty(27)
    label = 0
    for start in range(len(piece)):
        if piece[start] >= 0:
            continue
        piece[start] = label
        waiting = [start]
        while waiting:
            row = waiting.pop()
            count = _around(voxels, row, 1, 1.0, rows, lengths)
            surface[row] = count < 27
            for other in rows[:count]:
                if piece[other] < 0:
                    piece[other] = label
                    waiting.append(other)
        label += 1
    return piece, surface


@njit(cache=True)
def grey_distance(
    voxels: Voxels, values: np.ndarray, surface: np.ndarray, z_ratio: float
) -> np.ndarray:
    """The grey-weighted distance transform: the least summed brightness on a way out."""
    distance = np.where(surface, values, np.float32(np.inf))
    rows, lengths = np.empty(27, np.int64), np.empty(27)
    heap = [(distance[row], row) for row in np.flatnonzero(surface)]
    heapq.heapify(heap)
    while heap:
        reached, row = heapq.heappop(heap)
        if reached > distance[row]:
            continue
        for k in range(_around(voxels, row, 1, z_ratio, rows, lengths)):
            other = rows[k]
            through = np.float32(reached + lengths[k] * values[other])
            if through < distance[other]:
                distance[other] = through
                heapq.heappush(heap, (through, other))
    return distance


@njit(cache=True)
def march(
    voxels: Voxels,
    cost: np.ndarray,
    surface: np.ndarray,
    leap: np.ndarray,
    seed: int,
    z_ratio: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The tree of cheapest paths from `seed`: the rows reached, parents first, and all parents.

    When a piece is used up, the march goes on over the shortest gap to another. `leap` is the
    longest jump, in voxels, by which each row may be entered.
    """
    distance = np.full(len(cost), np.inf)
    parent = np.full(len(cost), -1, np.int32)
    order = np.empty(len(cost), np.int32)
    reach = max(int(leap.max()), 1)
    rows, lengths = np.empty((2 * reach + 1) ** 3, np.int64), np.empty((2 * reach + 1) ** 3)
    shortest = leap.copy()
    jumps = [(0.0, seed, -1)]
    done = 0
    while jumps:
        _, entry, source = heapq.heappop(jumps)
        if distance[entry] < np.inf:
            continue
        distance[entry], parent[entry] = 0.0, source
        heap, first = [(0.0, entry)], done
        while heap:
            reached, row = heapq.heappop(heap)
            if reached > distance[row]:
                continue
            order[done] = row
            done += 1
            for k in range(_around(voxels, row, 1, z_ratio, rows, lengths)):
                other = rows[k]
                through = reached + lengths[k] * (cost[row] + cost[other]) / 2
                if through < distance[other]:
                    distance[other], parent[other] = through, row
                    heapq.heappush(heap, (through, other))
        for row in order[first:done]:
            if not surface[row]:
                continue
            for k in range(_around(voxels, np.int64(row), reach, 1.0, rows, lengths)):
                other = rows[k]
                if distance[other] == np.inf and np.float32(lengths[k]) < shortest[other]:
                    shortest[other] = lengths[k]
                    heapq.heappush(jumps, (lengths[k], other, np.int64(row)))
    return order[:done], parent

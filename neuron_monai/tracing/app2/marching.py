"""APP2's two marches, on the foreground voxels alone: grey-weighted distance, then the tree."""

import heapq
import math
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
    bits = np.zeros(image.size // 64 + 2, np.uint64)
    np.add.at(bits, flat >> 6, np.uint64(1) << (flat & 63).astype(np.uint64))
    counts = np.bincount((flat >> 6) + 1, minlength=len(bits)).cumsum()
    depth, height, width = image.shape
    return Voxels((depth, height, width), flat, bits, counts), np.concatenate(values)


@njit(cache=True)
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


@njit(cache=True)
def rows_on_line(voxels: Voxels, z: int, y: int, x: int, reach: int) -> tuple[int, int]:
    """The first row, and one past the last, within `reach` of z, y, x along x."""
    depth, height, width = voxels.shape
    if not (0 <= z < depth and 0 <= y < height):
        return 0, 0
    start = (z * height + y) * width
    first = _rows_before(voxels, start + max(x - reach, 0))
    return first, _rows_before(voxels, start + min(x + reach + 1, width))


class _Cube(NamedTuple):
    """A neighbourhood, with room for the rows found in it and their distances."""

    reach: int
    z_ratio: float
    rows: np.ndarray
    lengths: np.ndarray


def _cube(reach: int, z_ratio: float = 1.0) -> _Cube:
    size = (2 * reach + 1) ** 3
    return _Cube(reach, float(z_ratio), np.empty(size, np.int64), np.empty(size))


@njit(cache=True)
def _around(voxels: Voxels, row: int, cube: _Cube) -> int:
    """Fill `cube` with the rows around one, itself included, and return how many they are."""
    reach, z_ratio, rows, lengths = cube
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
                lengths[count] = math.sqrt(dz * dz * z_ratio * z_ratio + dy * dy + dx * dx)
                count += 1
    return count


def label_pieces(voxels: Voxels) -> tuple[np.ndarray, np.ndarray]:
    """Each row's 26-connected piece, and whether the row touches the background."""
    piece, surface = np.full(len(voxels.flat), -1, np.int32), np.zeros(len(voxels.flat), bool)
    _flood(voxels, _cube(1), piece, surface)
    return piece, surface


def grey_distance(
    voxels: Voxels, values: np.ndarray, surface: np.ndarray, z_ratio: float
) -> np.ndarray:
    """The grey-weighted distance transform: the least summed brightness on a way out."""
    distance = np.where(surface, values.astype(np.float64), np.inf)
    _march_inward(voxels, _cube(1, z_ratio), values, surface, distance)
    return distance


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
    longest jump, in voxels, by which each row may be entered; it is used up.
    """
    order, parent = np.full((2, len(cost)), -1)
    cubes = _cube(1, z_ratio), _cube(int(leap.max()))
    distance = np.full(len(cost), np.inf)
    count = _march_outward(voxels, *cubes, cost, surface, leap, seed, distance, order, parent)
    return order[:count], parent


@njit(cache=True)
def _flood(voxels: Voxels, cube: _Cube, piece: np.ndarray, surface: np.ndarray) -> None:
    label = 0
    for start in range(len(piece)):
        if piece[start] >= 0:
            continue
        piece[start] = label
        waiting = [start]
        while waiting:
            row = waiting.pop()
            count = _around(voxels, row, cube)
            surface[row] = count < len(cube.rows)
            for k in range(count):
                if piece[cube.rows[k]] < 0:
                    piece[cube.rows[k]] = label
                    waiting.append(cube.rows[k])
        label += 1


@njit(cache=True)
def _march_inward(
    voxels: Voxels, cube: _Cube, values: np.ndarray, surface: np.ndarray, distance: np.ndarray
) -> None:
    heap = [(distance[row], row) for row in range(len(surface)) if surface[row]]
    heapq.heapify(heap)
    while heap:
        reached, row = heapq.heappop(heap)
        if reached > distance[row]:
            continue
        for k in range(_around(voxels, row, cube)):
            other = cube.rows[k]
            through = reached + cube.lengths[k] * values[other]
            if through < distance[other]:
                distance[other] = through
                heapq.heappush(heap, (through, other))


@njit(cache=True)
def _march_outward(
    voxels: Voxels,
    near: _Cube,
    far: _Cube,
    cost: np.ndarray,
    surface: np.ndarray,
    leap: np.ndarray,
    seed: int,
    distance: np.ndarray,
    order: np.ndarray,
    parent: np.ndarray,
) -> int:
    jumps, done = [(0.0, seed)], 0
    while jumps:
        _, entry = heapq.heappop(jumps)
        if distance[entry] < np.inf:
            continue
        distance[entry] = 0.0
        heap, first = [(0.0, entry)], done
        while heap:
            reached, row = heapq.heappop(heap)
            if reached > distance[row]:
                continue
            order[done] = row
            done += 1
            for k in range(_around(voxels, row, near)):
                other = near.rows[k]
                through = reached + near.lengths[k] * (cost[row] + cost[other]) / 2
                if through < distance[other]:
                    distance[other], parent[other] = through, row
                    heapq.heappush(heap, (through, other))
        for position in range(first, done):
            row = order[position]
            for k in range(_around(voxels, row, far) if surface[row] else 0):
                other = far.rows[k]
                if distance[other] == np.inf and far.lengths[k] < leap[other]:
                    leap[other], parent[other] = far.lengths[k], row
                    heapq.heappush(jumps, (far.lengths[k], other))
    return done

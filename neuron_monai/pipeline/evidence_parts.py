"""Tracing more evidence than fits in memory: in groups too far apart to interact, and in parts."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from neuron_monai.morphology import Tree
from neuron_monai.pipeline.stitching import Piece, cut_out, stitch
from neuron_monai.tracing.default import links as linking
from neuron_monai.tracing.default.evidence import Evidence
from neuron_monai.tracing.default.skeleton import neighbours

#: What the tracer takes, at its peak, for each voxel of evidence.
VOXEL_BYTES = 450
#: How far a part sees beyond its own box: enough for a soma, a gap or a crossing on its face.
OVERLAP = 64

Load = Callable[[int], list[np.ndarray]]


@dataclass(frozen=True)
class Lattice:
    """Cells of `side` voxels over a view of `shape`, numbered in raster order. Both are z, y, x."""

    side: np.ndarray
    shape: tuple[int, ...]

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(np.array(self.shape) // self.side + 1)

    def cells(self, zyx: np.ndarray) -> np.ndarray:
        """The cell of each voxel."""
        return np.ravel_multi_index(tuple((zyx // self.side).T), self._counts)

    def corners(self, cells: np.ndarray) -> np.ndarray:
        """(N, 3): the first voxel of each cell."""
        return np.column_stack(np.unravel_index(cells, self._counts)) * self.side


class Part(NamedTuple):
    """The evidence to trace at once: that of some `cells`, which lies in some `blocks`.

    If they are only part of a `group`, `box` holds the two corners (z, y, x) of what is its own.
    """

    cells: np.ndarray
    blocks: np.ndarray
    group: int = -1
    box: np.ndarray | None = None


def divide(
    load: Load, blocks: int, shape: tuple[int, ...], z_ratio: float, capacity: int
) -> tuple[Lattice, list[Part]]:
    """Parts of about `capacity` voxels at most. A group is cut only if it is larger by itself."""
    lattice, census = _census(load, blocks, shape, z_ratio, capacity)
    cells, row_cell = np.unique(census[:, 0], return_inverse=True)
    weights = np.bincount(row_cell, census[:, 2])
    corners = lattice.corners(cells)
    around = neighbours(corners // lattice.side)[:, :13]
    rows, columns = np.nonzero(around >= 0)
    links = coo_array((np.ones(len(rows), bool), (rows, around[rows, columns])), (len(cells),) * 2)
    group = connected_components(links, directed=False)[1]
    sizes = np.bincount(group, weights)

    def part(chosen: np.ndarray, number: int = -1, box: np.ndarray | None = None) -> Part:
        inside = np.zeros(len(cells), bool)
        inside[chosen] = True
        return Part(cells[inside], np.unique(census[inside[row_cell], 1]), number, box)

    bins = _packed(sizes, capacity)[group]
    parts = [part(bins == number) for number in range(bins.max() + 1)]
    everywhere = np.array([[-np.inf] * 3, [np.inf] * 3])
    for number in np.flatnonzero(sizes > capacity).tolist():
        members = np.flatnonzero(group == number)
        for box, chosen in _halved(everywhere, members, corners, lattice.side, weights, capacity):
            parts.append(part(chosen, number, box))
    return lattice, parts


def trace_parts(
    load: Load, lattice: Lattice, tracer: Callable[[Evidence], Tree], parts: Sequence[Part]
) -> Iterator[Tree | Piece]:
    """The trees of each part, cut to its box if it has one."""
    for part in parts:
        found = [
            Evidence(*(_chosen(voxels, lattice, part) for voxels in load(block)[:2]))
            for block in part.blocks.tolist()
        ]
        tree = tracer(Evidence.merge(found))
        yield tree if part.box is None else cut_out(tree, part.box[:, ::-1] - 0.5)


def assemble(parts: Sequence[Part], traced: list[Tree | Piece]) -> Tree:
    """One forest, the largest tree first, of what `trace_parts` gave. It empties `traced`."""
    trees: list[Tree] = []
    pieces: dict[int, list[Piece]] = {}
    for part in parts:
        result = traced.pop(0)
        if isinstance(result, Tree):
            trees.append(result)
        else:
            pieces.setdefault(part.group, []).append(result)
    trees += [stitch(pieces.pop(group)) for group in list(pieces)]
    trees = [Tree.concatenate(trees)]
    return trees.pop().longest_first()


def _census(
    load: Load, blocks: int, shape: tuple[int, ...], z_ratio: float, capacity: int
) -> tuple[Lattice, np.ndarray]:
    """Rows of (cell, block, voxels). The cells grow if the rows themselves would be too many."""
    # No link joins cells that do not touch.
    apart = np.full(3, linking.LONGEST)
    lattice = Lattice(np.ceil(apart).astype(np.int64) + 2, shape)
    found, count = [], 0
    for block in range(blocks):
        zyx = np.concatenate([voxels["zyx"] for voxels in load(block)[:2]])
        cells, voxels = np.unique(lattice.cells(zyx), return_counts=True)
        if len(cells):
            found.append(np.column_stack([cells, np.full(len(cells), block), voxels]))
            count += len(cells)
        if count > max(capacity, 8 * blocks):
            rows, coarser = np.concatenate(found), Lattice(2 * lattice.side, shape)
            rows[:, 0] = coarser.cells(lattice.corners(rows[:, 0]))
            pairs, place = np.unique(rows[:, :2], axis=0, return_inverse=True)
            sums = np.bincount(place.ravel(), rows[:, 2]).astype(np.int64)
            lattice, found, count = coarser, [np.column_stack([pairs, sums])], len(pairs)
    return lattice, np.concatenate(found)


def _packed(sizes: np.ndarray, capacity: int) -> np.ndarray:
    """A bin for each group, or -1 for one that fits in none. The bins are filled about evenly.

    The tracer judges a tree against the others that it sees, so no bin should hold only crumbs.
    """
    fits = sizes <= capacity
    total = sizes[fits].sum()
    enough = total / max(math.ceil(total / capacity), 1)
    bins, number, filled = np.full(len(sizes), -1), 0, 0.0
    for group in np.flatnonzero(fits).tolist():
        if filled >= enough or filled + sizes[group] > capacity:
            number, filled = number + 1, 0.0
        bins[group], filled = number, filled + sizes[group]
    return bins


def _halved(
    box: np.ndarray,
    members: np.ndarray,
    corners: np.ndarray,
    side: np.ndarray,
    weights: np.ndarray,
    capacity: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Boxes that fill `box`, each with the cells in and around it, which fit in `capacity`."""
    at = corners[members]
    near = ((at + side > box[0] - OVERLAP) & (at < box[1] + OVERLAP)).all(1)
    members, at = members[near], at[near]
    own = at[((at >= box[0]) & (at < box[1])).all(1)]
    spread = np.ptp(own, axis=0)
    if weights[members].sum() <= capacity or spread.max() < OVERLAP:
        yield box, members
        return
    axis = int(spread.argmax())
    places = np.sort(own[:, axis])
    first, second = box.copy(), box.copy()
    first[1, axis] = second[0, axis] = max(places[len(places) // 2], places[0] + side[axis])
    for half in (first, second):
        yield from _halved(half, members, corners, side, weights, capacity)


def _chosen(voxels: np.ndarray, lattice: Lattice, part: Part) -> np.ndarray:
    zyx = voxels["zyx"]
    cells = lattice.cells(zyx)
    kept = part.cells[np.searchsorted(part.cells, cells) % len(part.cells)] == cells
    if part.box is not None:
        kept &= ((zyx >= part.box[0] - OVERLAP) & (zyx < part.box[1] + OVERLAP)).all(1)
    return voxels[kept]

"""One pass over a stack, in slabs: its projections, and its contrast along the cable."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuron_monai.imaging.normalise import measure_levels
from neuron_monai.io import Stack, finite
from neuron_monai.morphology import Tree

SLAB_VOXELS = 1 << 25
#: The most pixels that a projection has along z, y and x.
MOST_PIXELS = (600, 1200, 1200)

_RING_GAP, _WIDEST_RING = 5, 24
_RING = np.exp(2j * np.pi * np.arange(12) / 12)
_PATCH = (np.arange(-1, 2) + 1j * np.arange(-1, 2)[:, None]).ravel()
_SAMPLED_PLANES, _SAMPLED_SIDE = 12, 1024


@dataclass(frozen=True)
class Scan:
    """What the report takes from the voxels. Fibres are bright here, whatever the stack's polarity.

    Attributes:
        projections: maxima along z (as YX), y (ZX) and x (ZY).
        factors: how many voxels one of their pixels spans along z, y and x.
        contrast: each node's brightness above its surroundings; NaN outside the stack.
        noise: the spread of those surroundings.
        inverted: whether the stack has dark fibres on a light ground.
    """

    projections: list[np.ndarray]
    factors: tuple[int, ...]
    contrast: np.ndarray
    noise: float
    inverted: bool


def scan(stack: Stack, tree: Tree, warn: bool = True, finer: int = 1) -> Scan:
    """Read the stack once, holding one slab at a time. `tree` is in voxels.

    The projections may have `finer` times the usual pixels along each axis.
    """
    data, shape = stack.data, stack.data.shape
    factors = tuple(
        -(-side // (most * finer)) for side, most in zip(shape, MOST_PIXELS, strict=True)
    )
    sides = [-(-side // factor) for side, factor in zip(shape, factors, strict=True)]
    projections = [np.full(np.delete(sides, axis), -np.inf) for axis in range(3)]
    probe = _Probe(tree, shape)
    inverted = _is_dark(data)
    rows = SLAB_VOXELS // (shape[2] * (1 if getattr(data, "paged", False) else 32))
    rows = min(shape[1], max(rows, 4 * _WIDEST_RING))
    depth = max(1, SLAB_VOXELS // (rows * shape[2]))
    for z, y in itertools.product(range(0, shape[0], depth), range(0, shape[1], rows)):
        top = max(y - _WIDEST_RING, 0)
        raw = np.asarray(data[z : z + depth, top : y + rows + _WIDEST_RING])
        slab = finite(raw, stack.path, warn=warn)
        warn &= slab is raw
        slab = _inverted(slab) if inverted else slab
        for axis, projection in enumerate(projections):
            corner, steps = np.delete((z, top, 0), axis), np.delete(factors, axis)
            _merge(projection, slab.max(axis), corner, steps)
        for number, plane in enumerate(slab, z):
            probe.measure(plane, number, top, range(y, y + rows))
    known = probe.spread[~np.isnan(probe.spread)]
    noise = float(np.median(known)) if len(known) else 0.0
    return Scan(projections, factors, probe.contrast, noise, inverted)


def is_inside(tree: Tree, shape: tuple[int, ...]) -> np.ndarray:
    """Which nodes lie in a stack of ZYX `shape`."""
    return ((tree.xyz >= -0.5) & (tree.xyz < np.array(shape[::-1]) - 0.5)).all(axis=1)


class _Probe:
    """Compares a 3×3 patch at each node with a ring round it, in the best of three slices.

    Both lie in one slice, so that flicker between slices cancels.
    """

    def __init__(self, tree: Tree, shape: tuple[int, ...]) -> None:
        self.contrast, self.spread = np.full((2, len(tree)), np.nan)
        inside = np.flatnonzero(is_inside(tree, shape))
        self._nodes = inside[np.argsort(tree.xyz[inside, 2])]
        x, y, self._z = np.floor(tree.xyz[self._nodes] + 0.5).T
        self._centres = x + 1j * y
        self._reach = np.clip(tree.radius[self._nodes] + _RING_GAP, _RING_GAP, _WIDEST_RING)

    def measure(self, plane: np.ndarray, z: int, top: int, rows: range) -> None:
        """Take in part of slice `z`, which begins at row `top`, for the nodes in `rows`."""
        near = np.arange(*np.searchsorted(self._z, (z - 1, z + 2)))
        y = self._centres[near].imag
        near = near[(y >= rows.start) & (y < rows.stop)]
        if not len(near):
            return
        centres, nodes = self._centres[near, None] - 1j * top, self._nodes[near]
        ring = _values(plane, centres + self._reach[near, None] * _RING)
        ground = np.median(ring, axis=1)
        above = _values(plane, centres + _PATCH).mean(axis=1) - ground
        self.contrast[nodes] = np.fmax(self.contrast[nodes], above)
        self.spread[nodes] = 1.4826 * np.median(np.abs(ring - ground[:, None]), axis=1)


def _values(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The pixels at `places`, given as x + iy."""
    y = np.rint(places.imag).astype(int).clip(0, plane.shape[0] - 1)
    x = np.rint(places.real).astype(int).clip(0, plane.shape[1] - 1)
    return plane[y, x].astype(np.float64)


def _is_dark(data: Any) -> bool:
    depth, height, width = data.shape
    y, x = (max(side - _SAMPLED_SIDE, 0) // 2 for side in (height, width))
    slices = np.unique(np.linspace(0, depth - 1, _SAMPLED_PLANES).astype(int)).tolist()
    planes = [data[z : z + 1, y : y + _SAMPLED_SIDE, x : x + _SAMPLED_SIDE] for z in slices]
    return measure_levels([finite(np.concatenate(planes), warn=False)]).dark


def _inverted(slab: np.ndarray) -> np.ndarray:
    """The negative, in which a border of zeros must not become the brightest thing."""
    imaged = slab.any(axis=0) & slab.any(axis=(1, 2), keepdims=True)
    negative = np.negative(slab, dtype=np.float32)
    negative[~imaged] = negative.min() if imaged.any() else -np.inf
    return negative


def _merge(projection: np.ndarray, part: np.ndarray, corner: np.ndarray, steps: np.ndarray) -> None:
    """Pool a slab's projection into the whole's by maxima, which keep thin fibres."""
    for axis in range(2):
        pixels = (corner[axis] + np.arange(part.shape[axis])) // steps[axis]
        part = np.maximum.reduceat(part, np.unique(pixels, return_index=True)[1], axis)
    row, column = corner // steps
    target = projection[row : row + part.shape[0], column : column + part.shape[1]]
    np.maximum(target, part, out=target)

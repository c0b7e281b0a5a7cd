"""Which units put an SWC on its stack. Only the voxels round a sample of its cable are read."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.io import Stack
from neuron_monai.io.swc.writing import check_units, in_units
from neuron_monai.io.units import is_complete
from neuron_monai.morphology import Tree

_POINTS = 200
#: How far round a point its background is measured, and the widest fibre that fits in that.
_REACH, _WIDEST = 16, 8
#: How many times more one reading must stand out than another to be believed.
_BETTER = 1.25
_MOST_AT_ONCE = 1 << 24


def tree_on_stack(
    tree: Tree, stack: Stack, units: str | None = None, name: object = "the tree"
) -> Tree:
    """`tree` in the voxels of `stack`. On a 2D image its z is 0.

    Args:
        units: "voxel" or "um", for a tree that does not state its own. By default the reading that
            lies on the stack's fibres is taken, with a warning unless that is plainly voxels.
        name: what to call the tree in messages.
    """
    check_units(units, name)
    stated = tree.units or units
    readings = _readings(tree, stack, stated)
    if not readings:
        raise NeuronError(
            f"{name}: is in micrometres, but the stack's voxel size is unknown; "
            "pass --voxel-size x,y,z, or save the SWC in voxels"
        )
    if len(readings) == 1 or not len(tree):
        return readings[0][1]
    scores = np.array([_standing_out(reading, stack.data) for _, reading in readings])
    best = int(scores.argmax()) if scores.max() > _BETTER * scores[0] else 0
    how, found = readings[best]
    if stated is None and best:
        _warn(f"{name}: states no units; read as {how}, which puts it on the stack")
    elif stated is None and scores[0] <= _BETTER * scores[1:].max() and scores[0] > 0:
        _warn(f"{name}: states no units; read as {how}, so pass --units um if that is wrong")
    return found


def along_cable(tree: Tree, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points as x, y, z, evenly spread over the cable, and the row of each one's edge."""
    if not tree.length:
        return tree.xyz[:count], np.arange(len(tree))[:count]
    lengths = tree.edge_lengths
    ends = np.cumsum(lengths)
    places = (np.arange(count) + 0.5) * ends[-1] / count
    rows = np.searchsorted(ends, places)
    share = ((ends[rows] - places) / lengths[rows])[:, None]
    return (1 - share) * tree.xyz[rows] + share * tree.xyz[tree.parent[rows]], rows


def inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which x, y, z points are in a stack. A voxel's slack lets a tree run along a face."""
    return ((points > -1.5) & (points < np.array(shape[::-1]) + 0.5)).all(axis=1)


def _readings(tree: Tree, stack: Stack, stated: str | None) -> list[tuple[str, Tree]]:
    """The tree in voxels under each reading that is open, the likeliest first; no two alike."""
    sizes = [size for size in (tree.spacing, stack.spacing) if is_complete(size)]
    found = []
    if stated != "um":
        found.append(("voxels", replace(tree, units="voxel")))
    if stated != "voxel":
        for size in sizes:
            found.append(
                ("micrometres", in_units(replace(tree, units="um", spacing=size), "voxel"))
            )
    readings: list[tuple[str, Tree]] = []
    for how, reading in found:
        if stack.data.shape[0] == 1:
            reading = replace(reading, xyz=reading.xyz * (1, 1, 0))
        if not any(np.allclose(reading.xyz, other.xyz, 0, 0.5) for _, other in readings):
            readings.append((how, reading))
    return readings


def _standing_out(tree: Tree, data: Any) -> float:
    """How much the cable differs from its surroundings, be it bright, dark or hollow."""
    points, rows = along_cable(tree, _POINTS)
    kept = inside(points, data.shape)
    voxels = np.clip(np.rint(points[kept]), 0, np.array(data.shape[::-1]) - 1).astype(int)
    radii = np.clip(np.rint(tree.radius[rows[kept]]), 1, _WIDEST).astype(int)
    found = []
    for z in np.unique(voxels[:, 2]):
        group = np.flatnonzero(voxels[:, 2] == z)
        wide = np.prod(np.ptp(voxels[group, :2], axis=0) + 2 * _REACH) > _MOST_AT_ONCE
        for part in group[:, None] if wide else [group]:
            low = np.maximum(voxels[part, :2].min(axis=0) - _REACH, 0)
            high = voxels[part, :2].max(axis=0) + _REACH + 1
            plane = np.asarray(data[int(z), low[1] : high[1], low[0] : high[0]], np.float32)
            plane = np.nan_to_num(plane, posinf=0, neginf=0)
            for (x, y), radius in zip(voxels[part, :2] - low, radii[part], strict=True):
                level = np.median(_around(plane, x, y, _REACH))
                found.append(max(abs(_around(plane, x, y, r) - level).mean() for r in (1, radius)))
    # The mean of the roots, so that a soma cannot outweigh the fibres.
    return float(np.sqrt(found).sum() / len(points)) ** 2


def _around(plane: np.ndarray, x: int, y: int, reach: int) -> np.ndarray:
    return plane[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]


def _warn(message: str) -> None:
    warnings.warn(message, NeuronWarning, stacklevel=3)

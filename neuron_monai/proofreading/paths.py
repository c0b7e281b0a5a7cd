"""The best path between two clicks: along the map where it has a fibre, straight where not."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from neuron_monai.engine.views import sides
from neuron_monai.errors import NeuronError
from neuron_monai.inference.tiles import Box
from neuron_monai.proofreading.maps import VALUES, Maps, Progress, box_around, corner
from neuron_monai.proofreading.radii import coarseness, fibre_radii
from neuron_monai.proofreading.search import cheapest_path

#: The cost of a voxel of path. Empty space costs 34 times a sure fibre: on simulated stacks with
#: faded stretches, more makes paths go round by other fibres, and less makes them cut corners.
_COSTS = 1 / (VALUES + 0.03)
#: A map's value below this is no fibre.
_FAINT = 0.05
#: The search widens if the path has more faint voxels than this.
_LONGEST_GAP = 4
_LEAST_MARGIN = 32
_WIDENINGS = 2
_MOST_VOXELS = 2**26
_SNAP = 3
_WIDE = 1.3


def find_path(
    maps: Maps, ends: np.ndarray, loose: np.ndarray, progress: Progress | None = None
) -> np.ndarray:
    """The (K, 4) x, y, z and radius of the path between two points, in voxels.

    Args:
        loose: for each of the `ends`, whether it may move onto a fibre beside it.
    """
    path = _path(maps, ends, loose, 1.0, progress)
    # A click on a wide fibre may be far from its middle.
    times = coarseness(path[:, 3])
    return _path(maps, ends, loose, times, progress) if times > _WIDE else path


def _path(
    maps: Maps, ends: np.ndarray, loose: np.ndarray, times: float, progress: Progress | None
) -> np.ndarray:
    shape, z_ratio = maps.stack.data.shape, maps.stack.z_ratio or 1.0
    steps = np.array([z_ratio, 1, 1])
    apart = float(np.linalg.norm((ends[1] - ends[0])[::-1] * steps))
    margin = max(_LEAST_MARGIN, apart / 4) / steps
    boxes = [box_around(ends, margin * 2**turn, shape) for turn in range(_WIDENINGS + 1)]
    boxes = [box for box in boxes if math.prod(sides(box)) <= _MOST_VOXELS]
    if not boxes:
        raise NeuronError("the two places are too far apart for one path; click along the way")
    reach = round(1.5 * _SNAP * times) if times > _WIDE else _SNAP
    for box in boxes:
        levels = maps.levels(box, progress)
        if times > _WIDE:
            # The map of a resampled stack peaks on the coarse grid, not between its points.
            levels = uniform_filter(levels, (1, *[2 * round(times) + 1] * 2))
        first, last = (
            _snapped(levels, (point - corner(box))[::-1], steps, reach * free)
            for point, free in zip(ends, loose, strict=True)
        )
        voxels = cheapest_path(levels, _COSTS, first, last, z_ratio)
        faint = np.count_nonzero(VALUES[levels[tuple(voxels.T)]] < _FAINT)
        # A fibre that leaves the box shows as a short cut through empty space.
        if box == boxes[-1] or (faint <= _LONGEST_GAP and not _grazes(voxels, box, shape)):
            break
    xyz = _smoothed(voxels[:, ::-1] + corner(box), times)
    if not loose.any():
        # Two trees may pass through one voxel, so the path must end on the very cable.
        xyz = np.vstack([ends[0], xyz[1:-1], ends[1]])
    return np.column_stack([xyz, fibre_radii(maps, xyz)])


def _snapped(levels: np.ndarray, zyx: np.ndarray, steps: np.ndarray, reach: int) -> np.ndarray:
    """The voxel on the fibre within `reach` of a click, or else the click's own."""
    box = box_around(np.rint(zyx[::-1]), reach, levels.shape)
    voxels = np.mgrid[box].reshape(3, -1).T
    away = (((voxels - zyx) * np.sqrt(steps)) ** 2).sum(axis=1)
    scores = np.maximum(VALUES[levels[box]].ravel(), _FAINT) * np.exp(
        -away / max(reach, _SNAP) ** 2
    )
    return voxels[scores.argmax()]


def _grazes(voxels: np.ndarray, box: Box, shape: tuple[int, ...]) -> bool:
    """Whether a path touches a face of its box beyond which the stack goes on."""
    return any(
        (side.start > 0 and along.min() == 0)
        or (side.stop < size and side.start + along.max() == side.stop - 1)
        for along, side, size in zip(voxels.T, box, shape, strict=True)
    )


def _smoothed(voxels: np.ndarray, times: float) -> np.ndarray:
    """The path without the staircase that would lengthen it. Its ends stay."""
    rim = math.ceil(6 * times)
    padded = np.pad(voxels.astype(float), ((rim, rim), (0, 0)), "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, 1.5 * times, axis=0)[rim:-rim]

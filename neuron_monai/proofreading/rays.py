"""What a click in a 3D view means: the place on the line of sight that the user sees."""

import numpy as np
from scipy.ndimage import gaussian_filter

from neuron_monai.io import Stack, finite
from neuron_monai.morphology import Tree
from neuron_monai.proofreading.maps import box_around, corner
from neuron_monai.proofreading.spots import dense_points

_AIM = 2
_STEPS_AT_ONCE = 32


def fibre_on_ray(
    stack: Stack, origin: np.ndarray, direction: np.ndarray, dark: bool = False
) -> np.ndarray | None:
    """The brightest (or darkest) voxel on or just beside a line, or None if that misses the stack.

    All is x, y, z in voxels. Only the voxels around the line are read.
    """
    shape, direction = stack.data.shape, direction / np.linalg.norm(direction)
    size = np.array(shape[::-1])
    half = np.linalg.norm(size) / 2
    line = origin + np.outer((size / 2 - origin) @ direction + np.arange(-half, half), direction)
    line = line[((line >= -0.5) & (line <= size - 0.5)).all(axis=1)]
    if not len(line):
        return None
    places, values = [], []
    for part in np.array_split(line, -(-len(line) // _STEPS_AT_ONCE)):
        box = box_around(part, _AIM + 2, shape)
        block = finite(stack.data[box], warn=False).astype(np.float32)
        xyz = np.indices(block.shape).reshape(3, -1).T[:, ::-1] + corner(box)
        near = _off_line(xyz, origin, direction) <= _AIM
        places.append(xyz[near])
        # Smoothing keeps a hot pixel from outshining a fibre.
        values.append(gaussian_filter(block, 0.8).ravel()[near] * (-1 if dark else 1))
    xyz, contrast = np.concatenate(places), np.concatenate(values)
    aimed = np.exp(-((_off_line(xyz, origin, direction) / _AIM) ** 2) / 2)
    return xyz[((contrast - np.median(contrast) + 1e-12) * aimed).argmax()].astype(float)


def cable_on_ray(
    tree: Tree, origin: np.ndarray, direction: np.ndarray, reach: float
) -> np.ndarray | None:
    """The point of a tree nearest to a line, if it is within `reach`."""
    if not len(tree):
        return None
    points, _ = dense_points(tree, np.arange(len(tree)), 1.0)
    away = _off_line(points, origin, direction / np.linalg.norm(direction))
    return points[away.argmin()] if away.min() <= reach else None


def _off_line(points: np.ndarray, origin: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.cross(points - origin, direction), axis=1)

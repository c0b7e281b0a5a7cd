"""Where SPE-DNR's tracks start (seeds) and where they end (somas). Points are z, y, x."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import ndimage

SEED_LEVEL = 0.25
SEED_SPACING = 3
SOMA_CELLS = 9  # the least width of a soma, in binned voxels
SOMA_LEVEL = 0.6
_BIN = 2


@dataclass(frozen=True)
class Seeds:
    """(N, 3) points on ridges of the image, brightest first, and their confidences from 0 to 1."""

    points: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True)
class Soma:
    """A cell body: its centre, its radius in x voxels, and the indices of the voxels it fills."""

    centre: np.ndarray
    radius: float
    voxels: tuple[np.ndarray, ...]


def find_seeds(image: np.ndarray, level: float) -> Seeds:
    """Voxels of the smoothed image that exceed `level` and are a peak in some axial plane."""
    smooth = np.pad(image, 1)
    for z in range(1, len(smooth) - 1):
        plane = image[max(z - 2, 0)] + 2 * image[z - 1] + image[min(z, len(image) - 1)]
        plane = np.pad(plane, 1, "edge")
        plane = plane[:-2] + 2 * plane[1:-1] + plane[2:]
        smooth[z, 1:-1, 1:-1] = (plane[:, :-2] + 2 * plane[:, 1:-1] + plane[:, 2:]) / 64
    flat = smooth.reshape(-1)
    index = np.flatnonzero(flat > level)
    value = flat[index]
    strides = np.array(smooth.strides) // smooth.itemsize
    peak = np.ones((3, len(index)), bool)
    for step in product((-1, 0, 1), repeat=3):
        if 0 in step:
            peak[np.equal(step, 0)] &= value >= flat[index + strides @ step]
    ridge = np.flatnonzero(peak.any(0))
    ridge = ridge[np.argsort(-value[ridge], kind="stable")]
    points = np.column_stack(np.unravel_index(index[ridge], smooth.shape)) - 1
    kept = first_in_each_cell(points, SEED_SPACING)
    value = value[ridge[kept]]
    return Seeds(points[kept].astype(float), value / (value + 0.7))


def first_in_each_cell(points: np.ndarray, size: int) -> np.ndarray:
    """The rows, in order, of the first point in each cube of a grid."""
    cells = (points // size).astype(np.int64) @ (1 << 42, 1 << 21, 1)
    return np.sort(np.unique(cells, return_index=True)[1])


def find_somas(image: np.ndarray, z_ratio: float) -> list[Soma]:
    """The regions that stay bright under an opening wider than any fibre, largest first."""
    coarse = np.stack([_binned(plane) for plane in image])
    bright = coarse > SOMA_LEVEL
    if not bright.any():
        return []
    box = ndimage.find_objects(bright.view(np.uint8))[0]
    coarse, depth = coarse[box], 7 if z_ratio < 1.5 else 5
    # A square and a cross make a rough disc, and each is a fast separable filter.
    shapes = (depth, 5, 5), (1, 1, SOMA_CELLS), (1, SOMA_CELLS, 1)
    floor = reduce(np.minimum, (ndimage.minimum_filter(coarse, s, mode="constant") for s in shapes))
    size = np.array([depth, SOMA_CELLS, SOMA_CELLS])
    if floor.max() <= SOMA_LEVEL:
        return []
    core = floor > np.maximum(SOMA_LEVEL, 0.7 * ndimage.maximum_filter(coarse, size))
    labels, _ = ndimage.label(
        ndimage.maximum_filter(core, size + np.array([4, 2, 2])) & (coarse > SOMA_LEVEL / 2)
    )
    somas = []
    for label in np.unique(labels[core]):
        cells = np.argwhere(labels == label) + [side.start for side in box]
        within = np.array(list(product([0], range(_BIN), range(_BIN))))
        voxels = (cells[:, None] * (1, _BIN, _BIN) + within).reshape(-1, 3)
        radius = np.sqrt(np.bincount(voxels[:, 0]).max() / np.pi)
        inside = np.minimum(voxels, np.array(image.shape) - 1)
        somas.append(Soma(voxels.mean(0), float(radius), tuple(inside.T)))
    return sorted(somas, key=lambda soma: -soma.radius)


def _binned(plane: np.ndarray) -> np.ndarray:
    plane = np.pad(plane, [(0, size % _BIN) for size in plane.shape], "edge")
    rows = plane[::2] + plane[1::2]
    return (rows[:, ::2] + rows[:, 1::2]) / 4

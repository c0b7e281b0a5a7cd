"""APP2 (Xiao and Peng, 2013): grey-weighted distance, fast marching, hierarchical pruning."""

from collections.abc import Sequence

import numpy as np

from neuron_monai.imaging.adjust import adjust_image
from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.app2.marching import (
    Voxels,
    grey_distance,
    label_pieces,
    march,
    voxels_above,
)
from neuron_monai.tracing.app2.pruning import prune

SHORTEST_BRANCH = 5.0
MAP_WEIGHT = 0.7
STACK_JUMP = 2.5  # over one dark voxel
MAP_JUMP = 12.0
VOXELS_PER_JUMP = 10.0


def trace_app2(
    image: np.ndarray,
    *,
    threshold: float | None = None,
    z_ratio: float = 1.0,
    root: Sequence[float] | None = None,
    sensitivity: float = 0.5,
) -> Tree:
    """Trace one tree, in voxels, in a ZYX stack that is bright on dark.

    Args:
        threshold: the background level, in the image's units; `automatic_threshold` by default.
        z_ratio: the z step over the x step.
        root: x, y, z to start near. By default, the place deepest inside bright signal.
        sensitivity: 0 to 1. Higher lowers the automatic threshold and keeps shorter branches.
    """
    image = np.asarray(image)
    if threshold is None:
        threshold = automatic_threshold(image, sensitivity)
    darkest = float(image.min())
    voxels, values = voxels_above(image, max(threshold, darkest))
    if not len(values):
        return Tree.empty()
    return _trace(voxels, values - np.float32(darkest), z_ratio, root, sensitivity, on_map=False)


def trace_app2_on_map(
    normalised: np.ndarray,
    foreground: np.ndarray,
    *,
    threshold: float | None = None,
    z_ratio: float = 1.0,
    root: Sequence[float] | None = None,
    sensitivity: float = 0.5,
) -> Tree:
    """`trace_app2` on a normalised stack adjusted by a model's probability map.

    `threshold` is a probability, 0.4 at the default sensitivity. The seed lies in the largest
    piece above it, and the march jumps gaps of up to 12 voxels, the wider only to large pieces.
    """
    if threshold is None:
        threshold = 0.7 - 0.6 * sensitivity
    voxels, chance = voxels_above(foreground, threshold)
    if not len(chance):
        return Tree.empty()
    grey = normalised[np.unravel_index(voxels.flat, voxels.shape)]
    # Clipped, so that a few bright puncta do not set the scale.
    grey = np.clip(grey, 1e-6, max(float(np.percentile(grey, 99)), 1e-6)).astype(np.float32)
    values = adjust_image(grey, chance, MAP_WEIGHT)
    return _trace(voxels, values, z_ratio, root, sensitivity, on_map=True)


def automatic_threshold(image: np.ndarray, sensitivity: float = 0.5) -> float:
    """The mean plus half a standard deviation, which counts as at least 10/255 of the range."""
    means = np.array([plane.mean(dtype=np.float64) for plane in image])
    variance = np.mean([plane.var(dtype=np.float64) for plane in image]) + means.var()
    spread = max(np.sqrt(variance), (float(image.max()) - float(image.min())) * 10 / 255)
    return float(means.mean() + 0.5 * spread * 16 ** (0.5 - sensitivity))


def _trace(
    voxels: Voxels,
    values: np.ndarray,
    z_ratio: float,
    root: Sequence[float] | None,
    sensitivity: float,
    on_map: bool,
) -> Tree:
    values /= values.max()
    piece, surface = label_pieces(voxels)
    depth = grey_distance(voxels, values, surface, z_ratio)
    sizes = np.bincount(piece)
    leap = np.clip(sizes / VOXELS_PER_JUMP, STACK_JUMP, MAP_JUMP if on_map else STACK_JUMP)
    if root is not None:
        seed = _nearest(voxels, root, z_ratio)
    else:
        seed = int(np.argmax(depth * (piece == sizes.argmax()) if on_map else depth))
    cost = np.exp(10 * (1 - depth / depth.max()) ** 2)
    order, parent = march(voxels, cost, surface, leap[piece], seed, z_ratio)
    shortest = SHORTEST_BRANCH * 4 ** (0.5 - sensitivity)
    nodes = prune(voxels, values, order, parent, shortest)
    if len(nodes) < 2:
        return Tree.empty()
    radius = nodes[:, 3]
    kinds = np.full(len(nodes), DENDRITE)
    if radius[0] >= max(6.0, 3 * np.median(radius)):
        kinds[0] = SOMA
    return Tree.build(nodes[:, :3], nodes[:, 4], radius, kinds)


def _nearest(voxels: Voxels, root: Sequence[float], z_ratio: float) -> int:
    z, y, x = np.unravel_index(voxels.flat, voxels.shape)
    return int(np.argmin((x - root[0]) ** 2 + (y - root[1]) ** 2 + ((z - root[2]) * z_ratio) ** 2))

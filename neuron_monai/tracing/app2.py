"""APP2 (Xiao and Peng, 2013): grey-weighted distance, fast marching, hierarchical pruning."""

from collections.abc import Sequence

import numpy as np

from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.app2_marching import (
    Voxels,
    grey_distance,
    label_pieces,
    march,
    voxels_above,
)
from neuron_monai.tracing.app2_pruning import prune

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
    return _trace(image, threshold, z_ratio, root, sensitivity, on_map=False)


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
    pairs = list(zip(normalised, foreground, strict=True))
    inside = np.concatenate([plane[chance > threshold] for plane, chance in pairs])
    if not len(inside):
        return Tree.empty()
    bright = max(float(np.percentile(inside, 99)), 1e-6)
    adjusted = np.zeros(foreground.shape, np.uint8)
    for out, (plane, chance) in zip(adjusted, pairs, strict=True):
        above = chance > threshold
        shade = np.clip(plane[above] / bright, 0, 1)
        out[above] = 1 + 254 * (MAP_WEIGHT * chance[above] + (1 - MAP_WEIGHT) * shade)
    return _trace(adjusted, 0, z_ratio, root, sensitivity, on_map=True)


def automatic_threshold(image: np.ndarray, sensitivity: float = 0.5) -> float:
    """The mean plus half a standard deviation, which counts as at least 10/255 of the range."""
    means = np.array([plane.mean(dtype=np.float64) for plane in image])
    variance = np.mean([plane.var(dtype=np.float64) for plane in image]) + means.var()
    spread = max(np.sqrt(variance), (float(image.max()) - float(image.min())) * 10 / 255)
    return float(means.mean() + 0.5 * spread * 16 ** (0.5 - sensitivity))


def _trace(
    image: np.ndarray,
    threshold: float,
    z_ratio: float,
    root: Sequence[float] | None,
    sensitivity: float,
    on_map: bool,
) -> Tree:
    darkest, brightest = float(image.min()), float(image.max())
    if brightest <= max(threshold, darkest):
        return Tree.empty()
    voxels, values = voxels_above(image, max(threshold, darkest))
    values -= darkest
    values /= brightest - darkest
    piece, surface = label_pieces(voxels)
    depth = grey_distance(voxels, values, surface, float(z_ratio))
    leap = np.full(len(values), STACK_JUMP, np.float32)
    if on_map:
        size = np.bincount(piece)[piece]
        leap[:] = np.clip(size / VOXELS_PER_JUMP, STACK_JUMP, MAP_JUMP)
    if root is not None:
        seed = _nearest(voxels, root, z_ratio)
    else:
        seed = int(np.argmax(depth * (size == size.max()) if on_map else depth))
    cost = np.exp(10 * (1 - depth / depth.max()) ** 2)
    order, parent = march(voxels, cost, surface, leap, seed, float(z_ratio))
    shortest = SHORTEST_BRANCH * 4 ** (0.5 - sensitivity)
    nodes = np.array(prune(voxels, values, order, parent, shortest))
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

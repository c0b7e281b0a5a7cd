"""APP2 (Xiao and Peng, 2013): grey-weighted distance, fast marching, hierarchical pruning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neuron_monai.imaging.adjust import adjust_image
from neuron_monai.morphology import DENDRITE, SOMA, Tree
from neuron_monai.tracing.app2.clutter import MAP_WEIGHT, without_clutter
from neuron_monai.tracing.app2.marching import (
    Voxels,
    grey_distance,
    label_pieces,
    march,
    voxels_above,
)
from neuron_monai.tracing.app2.pruning import prune

SHORTEST_BRANCH = 5.0
STACK_JUMP = 2.5  # over one dark voxel
MAP_JUMP = 12.0
VOXELS_PER_JUMP = 10.0
MAP_SEEDS = 5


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
    values -= np.float32(darkest)
    return _finished(_trace(voxels, values, z_ratio, root, sensitivity, on_map=False))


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

    `threshold` is a probability, 0.4 at the default sensitivity. The march starts in each of a few
    pieces above it, and jumps gaps of up to 12 voxels, the wider only to large pieces. Of all that
    it reaches, the best connected cable is kept.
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
    forest = _trace(voxels, values, z_ratio, root, sensitivity, on_map=True)
    share = 0.9 - 0.6 * sensitivity**2
    return _finished(without_clutter(forest, normalised, foreground, share, root is not None))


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
    """A pruned tree from each seed: one, or on a map with no `root` up to `MAP_SEEDS`."""
    values /= values.max()
    piece, surface = label_pieces(voxels)
    depth = grey_distance(voxels, values, surface, z_ratio)
    cost = np.exp(10 * (1 - depth / depth.max()) ** 2)
    sizes = np.bincount(piece)
    leap = np.clip(sizes / VOXELS_PER_JUMP, STACK_JUMP, MAP_JUMP if on_map else STACK_JUMP)
    shortest = SHORTEST_BRANCH * 4 ** (0.5 - sensitivity)

    def grow(seed: int) -> Tree:
        order, parent = march(voxels, cost, surface, leap[piece], seed, z_ratio)
        leap[piece[order]] = 0  # No later march enters these pieces.
        nodes = prune(voxels, values, order, parent, shortest)
        return Tree.build(nodes[:, :3], nodes[:, 4], nodes[:, 3])

    if root is not None:
        return grow(_nearest(voxels, root, z_ratio))
    if not on_map:
        return grow(int(np.argmax(depth)))
    trees: list[Tree] = []
    # The power makes a sure piece count for more than a larger, doubtful one.
    promise = np.bincount(piece, values**4)
    while len(trees) < MAP_SEEDS and leap.any():
        best = np.argmax(np.where(leap > 0, promise, -1))
        trees.append(grow(int(np.argmax(depth * (piece == best)))))
    return Tree.concatenate(trees)


def _finished(tree: Tree) -> Tree:
    """A lone node is no neuron, and a thick root is a soma."""
    if len(tree) < 2:
        return Tree.empty()
    kinds = np.full(len(tree), DENDRITE)
    if tree.radius[0] >= max(6.0, 3 * np.median(tree.radius)):
        kinds[0] = SOMA
    return replace(tree, type=kinds)


def _nearest(voxels: Voxels, root: Sequence[float], z_ratio: float) -> int:
    z, y, x = np.unravel_index(voxels.flat, voxels.shape)
    return int(np.argmin((x - root[0]) ** 2 + (y - root[1]) ** 2 + ((z - root[2]) * z_ratio) ** 2))

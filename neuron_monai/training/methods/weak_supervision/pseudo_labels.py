"""Pseudo-labels: from the Hessian filter, from a network's grown map, or from a traced tree.

Labels are (C, Z, Y, X) int8: a percentage, or `UNSURE` where the loss must ignore the voxel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from neuron_monai.imaging.adjust import adjust_image
from neuron_monai.imaging.hessian import enhance, long_parts
from neuron_monai.imaging.labels import CHANNELS, mask_to_labels, tree_to_labels
from neuron_monai.tracing import trace_maps
from neuron_monai.tracing.default.scorer import Scorer

UNSURE = -100
_RESPONSE = 0.25
_SHORTEST = 28.0
#: The map's share of the fused image: 1 − α, with the paper's α of 0.8.
_FUSION = 0.2
_POSSIBLE = 0.15
#: What a traced fibre's label is raised to, where the network was less sure.
_TRACED = 0.55


@dataclass(eq=False)
class Block:
    """A piece of an unlabelled stack.

    Attributes:
        image: (Z, Y, X) float16, normalised.
        z_ratio: the z step over the x step.
        floor: tubes dimmer than this may be clutter, judged by the stack's brightest fibres.
        thresholded: as in its stack's `Levels`.
    """

    image: np.ndarray
    z_ratio: float
    floor: float = 0.0
    thresholded: bool = False


def tubes(image: np.ndarray, z_ratio: float) -> np.ndarray:
    """The brightness of a normalised image where the Hessian filter finds a long part, else 0."""
    image = np.asarray(image, np.float32)
    found = long_parts(enhance(image, z_ratio) > _RESPONSE, _SHORTEST)
    return found * ndimage.uniform_filter(image, (1, 3, 3))


def grow_regions(probability: np.ndarray, as_published: bool = False) -> np.ndarray:
    """The voxels above 0.5, and all that join them through voxels above ρ (eq. 5 and 6).

    ρ is the mean of the map in the seeds' 5×5×5 neighbourhood, and no less than 0.05: round a
    sharp map the mean is so low that the growth would flood the background. `as_published` has no
    such floor, and grows through the 8 neighbours within a slice.
    """
    seeds = probability > 0.5
    shell = ndimage.maximum_filter(seeds, 5) & ~seeds
    if not shell.any():
        return seeds
    rho = max(float(probability[shell].mean()), 0.0 if as_published else 0.05)
    neighbours = np.ones((3, 3, 3))
    neighbours[[0, 2]] = not as_published
    parts, count = ndimage.label(probability > rho, neighbours)
    return (np.bincount(parts[seeds], minlength=count + 1) > 0)[parts]


def hessian_labels(
    block: Block,
    channels: Sequence[str],
    probability: np.ndarray | None = None,
    as_published: bool = False,
) -> np.ndarray:
    """The paper's labels: of the image, or of the image fused with the grown `probability`.

    `as_published` only thresholds the filter. Otherwise short parts go, and dim ones are unsure.
    """
    image, grown = block.image.astype(np.float32), np.array(True)
    if probability is not None:
        grown = grow_regions(probability, as_published)
        image = adjust_image(image, probability * grown, _FUSION)
    if as_published:
        mask = found = enhance(image, block.z_ratio) > _RESPONSE
    else:
        brightness = tubes(image, block.z_ratio) * grown
        mask, found = long_parts(brightness > block.floor, _SHORTEST), brightness > 0
    if list(channels) == ["foreground"]:
        labels = mask[None].astype(np.float32)
    else:
        labels = mask_to_labels(mask, block.z_ratio)[[CHANNELS.index(name) for name in channels]]
    percent = np.rint(100 * labels).astype(np.int8)
    percent[:, found & ~mask] = UNSURE
    return percent


def trace_labels(
    block: Block, maps: Mapping[str, np.ndarray], scorer: Scorer | None = None
) -> np.ndarray:
    """Labels for each of a network's `maps`, from the pruned tree that is traced on them.

    The tree adds what the network missed (bridged gaps) and drops what it imagined (specks).
    Elsewhere the label is the map itself: harder labels would make the network bolder every round.
    """
    image = block.image.astype(np.float32)
    tree = trace_maps(
        image, dict(maps), block.z_ratio, thresholded=block.thresholded, scorer=scorer
    )
    drawn = tree_to_labels(tree, image.shape, block.z_ratio, soft=True)
    on_tree = (drawn[0] > 0) | (drawn[1] > 0.05)
    own = np.stack(list(maps.values()))
    # Long things off the tree may be other neurons.
    credible = on_tree | long_parts(on_tree | (own.max(0) > _POSSIBLE), _SHORTEST / 2)
    least = _TRACED * drawn[[CHANNELS.index(name) for name in maps]]
    return np.rint(100 * np.maximum(own * credible, least)).astype(np.int8)


def fibre_voxels(labels: np.ndarray) -> np.ndarray:
    """The ZYX mask of what is labelled as neuron."""
    return labels.max(0) > 50

"""Behind a model, APP2's march leaks into all that the map joins to the neuron. This cuts it."""

import numpy as np
from numba import njit
from scipy import ndimage

from neuron_monai.morphology import Tree

#: The map's share in a node's score, and in the image that APP2 marches on.
MAP_WEIGHT = 0.7
#: Cable this far above the noise, in normalised units, is never dim, however bright the rest.
NEVER_DIM = 1.0
#: The neuron's own cable is judged by this quantile of the nodes that are kept. At first, when
#: they may be nearly all clutter, it is judged by no more than `_SUREST` of them.
_TYPICAL, _SUREST = 0.9, 200
_ROUNDS = 4
#: What is longer in an edge is a jump, which shows nothing.
_STEP = 2.0


def without_clutter(
    forest: Tree, normalised: np.ndarray, foreground: np.ndarray, share: float, keep_root: bool
) -> Tree:
    """The connected part of a sorted forest whose cable most exceeds `share` of the neuron's score.

    A score mixes the map and the brightness. A faint stretch stays if the cable beyond it makes up
    for it. Clutter may be most of the forest, so the neuron's score is measured again on each cut.
    """
    chance, grey = (
        ndimage.map_coordinates(np.asarray(image, np.float32), forest.xyz.T[::-1], order=1)
        for image in (foreground, normalised)
    )
    seen = np.minimum(forest.edge_lengths, _STEP)
    jumped = forest.edge_lengths - seen
    kept = np.ones(len(forest), bool)
    for typical in [max(_TYPICAL, 1 - _SUREST / len(forest))] + [_TYPICAL] * (_ROUNDS - 1):
        bright = np.clip(np.quantile(grey[kept], typical), 1e-6, NEVER_DIM)
        score = MAP_WEIGHT * chance + (1 - MAP_WEIGHT) * np.clip(grey / bright, 0, 1)
        least = share * np.quantile(score[kept], typical)
        kept = _best_subtree(forest.parent, seen * (score - least) - jumped * least / 2, keep_root)
    return forest.take(kept)


@njit(cache=True)
def _best_subtree(parent: np.ndarray, gain: np.ndarray, keep_root: bool) -> np.ndarray:
    """The mask of the connected nodes whose edges have the greatest summed `gain`."""
    below = np.zeros(len(parent))
    for node in range(len(parent) - 1, 0, -1):
        if parent[node] >= 0:
            below[parent[node]] += max(below[node] + gain[node], 0.0)
    top = 0 if keep_root else np.argmax(below)
    kept = np.zeros(len(parent), np.bool_)
    kept[top] = True
    for node in range(top + 1, len(parent)):
        kept[node] = parent[node] >= 0 and kept[parent[node]] and below[node] + gain[node] > 0
    return kept

"""What a crest voxel is worth as evidence: the network's belief, if it outshines the clutter.

Tissue has faint threads of its own, such as tracheae and the edges of cells, which look like
fibres to a network that sees only a neighbourhood. They differ in brightness from the labelled
neuron, and the whole stack tells by how much.
"""

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.imaging.normalise import expand

#: A fibre counts in half at this many times the contrast of the doubtful ridges ...
ABOVE_CLUTTER = 3.5
#: ... or at this share of the sure fibres' contrast, whichever is less.
BELOW_FIBRES = 0.45
STEEP = 3
BRIGHT = 0.7
SHADOW = 0.6
FADE = 5.0


def half_contrast(crest: np.ndarray) -> float:
    """The contrast, in units of the noise, at which a fibre of this stack counts in half."""
    contrast, strength = expand(np.maximum(crest["contrast"], 0)), crest["strength"]
    if not len(crest):
        return 1.0
    ranks = np.argsort(contrast)
    share = np.cumsum((strength**4 * np.sqrt(contrast))[ranks], dtype=np.float64)
    fibres = contrast[ranks[np.searchsorted(share, share[-1] * BRIGHT)]]
    doubtful = contrast[strength < 0.3]
    clutter = np.median(doubtful) if len(doubtful) else 0.0
    return float(max(min(ABOVE_CLUTTER * clutter, BELOW_FIBRES * fibres), 1.0))


def shine(contrast: np.ndarray, half: float) -> np.ndarray:
    """From 0 to 1: how far a normalised `contrast` is that of a labelled fibre."""
    ratio = (expand(np.maximum(contrast, 0)) / half) ** STEEP
    return ratio / (1 + ratio)


def unshadowed(voxels: np.ndarray) -> np.ndarray:
    """From 0 to 1: how far each voxel is brighter than the halo of the brighter ones near it."""
    contrast = expand(np.maximum(voxels["contrast"], 0))
    pairs = KDTree(voxels["zyx"]).query_pairs(2 * FADE, output_type="ndarray")
    fading = np.exp(-np.linalg.norm(np.diff(voxels["zyx"][pairs], axis=1)[:, 0], axis=1) / FADE)
    halo = np.full(len(voxels), 1e-3)
    for source, target in (pairs.T, pairs.T[::-1]):
        np.maximum.at(halo, target, contrast[source] * fading)
    return shine(voxels["contrast"], SHADOW * halo)

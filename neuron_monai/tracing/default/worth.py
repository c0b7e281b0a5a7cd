"""What a crest voxel is worth as evidence: the network's belief, less what speaks against it.

Tissue has faint threads of its own, such as tracheae and the edges of cells, which look like
fibres to a network that sees only a neighbourhood. They are dimmer than the labelled neuron, and
only the whole stack tells by how much. A dim fibre must therefore be surer than a bright one.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from neuron_monai.imaging.normalise import expand

#: A fibre is dim below this many times the contrast of the clutter ...
ABOVE_CLUTTER = 3.5
#: ... unless it has this share of the contrast of the stack's sure fibres.
BELOW_FIBRES = 0.8
#: Below this many units of noise, it is dim in any stack.
FAINTEST = 2.5
#: The worth lost by a fibre that is e times too dim, or dimmer.
DIM_COST = 0.5
#: The worth lost by a fibre that is e times dimmer than the halo of a neighbour.
SHADOW_COST = 0.1
#: The share that a voxel loses of a neighbour's lead in strength.
RIVAL_COST = 0.2
#: The worth lost straight above or below a brighter fibre, whose blur reaches far along z.
GHOST_COST = 0.12
#: The worth gained by a fibre that is e times brighter than `PLAIN` of the sure fibres' contrast.
SHINE = 0.1
PLAIN = 0.5
_MURKY = 0.15
_NEAR = 9.0
# The slices that such a ghost may be from its fibre, and the voxels that it may be to one side.
_GHOST_DEPTH = (3, 14)
_GHOST_WIDTH = 3.5
_HALO_FADE = 8.0
_CELL = 16


class Norms(NamedTuple):
    """What is usual in a stack. Contrast is in units of the noise.

    Attributes:
        contrast: that of its sure fibres.
        murk: that of its clutter.
        strength: the network's belief in its sure fibres.
        clutter: the doubtful crest voxels for each sure one, up to 2.5.
    """

    contrast: float
    murk: float
    strength: float
    clutter: float

    @classmethod
    def of(cls, crest: np.ndarray) -> "Norms":
        """Measured on the `crest` of some `Evidence`, which is not empty."""
        contrast, strength = contrast_of(crest), crest["strength"]
        weight = strength**4 * np.sqrt(contrast)
        fibres = _quantile(contrast, weight, 0.7)
        # Where there is no neuron, the best of the clutter must not pass for one.
        sure = max(_quantile(strength, weight, 0.75), 0.7)
        murk = _clutter_contrast(crest, 0.7 * sure)
        clutter = (strength < 0.3).sum() / max((strength > 0.5).sum(), 1)
        return cls(fibres, murk, sure, min(float(clutter), 2.5))


def contrast_of(voxels: np.ndarray) -> np.ndarray:
    """The contrast of `VOXEL`s in units of the noise, above 0."""
    return np.maximum(expand(voxels["contrast"]), 0.1)


def dimness(voxels: np.ndarray, norms: Norms) -> np.ndarray:
    """From 0 to 1: the logarithm of how many times too dim each voxel is."""
    dim = max(min(ABOVE_CLUTTER * norms.murk, BELOW_FIBRES * norms.contrast), FAINTEST)
    return np.clip(np.log(dim / contrast_of(voxels)), 0, 1)


def shine(voxels: np.ndarray, norms: Norms) -> np.ndarray:
    """The worth that each voxel gains or loses by its contrast, against the sure fibres'."""
    ratio = np.log(contrast_of(voxels) / (PLAIN * norms.contrast))
    # Being duller than others speaks against a fibre only where there is clutter to take it for.
    dullest = min(norms.murk / norms.contrast / _MURKY, 1)
    return SHINE * np.clip(ratio, -dullest, 0.7) - DIM_COST * dimness(voxels, norms)


def belief(voxels: np.ndarray) -> np.ndarray:
    """The strength of each voxel of a skeleton, less what its neighbours explain of it.

    With its `shine`, that is its worth: about 0.8 on a plain fibre.
    """
    shadow, lead = _neighbours_claims(voxels)
    charges = SHADOW_COST * shadow + RIVAL_COST * lead + GHOST_COST * _ghostliness(voxels)
    return voxels["strength"] - charges


def _ghostliness(voxels: np.ndarray) -> np.ndarray:
    """From 0 to 1: whether a brighter voxel lies straight above or below."""
    zyx, contrast = voxels["zyx"], contrast_of(voxels)
    points = zyx * (_GHOST_WIDTH / _GHOST_DEPTH[1], 1, 1)
    pairs = KDTree(points).query_pairs(_GHOST_WIDTH, output_type="ndarray")
    pairs = pairs[np.abs(zyx[pairs[:, 0], 0] - zyx[pairs[:, 1], 0]) > _GHOST_DEPTH[0]]
    brightest = np.zeros_like(contrast)
    for source, target in (pairs.T, pairs.T[::-1]):
        np.maximum.at(brightest, target, contrast[source])
    return np.clip(2 * brightest / contrast - 1.5, 0, 1)


def _neighbours_claims(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each voxel is below its neighbours' halo (a logarithm), and their strength."""
    contrast, strength = contrast_of(voxels), voxels["strength"]
    # Blur reaches farther along z.
    points = voxels["zyx"] * (0.7, 1, 1)
    pairs = KDTree(points).query_pairs(_NEAR, output_type="ndarray")
    apart = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    fading = np.exp(-apart / _HALO_FADE, dtype=np.float32)
    halo, best = contrast.copy(), strength.copy()
    for source, target in (pairs.T, pairs.T[::-1]):
        np.maximum.at(halo, target, contrast[source] * fading)
        np.maximum.at(best, target, strength[source])
    return np.log(halo / contrast), best - strength


def _clutter_contrast(crest: np.ndarray, doubtful: float) -> float:
    """The usual peak contrast in those cells of the stack that hold only doubtful crests.

    Counting voxels would not do: in a clean stack most doubtful ones lie in the halo of fibres.
    """
    cells = (crest["zyx"] // _CELL).astype(np.int64) @ [2**40, 2**20, 1]
    cells = np.unique(cells, return_inverse=True)[1]
    strength, contrast = np.zeros((2, cells.max() + 1), np.float32)
    np.maximum.at(strength, cells, crest["strength"])
    np.maximum.at(contrast, cells, contrast_of(crest))
    peaks = contrast[strength < doubtful]
    return float(np.median(peaks)) if len(peaks) >= 30 else 1.0


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    ranks = np.argsort(values)
    sums = np.cumsum(weights[ranks], dtype=np.float64)
    return float(values[ranks[np.searchsorted(sums, sums[-1] * share)]])

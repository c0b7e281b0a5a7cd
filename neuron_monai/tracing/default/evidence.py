"""The little of a model's maps that the tracer needs: the crest of the centreline, and somas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from neuron_monai.imaging.labels import centreline_and_soma

#: Centreline values below this are no evidence at all.
FLOOR = 0.06
#: A voxel is on the crest if it has this share of its strongest neighbour's value.
CREST = 0.6
#: Soma voxels above this value are kept, on a lattice of this step. The value is low since a
#: network grows unsure deep inside a large body, where it sees no edge.
SOMA_FLOOR = 0.25
SOMA_STEP = 2
_WIDEST = 14
_RIM = 2
# A network hedges, so a voxel with 0.8 of foreground counts as wholly inside.
_SURE = 1.25

VOXEL = np.dtype([("zyx", "<i4", 3), ("strength", "<f4"), ("contrast", "<f4"), ("radius", "<f4")])


class Evidence(NamedTuple):
    """Sparse evidence, as two arrays of `VOXEL`: the `crest` of the fibres, and `soma` voxels.

    `strength` is the map's value, `contrast` the normalised image and `radius` half the
    foreground's narrowest width in the plane.
    """

    crest: np.ndarray
    soma: np.ndarray

    @classmethod
    def merge(cls, parts: Sequence[Evidence]) -> Evidence:
        """The evidence of blocks that do not overlap, in raster order whatever order they had."""
        merged = [np.concatenate([np.zeros(0, VOXEL), *(p[i] for p in parts)]) for i in (0, 1)]
        return cls(*(voxels[np.lexsort(voxels["zyx"].T[::-1])] for voxels in merged))


def complete(maps: Mapping[str, np.ndarray], z_ratio: float = 1.0) -> dict[str, np.ndarray]:
    """All three maps, with those that a model lacks derived from those that it has."""
    found = dict(maps) if "foreground" in maps else {"foreground": maps["centreline"], **maps}
    if "centreline" in maps and "soma" in maps:
        return found
    centreline, soma = centreline_and_soma(found["foreground"], z_ratio)
    return {"centreline": centreline, "soma": soma, **found}


def gather(
    normalised: np.ndarray,
    maps: Mapping[str, np.ndarray],
    z_ratio: float = 1.0,
    core: Sequence[slice] | None = None,
    origin: Sequence[int] = (0, 0, 0),
) -> Evidence:
    """The evidence in the `core` of a block whose corner is `origin` (z, y, x) in its stack."""
    maps = complete(maps, z_ratio)
    foreground = maps["foreground"]
    core = core or [slice(0, size) for size in normalised.shape]
    bounds = np.array([(side.start, side.stop) for side in core])
    # Where the stack ends in a bright halo, the network sees a ridge along the face.
    rim = np.array([[0], [_RIM], [_RIM]])
    crest = _crest(
        maps["centreline"], np.clip(bounds, rim, np.array(normalised.shape)[:, None] - rim)
    )
    first = bounds[:, 0] + -(bounds[:, 0] + origin) % SOMA_STEP
    lattice = tuple(slice(a, b, SOMA_STEP) for a, b in zip(first, bounds[:, 1], strict=True))
    body = np.argwhere(maps["soma"][lattice] > SOMA_FLOOR) * SOMA_STEP + first
    found = []
    for zyx, strength in ((crest, maps["centreline"]), (body, maps["soma"])):
        voxels = np.zeros(len(zyx), VOXEL)
        voxels["zyx"], voxels["strength"] = zyx + origin, strength[tuple(zyx.T)]
        voxels["contrast"], voxels["radius"] = _measure(
            normalised, foreground, zyx.astype(np.int64, order="C")
        )
        found.append(voxels)
    return Evidence(*found)


@njit(cache=True, nogil=True)
def _crest(centreline: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    depth, height, width = centreline.shape
    found = []
    for z in range(bounds[0, 0], bounds[0, 1]):
        for y in range(bounds[1, 0], bounds[1, 1]):
            for x in range(bounds[2, 0], bounds[2, 1]):
                value = centreline[z, y, x]
                if value < FLOOR:
                    continue
                peak = value
                for k in range(max(z - 1, 0), min(z + 2, depth)):
                    for j in range(max(y - 1, 0), min(y + 2, height)):
                        for i in range(max(x - 1, 0), min(x + 2, width)):
                            peak = max(peak, centreline[k, j, i])
                if value >= CREST * peak:
                    found.append((z, y, x))
    zyx = np.empty((len(found), 3), np.int64)
    for row, voxel in enumerate(found):
        zyx[row, 0], zyx[row, 1], zyx[row, 2] = voxel
    return zyx


@njit(cache=True, nogil=True)
def _measure(
    image: np.ndarray, foreground: np.ndarray, zyx: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    depth, height, width = image.shape
    contrast, radius = np.zeros(len(zyx)), np.zeros(len(zyx))
    for row in range(len(zyx)):
        z, y, x = zyx[row]
        for j in range(y - 1, y + 2):
            for i in range(x - 1, x + 2):
                contrast[row] += image[z, min(max(j, 0), height - 1), min(max(i, 0), width - 1)] / 9
        # The crest may be a slice off the fibre's axis.
        for k in range(max(z - 1, 0), min(z + 2, depth)):
            radius[row] = max(radius[row], _narrowest_chord(foreground[k], y, x) / 2)
    return contrast, radius


@njit(cache=True, nogil=True)
def _narrowest_chord(plane: np.ndarray, y: int, x: int) -> float:
    narrowest = np.inf
    for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
        chord = min(_SURE * plane[y, x], 1.0)
        for sign in (1, -1):
            for step in range(1, _WIDEST):
                j, i = y + sign * step * dy, x + sign * step * dx
                if not (0 <= j < plane.shape[0] and 0 <= i < plane.shape[1]):
                    break
                chord += min(_SURE * plane[j, i], 1.0)
                if plane[j, i] < 0.2:
                    break
        narrowest = min(narrowest, chord * (1.0 if dy * dx == 0 else 2**0.5))
    return narrowest

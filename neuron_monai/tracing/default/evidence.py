"""The little of a model's maps that the tracer needs: the crest of the centreline, and somas."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from neuron_monai.imaging.labels import centreline_and_soma
from neuron_monai.imaging.normalise import compress, expand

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

_MEASURES = ("strength", "contrast", "radius", "width", "prominence")
VOXEL = np.dtype([("zyx", "<i4", 3), *((name, "<f4") for name in _MEASURES)])


class Imaging(NamedTuple):
    """Of the image that gave some evidence: its z step over its x step, whether it was
    `thresholded`, as in its `Levels`, and its ZYX `shape`."""

    z_ratio: float = 1.0
    thresholded: bool = False
    shape: tuple[int, ...] | None = None


class Evidence(NamedTuple):
    """Sparse evidence, as two arrays of `VOXEL`: the `crest` of the fibres, and `soma` voxels.

    `strength` is the map's value, `contrast` the normalised image, and `prominence` its height
    above the dimmest place beside the fibre. `radius` is the half-width at half that height, and
    `width` half the width of the model's foreground; both are the narrowest in the plane.
    """

    crest: np.ndarray
    soma: np.ndarray

    @classmethod
    def merge(cls, parts: Sequence[Evidence]) -> Evidence:
        """The evidence of blocks that do not overlap, in raster order whatever order they had."""
        merged = [
            np.concatenate([np.zeros(0, VOXEL), *(_complete(p[i]) for p in parts)]) for i in (0, 1)
        ]
        return cls(*(voxels[np.lexsort(voxels["zyx"].T[::-1])] for voxels in merged))


def _complete(voxels: np.ndarray) -> np.ndarray:
    """Blocks from a work folder of format 1 lack two measures, for which their like stand in."""
    if voxels.dtype == VOXEL:
        return voxels
    full = np.zeros(len(voxels), VOXEL)
    for name in ("zyx", *_MEASURES):
        full[name] = voxels[{"width": "radius", "prominence": "contrast"}.get(name, name)]
    return full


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
        contrast, radius, width, prominence = _measure(
            normalised, foreground, zyx.astype(np.int64, order="C")
        )
        voxels["contrast"], voxels["prominence"] = compress(contrast), compress(prominence)
        voxels["radius"], voxels["width"] = radius, width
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
def _measure(image: np.ndarray, foreground: np.ndarray, zyx: np.ndarray) -> np.ndarray:
    """(4, N): contrast, radius, width and prominence. Contrasts are in units of the noise."""
    depth, height, width = image.shape
    found, profile = np.zeros((4, len(zyx))), np.zeros(_WIDEST)
    for row in range(len(zyx)):
        z, y, x = zyx[row]
        mean = 0.0
        for j in range(y - 1, y + 2):
            for i in range(x - 1, x + 2):
                mean += image[z, min(max(j, 0), height - 1), min(max(i, 0), width - 1)] / 9
        found[0, row] = _expand(mean)
        # The crest may be a slice off the fibre's axis.
        for k in range(max(z - 1, 0), min(z + 2, depth)):
            found[2, row] = max(found[2, row], _narrowest_chord(foreground[k], y, x)[0] / 2)
        _, dy, dx = _narrowest_chord(foreground[z], y, x)
        reach = min(int(2 * found[2, row]) + 5, _WIDEST)
        found[1, row], found[3, row] = _half_height(image[z], y, x, dy, dx, profile[:reach])
    return found


_expand: Any = njit(inline="always")(expand)


@njit(cache=True, nogil=True)
def _half_height(
    plane: np.ndarray, y: int, x: int, dy: int, dx: int, profile: np.ndarray
) -> tuple[float, float]:
    """The half-width at half height of a fibre that (dy, dx) crosses, and that height."""
    radius, height = 0.0, 0.0
    for sign in (1, -1):
        for step in range(len(profile)):
            total = 0.0
            # Three voxels along the fibre have less noise than one.
            for along in (-1, 0, 1):
                j = min(max(y + sign * step * dy + along * dx, 0), plane.shape[0] - 1)
                i = min(max(x + sign * step * dx - along * dy, 0), plane.shape[1] - 1)
                total += plane[j, i]
            profile[step] = _expand(total / 3)
        if sign > 0:
            ahead = profile.copy()
    peak = max(ahead[0], ahead[1], profile[1])
    for side in (ahead, profile):
        base = max(side.min(), 0.0)
        half, step = (peak + base) / 2, 1
        while step < len(side) - 1 and side[step] > half:
            step += 1
        fall = side[step - 1] - side[step]
        radius += (
            step - 1 + (min(max((side[step - 1] - half) / fall, 0.0), 1.0) if fall > 0 else 0.5)
        )
        height += peak - base
    return radius / 2 * (1.0 if dy * dx == 0 else 2**0.5), height / 2


@njit(cache=True, nogil=True)
def _narrowest_chord(plane: np.ndarray, y: int, x: int) -> tuple[float, int, int]:
    """Its length, and its step in y and x."""
    narrowest, step_y, step_x = np.inf, 0, 1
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
        chord *= 1.0 if dy * dx == 0 else 2**0.5
        if chord < narrowest:
            narrowest, step_y, step_x = chord, dy, dx
    return narrowest, step_y, step_x

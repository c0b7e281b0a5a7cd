"""By how much a stack is resampled, so that its fibres are as wide as a network knows them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.diameter import coarse_clearness, fibre_profiles, typical

#: The width in pixels to which fibres are brought, unless they are within the `KNOWN` range.
DIAMETER = 4.0
#: Haze alone can make fibres a little too wide, and leave their twigs thin. So up to this estimate
#: they are shrunk less.
_HAZY = 12.0
#: The blocks that the estimate rests on. In the others, rows of puncta would outvote the fibres.
_CLEAREST = 16
KNOWN = (1.6, 7.0)
#: The range of factors.
FACTORS = (0.5, 6.0)
#: The finest z step, in pixels, and the deepest fibre, in slices, that a network knows.
_FINEST_Z = 0.9
_DEEPEST = 10.0
# White noise has a ratio of 1, and a stack enlarged twice by interpolation less than 0.25.
_SMOOTH = 0.25


class Scale(NamedTuple):
    """The `factors` (z, y, x; old voxels to a new one) for fibres of a `diameter`, if known."""

    factors: tuple[float, float, float] = (1, 1, 1)
    diameter: float | None = None

    def z_ratio(self, stated: float | None) -> float:
        """That of the resampled stack. An unknown one stays 1."""
        return stated * self.factors[0] / self.factors[2] if stated else 1.0


def check_diameter(diameter: float | None) -> None:
    """Refuse what is no width."""
    if diameter is not None and not 0 < diameter < math.inf:
        raise NeuronError(f"the diameter is {diameter}; give a typical fibre's width in x pixels")


def choose_scale(
    blocks: Iterable[np.ndarray], z_ratio: float | None = None, diameter: float | None = None
) -> Scale:
    """The scale for a stack, from raw ZYX blocks that sample it (or from the stack as one block).

    Args:
        z_ratio: the z step over the x step, if known.
        diameter: a typical fibre's width in x pixels, in place of the estimate.
    """
    profiles, planes = [], []
    for block in blocks:
        profiles.append(fibre_profiles(block))
        planes.append(block[len(block) // 8 :: -(-len(block) // 4)].copy())
    profiles.sort(key=lambda rows: -coarse_clearness(rows))
    found = typical(np.concatenate([np.zeros((0, 4)), *profiles[:_CLEAREST]]))
    if diameter is not None:
        factor = _rounded(diameter / DIAMETER)
    else:
        diameter = found and round(found.diameter, 1)
        factor = 1.0
        if diameter is not None and not KNOWN[0] <= diameter <= KNOWN[1]:
            factor = diameter / DIAMETER
            if DIAMETER < diameter < _HAZY:
                factor -= 1 - diameter / _HAZY
        factor = _rounded(factor)
        if factor < 3 and planes and oversampled(planes):
            factor = 2
    if z_ratio:
        deep = factor * _FINEST_Z / z_ratio
    else:
        deep = min(found.depth / _DEEPEST, factor) if found else 1
    return Scale((_rounded(deep) if deep >= 1.5 else 1, factor, factor), diameter)


def _rounded(factor: float) -> float:
    """To a quarter, so that a little noise seldom changes it. A whole one is an int."""
    factor = round(4 * min(max(factor, FACTORS[0]), FACTORS[1])) / 4
    return factor if factor % 1 else int(factor)


def oversampled(blocks: Iterable[np.ndarray]) -> bool:
    """Whether binning 2×2 in the plane would lose nothing, judged on raw ZYX blocks of a stack.

    That is so when pixels come in equal pairs, or when even the noise is smooth.
    """
    steps, bends = np.zeros(2), []
    for block in blocks:
        planes = block[len(block) // 8 :: -(-len(block) // 4)].astype(np.float32)
        planes[~np.isfinite(planes)] = 0
        for rows in (planes[:, ::4], planes.swapaxes(1, 2)[:, ::4]):
            if rows.shape[2] < 64:
                return False
            change = np.abs(np.diff(rows))
            steps += change[..., ::2].sum(), change[..., 1::2].sum()
            bends.append(_bends(rows))
    if steps.min() < 0.02 * steps.max():
        return True
    near, far = np.concatenate(bends, axis=1)
    # Only noise tells: the edges of fibres are smooth in any well-sampled stack.
    noisy = far > 0
    return bool(noisy.mean() > 0.5 and np.median(near[noisy] / far[noisy]) < _SMOOTH)


def _bends(rows: np.ndarray) -> np.ndarray:
    """(2, runs): the energy of second differences over one and two pixels, in runs of 60."""
    length = (rows.shape[2] - 4) // 60 * 60
    shifted = [rows[..., i : i + length] for i in range(5)]
    bends = [shifted[2 - lag] + shifted[2 + lag] - 2 * shifted[2] for lag in (1, 2)]
    return np.square(bends).reshape(2, -1, 60).sum(2)

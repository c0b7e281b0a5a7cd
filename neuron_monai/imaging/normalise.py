"""What every network sees: contrast against the local background, in units of the noise.

A stack's `Levels` are measured once; with them any block can be normalised on its own. The
result is the same whatever gain, offset, type or polarity the stack was saved with.

A bundle states which of `NORMALISATIONS` its network expects. They differ in the unit: "global"
has one for the whole stack, the spread of noise and clutter; "local" follows the noise alone,
from place to place and with depth.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from neuron_monai.errors import NeuronError
from neuron_monai.imaging import background, noise

NORMALISATIONS = ("global", "local")
#: Where there is no noise to measure, the unit is this fraction of the bright voxels.
CLEAN_UNIT = 1 / 64
# No camera has a greater range than this many times its noise.
_DEEPEST = 4096
_KNEE = 4.0
#: How many times the spread a cell's background may lie above that of the cells around it.
SLACK = 2.0
#: The local unit is at least this share of the global one.
LEAST_SHARE = 1 / 6
_SAMPLED_SLICES = 48


@dataclass(frozen=True)
class Levels:
    """How to read a stack's grey values.

    Attributes:
        unit: the spread of noise and clutter, in grey values.
        dark: whether fibres are darker than their ground.
        blank: whether 0 means "not imaged", as between stitched tiles.
        thresholded: whether nearly every voxel is either background or fully bright.
    """

    unit: float
    dark: bool = False
    blank: bool = False
    thresholded: bool = False


@dataclass(frozen=True)
class LocalLevels(Levels):
    """The levels of the "local" normalisation. Its unit is at least `least_share` of `unit`."""

    least_share: float = LEAST_SHARE


def check_normalisation(name: str) -> str:
    """Refuse a name that is not one of `NORMALISATIONS`."""
    if name not in NORMALISATIONS:
        raise NeuronError(
            f"no normalisation named {name!r}; choose from {', '.join(NORMALISATIONS)}, "
            "or upgrade neuron-monai"
        )
    return name


def least_share(blocks: Iterable[np.ndarray]) -> float:
    """Where much of a stack is clipped flat, what noise is left says little: the floor rises."""
    patches = np.concatenate([noise.detail(block).ravel() for block in blocks])
    patches = patches[np.isfinite(patches)]
    return max(float((patches == 0).mean()) ** 2, LEAST_SHARE) if len(patches) else 1.0


def compress(contrast: np.ndarray) -> np.ndarray:
    """Contrast in units to network input: linear in the noise, logarithmic far above it."""
    # Half the arcsinh, spelt out: numpy vectorises these steps, but not its own arcsinh.
    size = np.minimum(np.abs(contrast) * (1 / _KNEE), 1e6)
    size += np.sqrt(size * size + 1)
    return np.copysign(0.5 * np.log(size), contrast)


def expand(normalised: np.ndarray) -> np.ndarray:
    """The inverse of `compress`."""
    return _KNEE * np.sinh(2 * normalised)


def measure_levels(blocks: Iterable[np.ndarray], normalisation: str = "global") -> Levels:
    """The levels of a stack, from ZYX blocks that sample it (or from the stack as one block)."""
    parts = [block[:: -(-len(block) // _SAMPLED_SLICES)] for block in blocks]
    levels = _global_levels(parts)
    if check_normalisation(normalisation) == "global":
        return levels
    share = least_share(_imaged(part, levels) for part in parts)
    return LocalLevels(levels.unit, levels.dark, levels.blank, levels.thresholded, share)


def _global_levels(parts: list[np.ndarray]) -> Levels:
    cells = np.concatenate([_flat(background.cell_samples(part)) for part in parts])
    cells = cells[cells[:, 0] < np.fmax.reduce(cells, axis=1)]
    if not len(cells):
        return Levels(1.0)
    blank = bool(((cells == 0).any(axis=1)).mean() < 0.25)
    if blank:
        cells = np.sort(np.where(cells == 0, np.nan, cells))
    cells = cells - background.median(cells)[:, None]
    dark = sum(_skew(part, blank) for part in parts) < 0
    residual = cells[~np.isnan(cells)] * (-1 if dark else 1)
    # Zeros in a dark stack are its saturated fibres.
    return Levels(_unit(residual), dark, blank and not dark, _is_thresholded(residual))


def normalise(
    block: np.ndarray, levels: Levels | None = None, normalisation: str = "global"
) -> np.ndarray:
    """A ZYX stack as float32 with its background at 0, noise near 0.12 and fibres at 0.3 to 3.

    Args:
        block: the stack, or a block of it whose corner lies on the grid of background cells.
            Voxels farther than `background.REACH` from a cut in y or x are as in the whole.
        levels: the whole stack's levels; measured on `block` if not given.
        normalisation: which levels to measure in that case.
    """
    block = np.asarray(block)
    levels = levels or measure_levels([block], normalisation)
    result = np.empty(block.shape, np.float32)
    # A few slices at a time stay in the processor's cache.
    step = max(1, 2**20 // (block.shape[1] * block.shape[2]))
    for z in range(0, len(block), step):
        _write_normalised(block[z : z + step], levels, result[z : z + step])
    return result


def _is_thresholded(residual: np.ndarray) -> bool:
    raised = residual[residual > 0]
    return bool(len(raised) and np.median(raised) >= 0.9 * raised.max())


def _unit(residual: np.ndarray) -> float:
    """The spread of samples about their backgrounds, or what stands in for it."""
    raised = residual[residual > 0]
    if not len(raised):
        return float(np.abs(residual).max()) * CLEAN_UNIT or 1.0
    spread, bright = np.quantile(residual, 0.84), np.quantile(raised, 0.99)
    if bright > _DEEPEST * spread:
        return float(bright * CLEAN_UNIT)
    # Real noise sets the unit, even in a small stack whose bright voxels are all in its soma.
    return float(max(spread, 4 * bright / _DEEPEST))


def _flat(samples: np.ndarray) -> np.ndarray:
    return samples.reshape(-1, samples.shape[-1])


def _imaged(block: np.ndarray, levels: Levels) -> np.ndarray:
    """As float32, with NaN where nothing was imaged."""
    values = block.astype(np.float32, order="C")
    if levels.blank:
        values[block == 0] = np.nan
    if block.dtype.kind == "f":
        values[np.isinf(values)] = np.nan
    return values


def _write_normalised(block: np.ndarray, levels: Levels, out: np.ndarray) -> None:
    from neuron_monai.imaging.contrast import write_compressed  # numba is slow to import

    values = _imaged(block, levels)
    values *= np.float32((-1 if levels.dark else 1) / levels.unit)
    ground = background.grid(background.cell_samples(values), SLACK)
    if type(levels) is LocalLevels:
        gain = 1 / noise.noise_grid(values, levels.least_share)
    else:
        gain = np.ones_like(ground)
    write_compressed(values, ground, gain, _KNEE, out)


def _skew(block: np.ndarray, blank: bool) -> float:
    """The third moment of fibre-sized detail: positive where the rare things are bright."""
    depth, height, width = (block.shape[0], block.shape[1] // 4, block.shape[2] // 4)
    if min(height, width) < 5:
        return 0.0
    values = np.empty((depth, height, 4 * width), np.float32)
    for rows, plane in zip(values, block[:, : 4 * height, : 4 * width], strict=True):
        _imaged(plane, Levels(1.0, blank=blank)).reshape(height, 4, -1).sum(1, out=rows)
    binned = sum(values[..., i::4] for i in range(4)).astype(np.float64)  # type: ignore[union-attr]
    ring = binned[:, :-4, 2:-2] + binned[:, 4:, 2:-2] + binned[:, 2:-2, :-4] + binned[:, 2:-2, 4:]
    detail = binned[:, 2:-2, 2:-2] - ring / 4
    return float(np.nansum(detail * detail * detail))

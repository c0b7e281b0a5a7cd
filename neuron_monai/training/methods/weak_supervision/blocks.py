"""Choosing the blocks that the weak-supervision loop learns from.

Labels are made again in every round, so the loop works on a pool of bounded size, whatever the
size of the stacks.
"""

import itertools
import math
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from neuron_monai.errors import NeuronError, NeuronWarning
from neuron_monai.imaging.hessian import long_parts
from neuron_monai.imaging.normalise import Levels, measure_levels, normalise
from neuron_monai.imaging.resampling import binned
from neuron_monai.imaging.scale import oversampled
from neuron_monai.io import Stack, as_stack
from neuron_monai.synthesis import training_crop
from neuron_monai.training.data.scaling import tracing_survey
from neuron_monai.training.methods.weak_supervision.pseudo_labels import Block, tubes

BLOCK = (48, 192, 192)
_SIMULATED_BLOCK = (32, 80, 80)
_MOST_SCANNED = 64
#: The blocks by which a stack's scale and levels are judged.
_SURVEYED = 8
#: A stack shows a fibre if a tube runs this far; chains of puncta are shorter.
_VISIBLE = 72.0
#: `Block.floor` as a share of the brightest fibres, on the logarithmic scale of normalised images.
_FLOOR = 0.4


def simulated_blocks(
    voxels: float, seed: int = 0, mix: Mapping[str, float] | None = None
) -> list[Block]:
    """About `voxels` of simulated images, without their true labels."""
    blocks = []
    for index in range(math.ceil(voxels / math.prod(_SIMULATED_BLOCK))):
        crop = training_crop(np.random.default_rng([seed, index, 1]), _SIMULATED_BLOCK, mix=mix)
        floor = _floor(tubes(crop.image, crop.z_ratio))
        blocks.append(Block(crop.image.astype(np.float16), crop.z_ratio, floor))
    return blocks


def fibre_blocks(
    sources: Sequence[Any],
    voxels: float,
    seconds: float = math.inf,
    channel: int | None = None,
    voxel_size: Any = None,
    lenient: bool = False,
    normalisation: str = "global",
    rescales: bool = False,
) -> list[Block]:
    """About `voxels` of the blocks richest in fibres, shared evenly between the stacks.

    Args:
        sources: paths or ZYX arrays. One with no visible fibre is left out with a warning; if all
            are so, it is an error.
        seconds: for the search. It takes up to four times that while it finds nothing.
        lenient: whether a fibre of half the usual length counts as visible.
        normalisation, rescales: what the network expects, as in its bundle's metadata.
    """
    start = time.monotonic()
    pool: list[Block] = []
    blank = []
    for number, source in enumerate(sources):
        spent = time.monotonic() - start
        if pool and spent > 4 * seconds:
            message = f"no time to read the last {len(sources) - number} stacks; give more minutes"
            warnings.warn(message, NeuronWarning, stacklevel=2)
            break
        stack = as_stack(source, channel, voxel_size)
        blocks = _search(stack, seconds / len(sources), lenient, normalisation, rescales)
        if blocks:
            pool += blocks[: math.ceil(voxels / len(sources) / blocks[0].image.size)]
        else:
            blank.append(str(stack.path or f"stack {number + 1}"))
    if not pool:
        raise NeuronError(
            f"{', '.join(blank)}: no visible fibre to learn from; "
            "check the channel, or give a stack in which neurites can be seen"
        )
    for name in blank:
        warnings.warn(f"{name}: no visible fibre, so left out", NeuronWarning, stacklevel=2)
    return pool


class _Scan(NamedTuple):
    """A stack's raw `blocks` at the network's scale, and its `longest` side at that scale."""

    blocks: Iterator[np.ndarray]
    levels: Levels
    z_ratio: float
    longest: float


def _rescaled(stack: Stack, normalisation: str) -> _Scan:
    view, scale, levels = tracing_survey(stack, normalisation)
    blocks = (view[box] for box in _boxes(view.shape))
    return _Scan(blocks, levels, scale.z_ratio(stack.z_ratio), max(view.shape))


def _binned(stack: Stack, normalisation: str) -> _Scan:
    """For a network that states no scale: only a stack that is oversampled is halved."""
    data = stack.data if stack.lazy else np.asarray(stack.data)
    blocks: Iterator[np.ndarray] = (np.asarray(data[box]) for box in _boxes(data.shape))
    first, binning = list(itertools.islice(blocks, _SURVEYED)), 1
    if oversampled(first):
        first, blocks, binning = list(map(binned, first)), map(binned, blocks), 2
    levels, z_ratio = measure_levels(first, normalisation), (stack.z_ratio or 1.0) / binning
    return _Scan(itertools.chain(first, blocks), levels, z_ratio, max(data.shape) / binning)


def _search(
    stack: Stack, seconds: float, lenient: bool, normalisation: str, rescales: bool
) -> list[Block]:
    """Blocks in falling order of the fibre that they hold; none if no fibre is visible."""
    start = time.monotonic()
    blocks, levels, z_ratio, longest = (_rescaled if rescales else _binned)(stack, normalisation)
    visible = min(_VISIBLE, 0.4 * longest) / (2 if lenient else 1)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    seen, floor = False, 0.0
    for block in blocks:
        image = normalise(block, levels)
        brightness = tubes(image, z_ratio)
        if (brightness > 0).any():
            floor = max(floor, _floor(brightness))
            seen = seen or bool(long_parts(brightness > floor, visible).any())
            found = [
                *found[-_MOST_SCANNED:],
                (image.astype(np.float16), brightness[brightness > 0]),
            ]
        late = time.monotonic() - start > (seconds if seen else 4 * seconds)
        if late or (seen and len(found) >= _MOST_SCANNED):
            break
    if not seen:
        return []
    amounts = np.array([np.count_nonzero(values > floor) for _, values in found])
    richest = [found[i][0] for i in np.argsort(-amounts) if amounts[i]]
    return [Block(image, z_ratio, floor, levels.thresholded) for image in richest]


def _floor(brightness: np.ndarray) -> float:
    """Somas are left out of the measure, as they may be far brighter than any fibre."""
    top = brightness.max(0)
    somas = ndimage.maximum_filter(ndimage.minimum_filter(top > 0, 15), 23)
    fibres = top[(top > 0) & ~somas]
    return _FLOOR * min(float(np.quantile(fibres, 0.8)), 1.8) if len(fibres) else 0.0


def _boxes(shape: Sequence[int]) -> list[tuple[slice, ...]]:
    """Equal blocks that cover the stack, in a fixed random order."""
    axes = []
    for size, largest in zip(shape, BLOCK, strict=True):
        count = max(round(size / largest), 1)
        side = math.ceil(size / count)
        starts = np.linspace(0, size - side, count).astype(int).tolist()
        axes.append([slice(first, first + side) for first in starts])
    boxes = list(itertools.product(*axes))
    return [boxes[i] for i in np.random.default_rng(0).permutation(len(boxes))]

"""A first look at a stack, which settles what must be the same for all of its blocks.

It depends on the voxels alone, never on the size of the blocks or on the memory.
"""

import collections
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neuron_monai.engine.views import View, shifted, whole
from neuron_monai.imaging.framing import imaged_box
from neuron_monai.imaging.normalise import Levels, measure_levels
from neuron_monai.imaging.resampling import rescaled
from neuron_monai.imaging.scale import Scale
from neuron_monai.inference.tiles import Box

SMALL = 2**26
_BRICK = (32, 256, 256)
_BRICKS = 64
_PLANES = 4


def is_small(view: View) -> bool:
    """Whether a view is read at once and surveyed whole."""
    return view.size <= SMALL


class Survey(NamedTuple):
    """The `view` to work on, resampled to its `scale`, and its `levels`."""

    view: View
    scale: Scale
    levels: Levels


def take_survey(
    view: View,
    for_tracing: bool,
    normalisation: str = "global",
    rescale: Callable[[Iterable[np.ndarray]], Scale] | None = None,
) -> Survey:
    """A map must lie on its stack's grid. For tracing, the view leaves out a border of zeros.

    Args:
        rescale: chooses the scale from blocks that sample the stack. Without it there is none.
    """
    samples: list[np.ndarray] = []
    if small := is_small(view):
        voxels = view[whole(view.shape)]
        frame = imaged_box(voxels) if for_tracing else whole(view.shape)
        view = replace(view, box=shifted(frame, [side.start for side in view.box]))
        samples.append(voxels[frame])
    blocks = iter(samples) if samples else _bricks(view, samples)
    scale = rescale(blocks) if rescale else Scale()
    collections.deque(blocks, maxlen=0)
    view = replace(view, factors=scale.factors)
    if view.rescaled:
        # A brick's planes are not neighbours, so they are resampled each by itself.
        factors = scale.factors if small else (1, *scale.factors[1:])
        samples = [rescaled(block, factors) for block in samples]
    levels = measure_levels(samples, normalisation) if samples else Levels(1.0)
    return Survey(view, scale, levels)


def _bricks(view: View, samples: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The first bricks that are not flat. A few planes of each are added to `samples`.

    In an almost empty stack with no noise, finding them may take a reading of the whole.
    """
    for box in _spread(view.shape):
        brick = view[box]
        rows = brick.reshape(len(brick), -1)
        live = np.flatnonzero(np.fmin.reduce(rows, axis=1) < np.fmax.reduce(rows, axis=1))
        if len(live):
            planes = np.unique(live[(2 * np.arange(_PLANES) + 1) * len(live) // (2 * _PLANES)])
            samples.append(brick[planes])
            yield brick
        if len(samples) == _BRICKS:
            return


def _spread(shape: tuple[int, ...]) -> Iterator[Box]:
    """Every brick once, in steps of the golden ratio, so that the first few lie far apart."""
    counts = [-(-size // side) for size, side in zip(shape, _BRICK, strict=True)]
    total = math.prod(counts)
    step = round(total * 0.618)
    while math.gcd(step, total) > 1:
        step += 1
    for turn in range(total):
        place = np.unravel_index((total // 2 + turn * step) % total, counts)
        # The last brick of a row moves inwards, to an even voxel, rather than be a sliver.
        yield tuple(
            slice(min(int(i) * side, max(size - side, 0) // 2 * 2), min(int(i + 1) * side, size))
            for i, side, size in zip(place, _BRICK, shape, strict=True)
        )

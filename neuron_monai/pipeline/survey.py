"""A first look at a stack, which settles what must be the same for all of its blocks.

It depends on the voxels alone, never on the size of the blocks or on the memory.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neuron_monai.engine.views import View, shifted, whole
from neuron_monai.imaging.framing import imaged_box
from neuron_monai.imaging.normalise import Levels, measure_levels
from neuron_monai.imaging.sampling import binned, oversampled
from neuron_monai.inference.tiles import Box

SMALL = 2**26
_BRICK = (32, 256, 256)
_BRICKS = 64
_PLANES = 4


def is_small(view: View) -> bool:
    """Whether a view is read at once and surveyed whole."""
    return view.size <= SMALL


def take_survey(view: View, for_tracing: bool) -> tuple[View, Levels]:
    """The view to work on, and its levels.

    A map must lie on its stack's grid. For tracing, the view leaves out a border of zeros and is
    binned if the stack is oversampled.
    """
    if not is_small(view):
        samples = list(_samples(view))
    else:
        samples = [view[whole(view.shape)]]
        if for_tracing:
            frame = imaged_box(samples[0])
            samples = [samples[0][frame]]
            view = replace(view, box=shifted(frame, [side.start for side in view.box]))
    if not samples:
        return view, Levels(1.0)
    if for_tracing and oversampled(samples):
        return replace(view, binning=2), measure_levels(binned(block) for block in samples)
    return view, measure_levels(samples)


def _samples(view: View) -> Iterator[np.ndarray]:
    """A few planes from each of the first bricks that are not flat.

    In an almost empty stack with no noise, finding them may take a reading of the whole.
    """
    found = 0
    for box in _spread(view.shape):
        brick = view[box]
        rows = brick.reshape(len(brick), -1)
        live = np.flatnonzero(np.fmin.reduce(rows, axis=1) < np.fmax.reduce(rows, axis=1))
        if len(live):
            yield brick[np.unique(live[(2 * np.arange(_PLANES) + 1) * len(live) // (2 * _PLANES)])]
            found += 1
        if found == _BRICKS:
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

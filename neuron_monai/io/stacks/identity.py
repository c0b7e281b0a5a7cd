"""A short name for a stack's voxels, by which an output is known to have come from it."""

import hashlib
import math

import numpy as np

from neuron_monai.io.stacks.stack import Stack

_WHOLE = 1 << 24
_WINDOWS, _SIDE = 16, 1024


def stack_id(stack: Stack) -> str:
    """A digest of the shape and the voxels; of a large stack, those of windows spread through it.

    It stays the same when the file is copied, renamed or saved in another format.
    """
    depth, height, width = shape = tuple(map(int, stack.data.shape))
    boxes: list[tuple[slice, ...]] = [np.s_[:, :, :]]
    if math.prod(shape) > _WHOLE:
        boxes = []
        for i in range(_WINDOWS):
            z = (2 * i + 1) * depth // (2 * _WINDOWS)
            y, x = max(height - _SIDE, 0) * (i % 4) // 3, max(width - _SIDE, 0) * (i // 4) // 3
            boxes.append(np.s_[z : z + 1, y : y + _SIDE, x : x + _SIDE])
    digest = hashlib.sha256(repr(shape).encode())
    for box in boxes:
        for plane in np.asarray(stack.data[box]):
            digest.update(np.ascontiguousarray(plane, "<f4").data)
    return digest.hexdigest()[:12]

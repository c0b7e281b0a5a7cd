"""Finding the imaged part of a stack inside a border of zeros."""

import numpy as np

_NARROWEST = 64


def imaged_box(stack: np.ndarray) -> tuple[slice, ...]:
    """The box inside a border of zeros, such as stitching leaves; all of a stack that has none.

    A neuron on a ground of zeros has no border: its box is mostly zeros too.
    """
    whole = tuple(slice(0, size) for size in stack.shape)
    if all(face.any() for axis in range(3) for face in np.moveaxis(stack, axis, 0)[[0, -1]]):
        return whole
    plane = np.asarray(stack.any(axis=0))
    if not plane.any():
        return whole
    spans = [np.flatnonzero(seen) for seen in (stack.any(axis=(1, 2)), plane.any(1), plane.any(0))]
    box = tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)
    inside = stack[box]
    wide = min(inside.shape[1:]) >= _NARROWEST
    return box if wide and np.count_nonzero(inside) > inside.size / 2 else whole

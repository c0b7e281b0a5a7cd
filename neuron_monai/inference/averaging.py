"""Test-time averaging: the mean prediction over flips and rotations (DDeep3M+, section 4.2)."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neuron_monai.errors import NeuronError

#: Each count is a whole group: mirrors in x; in y too; in z too; and quarter turns about z. The z
#: axis is never exchanged with another, since its step and its blur differ from theirs.
ORIENTATIONS = (1, 2, 4, 8, 16)


def check_orientations(count: int) -> None:
    """Refuse a count that is not one of `ORIENTATIONS`."""
    if isinstance(count, bool) or count not in ORIENTATIONS:
        raise NeuronError(
            f"orientations is {count!r}; choose from {', '.join(map(str, ORIENTATIONS))}"
        )


def averaged(
    predict: Callable[[Any], Any], orientations: int = 16, multiple: Sequence[int] = (1, 1, 1)
) -> Callable[[Any], Any]:
    """`predict`, run on each orientation of its image, with the results turned back and averaged.

    Args:
        predict: from an array or a tensor (..., Z, Y, X) to probabilities (..., Z, Y, X).
        orientations: how many, of `ORIENTATIONS`. The time grows by this factor.
        multiple: the network's own. The image is padded to it before it is turned, so that every
            tile meets the network's grid in the same way, and tiles leave no seam.
    """
    check_orientations(orientations)
    if orientations == 1:
        return predict

    def mean(image: Any) -> Any:
        z, y, x = image.shape[-3:]
        padded, total = _padded(image, multiple), 0
        turns = itertools.product((False, True), repeat=4)
        for swap, *mirrors in itertools.islice(turns, int(orientations)):
            axes = tuple(itertools.compress((-3, -2, -1), mirrors))
            found = predict(_flipped(padded.swapaxes(-1, -2) if swap else padded, axes))
            found = _flipped(found, axes)
            total += (found.swapaxes(-1, -2) if swap else found)[..., :z, :y, :x]
        return total / orientations

    return mean


def _flipped(image: Any, axes: tuple[int, ...]) -> Any:
    if isinstance(image, np.ndarray):
        return np.ascontiguousarray(np.flip(image, axes))
    return image.flip(axes).contiguous()


def _padded(image: Any, multiple: Sequence[int]) -> Any:
    z, y, x = (-size % step for size, step in zip(image.shape[-3:], multiple, strict=True))
    if isinstance(image, np.ndarray):
        return np.pad(image, [(0, 0)] * (image.ndim - 3) + [(0, z), (0, y), (0, x)])
    from torch.nn.functional import pad

    return pad(image, [0, x, 0, y, 0, z])

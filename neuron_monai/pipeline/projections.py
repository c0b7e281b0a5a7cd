"""The three views of a stack for its picture, put together from those of its blocks."""

from collections.abc import Sequence

import numpy as np

from neuron_monai.engine.views import sides
from neuron_monai.inference.tiles import Box

_LONGEST = 1800
_PLANES = ((1, 2), (0, 2), (0, 1))


def project(image: np.ndarray, core: Box, target: Box) -> list[np.ndarray]:
    """The maxima along z, y and x of the `core` of a view, in the pixels of `target`'s views."""
    views = []
    pixels = _pixels(core, target)
    for along, axes in enumerate(_PLANES):
        view = image.max(along)
        for place, axis in enumerate(axes):
            firsts = np.unique(pixels[axis], return_index=True)[1]
            if len(firsts) < view.shape[place]:
                view = np.maximum.reduceat(view, firsts, place)
        views.append(view)
    return views


class Projections:
    """The `views` along z, y and x of a `target` box, shrunk where it is very long."""

    def __init__(self, target: Box) -> None:
        self._target = target
        size = np.clip(sides(target), 1, _LONGEST)
        self.views = [np.zeros(size[list(axes)], np.float32) for axes in _PLANES]

    def add(self, core: Box, views: Sequence[np.ndarray]) -> None:
        """Take in what `project` made of one block."""
        spans = [slice(pixels[0], pixels[-1] + 1) for pixels in _pixels(core, self._target)]
        for total, view, (a, b) in zip(self.views, views, _PLANES, strict=True):
            np.maximum(total[spans[a], spans[b]], view, out=total[spans[a], spans[b]])


def _pixels(core: Box, target: Box) -> list[np.ndarray]:
    """The pixel of each of the core's voxels, along each axis."""
    return [
        (np.arange(inner.start, inner.stop) - outer.start) * min(size, _LONGEST) // size
        for inner, outer, size in zip(core, target, sides(target), strict=True)
    ]

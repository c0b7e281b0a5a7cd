"""The sliding window: tiles that do not overlap, each seen with the context that it needs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Box = tuple[slice, ...]
#: The most voxels that one pass takes when no tile size is given.
PASS_VOXELS = 2**25
#: The graph "probe" samples every so many cells of the last feature map, in y and in x.
PROBE_STEP = 3
# Of the batch and of the channels.
_EVERY = (slice(None), slice(None))


class Geometry(NamedTuple):
    """How a network must be tiled, each as z, y, x."""

    multiple: Sequence[int]
    halo: Sequence[int]
    window: Sequence[int] | None

    @classmethod
    def of(cls, network: Any) -> "Geometry":
        """What `network` declares. One from elsewhere gets cubes, as it was likely trained."""
        if not hasattr(network, "halo"):
            return cls((16, 16, 16), (16, 16, 16), (32, 128, 128))
        return cls(network.multiple, network.halo, network.window)


def grid(shape: Sequence[int], tile: Sequence[int]) -> Iterator[Box]:
    """The boxes of size `tile` that cover `shape`."""
    axes = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, tile, strict=True)
    ]
    return itertools.product(*axes)


def grow(
    box: Box, margin: Sequence[int], shape: Sequence[int], multiple: Sequence[int] = (1, 1, 1)
) -> Box:
    """`box` with at least `margin` around it, out to the next `multiple` but inside `shape`."""
    return tuple(
        slice(
            max((side.start - extra) // step * step, 0),
            min(-(-(side.stop + extra) // step) * step, size),
        )
        for side, extra, size, step in zip(box, margin, shape, multiple, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """`box` counted from the corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def largest_tile(
    shape: Sequence[int], halo: Sequence[int], multiple: Sequence[int], voxels: int
) -> list[int]:
    """The tile that wastes least on halos, among those whose pass takes at most `voxels`."""
    counts = [1, 1, 1]
    while True:
        tile = [-(-size // (n * m)) * m for size, n, m in zip(shape, counts, multiple, strict=True)]
        seen = [
            min(t + h * min(n - 1, 2), s)
            for t, h, n, s in zip(tile, halo, counts, shape, strict=True)
        ]
        longest = max(range(3), key=lambda axis: seen[axis] * (tile[axis] > multiple[axis]))
        if seen[0] * seen[1] * seen[2] <= voxels or tile[longest] <= multiple[longest]:
            return tile
        counts[longest] += 1


def predict_tiled(
    function: Callable[["Tensor"], "Tensor"],
    image: "Tensor",
    network: Any,
    tile: Sequence[int] | None = None,
) -> "Tensor":
    """Apply `function` to a (B, 1, Z, Y, X) image tile by tile, as if to the whole at once.

    Args:
        function: a tile to its (B, C, Z, Y, X) output.
        image: stays on its device, as does the result.
        network: says how it must be tiled; see `Geometry`.
        tile: the part kept from each pass. By default as large as `PASS_VOXELS` allows.
    """
    from torch.nn.functional import pad

    multiple, halo, window = Geometry.of(network)
    shape = image.shape[2:]
    tile = window or tile or largest_tile(shape, halo, multiple, PASS_VOXELS)
    result = None
    for box in grid(shape, tile):
        outer = grow(box, halo, shape, multiple)
        part = image[(*_EVERY, *outer)]
        if not hasattr(network, "halo"):
            part = pad(part, [n for size in part.shape[:1:-1] for n in (0, -size % multiple[0])])
        output = function(part)[(*_EVERY, *within(box, outer))]
        if output.shape[2:] == shape:
            return output.to(image.device)
        if result is None:
            result = output.new_empty((*output.shape[:2], *shape), device=image.device)
        result[(*_EVERY, *box)] = output
    assert result is not None
    return result


def dilate(cells: np.ndarray, axes: Sequence[int]) -> None:
    """Grow a mask in place, by one cell to each side along `axes`."""
    for axis in axes:
        along = np.moveaxis(cells, axis, 0)
        before = along.copy()
        along[1:] |= before[:-1]
        along[:-1] |= before[1:]

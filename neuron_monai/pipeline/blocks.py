"""The work on one block: from normalised voxels to sparse evidence."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from neuron_monai.inference.occupancy import CONTEXT, occupied_boxes
from neuron_monai.inference.tiles import Box, grid, grow, largest_tile, within
from neuron_monai.pipeline.mappers import Mapper, Maps
from neuron_monai.tracing.evidence import Evidence, gather

#: The most voxels in one pass of a model, each of which takes about 60 bytes.
PASS_VOXELS = 2**23


def passes(
    normalised: np.ndarray, core: Box, mapper: Mapper, z_ratio: float
) -> Iterator[tuple[Box, Box, Maps]]:
    """Run a model where `core` is not plainly empty. Yields each box, its context and their maps."""
    multiple = mapper.geometry.multiple
    for occupied in occupied_boxes(normalised, core):
        shape = normalised[occupied].shape
        for tile in grid(shape, largest_tile(shape, CONTEXT, multiple, PASS_VOXELS)):
            box = tuple(
                slice(a.start + b.start, a.stop + b.start)
                for a, b in zip(tile, occupied, strict=True)
            )
            outer = grow(box, CONTEXT, normalised.shape, multiple)
            yield box, outer, mapper.maps(normalised[outer], z_ratio)


def block_evidence(
    normalised: np.ndarray,
    core: Box,
    origin: Sequence[int],
    mapper: Mapper,
    z_ratio: float,
    progress: Callable[[float], None] | None = None,
) -> Evidence:
    """The evidence in the `core` of a block whose corner is at `origin` (z, y, x) in its stack."""
    parts, done = [], 0
    for box, outer, maps in passes(normalised, core, mapper, z_ratio):
        corner = [start + side.start for start, side in zip(origin, outer, strict=True)]
        image = np.ascontiguousarray(normalised[outer])
        parts.append(gather(image, maps, z_ratio, within(box, outer), corner))
        done += normalised[box].size
        if progress:
            progress(done / normalised[core].size)
    return Evidence.merge(parts)

"""Where a network need not look: most of a clean stack is plainly empty."""

import numpy as np

from neuron_monai.inference.tiles import Box, dilate, grow

CELL = 8
#: The context that a box gets. The network sees farther, but hardly uses it.
CONTEXT = (8, 16, 16)
#: A 2×2×2 mean of normalised values below this is noise: it is 5.6 of its standard deviations.
QUIET = 0.25
#: The same for a 4×4×4 mean, which shows a fibre that is wide but has few photons.
FAINT = 0.1
# What a pass costs besides its voxels, in cells.
_OVERHEAD = 60


def occupied_boxes(normalised: np.ndarray, core: Box) -> list[Box]:
    """The cheapest boxes to run that hold all of `core` but its plainly empty parts."""
    cells = _bright_cells(normalised)
    dilate(cells, range(3))
    start = tuple(slice(side.start // CELL, -(-side.stop // CELL)) for side in core)
    return [
        tuple(
            slice(max(side.start * CELL, limit.start), min(side.stop * CELL, limit.stop))
            for side, limit in zip(box, core, strict=True)
        )
        for box in _cover(cells, start)[1]
    ]


def _bright_cells(image: np.ndarray) -> np.ndarray:
    depth, height, width = (-(-size // CELL) for size in image.shape)
    cells = np.empty((depth, height, width), bool)
    for z in range(depth):
        slab = image[z * CELL : (z + 1) * CELL]
        slab = np.pad(slab, [(0, -size % CELL) for size in slab.shape])
        slab = slab[::2] + slab[1::2]
        slab = slab[:, ::2] + slab[:, 1::2]
        sums = (slab[..., ::2] + slab[..., 1::2]).reshape(2, 2, height, 2, 2, width, 2, 2)
        cells[z] = sums.max((0, 1)).max((1, 2, 4, 5)) > 8 * QUIET
        cells[z] |= sums.sum(1).sum((3, 6)).max((0, 2, 4)) > 64 * FAINT
    return cells


def _cover(cells: np.ndarray, box: Box) -> tuple[int, list[Box]]:
    """The cheaper of one box around the occupied cells, and the best covers of its two halves."""
    part = cells[box]
    plane = np.any(part, axis=0)
    if not plane.any():
        return 0, []
    spans = [np.flatnonzero(seen) for seen in (part.any((1, 2)), plane.any(1), plane.any(0))]
    box = tuple(
        slice(side.start + int(span[0]), side.start + int(span[-1]) + 1)
        for side, span in zip(box, spans, strict=True)
    )
    seen = cells[grow(box, [margin // CELL for margin in CONTEXT], cells.shape)].size
    cost = seen + _OVERHEAD
    axis = int(np.argmax(cells[box].shape))
    if cells[box].shape[axis] < 6 or part.sum() > 0.5 * seen:
        return cost, [box]
    start, stop = box[axis].start, box[axis].stop
    middle = (start + stop) // 2
    halves = [
        _cover(cells, (*box[:axis], half, *box[axis + 1 :]))
        for half in (slice(start, middle), slice(middle, stop))
    ]
    if halves[0][0] + halves[1][0] < cost:
        return halves[0][0] + halves[1][0], halves[0][1] + halves[1][1]
    return cost, [box]

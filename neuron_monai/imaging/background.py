"""The smooth background of each slice, from the medians of a grid of square cells."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

CELL = 32
WIDE = 5
#: How far a voxel's background looks: the wide window, and the next cell for interpolation.
REACH = CELL * (WIDE // 2 + 1)


def cell_samples(block: np.ndarray) -> np.ndarray:
    """(Z, cells in y, cells in x, n) float32: a quarter of each cell's voxels, sorted.

    NaN stands last, for voxels that are not finite or lie beyond the block.
    """
    depth, height, width = block.shape
    rows, columns, side = -(-height // CELL), -(-width // CELL), CELL // 2
    part = block[:, ::2, ::2]
    samples = np.full((depth, rows * side, columns * side), np.nan, np.float32)
    samples[:, : part.shape[1], : part.shape[2]] = part
    if block.dtype.kind == "f":
        samples[np.isinf(samples)] = np.nan
    samples = samples.reshape(depth, rows, side, columns, side).swapaxes(2, 3)
    return np.sort(samples.reshape(depth, rows, columns, -1))


def median(ordered: np.ndarray) -> np.ndarray:
    """The median along the last axis of sorted values, leaving out NaN."""
    count = (~np.isnan(ordered)).sum(-1, keepdims=True)
    low = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, -1)
    high = np.take_along_axis(ordered, count // 2 - (count == 0), -1)
    return (low[..., 0] + high[..., 0]) / 2


def wide_median(cells: np.ndarray) -> np.ndarray:
    """The median of the cells around each one in its slice, leaving out NaN."""
    margin = (WIDE // 2, WIDE // 2)
    padded = np.pad(cells, ((0, 0), margin, margin), constant_values=np.nan)
    around = sliding_window_view(padded, (WIDE, WIDE), (1, 2)).reshape(*cells.shape, -1)
    return median(np.sort(around))


def grid(samples: np.ndarray, slack: float) -> np.ndarray:
    """The background of each cell: its median, but at most `slack` above its neighbourhood's.

    The cap keeps a soma or a dense tuft that fills a cell from being taken for background.
    """
    local = median(samples)
    wide = wide_median(local)
    return np.nan_to_num(np.where(np.isnan(local), wide, np.minimum(local, wide + slack)))


def between_cells(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of `size` voxels under `count` cells: the last centre before it, and the way on."""
    place = np.clip((np.arange(size) + 0.5) / CELL - 0.5, 0, count - 1)
    low = place.astype(int)
    return low, (place - low).astype(np.float32)


def spread_along_x(cells: np.ndarray, width: int) -> np.ndarray:
    """Spread (Z, cells in y, cells in x) linearly over the `width` voxels that they cover."""
    low, weight = between_cells(width, cells.shape[2])
    steps = np.diff(cells, append=cells[..., -1:])
    return cells.take(low, 2) + weight * steps.take(low, 2)


def spread_out(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A value for each voxel of a block of `shape`, from one for each of its cells."""
    rows = spread_along_x(cells, shape[2])
    low, weight = between_cells(shape[1], rows.shape[1])
    steps = np.diff(rows, axis=1, append=rows[:, -1:])
    return rows.take(low, 1) + weight[:, None] * steps.take(low, 1)

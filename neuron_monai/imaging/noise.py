"""The camera's noise from place to place, on the grid of the background's cells.

It is read from the finest diagonal detail, which fibres hardly touch, however dense they are.
"""

import numpy as np

from neuron_monai.imaging import background

# A cell's mean of |detail|, capped twice at this many times itself, is this share of a normal σ.
_CAP = 2.0
_SHARE = 0.739


def detail(block: np.ndarray) -> np.ndarray:
    """|Diagonal Haar detail| of each 4×4 patch of float ZYX values, over a step of two pixels.

    At one pixel, noise that a scanner or an interpolation has smoothed would be missed.
    """
    height, width = (size // 4 * 4 for size in block.shape[1:])
    rows = block[:, 0:height:4, :width:2] - block[:, 2:height:4, :width:2]
    return np.abs(rows[..., ::2] - rows[..., 1::2]) / 2


def cell_noise(block: np.ndarray) -> np.ndarray:
    """(Z, cells in y, cells in x): the noise of each cell; NaN where it has no finite patch."""
    depth, side = len(block), background.CELL // 4
    rows, columns = (-(-size // background.CELL) for size in block.shape[1:])
    patches = detail(block)
    cells = np.full((depth, rows * side, columns * side), np.nan, np.float32)
    cells[:, : patches.shape[1], : patches.shape[2]] = patches
    cells = cells.reshape(depth, rows, side, columns, side).swapaxes(2, 3)
    cells = cells.reshape(depth, rows, columns, -1)
    valid = np.isfinite(cells)
    count = valid.sum(-1, keepdims=True, dtype=np.float32)
    count[count == 0] = np.nan
    cells = np.where(valid, cells, np.float32(0))
    mean = cells.sum(-1, keepdims=True) / count
    for _ in range(2):
        mean = np.minimum(cells, _CAP * mean).sum(-1, keepdims=True) / count
    return mean[..., 0] / np.float32(_SHARE)


def noise_grid(block: np.ndarray, least: float) -> np.ndarray:
    """The noise about each cell, `least` at least. A soma's shot noise does not raise it."""
    return np.fmax(background.wide_median(cell_noise(block)), np.float32(least))

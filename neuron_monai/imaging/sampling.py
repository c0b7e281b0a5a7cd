"""Stacks whose pixels are much finer than anything in them, which are better traced binned."""

from collections.abc import Iterable

import numpy as np

# White noise has a ratio of 1, and a stack enlarged twice by interpolation less than 0.25.
_SMOOTH = 0.25


def oversampled(blocks: Iterable[np.ndarray]) -> bool:
    """Whether binning 2×2 in the plane would lose nothing, judged on raw ZYX blocks of a stack.

    That is so when pixels come in equal pairs, or when even the noise is smooth.
    """
    steps, bends = np.zeros(2), []
    for block in blocks:
        planes = block[len(block) // 8 :: -(-len(block) // 4)].astype(np.float32)
        planes[~np.isfinite(planes)] = 0
        for rows in (planes[:, ::4], planes.swapaxes(1, 2)[:, ::4]):
            if rows.shape[2] < 64:
                return False
            change = np.abs(np.diff(rows))
            steps += change[..., ::2].sum(), change[..., 1::2].sum()
            bends.append(_bends(rows))
    if steps.min() < 0.02 * steps.max():
        return True
    near, far = np.concatenate(bends, axis=1)
    # Only noise tells: the edges of fibres are smooth in any well-sampled stack.
    noisy = far > 0
    return bool(noisy.mean() > 0.5 and np.median(near[noisy] / far[noisy]) < _SMOOTH)


def binned(block: np.ndarray) -> np.ndarray:
    """The float32 mean of each 2×2 in the plane. An odd last row or column stands alone."""
    values = np.pad(block, [(0, 0), (0, block.shape[1] % 2), (0, block.shape[2] % 2)], "edge")
    values = values[:, ::2].astype(np.float32) + values[:, 1::2]
    return (values[..., ::2] + values[..., 1::2]) / 4


def _bends(rows: np.ndarray) -> np.ndarray:
    """(2, runs): the energy of second differences over one and two pixels, in runs of 60."""
    length = (rows.shape[2] - 4) // 60 * 60
    shifted = [rows[..., i : i + length] for i in range(5)]
    bends = [shifted[2 - lag] + shifted[2 + lag] - 2 * shifted[2] for lag in (1, 2)]
    return np.square(bends).reshape(2, -1, 60).sum(2)

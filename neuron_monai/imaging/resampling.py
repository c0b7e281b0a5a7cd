"""Resampling by any factor, such that a block's values are those that it has in the whole.

A factor is the number of old voxels to a new one. Both grids start at the same corner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Taps(NamedTuple):
    """Along one axis: the `span` of the source to read; (taps, N) `rows` in it, `weights`."""

    span: slice
    rows: np.ndarray
    weights: np.ndarray


def new_size(size: int, factor: float) -> int:
    """How many new voxels cover `size` old ones."""
    return int(np.ceil(size / factor - 1e-9))


def taps(wanted: slice, factor: float, size: int) -> Taps:
    """How the `wanted` new voxels follow from a source of `size`.

    Each is the mean over its own extent, or, if it is the smaller, a linear interpolation.
    """
    width = max(factor, 1.0)
    low = (np.arange(wanted.start, wanted.stop) + 0.5) * factor - width / 2
    count = int(np.ceil(width)) + (factor % 1 > 0)
    rows = np.floor(low + 1e-9).astype(int) + np.arange(count)[:, None]
    weights = np.clip(np.minimum(rows + 1, low + width) - np.maximum(rows, low), 0, None) / width
    rows = np.clip(rows, 0, size - 1)
    first = int(rows.min(initial=size))
    return Taps(
        slice(first, int(rows.max(initial=0)) + 1), rows - first, weights.astype(np.float32)
    )


def resample(block: np.ndarray, axes: Sequence[Taps]) -> np.ndarray:
    """The float32 new voxels, from the ZYX `block` that the spans of three `Taps` cut out."""
    deep, high, wide = axes
    planes = np.empty((len(block), high.rows.shape[1], wide.rows.shape[1]), np.float32)
    for plane, source in zip(planes, block, strict=True):
        plane[:] = _mixed(_mixed(source, high, 0), wide, 1)
    return planes if len(deep.rows) == 1 else _mixed(planes, deep, 0)


def rescaled(array: np.ndarray, factors: Sequence[float], shape: Sequence[int] = ()) -> np.ndarray:
    """A whole ZYX array resampled, to `shape` if that is given."""
    shape = shape or [new_size(*each) for each in zip(array.shape, factors, strict=True)]
    axes = [
        taps(slice(0, n), f, size) for n, f, size in zip(shape, factors, array.shape, strict=True)
    ]
    return resample(array[tuple(axis.span for axis in axes)], axes)


def binned(block: np.ndarray) -> np.ndarray:
    """The float32 mean of each 2×2 in the plane. An odd last row or column stands alone."""
    if block.shape[1] % 2 or block.shape[2] % 2:
        block = np.pad(block, [(0, 0), (0, block.shape[1] % 2), (0, block.shape[2] % 2)], "edge")
    result = np.empty((len(block), block.shape[1] // 2, block.shape[2] // 2), np.float32)
    for plane, source in zip(result, block, strict=True):
        rows = source[::2].astype(np.float32) + source[1::2]
        plane[:] = (rows[:, ::2] + rows[:, 1::2]) / 4
    return result


def _mixed(values: np.ndarray, axis_taps: Taps, axis: int) -> np.ndarray:
    total = np.zeros((), np.float32)
    for rows, weights in zip(axis_taps.rows, axis_taps.weights, strict=True):
        weights = weights.reshape(-1, *[1] * (values.ndim - 1 - axis))
        total = total + values.take(rows, axis).astype(np.float32, copy=False) * weights
    return total

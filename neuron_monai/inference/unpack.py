"""The last step of the default network on a CPU: cells of logits to whole maps, in one pass.

As three tensor operations (shuffle, cast, sigmoid) it takes a fifth of the network's time.
"""

import functools

import numpy as np
import torch
from numba import njit
from torch import Tensor


def probabilities(cells: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(C, *shape) float32 from logits in 2×2×2 cells, (Z/2, Y/2, X/2, 8C), which it may change."""
    maps = np.empty((cells.shape[-1] // 8, *shape), np.float32)
    if cells.dtype == torch.bfloat16:
        _unpack(cells.contiguous().view(torch.uint16).numpy(), _sigmoids(), maps)
    else:
        _unpack(cells.float().contiguous().sigmoid_().numpy(), None, maps)
    return torch.from_numpy(maps)


@functools.cache
def _sigmoids() -> np.ndarray:
    """The sigmoid of every bf16 number, by its bits."""
    numbers = (np.arange(2**16, dtype=np.uint32) << 16).view(np.float32)
    return torch.from_numpy(numbers).sigmoid().numpy()


@njit(cache=True, nogil=True)
def _unpack(cells: np.ndarray, table: np.ndarray | None, maps: np.ndarray) -> None:
    channels, depth, height, width = maps.shape
    for z in range(depth):
        for y in range(height):
            source = cells[z // 2, y // 2]
            for channel in range(channels):
                row, even = maps[channel, z, y], (z % 2 * 4 + y % 2 * 2) * channels + channel
                # Unsigned indices spare the test for negative ones.
                for x in range(width):
                    value = source[np.uint64(x >> 1), np.uint64(even + (x & 1) * channels)]
                    row[np.uint64(x)] = value if table is None else table[value]

"""The steps of `normalise` that touch every voxel, compiled into two passes and a logarithm."""

import numpy as np
from numba import njit

from neuron_monai.imaging import background


def write_compressed(
    values: np.ndarray, ground: np.ndarray, gain: np.ndarray, knee: float, out: np.ndarray
) -> None:
    """Fill `out` with `compress((values - ground) * gain)`, and with 0 where that is no number.

    Args:
        values: ZYX float32, which is overwritten.
        ground, gain: one for each background cell; they are interpolated between the centres.
    """
    low, weight = background.between_cells(values.shape[1], ground.shape[1])
    ground, gain = (background.spread_along_x(cells, values.shape[2]) for cells in (ground, gain))
    for z, plane in enumerate(out):
        _sizes(values[z], ground[z], gain[z], low, weight, np.float32(1 / knee), plane)
        # numpy vectorises the logarithm, and numba does not.
        _halve_and_sign(np.log(plane, out=plane).ravel(), values[z].ravel())


@njit(cache=True, nogil=True)
def _sizes(
    values: np.ndarray,
    ground: np.ndarray,
    gain: np.ndarray,
    low: np.ndarray,
    weight: np.ndarray,
    scale: np.float32,
    out: np.ndarray,
) -> None:
    """Turn a plane of `values` into contrasts, and write the exponential of each one's arcsinh."""
    for y in range(len(values)):
        above, below, share = low[y], min(low[y] + 1, len(ground) - 1), weight[y]
        row, sizes = values[y], out[y]
        ground_0, ground_1, gain_0, gain_1 = ground[above], ground[below], gain[above], gain[below]
        for x in range(len(row)):
            contrast = row[x] - (ground_0[x] + share * (ground_1[x] - ground_0[x]))
            contrast *= gain_0[x] + share * (gain_1[x] - gain_0[x])
            row[x] = contrast if abs(contrast) < np.float32(np.inf) else np.float32(0)
        for x in range(len(row)):
            size = min(abs(row[x]) * scale, np.float32(1e6))
            sizes[x] = size + np.sqrt(size * size + np.float32(1))


@njit(cache=True, nogil=True)
def _halve_and_sign(sizes: np.ndarray, signs: np.ndarray) -> None:
    for i in range(len(sizes)):
        sizes[i] = np.copysign(np.float32(0.5) * sizes[i], signs[i])

"""The decoder for .v3dpbd: blocks of literal values, of small steps, or of one repeated value."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def decode(coded: np.ndarray, voxels: np.ndarray, width: int, big_endian: bool) -> bool:
    """Fill `voxels`, of `width` bytes each; return whether the blocks filled them exactly."""
    first_step, last_step, first_repeat = (33, 127, 128) if width == 1 else (32, 79, 223)
    at = done = last = 0
    while at < len(coded):
        code = _byte(coded, at)
        at += 1
        if code < first_step:
            count = code + 1
            size = count * width
        elif code <= last_step:
            count = code - first_step + 1
            size = (count * (width + 1) + 7) // 8
        elif code >= first_repeat:
            count = code - first_repeat + 1
            size = width
        else:
            return False
        if at + size > len(coded) or done + count > len(voxels):
            return False
        for i in range(count):
            if first_step <= code <= last_step:
                last += _step(coded, at, i, width)
            else:
                place = at + (i * width if code < first_step else 0)
                last = _byte(coded, place)
                if width == 2:
                    second = _byte(coded, place + 1)
                    last = last << 8 | second if big_endian else second << 8 | last
            voxels[done + i] = last  # wraps at the type's width
        at += size
        done += count
    return done == len(voxels)


@numba.njit(cache=True)
def _step(coded: np.ndarray, at: int, i: int, width: int) -> int:
    """Step `i` of a block: 2 bits from the low end of a byte, or 3 bits from the high end."""
    if width == 1:
        field = _byte(coded, at + i // 4) >> 2 * (i % 4) & 3
        return -1 if field == 3 else field
    field = 0
    for bit in range(3 * i, 3 * i + 3):
        field = field << 1 | _byte(coded, at + bit // 8) >> 7 - bit % 8 & 1
    return field if field <= 4 else 4 - field


@numba.njit(cache=True)
def _byte(coded: np.ndarray, at: int) -> int:
    # Unsigned bytes mixed with signed steps would make numba compute in floats.
    return np.int64(coded[at])  # type: ignore[return-value]

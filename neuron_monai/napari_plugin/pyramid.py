"""Smaller copies of a large stack, made from its voxels only when napari shows them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

#: The 3D view shows the coarsest level, which must fit in a graphics card.
LONGEST_SIDE = 2048
_MOST_VOXELS = 2**26
_SMALLEST_PLANE = 512


class Level:
    """A ZYX array with each block of `steps` voxels as its brightest, so that fibres stay.

    Slicing reads nothing, since napari crops all planes to the view before it picks one.
    """

    def __init__(
        self, data: Any, steps: tuple[int, int, int], picks: Sequence[range | int] | None = None
    ) -> None:
        self._data, self._steps, self.dtype = data, steps, data.dtype
        self._picks = picks or [
            range(max(side // n, 1)) for side, n in zip(data.shape, steps, strict=True)
        ]
        self.shape = tuple(len(pick) for pick in self._picks if isinstance(pick, range))
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    def __getitem__(self, key: Any) -> Any:
        keys = iter(key if isinstance(key, tuple) else (key,))
        picks = [p[next(keys, slice(None))] if isinstance(p, range) else p for p in self._picks]
        part = Level(self._data, self._steps, picks)
        return part if part.ndim else np.asarray(part)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        zs, ys, xs = (np.atleast_1d(pick) for pick in self._picks)
        block = np.empty((len(zs), len(ys), len(xs)), self.dtype)
        # A slice stands for one plane, so that stepping through a stack stays quick.
        depth = self._steps[0] if len(zs) > 1 else 1
        for number, z in enumerate(zs * self._steps[0] if block.size else []):
            planes = (self._plane(int(z) + k, ys, xs) for k in range(depth))
            block[number] = functools.reduce(np.fmax, planes)
        return np.asarray(block.reshape(self.shape), dtype)

    def _plane(self, z: int, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        step = self._steps[1]
        rows, columns = (slice(int(a.min()) * step, int(a.max() + 1) * step) for a in (ys, xs))
        plane = np.asarray(self._data[z, rows, columns])
        for wanted in (ys, xs):
            count = max(len(plane) // step, 1)
            plane = np.fmax.reduce(plane[: count * step].reshape(count, -1, plane.shape[1]), axis=1)
            plane = plane[wanted - wanted.min()].T
        return plane


def pyramid(data: Any) -> list[Level]:
    """The levels of a stack, from itself down to one that the 3D view can hold."""

    def fits(level: Level) -> bool:
        return level.size <= _MOST_VOXELS and max(level.shape) <= LONGEST_SIDE

    levels, step, deep = [Level(data, (1, 1, 1))], 1, 1
    while not fits(levels[-1]):
        if max(levels[-1].shape[1:]) > _SMALLEST_PLANE:
            step *= 2
        else:
            deep *= 2
        levels.append(Level(data, (deep, step, step)))
    return levels

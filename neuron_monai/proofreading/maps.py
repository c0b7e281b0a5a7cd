"""A model's centreline map of a stack, made and kept box by box as paths ask for it."""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from neuron_monai.engine.views import overlap, sides, whole
from neuron_monai.inference.tiles import Box, within
from neuron_monai.io import Stack, finite
from neuron_monai.pipeline import segment

Progress = Callable[[float], None]

#: The map's value at each of its levels. The steps are finest where fibres are faint.
VALUES = (np.arange(256) / 255) ** 2
_TILE = (64, 128, 128)
_MOST_TILES = 192


class Maps:
    """The tiles of a stack and of its map that were used last."""

    def __init__(
        self, stack: Stack, model: str | Path = "default", diameter: float | None = None
    ) -> None:
        self.stack, self.model, self.diameter = stack, model, diameter
        self._levels: OrderedDict[tuple[int, ...], np.ndarray] = OrderedDict()
        self._voxels: OrderedDict[tuple[int, ...], np.ndarray] = OrderedDict()

    def levels(self, box: Box, progress: Progress | None = None) -> np.ndarray:
        """A box of the map, as indices into `VALUES`."""

        def make(missing: Box) -> np.ndarray:
            found = segment(
                self.stack,
                model=self.model,
                output="centreline",
                diameter=self.diameter,
                region=[(side.start, side.stop) for side in missing[::-1]],
                progress=progress,
            )
            return np.rint(255 * np.sqrt(found.clip(0, 1))).astype(np.uint8)

        return self._assemble(self._levels, box, make)

    def voxels(self, box: Box) -> np.ndarray:
        """A box of the stack."""
        if type(self.stack.data) is np.ndarray:
            return finite(self.stack.data[box], warn=False)
        return self._assemble(self._voxels, box, lambda b: finite(self.stack.data[b], warn=False))

    def _assemble(self, kept: OrderedDict, box: Box, make: Callable[[Box], Any]) -> np.ndarray:
        spans = [range(s.start // n, -(-s.stop // n)) for s, n in zip(box, _TILE, strict=True)]
        keys = list(itertools.product(*spans))
        if missing := [key for key in keys if key not in kept]:
            cover = self._box(np.min(missing, axis=0).tolist(), np.max(missing, axis=0).tolist())
            made = make(cover)
            for key in missing:
                kept[key] = made[within(self._box(key, key), cover)].copy()
        block = np.empty(sides(box), kept[keys[0]].dtype)
        for key in keys:
            tile = self._box(key, key)
            part = overlap(tile, box)
            block[within(part, box)] = kept[key][within(part, tile)]
            kept.move_to_end(key)
        while len(kept) > _MOST_TILES:
            kept.popitem(last=False)
        return block

    def _box(self, first: Any, last: Any) -> Box:
        box = tuple(slice(a * n, (b + 1) * n) for a, b, n in zip(first, last, _TILE, strict=True))
        return overlap(box, whole(self.stack.data.shape))


def box_around(xyz: np.ndarray, margin: Any, shape: tuple[int, ...]) -> Box:
    """The part of a stack within `margin` (z, y, x, or one number) of the bounds of some points."""
    zyx = np.reshape(xyz, (-1, 3))[:, ::-1]
    low = np.clip(np.floor(zyx.min(axis=0) - margin), 0, np.subtract(shape, 1))
    high = np.clip(np.ceil(zyx.max(axis=0) + margin) + 1, 1, shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))


def corner(box: Box) -> np.ndarray:
    """The first voxel of a box, as x, y, z."""
    return np.array([side.start for side in box[::-1]])

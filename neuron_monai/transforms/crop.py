"""Crop sampling by foreground ratio."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform, Randomizable, Transform

from neuron_monai.transforms._base import Image, Sample, like, to_numpy

_ATTEMPTS = 20


class RandCropByForeground(Randomizable, Transform):
    """A random crop of (C, Z, Y, X) in which the label's first channel has enough foreground.

    If 20 tries find none, the richest is taken. A side shorter than the crop is padded with 0,
    which is the background of a normalised stack.

    Args:
        roi_size: Z, Y, X.
        min_ratio: the share of the crop that must be foreground; VCV-RL asks for 0.001.
        anywhere: the chance that the crop is taken anywhere instead, to show the background.
    """

    def __init__(
        self, roi_size: Sequence[int], min_ratio: float = 0.001, anywhere: float = 0.0
    ) -> None:
        self.roi_size = np.array(roi_size)
        self.min_ratio = min_ratio
        self.anywhere = anywhere
        self._corner = np.zeros(3, int)

    def randomize(self, data: Image, fg_indices: np.ndarray | None = None) -> None:
        """Choose the crop for the label `data`; its flat `fg_indices` save a pass over it."""
        label = to_numpy(data)[0]
        if fg_indices is None:
            fg_indices = np.flatnonzero(label > 0)
        room = np.maximum(np.array(label.shape) - self.roi_size, 0)
        self._corner = self.R.randint(room + 1)
        if not len(fg_indices) or self.R.rand() < self.anywhere:
            return
        richest = -1
        for _ in range(_ATTEMPTS):
            voxel = np.unravel_index(fg_indices[self.R.randint(len(fg_indices))], label.shape)
            corner = np.clip(np.array(voxel) - self.R.randint(self.roi_size), 0, room)
            count = int(np.count_nonzero(label[self._box(corner)] > 0))
            if count > richest:
                richest, self._corner = count, corner
            if count >= self.min_ratio * self.roi_size.prod():
                return

    def __call__(self, image: Image, label: Image | None = None, randomize: bool = True) -> Image:
        if randomize:
            self.randomize(image if label is None else label)
        part = to_numpy(image)[(slice(None), *self._box(self._corner))]
        missing = self.roi_size - part.shape[1:]
        return like(np.pad(part, [(0, 0), *((0, count) for count in missing)]), image)

    def _box(self, corner: np.ndarray) -> tuple[slice, ...]:
        return tuple(map(slice, corner, corner + self.roi_size))


class RandCropByForegroundd(Randomizable, MapTransform):
    """The dictionary twin of `RandCropByForeground`: one crop, chosen on `label_key`, for all.

    `fg_indices_key` names flat foreground indices, such as `FgBgToIndicesd` stores.
    """

    def __init__(
        self,
        keys: KeysCollection,
        label_key: str,
        roi_size: Sequence[int],
        min_ratio: float = 0.001,
        anywhere: float = 0.0,
        fg_indices_key: str | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        MapTransform.__init__(self, keys, allow_missing_keys)
        self.label_key = label_key
        self.fg_indices_key = fg_indices_key
        self.crop = RandCropByForeground(roi_size, min_ratio, anywhere)

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        indices = to_numpy(data[self.fg_indices_key]) if self.fg_indices_key else None
        self.crop.R = self.R
        self.crop.randomize(data[self.label_key], indices)
        return {**data, **{k: self.crop(data[k], randomize=False) for k in self.key_iterator(data)}}

"""The papers' augmentations. Their random translation is the random crop."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform, Randomizable, Transform

from neuron_monai.transforms._base import Image, Sample, like, to_numpy


class RandOrient(Randomizable, Transform):
    """Mirror (C, Z, Y, X) at random, and turn it by right angles in the plane of y and x.

    z is never swapped with another axis, because its step and its blur differ. The shape is
    kept, so an image that is not square in y and x takes half turns only.
    """

    def __init__(self, flip_z: bool = True) -> None:
        self.flip_z = flip_z
        self._flips: tuple[int, ...] = ()
        self._swap = False

    def randomize(self, data: Any = None) -> None:
        """Choose one of the 16 orientations."""
        axes = (1, 2, 3) if self.flip_z else (2, 3)
        self._flips = tuple(axis for axis in axes if self.R.rand() < 0.5)
        self._swap = self.R.rand() < 0.5

    def __call__(self, image: Image, randomize: bool = True) -> Image:
        if randomize:
            self.randomize()
        values = np.flip(to_numpy(image), self._flips)
        if self._swap and values.shape[2] == values.shape[3]:
            values = values.swapaxes(2, 3)
        return like(values.copy(), image)


class RandOrientd(Randomizable, MapTransform):
    """The dictionary twin of `RandOrient`: one orientation for all keys."""

    def __init__(
        self, keys: KeysCollection, flip_z: bool = True, allow_missing_keys: bool = False
    ) -> None:
        MapTransform.__init__(self, keys, allow_missing_keys)
        self.orient = RandOrient(flip_z)

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        self.orient.R = self.R
        self.orient.randomize()
        turned = {key: self.orient(data[key], randomize=False) for key in self.key_iterator(data)}
        return {**data, **turned}


class RandGainNoise(Randomizable, Transform):
    """Scale a normalised image by 1 ± `gain`, and add Gaussian noise with σ of up to `noise`."""

    def __init__(self, gain: float = 0.2, noise: float = 0.06) -> None:
        self.gain = gain
        self.noise = noise

    def __call__(self, image: Image) -> Image:
        values = to_numpy(image) * np.float32(1 + self.R.uniform(-self.gain, self.gain))
        noise = self.R.normal(0, self.R.uniform(0, self.noise), values.shape)
        return like((values + noise).astype(np.float32), image)


class RandGainNoised(Randomizable, MapTransform):
    """The dictionary twin of `RandGainNoise`; each key gets a draw of its own."""

    def __init__(
        self,
        keys: KeysCollection,
        gain: float = 0.2,
        noise: float = 0.06,
        allow_missing_keys: bool = False,
    ) -> None:
        MapTransform.__init__(self, keys, allow_missing_keys)
        self.vary = RandGainNoise(gain, noise)

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        self.vary.R = self.R
        return {**data, **{key: self.vary(data[key]) for key in self.key_iterator(data)}}

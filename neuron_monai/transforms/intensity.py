"""Transforms of grey values."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from monai.config import KeysCollection
from monai.transforms import MapTransform, Transform

from neuron_monai.imaging.adjust import adjust_image
from neuron_monai.imaging.normalise import check_normalisation, normalise
from neuron_monai.transforms._base import EachKey, Image, Sample, like, to_numpy


class NormaliseStack(Transform):
    """A whole raw stack (C, Z, Y, X) to what the networks see. Crop afterwards, not before.

    Args:
        normalisation: "global" or "local", as the bundle's metadata says.
    """

    def __init__(self, normalisation: str = "global") -> None:
        self.normalisation = check_normalisation(normalisation)

    def __call__(self, image: Image) -> Image:
        channels = [normalise(channel, None, self.normalisation) for channel in to_numpy(image)]
        return like(np.stack(channels), image)


class NormaliseStackd(EachKey):
    """The dictionary twin of `NormaliseStack`."""

    def __init__(
        self, keys: KeysCollection, allow_missing_keys: bool = False, normalisation: str = "global"
    ) -> None:
        super().__init__(keys, NormaliseStack(normalisation), allow_missing_keys)


class AdjustByProbability(Transform):
    """Mix an image with its probability map of the same shape; see `imaging.adjust`."""

    def __init__(self, weight: float = 0.5) -> None:
        self.weight = weight

    def __call__(self, image: Image, probability: Image) -> Image:  # type: ignore[override]
        return like(adjust_image(to_numpy(image), to_numpy(probability), self.weight), image)


class AdjustByProbabilityd(MapTransform):
    """The dictionary twin of `AdjustByProbability`; the map is under `probability_key`."""

    def __init__(
        self,
        keys: KeysCollection,
        probability_key: str = "pred",
        weight: float = 0.5,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.probability_key = probability_key
        self.adjust = AdjustByProbability(weight)

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        probability = data[self.probability_key]
        return {**data, **{k: self.adjust(data[k], probability) for k in self.key_iterator(data)}}

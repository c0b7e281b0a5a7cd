"""What the transforms share: moving between numpy and the caller's type, and dictionary twins."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import MapTransform

Image = np.ndarray | torch.Tensor
Sample = Mapping[Hashable, Any]


def to_numpy(image: Image) -> np.ndarray:
    """The values of `image`, without a copy where that can be."""
    if isinstance(image, MetaTensor):
        image = image.as_tensor()
    return image.detach().cpu().numpy() if isinstance(image, torch.Tensor) else np.asarray(image)


def like(values: np.ndarray, model: Image) -> Image:
    """`values` in the container of `model`, on its device and with its metadata."""
    values = np.ascontiguousarray(values)
    if not isinstance(model, torch.Tensor):
        return values
    tensor = torch.from_numpy(values).to(model.device)
    return MetaTensor(tensor).copy_meta_from(model) if isinstance(model, MetaTensor) else tensor


def meta_of(image: object) -> dict[str, Any]:
    """The metadata of a MetaTensor; nothing for any other image."""
    return image.meta if isinstance(image, MetaTensor) else {}


def spacing_of(meta: Mapping[str, Any]) -> tuple[float, float, float] | None:
    """The voxel size (z, y, x) that `StackReader` recorded; zeros stand for unknown."""
    z, y, x = (float(step) for step in meta.get("voxel_size", (0, 0, 0)))
    return (z, y, x) if x else None


def z_ratio_of(meta: Mapping[str, Any]) -> float | None:
    """The z step over the x step that `StackReader` recorded; zero stands for unknown."""
    return float(meta.get("z_ratio", 0)) or None


class EachKey(MapTransform):
    """The dictionary twin of a transform that needs nothing but the item itself."""

    def __init__(
        self, keys: KeysCollection, transform: Callable[[Any], Any], allow_missing_keys: bool
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.transform = transform

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        return {**data, **{key: self.transform(data[key]) for key in self.key_iterator(data)}}

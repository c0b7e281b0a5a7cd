"""Transforms that make labels, and that pick among named channels."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from monai.config import KeysCollection
from monai.transforms import MapTransform, Transform

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.fit import in_voxels
from neuron_monai.imaging.labels import CHANNELS, mask_to_labels, tree_to_labels
from neuron_monai.io import read_swc
from neuron_monai.morphology import Tree
from neuron_monai.transforms._base import (
    EachKey,
    Image,
    Sample,
    like,
    meta_of,
    spacing_of,
    to_numpy,
    z_ratio_of,
)


def channel_rows(wanted: Sequence[str], channels: Sequence[str] = CHANNELS) -> list[int]:
    """Where each `wanted` name stands among `channels`."""
    for name in wanted:
        if name not in channels:
            raise NeuronError(f"there is no channel {name!r}; choose from {', '.join(channels)}")
    return [list(channels).index(name) for name in wanted]


class SwcToLabel(Transform):
    """A tree or an SWC file to labels (C, Z, Y, X) on an image's grid, by distance to its edges.

    Args:
        channels: any of "foreground", "centreline" and "soma".
        soft: give the share of each voxel within the radius, rather than a mask.
        z_ratio: the z step over the x step; by default the image's own, or else 1.
    """

    def __init__(
        self,
        channels: Sequence[str] = ("foreground",),
        soft: bool = False,
        z_ratio: float | None = None,
    ) -> None:
        self.rows = channel_rows(channels)
        self.soft = soft
        self.z_ratio = z_ratio

    def __call__(self, swc: Tree | str | Path, image: Image) -> Image:  # type: ignore[override]
        meta = meta_of(image)
        tree = swc if isinstance(swc, Tree) else read_swc(swc, orphans=True)
        tree = in_voxels(tree, spacing_of(meta), str(swc))
        z_ratio = self.z_ratio or z_ratio_of(meta) or 1.0
        labels = tree_to_labels(tree, tuple(image.shape[-3:]), z_ratio, self.soft)
        return like(labels[self.rows], image)


class SwcToLabeld(MapTransform):
    """The dictionary twin of `SwcToLabel`; the image is under `image_key`."""

    def __init__(
        self,
        keys: KeysCollection,
        image_key: str = "image",
        channels: Sequence[str] = ("foreground",),
        soft: bool = False,
        z_ratio: float | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.image_key = image_key
        self.draw = SwcToLabel(channels, soft, z_ratio)

    def __call__(self, data: Sample) -> dict[Hashable, Any]:
        image = data[self.image_key]
        return {**data, **{key: self.draw(data[key], image) for key in self.key_iterator(data)}}


class MaskToLabel(Transform):
    """A mask (1, Z, Y, X), in which any value above 0 is neuron, to labels (C, Z, Y, X).

    The arguments are those of `SwcToLabel`.
    """

    def __init__(
        self, channels: Sequence[str] = ("foreground",), z_ratio: float | None = None
    ) -> None:
        self.rows = channel_rows(channels)
        self.z_ratio = z_ratio

    def __call__(self, mask: Image) -> Image:
        z_ratio = self.z_ratio or z_ratio_of(meta_of(mask)) or 1.0
        return like(mask_to_labels(to_numpy(mask)[0], z_ratio)[self.rows], mask)


class MaskToLabeld(EachKey):
    """The dictionary twin of `MaskToLabel`."""

    def __init__(
        self,
        keys: KeysCollection,
        channels: Sequence[str] = ("foreground",),
        z_ratio: float | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, MaskToLabel(channels, z_ratio), allow_missing_keys)


class SelectOutput(Transform):
    """(C, Z, Y, X), whose channels are named by `channels`, to the one named `output`."""

    def __init__(self, channels: Sequence[str] = CHANNELS, output: str = "foreground") -> None:
        (self.row,) = channel_rows([output], channels)

    def __call__(self, maps: Image) -> Image:
        return maps[self.row : self.row + 1]


class SelectOutputd(EachKey):
    """The dictionary twin of `SelectOutput`."""

    def __init__(
        self,
        keys: KeysCollection,
        channels: Sequence[str] = CHANNELS,
        output: str = "foreground",
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, SelectOutput(channels, output), allow_missing_keys)

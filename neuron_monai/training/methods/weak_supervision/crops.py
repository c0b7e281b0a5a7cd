"""The training set of the weak-supervision loop: crops of blocks whose labels change."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn
from torch.utils.data import Dataset

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import CHANNELS
from neuron_monai.imaging.normalise import expand
from neuron_monai.inference.model import Model
from neuron_monai.synthesis.grafts import graft
from neuron_monai.tracing.default.scorer import Scorer
from neuron_monai.training.data.crops import Crops
from neuron_monai.training.data.folders import list_images, split_folder
from neuron_monai.training.methods.weak_supervision.blocks import fibre_blocks, simulated_blocks
from neuron_monai.training.methods.weak_supervision.pseudo_labels import (
    Block,
    fibre_voxels,
    hessian_labels,
    trace_labels,
)
from neuron_monai.transforms import RandCropByForegroundd, RandGainNoised, RandOrientd

#: The share of crops with traced labels that also get a simulated fibre.
_GRAFTED = 0.7


class PseudoCrops(Dataset):
    """Like `Crops`, with labels of −1 where the loss must ignore the voxel.

    Args:
        blocks: the images.
        channels: the names of the network's outputs.
        source: of the labels, "hessian" or "trace".
        simulated_share: the share of crops that are simulated, with their true labels.
        mix: of the simulator's preparations in those crops.
        as_published: see `hessian_labels`.
        normalisation: that of the blocks, which the simulated crops must share.
        scorer: the network's own, for labels that are traced.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        channels: Sequence[str],
        shape: Sequence[int],
        source: str = "hessian",
        simulated_share: float = 0.0,
        seed: int = 0,
        mix: Mapping[str, float] | None = None,
        as_published: bool = False,
        normalisation: str = "global",
        scorer: Scorer | None = None,
    ) -> None:
        self.scorer = scorer
        self.blocks, self.channels, self.source = blocks, tuple(channels), source
        self.simulated_share, self.seed, self.as_published = simulated_share, seed, as_published
        checksums = [zlib.crc32(block.image.tobytes()) for block in blocks]
        self.recipe = [list(shape), source, simulated_share, checksums]
        self.recipe += ["as published"] * as_published
        self.labels: list[np.ndarray] = []
        self._fibres: list[np.ndarray] = []
        self._contrasts: list[float] = []
        self._simulated = Crops((), channels, shape, seed, mix=mix, normalisation=normalisation)
        keys = ("image", "label")
        self._transforms: list[Any] = [
            RandCropByForegroundd(keys, "label", shape, anywhere=0.25, fg_indices_key="fibres"),
            RandOrientd(keys),
            RandGainNoised("image"),
        ]

    def propose(self, network: nn.Module | None) -> list[np.ndarray]:
        """Labels for each block from what `network` sees in it; with None, the Hessian's alone."""
        if network is None:
            return [hessian_labels(b, self.channels, None, self.as_published) for b in self.blocks]
        model = Model(network, self.channels, device=next(network.parameters()).device)
        labels = []
        for block in self.blocks:
            maps = model.predict(block.image)
            if self.source == "trace":
                named = dict(zip(self.channels, maps, strict=True))
                labels.append(trace_labels(block, named, self.scorer))
            else:
                labels.append(hessian_labels(block, self.channels, maps.max(0), self.as_published))
        return labels

    def accept(self, labels: list[np.ndarray]) -> None:
        """Draw from these labels from now on."""
        self.labels = labels
        self._fibres = [np.flatnonzero(fibre_voxels(label)) for label in labels]
        self._contrasts = [
            float(expand(np.median(block.image.flat[fibres].astype(float)))) if len(fibres) else 0.0
            for block, fibres in zip(self.blocks, self._fibres, strict=True)
        ]

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        if int((index + 1) * self.simulated_share) > int(index * self.simulated_share):
            return self._simulated[index]
        rng = np.random.default_rng([self.seed, index])
        # A block with no label may hold a fibre that was missed, so it is drawn less often.
        weights = np.array([1.0 if len(fibres) else 0.2 for fibres in self._fibres])
        which = rng.choice(len(weights), p=weights / weights.sum())
        sample = {
            "image": self.blocks[which].image[None],
            "label": self.labels[which],
            "fibres": self._fibres[which],
        }
        for transform in self._transforms:
            sample = transform.set_random_state(int(rng.integers(2**32)))(sample)
        image, label = sample["image"], sample["label"] / np.float32(100)
        block = self.blocks[which]
        grey = self._contrasts[which] and not block.thresholded
        if self.source == "trace" and grey and rng.random() < _GRAFTED:
            # A model's own traces cannot teach it the fibres that it misses; grafted ones can.
            grafted, drawn = graft(rng, image[0], self._contrasts[which], block.z_ratio)
            drawn = drawn[[CHANNELS.index(name) for name in self.channels]]
            label = np.maximum(label, drawn)
            image = grafted[None]
        return {"image": image, "label": label}


def split_any_folder(folder: str | Path | None) -> dict[str, list[dict[str, str]]]:
    """As `split_folder`; but if no stack has a label, all of them are for training."""
    try:
        return split_folder(folder)
    except NeuronError:
        return {"train": list_images(str(folder)), "validate": []}


def crops_for(
    data: Sequence[Mapping[str, Any]],
    channels: Sequence[str],
    shape: Sequence[int],
    seed: int = 0,
    simulated_share: float = 0.5,
    voxels: float = 2e7,
    mix: Mapping[str, float] | None = None,
    as_published: bool = False,
) -> Dataset:
    """Pseudo-labelled crops of `voxels` of the stacks in `data`, or of the simulator if none.

    Stacks that come with labels need no pseudo-labels: they give `Crops`, with `simulated_share`.
    """
    if data and all("label" in item for item in data):
        return Crops(data, channels, shape, seed, simulated_share, mix=mix)
    images = [item["image"] for item in data]
    blocks = fibre_blocks(images, voxels) if images else simulated_blocks(voxels, seed, mix)
    return PseudoCrops(blocks, channels, shape, seed=seed, as_published=as_published)

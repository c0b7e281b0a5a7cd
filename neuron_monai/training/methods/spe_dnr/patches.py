"""SPE-DNR's training set: spherical patches from simulated crops, or from traced stacks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from neuron_monai.errors import NeuronError
from neuron_monai.imaging.labels import tree_to_labels
from neuron_monai.morphology import Tree
from neuron_monai.networks.spe_dnr import SphericalPatches, weight_by_map
from neuron_monai.synthesis import training_crop
from neuron_monai.training.data import folders
from neuron_monai.training.data.gold import centrelines
from neuron_monai.training.methods.spe_dnr.samples import degraded_map, draw_samples

CROPS_PER_POOL = 16
SAMPLES_PER_CROP = 64


class PatchSamples(Dataset):
    """An endless series of `{"image": patches, "label": target}`; sample `i` depends on `seed`.

    A crop costs far more than a sample, so samples come in shuffled pools cut from a few crops.
    Read them in order.

    Args:
        radii: the network's spheres.
        data: traced stacks as `{"image": ..., "label": ...}`; with none, all crops are simulated.
        shape: a crop's Z, Y, X.
        simulated_share: the share of simulated crops when there is `data`.
        map_share: the share of crops shown as they would be behind a model's map.
        mix: of the simulator's preparations.
    """

    def __init__(
        self,
        radii: Sequence[float],
        data: Sequence[dict[str, Any]] = (),
        shape: Sequence[int] = (32, 64, 64),
        seed: int = 0,
        simulated_share: float = 0.5,
        map_share: float = 0.5,
        mix: Mapping[str, float] | None = None,
    ) -> None:
        self.extract = SphericalPatches(radii)
        self.stacks = [_traced_stack(item) for item in data]
        self.shape = (shape[0], shape[1], shape[2])
        self.seed, self.map_share, self.mix = seed, map_share, mix
        self.simulated_share = simulated_share if data else 1.0
        lengths = [round(tree.length) for _, tree, _ in self.stacks]
        self.recipe = [list(radii), list(shape), self.simulated_share, map_share, lengths]
        self.recipe += [dict(mix)] if mix else []
        self._number = -1
        self._pool: list[dict[str, Any]] = []

    def __getitem__(self, index: int) -> dict[str, Any]:
        number, place = divmod(index, CROPS_PER_POOL * SAMPLES_PER_CROP)
        if number != self._number:
            rng = np.random.default_rng([self.seed, number])
            pool = [sample for _ in range(CROPS_PER_POOL) for sample in self._samples(rng)]
            self._number, self._pool = number, [pool[i] for i in rng.permutation(len(pool))]
        return self._pool[place]

    def _samples(self, rng: np.random.Generator) -> list[dict[str, Any]]:
        image, foreground, tree = self._crop(rng)
        shown = torch.from_numpy(image)
        if rng.random() < self.map_share and foreground.any():
            shown = weight_by_map(shown, torch.from_numpy(degraded_map(rng, image, foreground)))
        points, targets = draw_samples(rng, shown.numpy(), tree, SAMPLES_PER_CROP)
        patches = self.extract(shown, torch.from_numpy(points))
        return [{"image": p, "label": t} for p, t in zip(patches, targets, strict=True)]

    def _crop(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, Tree]:
        if rng.random() < self.simulated_share:
            crop = training_crop(rng, self.shape, mix=self.mix)
            return crop.image, crop.labels[0], crop.tree
        image, tree, z_ratio = self.stacks[rng.integers(len(self.stacks))]
        middle = tree.xyz[rng.integers(len(tree)), ::-1]
        last = np.maximum(np.subtract(image.shape, self.shape), 0)
        corner = np.clip(middle - rng.uniform(0.25, 0.75, 3) * self.shape, 0, last).astype(int)
        box = tuple(slice(a, a + size) for a, size in zip(corner, self.shape, strict=True))
        image = np.ascontiguousarray(image[box], np.float32)
        tree = replace(tree, xyz=tree.xyz - corner[::-1])
        return image, tree_to_labels(tree, image.shape, z_ratio)[0], tree


def _traced_stack(item: dict[str, Any]) -> tuple[np.ndarray, Tree, float]:
    pair = folders.load_pair(item)
    z_ratio = pair.z_ratio or 1.0
    tree = pair.tree if pair.tree is not None else centrelines(pair.labels[0] > 0.5, z_ratio)
    if not len(tree):
        raise NeuronError(f"{item['label']}: no fibre to learn from; check the label")
    return pair.image, tree, z_ratio

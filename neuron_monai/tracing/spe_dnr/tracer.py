"""SPE-DNR (Chen et al.): a small network steers tracks along the fibres from seed points."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from neuron_monai.errors import NeuronError
from neuron_monai.inference.bundles import find_bundle, load_network
from neuron_monai.inference.devices import choose_device
from neuron_monai.morphology import Tree
from neuron_monai.networks.spe_dnr import SpeDnr, split_output, weight_by_map
from neuron_monai.tracing.spe_dnr.graph import evidence, join
from neuron_monai.tracing.spe_dnr.published import PublishedTracker, centreline_seeds
from neuron_monai.tracing.spe_dnr.seeds import SEED_LEVEL, find_seeds, find_somas
from neuron_monai.tracing.spe_dnr.tracks import Reading, Tracker

SHORTEST_TREE = 40.0
BATCH = 64


def trace_spe_dnr(
    image: np.ndarray,
    *,
    foreground: np.ndarray | None = None,
    z_ratio: float = 1.0,
    root: Sequence[float] | None = None,
    sensitivity: float = 0.5,
    bundle: str | Path | SpeDnr = "spe_dnr",
    device: str = "auto",
) -> Tree:
    """Trace a forest, in voxels, best tree first.

    Args:
        image: a ZYX stack as `imaging.normalise.normalise` returns it.
        foreground: a model's probability map of the stack, if there is one.
        z_ratio: the z step over the x step.
        root: x, y, z; only the tree nearest to it is kept, and is rooted there.
        sensitivity: 0 to 1. Higher follows fainter fibres and keeps shorter pieces.
        bundle: an SPE-DNR bundle's name or folder, or its network.
        device: where a bundle's network is to run.
    """
    network = bundle if isinstance(bundle, SpeDnr) else _load(bundle, device)
    shown = torch.from_numpy(np.require(image, np.float32, ["C", "W"]))
    if foreground is not None:
        shown = weight_by_map(
            shown, torch.from_numpy(np.require(foreground, np.float32, ["C", "W"]))
        )
    strictness = 0.5 - sensitivity
    tracker = Tracker(
        partial(_read, network.eval(), shown.to(network.extract.offsets.device)),
        shown.numpy(),
        find_seeds(shown.numpy(), SEED_LEVEL * 3**strictness),
        find_somas(shown.numpy(), z_ratio),
        threshold=0.5 + 0.7 * strictness,
    )
    graph = tracker.run()
    rate = evidence(graph, shown.numpy(), strictness)
    return join(graph, rate, SHORTEST_TREE * 16**strictness, root)


def trace_spe_dnr_as_published(
    image: np.ndarray,
    centreline: np.ndarray,
    *,
    z_ratio: float = 1.0,
    bundle: str | Path | SpeDnr = "spe_dnr",
) -> Tree:
    """Trace a forest, in voxels, by the paper's rules: no gap is bridged and nothing is pruned.

    Args:
        image, z_ratio, bundle: as for `trace_spe_dnr`. The stack is resampled to cubic voxels.
        centreline: a model's centreline map of the stack, whose peaks are the seeds.
    """
    if image.shape != centreline.shape:
        raise NeuronError(
            f"the stack is {image.shape} but its map {centreline.shape}; give its own"
        )
    network = bundle if isinstance(bundle, SpeDnr) else _load(bundle)
    slices = round((len(image) - 1) * z_ratio) + 1
    cubic = ndimage.zoom(image, (slices / len(image), 1, 1), np.float32, order=1, mode="nearest")
    stretch = max(slices - 1, 1) / max(len(image) - 1, 1)
    seeds = centreline_seeds(centreline)
    seeds = replace(seeds, points=seeds.points * (stretch, 1, 1))
    shown = torch.from_numpy(cubic).to(network.extract.offsets.device)
    read = partial(_read, network.eval(), shown)
    tree = PublishedTracker(read, cubic.shape, seeds, find_somas(cubic, 1.0)).run()
    return replace(tree, xyz=tree.xyz / (1, 1, stretch))


def _load(bundle: str | Path, device: str = "auto") -> SpeDnr:
    network = load_network(find_bundle(bundle))
    if not isinstance(network, SpeDnr):
        raise NeuronError(f"{bundle}: not an SPE-DNR bundle; give spe_dnr, or a copy of it")
    return network.to(torch.device(choose_device(device)))


@torch.inference_mode()
def _read(network: SpeDnr, image: torch.Tensor, points: np.ndarray) -> Reading:
    batches = torch.from_numpy(points).to(image).split(BATCH)
    output = torch.cat([network(network.extract(image, batch)) for batch in batches]).cpu()
    directions, kinds, radius = split_output(output)
    return Reading(directions.softmax(1).numpy(), kinds.softmax(1)[:, 0].numpy(), radius.numpy())

"""Voxel-wise cross-volume representation learning: a training method for any of our networks."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from neuron_monai.errors import NeuronError

SAMPLINGS = ("random", "hard", "hybrid")
DESCRIPTORS = ("none", "relaxed", "strict")


def _hidden(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs), nn.ReLU()]


def _draw(members: Tensor, count: int) -> Tensor:
    return members[torch.randint(len(members), (count,), device=members.device)]


def sample_anchors(pool: Tensor, wrong: Tensor, count: int, sampling: str) -> Tensor:
    """`count` voxels drawn from the indices `pool`, of which `wrong` are the misclassified ones.

    "random" draws from the pool, "hard" from the wrong ones, "hybrid" half from each. Where none
    is wrong, all come from the pool.
    """
    hard = {"random": 0, "hard": count, "hybrid": count // 2}[sampling] if len(wrong) else 0
    easy = _draw(pool, count - hard)
    return torch.cat([easy, _draw(wrong, hard)]) if hard else easy


class VoxelCodes:
    """A feature map (B, F, z, y, x), read as if it had been enlarged to `shape`, (B, Z, Y, X).

    Enlarged in fact, the paper's batch would take 2 GB.

    Args:
        linear: interpolate; otherwise a voxel takes the code of the cell that it lies in.
    """

    def __init__(self, features: Tensor, shape: Sequence[int], linear: bool) -> None:
        self.codes, self.shape = features.movedim(1, -1), tuple(shape)
        # For each axis, the cells that its voxels draw on, with their weights.
        self.taps: list[list[tuple[Tensor, Tensor]]] = []
        for cells, size in zip(features.shape[2:], shape[1:], strict=True):
            voxels = torch.arange(size, device=features.device)
            if not linear:
                self.taps.append([(voxels * cells // size, features.new_ones(size))])
                continue
            place = ((voxels + 0.5) * cells / size - 0.5).clamp(0, cells - 1).to(features.dtype)
            self.taps.append(
                [(place.long(), 1 - place.frac()), (place.ceil().long(), place.frac())]
            )

    def at(self, voxels: Tensor) -> Tensor:
        """(N, F) for N indices into the flattened batch."""
        volume, z, y, x = torch.unravel_index(voxels, self.shape)
        corners = [
            (wz[z] * wy[y] * wx[x])[:, None] * self.codes[volume, cz[z], cy[y], cx[x]]
            for (cz, wz), (cy, wy), (cx, wx) in itertools.product(*self.taps)
        ]
        return torch.stack(corners).sum(0)

    def mean(self, mask: Tensor) -> Tensor:
        """(F,) over the voxels of a flattened mask."""
        shares = mask.view(self.shape).to(self.codes.dtype)
        # Each pass gathers the last axis into its cells and moves it to the front.
        for taps, cells in zip(self.taps[::-1], self.codes.shape[3:0:-1], strict=True):
            matrix = sum(F.one_hot(cell, cells) * weight[:, None] for cell, weight in taps)
            shares = (shares @ matrix).movedim(-1, 1)
        return (shares / shares.sum()).flatten() @ self.codes.flatten(0, -2)


class VCVRL(nn.Module):
    """The similarity loss (eq. 1 and 2), which the trainer adds to the segmentation loss.

    The voxels of a batch form two pools, background and neuron. Anchors from each pool are drawn
    towards their pairs through a SimSiam projector and predictor. The defaults are the paper's,
    but for `layer`.

    Args:
        feature_channels: the width of the features.
        anchors: how many are drawn from each pool.
        sampling: see `sample_anchors`.
        descriptor: an anchor's pair. "none" is another voxel of the pool, "relaxed" the pool's
            mean, "strict" the mean of its correctly classified voxels.
        momentum: α of the descriptors' update at the start (eq. 3); 0 keeps no past.
        projection, prediction: the projector's width, and the predictor's hidden width.
        weight: of this loss against the segmentation loss.
        layer: the module whose output is interpolated to the voxels; the paper's is the network's
            `encoder_layer`. With None, a voxel has the code of its cell in the decoder's last map.

    Attributes:
        progress: the share of training that is done, set by the trainer; α falls with it.
    """

    descriptors: Tensor
    seen: Tensor

    def __init__(
        self,
        feature_channels: int,
        anchors: int = 512,
        sampling: str = "hybrid",
        descriptor: str = "strict",
        momentum: float = 1.0,
        projection: int = 512,
        prediction: int = 128,
        weight: float = 1.0,
        layer: str | None = None,
    ) -> None:
        super().__init__()
        for value, choices in ((sampling, SAMPLINGS), (descriptor, DESCRIPTORS)):
            if value not in choices:
                raise NeuronError(f"VCV-RL has no option {value!r}; try {', '.join(choices)}")
        self.anchors, self.sampling, self.descriptor = anchors, sampling, descriptor
        self.momentum, self.weight, self.layer = momentum, weight, layer
        self.progress = 0.0
        self.projector = nn.Sequential(
            *_hidden(feature_channels, projection),
            *_hidden(projection, projection),
            nn.Linear(projection, projection, bias=False),
            nn.BatchNorm1d(projection, affine=False),
        )
        self.predictor = nn.Sequential(
            *_hidden(projection, prediction), nn.Linear(prediction, projection)
        )
        self.register_buffer("descriptors", torch.zeros(2, feature_channels))
        self.register_buffer("seen", torch.zeros(2, dtype=torch.bool))

    def forward(self, features: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
        """Features (B, F, z, y, x) at any resolution; of logits and labels, channel 0 counts."""
        neuron = (labels[:, 0] > 0.5).flatten()
        correct = (logits[:, 0] > 0).flatten() == neuron
        codes = VoxelCodes(features, labels[:, 0].shape, linear=self.layer is not None)
        anchors, pairs = [], []
        for kind, member in enumerate((~neuron, neuron)):
            pool, wrong = member.nonzero()[:, 0], (member & ~correct).nonzero()[:, 0]
            if not len(pool):
                continue
            anchors.append(codes.at(sample_anchors(pool, wrong, self.anchors, self.sampling)))
            if self.descriptor == "none":
                pairs.append(codes.at(_draw(pool, self.anchors)))
            else:
                strict = self.descriptor == "strict" and len(wrong) < len(pool)
                mean = codes.mean(member & correct if strict else member)
                pairs.append(self._with_past(kind, mean).expand(self.anchors, -1))
        return self.weight * len(anchors) * self._dissimilarity(torch.cat(anchors + pairs))

    def _with_past(self, kind: int, mean: Tensor) -> Tensor:
        alpha = self.momentum * (math.cos(math.pi * self.progress) + 1) / 2
        if self.seen[kind]:
            mean = (1 - alpha) * mean + alpha * self.descriptors[kind]
        self.descriptors[kind], self.seen[kind] = mean.detach(), True
        return mean

    def _dissimilarity(self, codes: Tensor) -> Tensor:
        """The symmetrised loss between the first half of `codes` and the second.

        Both pools go through the heads together: their batch norm then keeps the two apart.
        """
        projected = self.projector(codes)
        partners = projected.detach().roll(len(codes) // 2, 0)
        return (1 - F.cosine_similarity(self.predictor(projected), partners)).mean() / 2

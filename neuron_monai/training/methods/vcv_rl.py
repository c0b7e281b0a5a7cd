"""Voxel-wise cross-volume representation learning: a training method for any of our networks."""

import math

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


class VCVRL(nn.Module):
    """The similarity loss (eq. 1 and 2), which the trainer adds to the segmentation loss.

    The voxels of a batch form two pools, background and neuron. Anchors from each pool are drawn
    towards their pairs through a SimSiam projector and predictor. The defaults are the paper's.

    Args:
        feature_channels: the width of the network's `features`.
        anchors: how many are drawn from each pool.
        sampling: see `sample_anchors`.
        descriptor: an anchor's pair. "none" is another voxel of the pool, "relaxed" the pool's
            mean, "strict" the mean of its correctly classified voxels.
        momentum: α of the descriptors' update at the start (eq. 3); 0 keeps no past.
        projection, prediction: the projector's width, and the predictor's hidden width.
        weight: of this loss against the segmentation loss.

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
    ) -> None:
        super().__init__()
        for value, choices in ((sampling, SAMPLINGS), (descriptor, DESCRIPTORS)):
            if value not in choices:
                raise NeuronError(f"VCV-RL has no option {value!r}; try {', '.join(choices)}")
        self.anchors, self.sampling, self.descriptor = anchors, sampling, descriptor
        self.momentum, self.weight = momentum, weight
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
        codes = features.movedim(1, -1).flatten(0, -2)
        # Each voxel takes the code of the cell that it lies in, so nothing is upsampled but this.
        cell = torch.arange(len(codes), device=codes.device).view(features[:, 0].shape)
        for axis, size in enumerate(labels.shape[2:], 1):
            places = torch.arange(size, device=codes.device) * cell.shape[axis] // size
            cell = cell.repeat_interleave(torch.bincount(places), axis)
        cell = cell.flatten()

        anchors, pairs = [], []
        for kind, member in enumerate((~neuron, neuron)):
            pool = cell[member]
            if not len(pool):
                continue
            wrong = cell[member & ~correct]
            anchors.append(codes[sample_anchors(pool, wrong, self.anchors, self.sampling)])
            if self.descriptor == "none":
                pairs.append(codes[_draw(pool, self.anchors)])
            else:
                pairs.append(self._describe(kind, codes, pool, wrong).expand(self.anchors, -1))
        return self.weight * len(anchors) * self._dissimilarity(torch.cat(anchors + pairs))

    def _describe(self, kind: int, codes: Tensor, pool: Tensor, wrong: Tensor) -> Tensor:
        counts = torch.bincount(pool, minlength=len(codes))
        if self.descriptor == "strict" and len(wrong) < len(pool):
            counts = counts - torch.bincount(wrong, minlength=len(codes))
        mean = (counts / counts.sum()).to(codes.dtype) @ codes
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

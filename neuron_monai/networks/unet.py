"""The plain 3D U-Net that the VCV-RL paper trains."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from neuron_monai.networks.blocks import Deconvolution, Segmenter, double_conv


class _Level(nn.Module):
    def __init__(self, inputs: int, width: int, inner: nn.Module, inner_width: int) -> None:
        super().__init__()
        self.encode = double_conv(inputs, width, width)
        self.below = nn.Sequential(nn.MaxPool3d(2), inner, Deconvolution(inner_width, width))
        self.decode = double_conv(2 * width, width, width)

    def forward(self, x: Tensor) -> Tensor:
        x = self.encode(x)
        return self.decode(torch.cat([x, self.below(x)], 1))


class UNet(Segmenter):
    """Max-pooling down, deconvolution up, skips by concatenation. The defaults are the paper's.

    Args:
        channels: the width of each level, the bottom included.
        packed: see `Segmenter`.
    """

    def __init__(self, channels: Sequence[int] = (16, 32, 64, 128), packed: bool = False) -> None:
        super().__init__(len(channels) - 1, channels[0], packed)
        inputs = [self.stem_channels, *channels[:-1]]
        bottom = double_conv(inputs[-1], channels[-1], channels[-1])
        body: nn.Module = bottom
        for level in reversed(range(len(channels) - 1)):
            body = _Level(inputs[level], channels[level], body, channels[level + 1])
        self.body = body
        self._mark_encoder(bottom, channels[-1])

    def features(self, x: Tensor) -> Tensor:
        return self.body(self.stem(x))

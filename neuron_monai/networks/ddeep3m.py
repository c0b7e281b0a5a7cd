"""The network of DDeep3M+ (Xiao et al.): inception-residual encoder, dilated-pyramid decoder."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from neuron_monai.networks.blocks import (
    Convolution,
    Deconvolution,
    Pointwise,
    Segmenter,
    conv,
    normed,
)


class _InceptionResidual(nn.Module):
    """Kernels of 1, 3 and 5 (as two of 3) side by side, each after a 1×1×1 reduction."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        half = max(channels // 2, 1)
        self.reduce = normed(Pointwise(channels, half))
        self.three, self.five = conv(half, half), conv(half, half)
        self.mix = normed(Pointwise(3 * half, channels), relu=False)

    def forward(self, x: Tensor) -> Tensor:
        one = self.reduce(x)
        three = self.three(one)
        return torch.relu_(x + self.mix(torch.cat([one, three, self.five(three)], 1)))


class _Pyramid(nn.Module):
    """Parallel convolutions, dilated within the slice, where resolution is finest."""

    def __init__(self, channels: int, dilations: Sequence[int]) -> None:
        super().__init__()
        half = max(channels // 2, 1)
        self.scales = nn.ModuleList(
            normed(Convolution(channels, half, 3, padding=(1, d, d), dilation=(1, d, d)))
            for d in dilations
        )
        self.mix = normed(Pointwise(len(dilations) * half, channels), relu=False)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu_(x + self.mix(torch.cat([scale(x) for scale in self.scales], 1)))


class _Level(nn.Module):
    def __init__(self, width: int, inner: nn.Module, deeper: int, dilations: Sequence[int]) -> None:
        super().__init__()
        down = normed(Convolution(width, deeper, 2, stride=2))
        self.encode = _InceptionResidual(width)
        self.below = nn.Sequential(down, inner, Deconvolution(deeper, width))
        self.decode = _Pyramid(width, dilations)

    def forward(self, x: Tensor) -> Tensor:
        x = self.encode(x)
        return self.decode(x + self.below(x))


class DDeep3M(Segmenter):
    """The paper names its modules but gives no sizes, so these defaults are ours.

    Args:
        channels: the width of each level, the bottom included.
        dilations: of the decoder's pyramid.
        packed: see `Segmenter`.
        initial_std: draw the first weights from a Gaussian this wide; the paper's is 0.01.
    """

    def __init__(
        self,
        channels: Sequence[int] = (16, 32, 64, 128),
        dilations: Sequence[int] = (1, 2, 4),
        packed: bool = False,
        initial_std: float | None = None,
    ) -> None:
        super().__init__(len(channels) - 1, channels[0], packed, two_class=True)
        bottom = _InceptionResidual(channels[-1])
        body: nn.Module = bottom
        for level in reversed(range(len(channels) - 1)):
            body = _Level(channels[level], body, channels[level + 1], dilations)
        self.body = nn.Sequential(conv(self.stem_channels, channels[0]), body)
        self._mark_encoder(bottom, channels[-1])
        if initial_std is not None:
            for layer in self.modules():
                if isinstance(layer, nn.Conv3d):
                    nn.init.normal_(layer.weight, std=initial_std)

    def features(self, x: Tensor) -> Tensor:
        return self.body(self.stem(x))

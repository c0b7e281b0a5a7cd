"""The default network: a small U-Net that goes down and up by Haar wavelet transforms."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from neuron_monai.networks.blocks import Convolution


def _haar() -> Tensor:
    """(8 bands, 8 voxels of a 2×2×2 cell): the orthonormal 3D Haar transform."""
    pair = torch.tensor([[1.0, 1.0], [1.0, -1.0]]) / 2**0.5
    return torch.kron(torch.kron(pair, pair), pair)


class HaarDown(nn.Module):
    """A Haar DWT, then a learnt mix of its eight bands: (B, C, Z, Y, X) to half the size.

    Both steps are linear, so they run as one strided convolution.
    """

    basis: Tensor

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.mix = nn.Parameter(
            torch.randn(out_channels, in_channels, 8) / (8 * in_channels) ** 0.5
        )
        self.register_buffer("basis", _haar(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return F.conv3d(x, (self.mix @ self.basis).unflatten(2, (2, 2, 2)), stride=2)


class HaarUp(nn.Module):
    """A learnt guess at eight bands, then a Haar IDWT: (B, C, Z, Y, X) to twice the size."""

    basis: Tensor

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        # The detail bands start small, so that the first output is smooth.
        gain = torch.tensor([2.0] + [0.5] * 7) / in_channels**0.5
        self.mix = nn.Parameter(torch.randn(in_channels, out_channels, 8) * gain)
        self.register_buffer("basis", _haar(), persistent=False)

    def cells(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        """The output, still in its 2×2×2 cells: (B, Z, Y, X, 8 × out_channels)."""
        weight = (self.mix @ self.basis).transpose(1, 2).flatten(1).T
        return F.linear(x.permute(0, 2, 3, 4, 1), weight, None if bias is None else bias.repeat(8))

    def forward(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        b, _, d, h, w = x.shape
        cells = self.cells(x, bias).view(b, d, h, w, 2, 2, -1)
        voxels = cells.permute(0, 1, 4, 2, 5, 3, 6).reshape(b, 2 * d, 2 * h, 2 * w, -1)
        return voxels.permute(0, 4, 1, 2, 3)

    def onto(self, x: Tensor, skip: Tensor) -> Tensor:
        """The output plus `skip`. With no gradients it is added in place, which spares a copy."""
        if torch.is_grad_enabled():
            return self.forward(x).add_(skip)
        b, _, d, h, w = x.shape
        cells = self.cells(x).view(b, d, h, w, 2, 2, -1).permute(0, 1, 4, 2, 5, 3, 6)
        voxels = skip.permute(0, 2, 3, 4, 1).contiguous()
        voxels.view(cells.shape).add_(cells)
        return voxels.permute(0, 4, 1, 2, 3)


def _conv(in_channels: int, out_channels: int) -> list[nn.Module]:
    return [
        Convolution(in_channels, out_channels, 3, padding=1, bias=False),
        nn.BatchNorm3d(out_channels),
        nn.ReLU(inplace=True),
    ]


class Residual(nn.Module):
    """Adds a correction to its input, through a wider layer. It starts as the identity."""

    def __init__(self, channels: int, hidden: int, kernel: int) -> None:
        super().__init__()
        self.widen = Convolution(channels, hidden, kernel, padding=kernel // 2)
        self.narrow = Convolution(hidden, channels, 1, bias=False)
        nn.init.zeros_(self.narrow.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.narrow(self.widen(x).relu_()).add_(x)


def _padded(x: Tensor) -> Tensor:
    padding = [0, -x.shape[4] % 8, 0, -x.shape[3] % 8, 0, -x.shape[2] % 8]
    return F.pad(x, padding) if sum(padding) > 0 else x


class NeuronNet(nn.Module):
    """(B, 1, Z, Y, X) of any size to the logits of foreground, centreline and soma.

    No convolution runs at full resolution, where it would cost eight times as much; the wavelet
    transforms carry the fine detail in channels.

    Args:
        channels: the widths at a half, a quarter and an eighth of the resolution.
        out_channels: the number of maps.
        residuals: add a `Residual` at the coarsest level, for context, and one before the output.
    """

    def __init__(
        self, channels: Sequence[int] = (16, 32, 64), out_channels: int = 3, residuals: bool = False
    ) -> None:
        super().__init__()
        fine, middle, coarse = channels
        self.multiple = (8, 8, 8)
        # An aligned tile depends on 34 voxels beyond it, or 42, rounded up to the multiple.
        self.halo = (48, 48, 48) if residuals else (40, 40, 40)
        self.window: tuple[int, int, int] | None = None
        self.feature_channels = fine
        self.down1 = nn.Sequential(HaarDown(1, 8), *_conv(8, fine))
        self.down2 = nn.Sequential(
            HaarDown(fine, middle), *_conv(middle, middle), *_conv(middle, middle)
        )
        self.down3 = nn.Sequential(
            HaarDown(middle, coarse), *_conv(coarse, coarse), *_conv(coarse, coarse)
        )
        self.up3, self.merge2 = HaarUp(coarse, middle), nn.Sequential(*_conv(middle, middle))
        self.up2, self.merge1 = HaarUp(middle, fine), nn.Sequential(*_conv(fine, fine))
        if residuals:
            self.down3.append(Residual(coarse, coarse * 3 // 2, 3))
            self.merge1.append(Residual(fine, 2 * fine, 1))
        self.up1 = HaarUp(fine, out_channels)
        # Fibres are rare: starting at their prior saves the steps spent learning it.
        self.bias = nn.Parameter(torch.full((out_channels,), -4.5))

    def features(self, x: Tensor) -> Tensor:
        """The last feature map, at half the resolution of `x`, whose sides are multiples of 8."""
        fine = self.down1(x)
        middle = self.down2(fine)
        middle = self.merge2(self.up3.onto(self.down3(middle), middle))
        return self.merge1(self.up2.onto(middle, fine))

    def head(self, features: Tensor) -> Tensor:
        """Logits at full resolution."""
        return self.up1(features, self.bias)

    def cells(self, x: Tensor) -> Tensor:
        """The logits of `x`, padded, in the form of `HaarUp.cells`."""
        return self.up1.cells(self.features(_padded(x)), self.bias)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.features(_padded(x)))[:, :, : x.shape[2], : x.shape[3], : x.shape[4]]


class NeuronLoss(nn.Module):
    """Cross-entropy plus squared soft Dice over the batch, for (B, C, Z, Y, X) logits and labels.

    Args:
        weights: how much each channel counts.
        entropy: the weight of cross-entropy against Dice.
        gaps: how much more the cross-entropy of the centreline, the second channel, counts in the
            valley between two near fibres. An error there joins them.
        each_soma: take the Dice of the soma, the third channel, crop by crop. Over the batch, one
            large soma outweighs many small ones.
    """

    def __init__(
        self,
        weights: Sequence[float] = (0.4, 1.0, 0.25),
        entropy: float = 10.0,
        gaps: float = 0.0,
        each_soma: bool = False,
    ) -> None:
        super().__init__()
        self.weights = tuple(weights)
        self.entropy, self.gaps, self.each_soma = entropy, gaps, each_soma

    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        logits, labels = logits.float().contiguous(), labels.contiguous()
        axes = (0, 2, 3, 4)
        surprise = F.binary_cross_entropy_with_logits(logits, labels, reduction="none")
        guess = logits.sigmoid()
        dice = _dice(guess, labels, axes)
        if self.each_soma and logits.shape[1] > 2:
            somas = _dice(guess[:, 2], labels[:, 2], (1, 2, 3))
            # One or two crops of a batch have a soma, so the channel keeps its say.
            dice = torch.cat([dice[:2], 2 * somas.mean(0, keepdim=True), dice[3:]])
        weights = logits.new_tensor(self.weights[: logits.shape[1]])
        total = (weights * (self.entropy * surprise.mean(axes) + dice)).sum()
        if self.gaps and logits.shape[1] > 1:
            between = (surprise[:, 1] * valleys(labels[:, 1])).mean()
            total = total + self.gaps * weights[1] * self.entropy * between
        return total


def _dice(guess: Tensor, labels: Tensor, axes: tuple[int, ...]) -> Tensor:
    miss = guess - labels
    # The constant keeps the ratio steady where there is little or nothing.
    return (miss * miss).sum(axes) / ((guess * guess).sum(axes) + (labels * labels).sum(axes) + 100)


def valleys(ridges: Tensor) -> Tensor:
    """How far each voxel of (B, Z, Y, X) lies below both voxels that are two steps from it."""
    depth = torch.zeros_like(ridges)
    for axis in (1, 2, 3):
        if (inner := ridges.shape[axis] - 4) > 0:
            sides = torch.minimum(ridges.narrow(axis, 0, inner), ridges.narrow(axis, 4, inner))
            middle = depth.narrow(axis, 2, inner)
            middle.copy_(torch.maximum(middle, sides - ridges.narrow(axis, 2, inner)))
    return depth

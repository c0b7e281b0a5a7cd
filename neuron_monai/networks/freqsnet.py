"""3D FreqSNet (Song et al.) and its three blocks. The model card lists the choices made here."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from neuron_monai.networks.blocks import (
    Convolution,
    Deconvolution,
    Pointwise,
    Segmenter,
    conv,
    normed,
)


class FourierFilter(nn.Module):
    """Multiply each channel's spectrum by a learnt gain.

    The gain is stored at `knots` frequencies along each axis, from 0 to Nyquist, and interpolated
    between them, so that the same weights are the same filter at every input size.
    """

    def __init__(self, channels: int, knots: int = 5) -> None:
        super().__init__()
        self.knots = knots
        # Each channel starts as a low-pass filter of another width; white gains only add noise.
        along = torch.linspace(0, 1, knots) ** 2
        squared = along[:, None, None] + along[:, None] + along
        widths = torch.linspace(1, 16, channels).reshape(1, -1, 1, 1, 1)
        self.gain = nn.Parameter(torch.exp(-widths * squared))

    def _interpolation(self, size: int) -> Tensor:
        index = torch.arange(size, device=self.gain.device)
        place = torch.minimum(index, size - index) * (2 * (self.knots - 1) / size)
        distance = place[:, None] - torch.arange(self.knots, device=self.gain.device)
        return (1 - distance.abs()).clamp(min=0).to(self.gain.dtype)

    def forward(self, x: Tensor) -> Tensor:
        z, y, w = x.shape[2:]
        gain = self._interpolation(y) @ (self.gain @ self._interpolation(w)[: w // 2 + 1].T)
        gain = (self._interpolation(z) @ gain.flatten(3)).unflatten(3, [y, w // 2 + 1])
        # The FFT takes no 16-bit floats.
        exact = x.to(torch.promote_types(x.dtype, torch.float32)).contiguous()
        spectrum = torch.fft.rfftn(exact, dim=[2, 3, 4]) * gain.to(exact.dtype)
        filtered = torch.fft.irfftn(spectrum, s=[z, y, w], dim=[2, 3, 4])
        return filtered.to(x.dtype).contiguous(memory_format=torch.channels_last_3d)


class FSRA(nn.Module):
    """Frequency and space aggregation: a Fourier filter beside a convolution, mixed, added to x.

    A branch that is switched off becomes a 1×1×1 convolution, as in the paper's table 7.
    """

    def __init__(
        self, channels: int, frequency: bool = True, spatial: bool = True, knots: int = 5
    ) -> None:
        super().__init__()
        c = channels
        self.frequency = FourierFilter(c, knots) if frequency else normed(Pointwise(c, c))
        self.spatial = conv(c, c) if spatial else normed(Pointwise(c, c))
        self.mix = normed(Pointwise(2 * c, c))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.mix(torch.cat([self.frequency(x), self.spatial(x)], 1))


class _ChannelContext(nn.Module):
    """Squeeze and excitation, before its sigmoid.

    With `cell` 0 it averages over the whole input, as the paper does. Otherwise it averages over
    the 3×5×5 nearest cells of `cell` voxels a side, so that distant voxels have no say.
    """

    def __init__(self, channels: int, cell: int) -> None:
        super().__init__()
        self.cell = cell
        hidden = max(channels // 4, 4)
        self.excite = nn.Sequential(
            Pointwise(channels, hidden), nn.ReLU(), Pointwise(hidden, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        if self.cell == 0:
            return self.excite(x.mean([2, 3, 4], keepdim=True))
        b, c, z, y, w = x.shape
        n = self.cell
        cells = x.permute(0, 2, 3, 4, 1).reshape(b, z // n, n, y // n, n, w // n, n, c)
        means = cells.sum(2).sum(3).sum(4).permute(0, 4, 1, 2, 3).float() / n**3
        margin = [2, 2, 2, 2, 1, 1]
        inside = F.avg_pool3d(F.pad(torch.ones_like(means[:1, :1]), margin), [3, 5, 5], 1)
        near = F.avg_pool3d(F.pad(means, margin), [3, 5, 5], 1) / inside
        context = self.excite(near.to(x.dtype)).permute(0, 2, 3, 4, 1)
        spread = context[:, :, None, :, None, :, None].expand(cells.shape)
        return spread.reshape(b, z, y, w, c).permute(0, 4, 1, 2, 3)


class MAFM(nn.Module):
    """Multiscale attention fusion: gate the `low`-level map by what it and the `high` one hold.

    Both are (B, channels, Z, Y, X). With a `cell`, which must divide the sizes, channel attention
    pools over nearby cells and not over the whole input. With `narrow`, a 1×1×1 convolution that
    the paper does not have spares the dilated ones three quarters of their input.
    """

    def __init__(
        self,
        channels: int,
        dilations: Sequence[int] = (1, 6, 12),
        cell: int = 0,
        narrow: bool = True,
    ) -> None:
        super().__init__()
        branch = max(channels // 2, 1)
        self.attention = _ChannelContext(2 * channels, cell)
        self.attention.excite.append(nn.Sigmoid())
        self.reduce = normed(Pointwise(2 * channels, branch)) if narrow else nn.Identity()
        inputs = branch if narrow else 2 * channels
        self.scales = nn.ModuleList(
            Convolution(inputs, branch, (1, 3, 3), padding=(0, d, d), dilation=(1, d, d))
            for d in dilations
        )
        self.mix = Pointwise(len(dilations) * branch, channels)

    def forward(self, low: Tensor, high: Tensor) -> Tensor:
        both = torch.cat([low, high], 1)
        attended = self.reduce(both * self.attention(both))
        scales = torch.cat([scale(attended) for scale in self.scales], 1)
        return low * torch.sigmoid(self.mix(scales))


class FSM(nn.Module):
    """Feature selection: M·`skip` + (1 − M)·`decoded`, with M from local and pooled context.

    Shapes and `cell` are as for `MAFM`.
    """

    def __init__(self, channels: int, cell: int = 0) -> None:
        super().__init__()
        hidden = max(channels // 2, 1)
        self.local = normed(Pointwise(channels, hidden)).append(Pointwise(hidden, channels))
        self.pooled = _ChannelContext(channels, cell)

    def forward(self, skip: Tensor, decoded: Tensor) -> Tensor:
        both = skip + decoded
        share = torch.sigmoid(self.local(both) + self.pooled(both))
        return torch.lerp(decoded, skip.to(decoded.dtype), share.to(decoded.dtype))


class _Concatenate(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.mix = Pointwise(2 * channels, channels)

    def forward(self, skip: Tensor, decoded: Tensor) -> Tensor:
        return self.mix(torch.cat([skip, decoded], 1))


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.change = conv(channels, channels) + conv(channels, channels, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu_(x + self.change(x))


class _Level(nn.Module):
    def __init__(
        self, encode: nn.Module, below: nn.Module, gate: MAFM | None, join: nn.Module, width: int
    ) -> None:
        super().__init__()
        self.encode, self.below, self.gate, self.join = encode, below, gate, join
        self.decode = _Residual(width)

    def forward(self, x: Tensor) -> Tensor:
        skip = self.encode(x)
        decoded = self.below(skip)
        if self.gate is not None:
            skip = self.gate(skip, decoded)
        return self.decode(self.join(skip, decoded))


class FreqSNet(Segmenter):
    """The paper's network. With all three blocks off it is the paper's residual U-Net.

    Args:
        channels: the width of each level, the bottom included.
        fsra, mafm, fsm: whether to use each block.
        frequency, spatial, knots: see `FSRA`.
        window: pool attention over whole tiles of this size, as the paper does. With None it is
            pooled over a neighbourhood, and tiles may have any size.
        packed: see `Segmenter`.
        narrow: see `MAFM`.
    """

    def __init__(
        self,
        channels: Sequence[int] = (32, 64, 128, 256),
        fsra: bool = True,
        mafm: bool = True,
        fsm: bool = True,
        frequency: bool = True,
        spatial: bool = True,
        knots: int = 5,
        window: Sequence[int] | None = (32, 128, 128),
        packed: bool = False,
        narrow: bool = True,
    ) -> None:
        halvings = len(channels) - 1
        super().__init__(halvings, channels[0], packed)
        if window is not None:
            self.window = (window[0], window[1], window[2])
        bottom = _Residual(channels[-1])
        body: nn.Module = bottom
        for level in reversed(range(halvings)):
            width, deeper = channels[level], channels[level + 1]
            cell = 2 ** (halvings - level) if window is None else 0
            down = normed(Convolution(width, deeper, 2, stride=2))
            body = _Level(
                FSRA(width, frequency, spatial, knots) if fsra else _Residual(width),
                nn.Sequential(down, body, Deconvolution(deeper, width)),
                MAFM(width, cell=cell, narrow=narrow) if mafm else None,
                FSM(width, cell) if fsm else _Concatenate(width),
                width,
            )
        self.body = nn.Sequential(conv(self.stem_channels, channels[0]), body)
        self._mark_encoder(bottom, channels[-1])

    def features(self, x: Tensor) -> Tensor:
        return self.body(self.stem(x))

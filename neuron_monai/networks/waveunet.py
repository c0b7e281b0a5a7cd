"""3D WaveUNet (Li and Shen): one encoder-decoder, with seven ways to go down and up."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from neuron_monai.errors import NeuronError
from neuron_monai.networks.blocks import Segmenter, double_conv
from neuron_monai.networks.wavelets import DWT, IDWT

ARCHITECTURES = ("PU", "PDc", "ScIn", "DDc", "DIn", "DI", "DIDn")


class _PoolUnpool(nn.Module):
    """The branch carries where each maximum was."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        pooled, places = F.max_pool3d(x, 2, return_indices=True)
        return F.max_unpool3d(self.inner(pooled), places, [2, 2, 2])


class _Skip(nn.Module):
    """The branch carries the feature map, which doubles the channels."""

    def __init__(self, down: nn.Module, inner: nn.Module, up: nn.Module) -> None:
        super().__init__()
        self.down, self.inner, self.up = down, inner, up

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x, self.up(self.inner(self.down(x)))], 1)


class _Bands(nn.Module):
    """The branch carries the seven high bands."""

    def __init__(self, inner: nn.Module, wavelet: str, periodic: bool, denoise: nn.Module) -> None:
        super().__init__()
        self.dwt, self.idwt = DWT(wavelet, periodic), IDWT(wavelet, periodic)
        self.inner, self.denoise = inner, denoise

    def forward(self, x: Tensor) -> Tensor:
        low, high = self.dwt(x)
        return self.idwt(self.inner(low), self.denoise(high))


class _LowBand(nn.Module):
    def __init__(self, wavelet: str, periodic: bool) -> None:
        super().__init__()
        self.dwt = DWT(wavelet, periodic)

    def forward(self, x: Tensor) -> Tensor:
        return self.dwt(x)[0]


def _dual_structure(
    name: str,
    inner: nn.Module,
    width: int,
    wavelet: str,
    periodic: bool,
    threshold: float,
    kernel: int,
) -> nn.Module:
    """Run `inner` at half resolution, in one of the ways of the paper's figures 5 and 6."""
    if name == "PU":
        return _PoolUnpool(inner)
    if name in ("DI", "DIDn"):
        denoise = nn.Hardshrink(threshold) if name == "DIDn" else nn.Identity()
        return _Bands(inner, wavelet, periodic, denoise)
    down: nn.Module
    if name == "PDc":
        down = nn.MaxPool3d(2)
    elif name == "ScIn":
        down = nn.Conv3d(width, width, kernel, stride=2)
    else:
        down = _LowBand(wavelet, periodic)
    if name.endswith("Dc"):
        up = nn.ConvTranspose3d(width, width, kernel, 2, output_padding=2 - kernel)
        return _Skip(down, inner, up)
    return _Skip(down, inner, nn.Upsample(scale_factor=2.0, mode="trilinear"))


class WaveUNet(Segmenter):
    """The paper's network; the defaults are its table S.3.

    Args:
        architecture: the way down (P max-pooling, Sc strided convolution, D DWT), then the way up
            (U unpooling, Dc deconvolution, In interpolation, I IDWT). Dn adds hard shrinkage.
        wavelet: see `DWT`.
        channels: the width of each level. The bottom block keeps the last.
        threshold: of the hard shrinkage.
        packed: see `Segmenter`.
        kernel: the size of Sc's and Dc's kernels. With the authors' 1, Sc reads one voxel in eight
            and Dc gives the other seven only its bias; with 2 they reach every voxel.
        periodic: see `DWT`. The authors' code pads with zeros; for Haar there is no difference.
    """

    def __init__(
        self,
        architecture: str = "DIDn",
        wavelet: str = "haar",
        channels: Sequence[int] = (4, 8, 16, 32),
        threshold: float = 0.25,
        packed: bool = False,
        kernel: int = 1,
        periodic: bool = True,
    ) -> None:
        if architecture not in ARCHITECTURES:
            raise NeuronError(f"no architecture {architecture!r}; try {', '.join(ARCHITECTURES)}")
        if kernel not in (1, 2):
            raise NeuronError(f"kernel is {kernel!r}; give 1 or 2")
        super().__init__(len(channels), channels[0], packed, two_class=True)
        inputs = [self.stem_channels, *channels]
        body = bottom = double_conv(channels[-1], channels[-1], channels[-1])
        for level, width in reversed(list(enumerate(channels))):
            dual = _dual_structure(architecture, body, width, wavelet, periodic, threshold, kernel)
            joined = 2 * width if isinstance(dual, _Skip) else width
            body = nn.Sequential(
                double_conv(inputs[level], width, width),
                dual,
                double_conv(joined, width, channels[max(level - 1, 0)]),
            )
        self.body = body
        self._mark_encoder(bottom, channels[-1])
        if architecture.startswith("D") and wavelet != "haar":
            # Longer filters reach further, and wrap round the edge of a tile.
            self.halo = (2 * self.halo[0], 2 * self.halo[1], 2 * self.halo[2])

    def features(self, x: Tensor) -> Tensor:
        return self.body(self.stem(x))

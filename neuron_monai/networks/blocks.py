"""Parts that the papers' networks share. Feature maps are (B, C, Z, Y, X), stored channels-last."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

# Fibres fill about this share of a crop. An output that starts there spends no steps finding it.
FOREGROUND_PRIOR = 0.02


def pack(x: Tensor) -> Tensor:
    """Move each 2×2×2 cell into channels: (B, C, Z, Y, X) to (B, 8C, Z/2, Y/2, X/2)."""
    b, c, z, y, w = x.shape
    cells = x.reshape(b, c, z // 2, 2, y // 2, 2, w // 2, 2).permute(0, 2, 4, 6, 3, 5, 7, 1)
    return cells.reshape(b, z // 2, y // 2, w // 2, 8 * c).permute(0, 4, 1, 2, 3)


def unpack(x: Tensor) -> Tensor:
    """The inverse of `pack`."""
    b, c, z, y, w = x.shape
    cells = x.permute(0, 2, 3, 4, 1).reshape(b, z, y, w, 2, 2, 2, c // 8)
    voxels = cells.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(b, 2 * z, 2 * y, 2 * w, c // 8)
    return voxels.permute(0, 4, 1, 2, 3)


class Convolution(nn.Conv3d):
    """A Conv3d that avoids two traps on a CPU.

    For a batch of one torch picks a slow kernel, and for a depth of 2 oneDNN's bf16 gradient of
    the weights is garbage.
    """

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting() and self.training and input.is_cpu and input.shape[2] == 2:
            return self._in_float32(input)
        if not torch.jit.is_scripting() and self._is_lone_cpu_tile(input):
            padding = [int(side) for side in self.padding]
            return torch.mkldnn_convolution(
                input, self.weight, self.bias, padding, self.stride, self.dilation, 1
            )
        return self._conv_forward(input, self.weight, self.bias)

    @torch.jit.unused
    def _in_float32(self, input: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            return self._conv_forward(input.to(self.weight), self.weight, self.bias).to(input)

    @torch.jit.unused
    def _is_lone_cpu_tile(self, input: Tensor) -> bool:
        if torch.jit.is_tracing() or torch.compiler.is_compiling() or torch.is_grad_enabled():
            return False
        plain = (
            input.is_cpu and input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        )
        return plain and len(input) == 1 and torch.backends.mkldnn.is_available()


class Pointwise(nn.Conv3d):
    """A 1×1×1 convolution as a matrix product, which on one thread is several times faster."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1)

    def forward(self, input: Tensor) -> Tensor:
        voxels = input.permute(0, 2, 3, 4, 1)
        return F.linear(voxels, self.weight.flatten(1), self.bias).permute(0, 4, 1, 2, 3)


def normed(convolution: nn.Conv3d, relu: bool = True) -> nn.Sequential:
    """The convolution with batch norm and ReLU, in the order that the runtime folds."""
    layers = nn.Sequential(convolution, nn.BatchNorm3d(convolution.out_channels))
    return layers.append(nn.ReLU(inplace=True)) if relu else layers


def conv(inputs: int, outputs: int, relu: bool = True) -> nn.Sequential:
    """A 3×3×3 convolution with batch norm and ReLU."""
    return normed(Convolution(inputs, outputs, 3, padding=1), relu)


def double_conv(inputs: int, middle: int, outputs: int) -> nn.Sequential:
    """Two of `conv`."""
    return conv(inputs, middle) + conv(middle, outputs)


class Deconvolution(nn.Module):
    """A transposed convolution of size and stride 2, as a matrix product and `unpack`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.expand = Pointwise(inputs, 8 * outputs)
        # The eight voxels of a cell start alike, so that training starts with no checkerboard.
        with torch.no_grad():
            for values in self.expand.parameters():
                values.copy_(torch.cat([values[:outputs]] * 8))

    def forward(self, x: Tensor) -> Tensor:
        return unpack(self.expand(x))


class Head(nn.Module):
    """Features to one logit a voxel.

    With `two_class` the layer has a background and a fibre score. It returns their difference,
    whose sigmoid is the softmax of the two.
    """

    def __init__(self, inputs: int, packed: bool, two_class: bool = False) -> None:
        super().__init__()
        self.packed, self.two_class = packed, two_class
        voxels = 8 if packed else 1
        self.scores = Pointwise(inputs, voxels * (2 if two_class else 1))
        with torch.no_grad():
            weight, bias = self.scores.parameters()
            weight.copy_(weight[::voxels].repeat_interleave(voxels, 0))
            bias.zero_()
            bias[-voxels:] = math.log(FOREGROUND_PRIOR / (1 - FOREGROUND_PRIOR))

    def forward(self, features: Tensor) -> Tensor:
        logits = self.scores(features)
        if self.two_class:
            background, fibre = logits.chunk(2, 1)
            logits = fibre - background
        return unpack(logits) if self.packed else logits


class Segmenter(nn.Module):
    """A network from (B, 1, Z, Y, X) of any size to foreground logits of the same size.

    Args:
        halvings: how often the encoder halves its input.
        feature_channels: the width of the last feature map.
        packed: work at half resolution, on 2×2×2 cells packed into eight channels.
        two_class: see `Head`.

    Attributes:
        multiple: what sizes are padded to, and what tile origins align to.
        halo: the context that a tile needs in practice; the receptive field is wider.
        window: the fixed tile size, if the answer depends on the size of the tile.
        encoder_layer, encoder_channels: the name of the module that ends the encoder, and the
            width of its output.
    """

    def __init__(
        self, halvings: int, feature_channels: int, packed: bool, two_class: bool = False
    ) -> None:
        super().__init__()
        step = 2 ** (halvings + packed)
        self.multiple = (step, step, step)
        self.halo = (max(step, 8), max(step, 8), max(step, 8))
        self.window: tuple[int, int, int] | None = None
        self.packed = packed
        self.stem_channels = 8 if packed else 1
        self.feature_channels = feature_channels
        self.head = Head(feature_channels, packed, two_class)

    def _mark_encoder(self, last: nn.Module, channels: int) -> None:
        # By name: holding the module twice would put its weights in the state dict twice.
        self.encoder_layer = next(name for name, module in self.named_modules() if module is last)
        self.encoder_channels = channels

    def stem(self, x: Tensor) -> Tensor:
        """The image as the first convolution takes it."""
        return pack(x) if self.packed else x

    def features(self, x: Tensor) -> Tensor:
        """The last feature map, for an image whose sizes are divisible by `multiple`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        z, y, w = x.shape[2:]
        step = self.multiple[0]
        padded = F.pad(x, [0, -w % step, 0, -y % step, 0, -z % step])
        return self.head(self.features(padded))[:, :, :z, :y, :w]
